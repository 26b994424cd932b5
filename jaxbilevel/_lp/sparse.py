"""LPs that share one sparse matrix, solved in turn by HiGHS from each other's bases.

The levels of cost are minimised one after the other. Between two levels, every constraint with a
positive multiplier is held tight, which leaves just the optima so far. Pivots among the others
change no earlier multiplier, so the last basis is optimal at every level.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._kernels.simplex import Vertices
from jaxbilevel._lp import highs
from jaxbilevel._lp.dense import STATUS_OF
from jaxbilevel._lp.engine import Lanes
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._model.matrices import Sparse

_PRESOLVED_VARIABLES = 1000


class SparseEngine:
    """Warm-started HiGHS. Its tolerances are absolute, so the data should have size about one.

    The last `2 * n_equalities` rows of the matrix are the equalities as ≤, and then negated. An
    engine keeps its last basis from call to call, and serves one thread at a time.
    """

    def __init__(self, matrix: Sparse, n_equalities: int) -> None:
        from scipy.sparse import csr_array, vstack

        m, n = matrix.shape
        self._rows = rows = m - n_equalities
        # HiGHS has a lower and an upper limit on each row and variable. These are the numbers of
        # the constraints that they stand for, with −1 for the lower limit of an inequality.
        self._upper = np.concatenate([np.arange(rows), m + n + np.arange(n)])
        self._lower = np.concatenate([np.full(rows - n_equalities, -1), np.arange(rows, m + n)])
        kept = matrix[:rows]
        # HiGHS builds no basis for a matrix without entries, so that gets a row without limits.
        if not (abs(kept.data) > tolerances.ZERO).any():
            kept = vstack([kept, csr_array(np.ones((1, n)))])
            self._upper = np.insert(self._upper, rows, -1)
            self._lower = np.insert(self._lower, rows, -1)
            self._rows += 1
        self._model = highs.Model(kept, np.inf, presolve=n >= _PRESOLVED_VARIABLES)

    def solve(self, lanes: Lanes, *, expected: float = 0) -> Vertices:
        """The optimal vertex of each LP. Any other status comes with the last basis, if any."""
        count, _, n = lanes.costs.shape
        found = Vertices(
            y=np.zeros((count, n)),
            basis=np.tile(self._lower[-n:], (count, 1)).astype(np.int32),
            duals=np.zeros((count, n)),
            status=np.zeros(count, np.int32),
            steps=np.zeros(count, np.int32),
        )
        with highs.session():
            for lane, (rhs, costs) in enumerate(zip(lanes.rhs, lanes.costs, strict=True)):
                status = self._solve_lane(rhs, costs, found, lane)
                if status is ResponseStatus.INFEASIBLE:
                    # Only an LP that stays infeasible beyond the rounding of its limits is so.
                    relaxed = rhs + tolerances.simplex_tolerances(float).primal * lanes.size[lane]
                    status = self._solve_lane(relaxed, costs, found, lane)
                found.status[lane] = status
        return found

    def _solve_lane(
        self,
        rhs: Float[np.ndarray, " m+2*n"],
        costs: Float[np.ndarray, "levels n"],
        found: Vertices,
        lane: int,
    ) -> ResponseStatus:
        """Write the vertex of one LP into its lane of `found`."""
        limits = np.append(rhs, np.inf)
        lower = -limits[self._lower]
        upper = limits[self._upper]
        is_held = np.zeros(len(lower), bool)
        at_upper = np.zeros(len(lower), bool)
        multipliers = np.zeros(len(lower))
        for level, cost in enumerate(costs):
            if level and not cost.any():
                continue
            held_at = np.where(at_upper, upper, lower)
            status, state = self._run(
                cost, np.where(is_held, held_at, lower), np.where(is_held, held_at, upper)
            )
            if level and status is not ResponseStatus.OPTIMAL:
                if level == len(costs) - 1:
                    break  # the generic level only picks among the optima
                if status is ResponseStatus.INFEASIBLE:
                    return ResponseStatus.NOT_CONVERGED
            if state is None:
                return status or ResponseStatus.NOT_CONVERGED
            if level == 0:
                multipliers = state.multiplier
            at_upper = np.where(is_held, at_upper, _is_at_upper(state, lower, upper))
            active = np.flatnonzero(~state.is_basic)
            found.y[lane] = state.value[self._rows :]
            # An inequality whose limit is infinite may be out of HiGHS's basis, and is at neither.
            names_upper = at_upper | (self._lower < 0)
            found.basis[lane] = np.where(names_upper, self._upper, self._lower)[active]
            found.duals[lane] = np.where(at_upper, multipliers, -multipliers)[active].clip(0)
            found.steps[lane] += state.steps
            if status is not ResponseStatus.OPTIMAL:
                return status
            is_priced = abs(state.multiplier) > tolerances.TIE
            is_held |= ~state.is_basic & is_priced & np.isfinite(np.where(at_upper, upper, lower))
            if (is_held | (lower == upper))[active].all():
                break
        return ResponseStatus.OPTIMAL

    def _run(
        self,
        cost: Float[np.ndarray, " n"],
        lower: Float[np.ndarray, " rows+n"],
        upper: Float[np.ndarray, " rows+n"],
    ) -> tuple[ResponseStatus, highs.SimplexState | None]:
        rows = self._rows
        self._model.set_row_bounds(lower[:rows], upper[:rows])
        self._model.set_bounds(lower[rows:], upper[rows:])
        try:
            verdict = self._model.run(cost)
        except NumericalError:
            return ResponseStatus.NOT_CONVERGED, None
        return STATUS_OF[verdict], self._model.state()


def _is_at_upper(
    state: highs.SimplexState,
    lower: Float[np.ndarray, " rows+n"],
    upper: Float[np.ndarray, " rows+n"],
) -> Bool[np.ndarray, " rows+n"]:
    """Which limit is active: the nearer one, or of two equal ones that with the multiplier."""
    is_nearer = abs(upper - state.value) < abs(state.value - lower)
    return np.where(lower == upper, state.multiplier > 0, is_nearer)
