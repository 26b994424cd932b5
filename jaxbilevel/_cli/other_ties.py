"""The value of a decision under the other tie rule, which shows whether it lies on a jump."""

import math
import time

from jaxbilevel._cli.costs import CostSource
from jaxbilevel._cli.report import Line, number
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import NumericalError, UnboundedError
from jaxbilevel._model.problem import Problem
from jaxbilevel._model.solution import Solution, relative_gap
from jaxbilevel._model.ties import Ties
from jaxbilevel._objectives.decisions import objective_values, why_infeasible

_SHARE_PAST_THE_LIMIT = 0.05
_LEAST_SECONDS = 1.0
_ON_A_JUMP = (
    "The decision lies on a jump: the follower is tied there, and the least change of x can change "
    "the value. The digits above are rounded; --json and -o give them all."
)


def compared(
    problem: Problem, costs: CostSource, solution: Solution, time_limit: float | None
) -> tuple[dict[str, object], list[Line]]:
    """The JSON fields and the lines of the report."""
    ties: Ties = "pessimistic" if solution.ties == "optimistic" else "optimistic"
    value = math.nan
    try:
        with clock.until(time.perf_counter() + _seconds_allowed(solution, time_limit)):
            status, value, text = _evaluated(problem, costs, solution, ties)
    except UnboundedError:
        status = "unbounded"
        text = "unbounded: among the follower's tied optima or prices, the outcome has no limit"
    except clock.TimeUp:
        status = "unknown"
        text = "unknown, since the time ran out. Use evaluate with --ties."
    except NumericalError as error:
        status = "unknown"
        text = f"unknown. {error}"
    on_jump = None if status == "unknown" else relative_gap(solution.value, value) > tolerances.GAP
    fields = {"ties": ties, "status": status, "value": value, "on_jump": on_jump}
    lines = [(f"If {ties}", text), *([("", _ON_A_JUMP)] if on_jump else [])]
    return {"other_ties": fields}, lines


def _evaluated(
    problem: Problem, costs: CostSource, solution: Solution, ties: Ties
) -> tuple[str, float, str]:
    """The status, the value and their text."""
    values = objective_values(
        problem, costs.costs, solution.x[None], weights=costs.weights, ties=ties, risk=solution.risk
    )
    value = float(values[0])
    if math.isfinite(value):
        return "feasible", value, f"{number(value)} at this decision"
    if cause := why_infeasible(problem, costs.sample(problem), solution.x, ties):
        return "infeasible", value, f"infeasible: {cause}"
    raise UnboundedError


def _seconds_allowed(solution: Solution, time_limit: float | None) -> float:
    """A solve that has used all its time still gets a moment, since this is one evaluation."""
    if solution.status == "interrupted":
        return _LEAST_SECONDS
    if time_limit is None:
        return math.inf
    return max(time_limit - solution.seconds, _SHARE_PAST_THE_LIMIT * time_limit, _LEAST_SECONDS)
