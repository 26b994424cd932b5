"""Cuts between two scenarios, which say that both meet the same x.

The multipliers of scenario t are not negative, and nor are the slacks of scenario s. So the sum of
their products over a block is not negative either. By t's dual rows that sum is

    (c_t + C x)·y_s + μ_t·(b_s − A_s x) − α_t·low_s + β_t·high_s,

which is linear in the variables of the two relaxations. It says that follower t would not gain by
an exchange with follower s, and is known in mechanism design as incentive compatibility. It needs
no bound on any variable, and is the stronger the more alike the two feasible sets are.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxbilevel._methods.pricing.duality.envelopes import Cuts
from jaxbilevel._methods.pricing.duality.lifting import Lifted
from jaxbilevel._methods.pricing.duality.standard import side_by_side
from jaxbilevel._model import clock, tolerances


class _Terms(NamedTuple):
    """Variables of one scenario of a pair, with the coefficients that the other gives them."""

    block: Int[np.ndarray, " terms"]
    variable: Int[np.ndarray, " terms"]
    value: Float[np.ndarray, "scenarios terms"]

    def of(self, block: int) -> "_Terms":
        own = self.block == block
        return _Terms(self.block[own], self.variable[own], self.value[:, own])


class Exchanges:
    """Finds the cuts that a point of the joined LP breaks."""

    def __init__(self, lifted: Lifted) -> None:
        data = lifted.programs.standard
        of_row, of_y, _ = data.blocks
        sides = lifted.duals.of_bounds
        self._numbers = lifted.programs.numbers()
        each = np.zeros((len(data.weights), 0))
        self._primal = _Terms(
            np.append(of_y, of_y[data.C.row]),
            np.append(lifted.y, lifted.of_C),
            side_by_side([each, data.c, data.C.value]),
        )
        # A bound that a scenario lacks is marked by NaN.
        limits = [np.where(side.exists, -side.gain, np.nan) for side in sides]
        self._dual = _Terms(
            np.hstack([of_row, of_row[data.A.row], *(of_y[side.of_y] for side in sides)]),
            np.hstack([lifted.duals.of_rows, lifted.of_A, *(side.variables for side in sides)]),
            side_by_side([each, data.b, -data.A.value, *limits]),
        )
        # Where x does not enter, strong duality already makes the follower's answer optimal.
        moved = np.union1d(of_y[data.C.row], of_row[data.A.row])
        self._blocks = moved[moved >= 0].tolist()

    def broken_at(self, point: Float[np.ndarray, " variables"]) -> Cuts | None:
        """In each block, the worst cut for the y and the worst for the duals of each scenario."""
        found = []
        for block in self._blocks:
            clock.check_time()
            found.append(self._broken_in(self._primal.of(block), self._dual.of(block), point))
        count = sum(rows.shape[0] for rows in found)
        return Cuts(sparse.vstack(found, format="csr"), np.zeros(count)) if count else None

    def _broken_in(
        self, primal: _Terms, dual: _Terms, point: Float[np.ndarray, " variables"]
    ) -> sparse.csr_array:
        of_primal = self._numbers[:, primal.variable]
        of_dual = self._numbers[:, dual.variable]
        lacks = np.isnan(dual.value)
        limits = np.where(lacks, 0, dual.value)
        sums = point[of_primal] @ primal.value.T + limits @ point[of_dual].T
        if lacks.any():  # a multiplier times an infinite slack says nothing
            sums[lacks.astype(float) @ ~lacks.T > 0] = np.inf
        np.fill_diagonal(sums, np.inf)
        every = np.arange(len(sums))
        is_worst = np.zeros(sums.shape, bool)
        is_worst[every, sums.argmin(1)] = True
        is_worst[sums.argmin(0), every] = True
        s, t = np.nonzero(is_worst & (sums < -tolerances.VIOLATED_CUT))
        values = np.hstack([primal.value[t], limits[s]])
        variables = np.hstack([of_primal[s], of_dual[t]])
        places = (np.arange(len(s)).repeat(values.shape[1]), variables.ravel())
        return sparse.csr_array((values.ravel(), places), (len(s), len(point)))
