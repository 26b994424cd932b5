"""Turning what a method found into a `Solution`, with its value confirmed afresh."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbilevel._kernels.respond import scaled_follower
from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._methods.common import conditioning
from jaxbilevel._methods.common.task import Task
from jaxbilevel._model import tolerances
from jaxbilevel._model.cost_rows import Scenarios
from jaxbilevel._model.distributions import Distribution
from jaxbilevel._model.errors import BilevelError, NumericalError
from jaxbilevel._model.problem import active_box_bounds, coupling_matrix, layout, leader_sign
from jaxbilevel._model.solution import Progress, Solution, Status, relative_gap
from jaxbilevel._objectives.objective import objective
from jaxbilevel._parametric.followers import solve_followers
from jaxbilevel._presolve.presolve import grouped


def solutions(tasks: Sequence[Task], stops: Sequence[Status]) -> list[Solution | BilevelError]:
    """The solution of each task, given how its method stopped; an error takes its place."""
    decisions = [decision(task) for task in tasks]
    sampled = [
        i
        for i, task in enumerate(tasks)
        if task.monitor.x is not None and isinstance(task.objective, Scenarios)
    ]
    # The user's own rows are solved, so that the check covers the presolve as well.
    responses: dict[int, Any] = {}
    for group in grouped(sampled, lambda i: layout(tasks[i].reduced.problem)):
        costs = [tasks[i].objective.costs for i in group]  # type: ignore[union-attr]
        counts = [len(sample) for sample in costs]
        problems = [tasks[i].reduced.problem for i in group]
        stack = scaled_follower(
            jax.tree.map(lambda *arrays: np.stack(arrays), *problems), tasks[0].ties
        )
        owner = np.arange(len(group)).repeat(counts)
        points = np.stack([decisions[i] for i in group])[owner]
        found = solve_followers(stack, owner, points, np.concatenate(costs), fallback=True)
        y = np.where(found.status[:, None] == 0, found.y, np.nan)
        responses |= dict(zip(group, np.split(y, np.cumsum(counts)[:-1]), strict=True))
    results: list[Solution | BilevelError] = []
    for i, task in enumerate(tasks):
        try:
            results.append(_solution(task, stops[i], decisions[i], responses.get(i)))
        except BilevelError as error:
            results.append(error)
    return results


def decision(task: Task) -> Float[np.ndarray, " user_nx"]:
    """The best point in the user's variables, exactly on the bounds and integers that it is at."""
    reduced, problem = task.reduced, task.reduced.problem
    if task.monitor.x is None:
        return np.full(problem.nx, np.nan)
    x = reduced.user_x(task.monitor.x)
    noise = tolerances.SNAP * abs(reduced.x_map).sum(1)
    for target in (x.round(), *problem.x_bounds.T):
        x = np.where(abs(x - target) <= noise, target, x)
    return np.where(problem.x_integer, x.round(), x.clip(*problem.x_bounds.T)) + 0.0


def _solution(task: Task, stop: Status, x: Any, y: Any) -> Solution:
    monitor, problem = task.monitor, task.reduced.problem
    sign, warnings = leader_sign(problem), list(monitor.warnings)
    if monitor.x is None:
        if stop is Status.FEASIBLE:
            raise BilevelError(
                f"{monitor.method} found no feasible decision, and did not prove that there is "
                "none. BranchAndBound settles that; a larger search may find one."
            )
        value, monitor.message = math.inf, "No feasible decision was found before the stop."
    else:
        value = sign * _fresh_value(task, x, y)
        if not relative_gap(value, monitor.value) <= tolerances.CONFIRMATION:
            if not math.isfinite(value):
                raise NumericalError(
                    f"The decision {x} failed its check on the original constraints. Rescale "
                    "the problem so that its numbers are of like size."
                )
            warnings.append(
                f"The method computed {sign * monitor.value:.9g} where fresh solves give "
                f"{sign * value:.9g}, so its bound is withheld. Rescale the problem."
            )
            monitor.bound = task.relaxation_bound if y is not None else -math.inf
        if doubts := conditioning.doubts(task, value):
            warnings, monitor.bound = warnings + doubts, -math.inf
        ys = np.zeros((0, problem.ny)) if y is None else y
        if active := active_box_bounds(problem, x, ys, tolerances.SAME_POINT):
            warnings.append(
                f"The bound that box added is active for {', '.join(active)}. The problem without "
                "it may be unbounded; try a larger box."
            )
    bound = min(monitor.bound, value)
    proved = relative_gap(value, bound) <= tolerances.GAP
    last = Progress(monitor.seconds, sign * value + 0.0, sign * bound + 0.0)
    return Solution(
        x=x,
        value=last.value,
        bound=last.bound,
        status=Status.OPTIMAL if proved and stop is not Status.INTERRUPTED else stop,
        method=monitor.method,
        seconds=last.seconds,
        ties=task.ties,
        risk=task.risk,
        message=monitor.message,
        warnings=tuple(warnings),
        history=(*monitor.history, last),
        details=monitor.details,
    )


def _fresh_value(task: Task, x: Any, y: Any) -> float:
    p, sign = task.reduced.problem, leader_sign(task.reduced.problem)
    if isinstance(task.objective, Distribution):
        return float(objective(p, task.objective, ties=task.ties, risk=task.risk)(x))
    if not isinstance(task.objective, Scenarios):
        return float(task.objective(jax.device_put(x)))
    coupling = coupling_matrix(p)
    x_size = abs(task.reduced.x_map).sum(1)
    y_size = abs(y) + abs(task.reduced.y_map).sum(1)
    excess = p.A_leader @ x + y @ coupling.T - p.b_leader
    size = abs(p.A_leader) @ x_size + y_size @ abs(coupling).T
    off, off_size = abs(p.A_leader_eq @ x - p.b_leader_eq), abs(p.A_leader_eq) @ x_size
    if (excess > tolerances.CONFIRMATION * size).any() or (
        off > tolerances.CONFIRMATION * off_size
    ).any():
        return math.nan
    losses = sign * (p.offset + p.d_x @ x + y @ p.d_y)[:, None]
    return sign * float((risk_weights(losses, task.weights, task.risk) * losses).sum())
