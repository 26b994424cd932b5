"""Where an optimal vertex leaves the tie rule a choice: of y, or of the multipliers."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbilevel._kernels.followers import Blocks, Followers
from jaxbilevel._kernels.lanes import Inputs, Shared, cost_unit, either
from jaxbilevel._kernels.pivoting import contract
from jaxbilevel._kernels.simplex import Vertices
from jaxbilevel._model import tolerances

_MARGIN = 4
"""An error in one row or cost shows in others, somewhat magnified."""


class Openings(NamedTuple):
    """What is known of the vertices of a stack. The flags of a block may be true needlessly."""

    tolerance: Float[Array, "lanes blocks"]
    """The error that y and the slacks may have, in the block's units."""
    is_tight: Bool[Array, "lanes blocks m+2*n"]
    is_degenerate: Bool[Array, "lanes blocks"]
    """A constraint outside the basis is tight, so there may be other multipliers."""
    has_ties: Bool[Array, "lanes blocks"]
    """A multiplier in the basis is zero, so there may be other optima."""


def openings(
    followers: Followers,
    stack: Blocks,
    shared: Shared,
    own: Inputs,
    x: Float[Array, "lanes nx"],
    leeway: Float[Array, "lanes nx"],
    found: Vertices,
) -> Openings:
    """Judge the vertices, at an x that is measured from its origin and has this leeway."""
    terms = followers.terms
    assert terms is not None
    inputs = either(shared.inputs, own)
    _, m, n = stack.B.shape
    y = found.y
    shape = (*y.shape[:2], m + 2 * n)
    rhs = jnp.broadcast_to(inputs.rhs, shape)
    used = contract("lbmn,lbn->lbm", stack.B, y) + contract("lbmn,ln->lbm", inputs.A, x)
    slack = rhs - jnp.concatenate([used, -y, y], axis=2)

    rounding = tolerances.TIGHT_ROW[y.dtype.itemsize]
    cancellation = tolerances.CANCELLATION[y.dtype.itemsize]
    x_error = leeway + cancellation * (abs(x) + abs(followers.x_origin)[None])
    of_rows = contract("lbmn,ln->lbm", abs(inputs.A), x_error)
    of_rows += cancellation * jnp.broadcast_to(inputs.cancelled, of_rows.shape)
    # A row that is far from tight, as under a big M, adds no error.
    of_rows = jnp.where(slack[..., :m] < 1, of_rows, 0).max(2, initial=0)
    tolerance = rounding * (1 + abs(y).max(2)) + _MARGIN * of_rows

    def in_basis(flags: Bool[Array, "*lanes blocks m+2*n"]) -> Bool[Array, "lanes blocks n"]:
        return jnp.take_along_axis(jnp.broadcast_to(flags, shape), found.basis, axis=2)

    numbers = stack.constraints[None]
    n_own = terms.n_inequalities + 2 * terms.n_equalities
    is_equality = (numbers >= terms.n_inequalities) & (numbers < n_own)
    is_coupling = (numbers >= n_own) & (numbers < followers.n_rows)
    is_added = numbers == followers.n_rows + 2 * followers.cost.shape[1]
    is_fixed = jnp.tile(rhs[..., m : m + n] == -rhs[..., m + n :], 2)
    is_half = is_equality | jnp.pad(is_fixed, ((0, 0), (0, 0), (m, 0)))
    is_tight = ((slack <= tolerance[..., None]) | is_half) & ~is_coupling
    is_own = is_tight & ~is_added
    halves = jnp.where(is_own, jnp.where(is_half, 1, 2), 0).sum(2)

    least = tolerances.simplex_tolerances(y.dtype).dual * cost_unit(inputs.cost, inputs.cost_error)
    is_tie = (found.duals <= _MARGIN * least) & ~in_basis(is_half | is_added)
    return Openings(tolerance, is_tight, halves > 2 * in_basis(is_own).sum(2), is_tie.any(2))
