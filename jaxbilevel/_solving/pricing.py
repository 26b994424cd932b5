"""The route of a job with `C`, `Q`, `R` or `d_price`.

1. A zero-sum game is one LP or MIP.
2. A bounded leader's set goes to the search over closed pieces, or to the local search.
3. An open or very wide one is solved in trial boxes. The box grows until its sides are shown to
   lose nothing, or the cell of its best point has a ray.
"""

import contextlib
import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float

from jaxbilevel._methods.common.monitor import Monitor
from jaxbilevel._methods.common.task import Job, Method
from jaxbilevel._methods.local_search import LocalSearch
from jaxbilevel._methods.pricing.beyond import Beyond, data_units
from jaxbilevel._methods.pricing.bounded import Proof, prove_or_search, search_locally
from jaxbilevel._methods.pricing.duality.zero_sum import zero_sum
from jaxbilevel._methods.pricing.proof import NoOptimumError
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._methods.tree.branch_and_bound import BranchAndBound
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import (
    BilevelError,
    InfeasibleError,
    NumericalError,
    OpenSetError,
    SizeLimitError,
    ray_error,
)
from jaxbilevel._model.solution import Status
from jaxbilevel._presolve.conflicts import explain_infeasibility
from jaxbilevel._presolve.exterior import Side
from jaxbilevel._presolve.presolve import presolve
from jaxbilevel._solving.confirmation import Ending
from jaxbilevel._solving.running import Result, attempt, confirmed, stopped_by

_WIDE = 1e3
"""A range of more of the data's units is first searched in a trial box."""
_FIRST_RADIUS = 4.0
_GROWTH = 8.0
_MOST_ROUNDS = 5
_LISTING_SHARE = 0.25


def solve_priced(job: Job, method: Method) -> Result:
    """The result of a job with price terms."""
    monitor = job.monitor
    has_limit = math.isfinite(monitor.deadline)
    deadline = monitor.first_answer_deadline if has_limit else monitor.started + method._budget()
    with clock.until(deadline):
        end = stopped_by(functools.partial(attempt, functools.partial(_run, job, method)))
    if isinstance(end, BilevelError):
        return end
    if end is Status.TIME_LIMIT and not has_limit and monitor.x is not None:
        monitor.message = f"The default budget of {method._budget():g} s ran out. {monitor.message}"
        end = None
    return attempt(lambda: confirmed([Ending(job, end or Status.FEASIBLE, None)])[0])


def _run(job: Job, method: Method) -> None:
    if method._seeks_proof:
        job.monitor.method = BranchAndBound._name
        if zero_sum(job) is not None:
            return
    try:
        setting = Setting(job, presolve(job.problem, job.sample))
    except InfeasibleError as error:
        with clock.at_most(clock.seconds_left() - 0.1):  # the verdict stands without its reasons
            error = explain_infeasibility(job.problem, job.sample, job.numbers, error)
        raise error from None
    except OpenSetError:
        return _TrialBoxes(job, method).search()
    if (abs(setting.instance.x_map[:, :-1]).sum(1) > _WIDE * data_units(job)).any():
        return _TrialBoxes(job, method).search()
    return _run_bounded(setting, method)


def _run_bounded(setting: Setting, method: Method) -> None:
    setting.offer(setting.territory.start)
    if isinstance(method, LocalSearch):
        search_locally(setting, method)
    else:
        options = method if isinstance(method, BranchAndBound) else BranchAndBound()
        prove_or_search(setting, Proof(options.gap, options.max_memory))


class _TrialBoxes:
    """The box, and the sides of it that are no bounds of the problem and may still lose something."""

    def __init__(self, job: Job, method: Method) -> None:
        self._job = job
        self._method = method
        self._bounds = job.problem.x_bounds
        self._origin = np.clip(0, *self._bounds.T)
        self._units = data_units(job)
        self._box = self._bounds.copy()
        far = abs(self._bounds - self._origin[:, None]) > _WIDE * self._units[:, None]
        self._undecided: list[Side] = [(int(j), int(end)) for j, end in np.argwhere(far)]
        for variable, end in self._undecided:
            step = (2 * end - 1) * _FIRST_RADIUS * self._units[variable]
            self._box[variable, end] = self._origin[variable] + step
        self._beyond: Beyond | None = None

    def search(self) -> None:
        """Run the rounds. Whatever ends them, the monitor's findings hold for the whole set."""
        monitor = self._job.monitor
        with (
            clock.at_most(_LISTING_SHARE * clock.seconds_left()),
            contextlib.suppress(SizeLimitError, NumericalError),
        ):
            self._beyond = Beyond(self._job, self._origin, self._units)
            self._set_harmless_limits(self._beyond)
        for _ in range(_MOST_ROUNDS):
            outside = min(map(self._least_loss, self._undecided), default=math.inf)
            failure = self._solve_inside(outside)
            if failure is not None and outside == math.inf:
                raise failure
            level = monitor.value - tolerances.GAP / 2 * max(1, abs(monitor.value))
            growing = [side for side in self._undecided if not self._least_loss(side) >= level]
            if monitor.x is not None and self._beyond is None:
                growing = [side for side in growing if self._is_touched(side, monitor.x)]
            if not growing:
                break
            self._raise_if_ray()
            for side in growing:
                far = self._origin[side[0]] + _GROWTH * (self._box[side] - self._origin[side[0]])
                self._move(side, far)
        else:
            self._try_whole_bounds()
        if not monitor.proved() and self._undecided and not monitor.message:
            monitor.message = (
                "The decision is the best in a box around the origin, and a better one may lie "
                "beyond it. Tighter x_bounds would give a proof."
            )

    def _raise_if_ray(self) -> None:
        x = self._job.monitor.x
        ray = None if x is None or self._beyond is None else self._beyond.ray_from(x)
        if ray is not None:
            raise ray_error(ray.tolist(), self._job.problem.x_names)

    def _set_harmless_limits(self, beyond: Beyond) -> None:
        for side in list(self._undecided):
            if (limit := beyond.harmless_limit(side)) is not None:
                self._move(side, limit)
                self._undecided = [other for other in self._undecided if other != side]

    def _move(self, side: Side, limit: float) -> None:
        variable, end = side
        if self._job.problem.x_integer[variable]:
            limit = math.ceil(limit) if end else math.floor(limit)
        self._box[side] = np.clip(limit, *self._bounds[variable])
        if self._box[side] == self._bounds[side]:
            self._undecided.remove(side)

    def _try_whole_bounds(self) -> None:
        """Where nothing has decided the sides, go out to the problem's own bounds if it has them."""
        if self._undecided and all(math.isfinite(self._bounds[side]) for side in self._undecided):
            for side in list(self._undecided):
                self._move(side, self._bounds[side])
            if (failure := self._solve_inside(math.inf)) is not None:
                raise failure

    def _least_loss(self, side: Side) -> float:
        return -math.inf if self._beyond is None else self._beyond.least_loss(side, self._box[side])

    def _is_touched(self, side: Side, x: Float[np.ndarray, " nx"]) -> bool:
        radius = abs(self._box[side] - self._origin[side[0]])
        return bool(abs(x[side[0]] - self._box[side]) <= radius / _GROWTH)

    def _solve_inside(self, outside: float) -> BilevelError | None:
        """Solve within the box. It returns the error if no point there is feasible."""
        monitor = self._job.monitor

        def report(inner: Monitor) -> None:
            if inner.x is not None:
                monitor.offer(inner.x, inner.value, inner.y)
            monitor.raise_bound(min(inner.bound, outside, monitor.value))

        inner = monitor.inner(monitor.deadline, report)
        inner.method = monitor.method
        problem = self._job.problem.replace(x_bounds=self._box)
        job = dataclasses.replace(self._job, problem=problem, monitor=inner)
        before = monitor.bound
        try:
            _run_bounded(Setting(job, presolve(problem, job.sample)), self._method)
        except (InfeasibleError, NoOptimumError) as error:
            return error
        finally:
            # The last word counts: a pessimistic point is moved off its walls, a bound withheld.
            if inner.x is not None and inner.value <= monitor.value + tolerances.GAP * max(
                1, abs(monitor.value)
            ):
                monitor.x, monitor.y, monitor.value = inner.x, inner.y, inner.value
            monitor.bound = max(before, min(inner.bound, outside, monitor.value))
            monitor.method = inner.method
            monitor.details = inner.details
            monitor.message = inner.message
            monitor.warnings = inner.warnings
        return None
