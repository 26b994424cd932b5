"""The one module that talks to HiGHS."""

import enum
from typing import Any, NamedTuple

import highspy
import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._linear.scaling import cost_sizes
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import NumericalError


class Verdict(enum.Enum):
    """How a HiGHS solve ended."""

    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    TIME_LIMIT = enum.auto()


class Answer(NamedTuple):
    """A solve's result. `value` is +inf if infeasible and −inf if unbounded."""

    verdict: Verdict
    value: float
    x: Float[np.ndarray, " n"]
    multipliers: Float[np.ndarray, " m"]
    """Of the rows; positive where an upper limit is active."""


_CLOCK_SLACK = 0.05  # HiGHS has a clock of its own, and may stop just before ours
_STATUS = highspy.HighsModelStatus
_VERDICTS = {
    _STATUS.kOptimal: Verdict.OPTIMAL,
    _STATUS.kInfeasible: Verdict.INFEASIBLE,
    _STATUS.kUnbounded: Verdict.UNBOUNDED,
    _STATUS.kTimeLimit: Verdict.TIME_LIMIT,
}


class Model:
    """The LP or MIP `row_lower ≤ rows·x ≤ row_upper`, kept alive so that re-solves start warm."""

    def __init__(
        self,
        rows: Any,
        row_upper: Float[np.ndarray, " m"],
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        row_lower: Any = -np.inf,
        integer: Bool[np.ndarray, " n"] | None = None,
        integrality: float = tolerances.INTEGRALITY,
    ) -> None:
        self._n = n = rows.shape[1]
        self._columns = np.arange(n, dtype=np.int32)
        self._highs = highs = _silent_highs()
        self._is_mip = is_mip = integer is not None and bool(integer.any())
        highs.setOptionValue("presolve", "on" if is_mip else "off")
        highs.setOptionValue("primal_feasibility_tolerance", tolerances.FEASIBILITY)
        highs.setOptionValue("dual_feasibility_tolerance", tolerances.FEASIBILITY)
        highs.setOptionValue("small_matrix_value", tolerances.ZERO)
        highs.addVars(n, _filled(lower, n), _filled(upper, n))
        self.add_rows(rows, row_upper, row_lower)
        if integer is not None and is_mip:
            highs.setOptionValue("mip_rel_gap", 0.0)
            highs.setOptionValue("mip_abs_gap", 0.0)  # the default fakes a proof on small values
            highs.setOptionValue("mip_feasibility_tolerance", integrality)
            highs.changeColsIntegrality(n, self._columns, integer.astype(np.uint8))

    def add_rows(self, rows: Any, row_upper: Any, row_lower: Any = -np.inf) -> None:
        """Append rows, given as a dense array or a SciPy sparse one."""
        m = rows.shape[0]
        if isinstance(rows, np.ndarray):
            row, column = np.nonzero(rows)
            starts, values = np.searchsorted(row, np.arange(m)), rows[row, column]
        else:
            rows = rows.tocsr()
            starts, column, values = rows.indptr[:-1], rows.indices, rows.data
        status = self._highs.addRows(
            *(m, _filled(row_lower, m), _filled(row_upper, m), len(values)),
            *(starts.astype(np.int32), column.astype(np.int32), values.astype(float)),
        )
        if status == highspy.HighsStatus.kError:
            raise NumericalError("HiGHS refused the rows of an LP. Rescale the problem's data.")

    def set_bounds(self, lower: Any, upper: Any) -> None:
        """Replace the bounds of all variables."""
        n = self._n
        self._highs.changeColsBounds(n, self._columns, _filled(lower, n), _filled(upper, n))

    def set_row_bounds(self, lower: Any, upper: Any) -> None:
        """Replace the limits of all rows."""
        m = self._highs.getNumRow()
        rows = np.arange(m, dtype=np.int32)
        self._highs.changeRowsBounds(m, rows, _filled(lower, m), _filled(upper, m))

    def minimise(self, cost: Float[np.ndarray, " n"], time_limit: float = np.inf) -> Answer:
        """Solve for this cost. An unclear outcome is retried from scratch, then raised.

        `time_limit` ends this solve with a verdict. The deadline of the clock raises `TimeUp`.
        """
        clock.check_time()
        highs = self._highs
        size = cost_sizes(np.append(cost, 0.0))[0]  # HiGHS's tolerances are absolute
        highs.changeColsCost(self._n, self._columns, _filled(cost / size, self._n))
        # The simplex compares its limit with the time of all runs so far, a MIP with its own.
        spent = 0.0 if self._is_mip else highs.getRunTime()
        highs.setOptionValue("time_limit", spent + max(min(time_limit, clock.seconds_left()), 0.0))
        highs.run()
        verdict = _VERDICTS.get(highs.getModelStatus()) or self._retry()
        if verdict is Verdict.TIME_LIMIT and clock.seconds_left() < _CLOCK_SLACK:
            raise clock.TimeUp
        if verdict is not Verdict.OPTIMAL:
            value = -np.inf if verdict is Verdict.UNBOUNDED else np.inf
            return Answer(verdict, value, np.full(self._n, np.nan), np.zeros(highs.getNumRow()))
        solution = highs.getSolution()
        x = np.array(solution.col_value)
        return Answer(verdict, float(cost @ x), x, -size * np.array(solution.row_dual))

    def basis(self) -> highspy.HighsBasis:
        """A copy of the basis at which the last solve ended."""
        return self._highs.getBasis()

    def start_from(self, basis: highspy.HighsBasis | None) -> None:
        """Let the next solve start from this basis, or from scratch."""
        if basis is None:
            self._highs.clearSolver()
        else:
            self._highs.setBasis(basis)

    def _retry(self) -> Verdict:
        highs = self._highs
        for presolve, strategy in (("off", 4), ("on", 1)):  # primal simplex, then presolved dual
            highs.clearSolver()
            highs.setOptionValue("presolve", presolve)
            highs.setOptionValue("simplex_strategy", strategy)
            highs.run()
            if verdict := _VERDICTS.get(highs.getModelStatus()):
                return verdict
        raise NumericalError(
            f"HiGHS ended with '{highs.modelStatusToString(highs.getModelStatus())}'. "
            "Rescale the problem so that its numbers are of like size."
        )


def _silent_highs() -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def _filled(values: Any, n: int) -> Float[np.ndarray, " n"]:
    return np.full(n, values, dtype=float)
