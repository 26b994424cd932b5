"""The follower's response to one decision."""

from typing import NamedTuple

from jaxtyping import Float, Int

from jaxbilevel._model.arrays import Array


class Response(NamedTuple):
    """The follower's answer to one x in one scenario."""

    y: Float[Array, " ny"]
    """The optimal vertex, or NaN if `status` is not optimal."""
    basis: Int[Array, " ny"]
    """The active constraints, numbered through the rows of `B`, those of `B_eq` as ≤ and again as
    ≥, the lower bounds and the upper bounds."""
    status: Int[Array, ""]
    """A `ResponseStatus`."""
    steps: Int[Array, ""]
    """The number of pivots."""
