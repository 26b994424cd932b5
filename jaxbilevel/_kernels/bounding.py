"""The inner step of the tree's bound: one small LP for each candidate piece of each node."""

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.box_programs import Minima, PivotLoop, box_minima, pivot_on_device
from jaxbilevel._kernels.chunks import take_rows
from jaxbilevel._model.arrays import Array, namespace

Candidates = tuple[
    Int[Array, "lanes rows"],
    Float[Array, "lanes nx"],
    Float[Array, "lanes nx"],
    Float[Array, "lanes nx"],
]
"""Which rows bound each candidate, the corners of its node's box, and its cost."""


def candidate_minima(
    table: Float[Array, "all_rows nx+1"],
    candidates: Candidates,
    pivot_loop: PivotLoop = pivot_on_device,
) -> Minima:
    """The least cost of each candidate, whatever its scenario or node.

    The walls of all pieces lie in one table that stays on the device, so a lane only names its own.
    """
    index, low, high, cost = candidates
    rows = table[index] if namespace(table, index) is np else take_rows(table, index)
    return box_minima(rows, low, high, cost, pivot_loop)
