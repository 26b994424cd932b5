"""Solving one problem, or many at once."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxbilevel._kernels.chunks import slices
from jaxbilevel._methods.automatic import Automatic
from jaxbilevel._methods.common.cells import Batch
from jaxbilevel._methods.common.conditioning import explained
from jaxbilevel._methods.common.monitor import Monitor, TimeUp
from jaxbilevel._methods.common.task import FEATURES, Method, Task, batch_key
from jaxbilevel._model.arrays import check_key, check_range, is_traced
from jaxbilevel._model.cost_rows import Scenarios, as_scenarios
from jaxbilevel._model.distributions import Distribution
from jaxbilevel._model.errors import BilevelError, BilevelWarning, InputError
from jaxbilevel._model.problem import Problem, leader_sign
from jaxbilevel._model.risk import CVaR, as_risk
from jaxbilevel._model.solution import Progress, Solution, Status
from jaxbilevel._model.ties import Ties, tie_sign
from jaxbilevel._parametric.followers import check_bounded
from jaxbilevel._presolve.presolve import attempt, grouped, presolve_many
from jaxbilevel._presolve.reduced import Reduced
from jaxbilevel._solving.confirmation import solutions
from jaxbilevel._solving.progress import progress_display

_BATCH_EFFORT = 4_000_000
_ALTERNATIVES = {
    "distribution": "Use Enumeration or MonteCarlo, or pass distribution.sample(key, n).",
    "function": "Use Enumeration or MonteCarlo.",
}


def solve(
    problem: Problem,
    costs: Any,
    method: Method | None = None,
    *,
    key: Any = None,
    weights: Any = None,
    ties: Ties = "optimistic",
    risk: CVaR | None = None,
    time_limit: float | None = None,
    progress: bool | Callable[[Progress], None] = False,
) -> Solution:
    """Find the leader's best decision. It works in float64, whatever JAX's setting.

    At the time limit, or on Ctrl-C, it returns the best answer so far with a valid bound.

    Args:
        problem: The problem.
        costs: An `(N, ny)` sample; a distribution, for the true expectation; or a function of x
            that is affine on every chamber, to optimise in place of θ.
        method: By default the optimum is proved where that is within reach. Otherwise the best
            local answer comes back with its gap, after 60 seconds if there is no `time_limit`.
        key: A JAX random key, which `MonteCarlo` needs.
        weights: One weight per scenario. They are scaled to sum to one.
        ties: Among several optima the follower takes the best or the worst for the leader.
        risk: A `CVaR` in place of the mean.
        time_limit: Seconds, after which the status is `"time_limit"`.
        progress: True shows value, bound and gap on standard error if that is a terminal.
            A function is called with each `Progress`.

    Raises:
        InputError: The input is malformed, or the method does not support it.
        InfeasibleError: No decision is feasible.
        UnboundedError: The leader's feasible set, or a follower, is unbounded.
    """
    if isinstance(problem, list | tuple):
        raise InputError("solve takes one Problem. For a list of them, use solve_many.")
    with progress_display(progress, time_limit) as callback:
        (result,) = _solve_all(
            [(problem, costs, weights, key)], method, ties, risk, time_limit, callback
        )
    if isinstance(result, BilevelError):
        raise result
    for warning in result.warnings:
        warnings.warn(warning, BilevelWarning, stacklevel=2)
    return result


def solve_many(
    problems: Problem | Sequence[Problem],
    costs: Any,
    method: Method | None = None,
    *,
    key: Any = None,
    weights: Any = None,
    ties: Ties = "optimistic",
    risk: CVaR | None = None,
    time_limit: float | None = None,
) -> list[Solution | BilevelError]:
    """Solve a list of problems, or one problem for many cost samples.

    Instances of like shape are solved as one batch. An instance that fails has its error in its
    place in the list, and does not stop the others.

    Args:
        problems: A list of problems, or one for all samples.
        costs: A list or `(K, N, ny)` array with one sample per instance, or one `(N, ny)` sample
            or distribution for all.
        method: As for `solve`.
        key: Instance `i` gets `jax.random.fold_in(key, i)`.
        weights: One vector for all instances, or one each.
        ties: As for `solve`.
        risk: As for `solve`.
        time_limit: Seconds for each instance. A batch has the sum of its instances' limits.
    """
    samples = _each(costs, 2)
    listed = [problems] if isinstance(problems, Problem) else problems
    if not np.iterable(listed) or isinstance(listed, str):
        raise InputError(f"problems must be a Problem or a list of them, not {problems!r}.")
    listed = list(listed)
    if isinstance(problems, Problem) and samples is not None:
        listed *= len(samples)
    n = len(listed)
    columns = {"costs": samples or [costs] * n, "weights": _each(weights, 1) or [weights] * n}
    for field, column in columns.items():
        if len(column) != n:
            raise InputError(f"There are {n} instances but {len(column)} sets of {field}.")
    if key is not None:
        check_key(key, "solve_many")
    keys = [None if key is None else jax.random.fold_in(key, i) for i in range(n)]
    instances = list(zip(listed, *columns.values(), keys, strict=True))
    return _solve_all(instances, method, ties, risk, time_limit, None)


def _each(value: Any, rank: int) -> list[Any] | None:
    """The entries of `value` if it holds one array of this rank per instance, else None."""
    first, depth = value, 0
    while isinstance(first, list | tuple) and first:
        first, depth = first[0], depth + 1
    listed = depth == 1 and (first is None or callable(first) or isinstance(first, Distribution))
    if not (listed or depth + getattr(first, "ndim", 0) > rank):
        return None
    return list(np.asarray(value) if depth == 0 and not is_traced(value) else value)


def _solve_all(
    instances: list[Any], method: Any, ties: Ties, risk: Any, time_limit: Any, callback: Any
) -> list[Solution | BilevelError]:
    method = Automatic() if method is None else method
    if not isinstance(method, Method):
        raise InputError(
            "method must be None or a method object, such as BranchAndBound() or "
            f"MonteCarlo(n_train=1000), not {method!r}."
        )
    tie_sign(ties)
    risk = as_risk(risk)
    if time_limit is not None:
        check_range("time_limit", time_limit, 0, math.inf)
    monitors = [Monitor(1.0, time_limit, callback) for _ in instances]
    with jax.enable_x64(True):
        distinct = {id(instance[0]): instance[0] for instance in instances}
        reduced = dict(zip(distinct, presolve_many(list(distinct.values())), strict=True))
        results = [
            attempt(_task, reduced[id(problem)], *rest, method, ties, risk, monitor)
            for (problem, *rest), monitor in zip(instances, monitors, strict=True)
        ]
        position = {task: i for i, task in enumerate(results) if isinstance(task, Task)}
        interrupted = False
        for batch in _batches(list(position)):
            for task in batch if len(instances) > 1 else ():
                task.monitor.restart(len(batch))
            outcomes = _run(method, batch, interrupted, time_limit if len(batch) > 1 else None)
            interrupted |= Status.INTERRUPTED in outcomes.values()
            done = [task for task in batch if isinstance(outcomes[task], Status)]
            outcomes |= zip(done, solutions(done, [outcomes[task] for task in done]), strict=True)
            for task in batch:
                result = outcomes[task]
                failed = isinstance(result, BilevelError)
                results[position[task]] = explained(task, result) if failed else result
    return results


def _task(
    reduced: Reduced | BilevelError,
    costs: Any,
    weights: Any,
    key: Any,
    method: Method,
    ties: Ties,
    risk: CVaR | None,
    monitor: Monitor,
) -> Task:
    if isinstance(reduced, BilevelError):
        raise reduced
    problem, rows = reduced.problem, None
    if isinstance(costs, type):
        raise InputError(
            f"costs is the class {costs.__name__}. Pass an instance, as in Sphere({problem.ny})."
        )
    if callable(costs) and ties != "optimistic":
        raise InputError("ties has no effect on a function. Build the rule into the function.")
    if isinstance(costs, Distribution) or callable(costs):
        if weights is not None:
            raise InputError("weights belong to a cost sample. Drop them, or pass a sample.")
        if isinstance(costs, Distribution) and costs.ny != problem.ny:
            raise InputError(f"costs has {costs.ny} variables, but the follower has {problem.ny}.")
    else:
        costs = as_scenarios(costs, weights, problem.ny)
        if is_traced(costs):
            raise InputError("solve works on the host. Call it outside jit, vmap and grad.")
        rows = np.flatnonzero(costs.weights)
        costs = Scenarios(costs.costs[rows], costs.weights[rows])
    if key is not None or method._needs_key:
        check_key(key, type(method).__name__)
    monitor.sign, monitor.method = leader_sign(problem), method._name
    monitor.unit = min(1, abs(reduced.d_x).sum() + abs(reduced.d_y).sum()) or 1
    task = Task(reduced, costs, ties, risk, key, monitor, rows)
    for feature in sorted(task.features - method._features):
        raise InputError(
            f"{type(method).__name__} does not support {FEATURES[feature]}. "
            + _ALTERNATIVES.get(feature, "Use BranchAndBound or LocalSearch, with a cost sample.")
        )
    if "function" not in task.features:
        monitor.raise_bound(task.relaxation_bound)
    return task


def _batches(tasks: list[Task]) -> list[list[Task]]:
    batches = []
    for group in grouped(tasks, batch_key):
        size = 1 if len(group) == 1 else _BATCH_EFFORT // _effort(group[0])
        batches += [group[part] for part in slices(len(group), size)]
    return batches


def _effort(task: Task) -> int:
    """A rough measure of a task's pieces, by which a batch is kept within memory."""
    return len(task.weights) * max(task.reduced.nx, 2) ** 3 * len(task.reduced.rhs)


def _run(
    method: Method, batch: list[Task], interrupted: bool, own_limit: float | None
) -> dict[Task, Any]:
    """How each task ended: a status short of a proof, or an error."""
    outcomes: dict[Task, Any] = _first_points(batch)
    pending = [task for task in batch if task not in outcomes]
    try:
        if interrupted:
            raise KeyboardInterrupt
        alone = set(method._run_together(pending) if len(pending) > 1 else pending)
        outcomes |= {task: Status.FEASIBLE for task in pending if task not in alone}
        for task in (task for task in pending if task in alone):
            if own_limit is not None:
                task.monitor.restart(1)
            try:
                outcomes[task] = attempt(method._run, task) or Status.FEASIBLE
            except TimeUp:
                outcomes[task] = Status.TIME_LIMIT
    except KeyboardInterrupt:
        return dict.fromkeys(pending, Status.INTERRUPTED) | outcomes
    except TimeUp:
        return dict.fromkeys(pending, Status.TIME_LIMIT) | outcomes
    return outcomes


def _first_points(tasks: list[Task]) -> dict[Task, Any]:
    """Offer each monitor the high point, and return the errors of the unbounded tasks."""
    if tasks[0].features & {"function", "distribution"}:
        return {}
    points = np.stack([task.reduced.high_point_x for task in tasks]).clip(-1, 1)
    found = Batch(tasks).evaluate(np.arange(len(tasks)), points)
    errors = {}
    for task, x, value, status in zip(tasks, points, found.values, found.status, strict=True):
        own = status[: len(task.weights)]
        if own.any() and (error := attempt(check_bounded, own, task.rows)):
            errors[task] = error
        task.monitor.offer(x, value)
    return errors
