"""What the host asks of an LP solver: many LPs that share their matrices."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.simplex import Vertices


class Lanes(NamedTuple):
    """The data that differ from LP to LP.

    Each LP has m + 2n constraints `a·y ≤ rhs`: the m rows of its matrix, then `−y ≤ −lower`, then
    `y ≤ upper`. An equality is two opposite rows, and a basis is n of the constraints.
    """

    matrix: Int[np.ndarray, " lanes"]
    """Which of the engine's matrices each LP has."""
    rhs: Float[np.ndarray, "lanes m+2*n"]
    costs: Float[np.ndarray, "lanes levels n"]
    """Minimised in turn, each over the optima of those before. The last level is generic, and only
    serves to pick one vertex: an LP is not unbounded on its account."""
    size: Float[np.ndarray, "lanes #m+2*n"]
    """The size of the terms that were added up in `rhs`, whose rounding errors it has."""


class Engine(Protocol):
    """`DenseEngine` is the batched simplex, and `SparseEngine` is warm-started HiGHS."""

    def solve(self, lanes: Lanes, *, expected: float = 0) -> Vertices:
        """The optimal vertex of each LP, in float64. It obeys the clock.

        `expected` is the number of such LPs that the caller foresees in all, which tells whether
        compiling a kernel pays.
        """
