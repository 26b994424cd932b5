"""Presolve: an equivalent problem that is scaled, full-dimensional and minimised."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._lp.dense import optimise
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import BilevelError, InfeasibleError, UnboundedError
from jaxbilevel._model.problem import Problem, layout, leader_sign, on_host
from jaxbilevel._presolve.elimination import (
    INFEASIBLE,
    System,
    bound_rows,
    eliminate,
    scaled_systems,
)
from jaxbilevel._presolve.reduced import Reduced, reduced_problem


def presolve(problem: Problem) -> Reduced:
    """The reduced form of a problem. Raises if it is infeasible or its leader is unbounded."""
    (result,) = presolve_many([problem])
    if isinstance(result, BilevelError):
        raise result
    return result


def presolve_many(problems: Sequence[Problem]) -> list[Reduced | BilevelError]:
    """Presolve each problem, solving the LPs of like shape together; an error takes its place."""
    problems = [attempt(on_host, problem) for problem in problems]
    results: list[Any] = list(problems)
    valid = [i for i, problem in enumerate(problems) if isinstance(problem, Problem)]
    for group in grouped(valid, lambda i: layout(problems[i])):
        for i, scaled in zip(group, scaled_systems([problems[i] for i in group]), strict=True):
            results[i] = attempt(eliminate, *scaled)
    centres: dict[int, np.ndarray] = {}
    while flat := [i for i, s in enumerate(results) if isinstance(s, System) and i not in centres]:
        rows = {i: np.concatenate([results[i].rows, bound_rows(results[i].bounds)]) for i in flat}
        for group in grouped(flat, lambda i, rows=rows: rows[i].shape):  # type: ignore[misc]
            balls = _largest_balls(np.stack([rows[i] for i in group]))
            for i, centre, radius, multipliers in zip(group, *balls, strict=True):
                margin = tolerances.THICKNESS + 10 * tolerances.SNAP * abs(centre).max(initial=0)
                if radius > margin:
                    centres[i] = centre
                elif radius < -margin:
                    results[i] = InfeasibleError(INFEASIBLE)
                else:
                    hidden = _hidden_equalities(rows[i], multipliers)
                    results[i] = attempt(eliminate, results[i], hidden)
    for group in grouped(centres, lambda i: (results[i].nx, results[i].rows.shape)):
        ranges = _ranges([problems[i] for i in group], [results[i] for i in group])
        for i, *found in zip(group, *ranges, strict=True):
            results[i] = attempt(_finish, problems[i], results[i], centres[i], *found)
    return results


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a call, or the error of ours that it raised."""
    try:
        return function(*arguments)
    except BilevelError as error:
        return error


def grouped(items: Iterable[Any], key: Callable[[Any], Hashable]) -> list[list[Any]]:
    """The items in lists of equal key, in order."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _largest_balls(rows: Float[np.ndarray, "programs m n+1"]) -> tuple[Any, Any, Any]:
    """The centre, radius (at most 1, negative if empty) and multipliers of each polyhedron."""
    programs, m, width = rows.shape
    lifted = np.concatenate([rows[..., :-1], np.ones((programs, m, 1))], axis=2)
    limits = np.append(np.full(2 * width - 1, np.inf), 1.0)
    rhs = np.concatenate([rows[..., -1], np.tile(limits, (programs, 1))], axis=1)
    found = optimise(lifted, rhs, np.tile(-np.eye(1, width, width - 1), (programs, 1, 1)))
    return found.point[:, 0, :-1], found.point[:, 0, -1], found.multipliers[:, 0]


def _hidden_equalities(rows: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """The rows that stop the ball from growing, and all that are written twice with both signs."""
    rounded = np.round(rows / tolerances.ZERO) + 0.0
    present = {row.tobytes() for row in rounded}
    paired = np.array([(0.0 - row).tobytes() in present for row in rounded])
    return rows[paired | (multipliers > tolerances.SAME_POINT)]


def _ranges(problems: list[Problem], systems: list[System]) -> tuple[Any, Any]:
    """The LPs that minimise and maximise each leader variable, then the high-point relaxation."""
    nx, n = systems[0].nx, len(systems[0].bounds)
    if n == 0:
        return np.zeros((len(systems), 1), int), np.zeros((len(systems), 1, 0))
    rows, bounds = np.stack([s.rows for s in systems]), np.stack([s.bounds for s in systems])
    costs = np.tile(np.vstack([np.eye(nx, n), -np.eye(nx, n), np.zeros(n)]), (len(systems), 1, 1))
    for cost, p, system in zip(costs, problems, systems, strict=True):
        cost[-1] = leader_sign(p) * np.concatenate([p.d_x, p.d_y]) @ system.to_user[:, :-1]
    rhs = np.concatenate([rows[..., -1], -bounds[..., 0], bounds[..., 1]], axis=1)
    return optimise(rows[..., :-1], rhs, costs)[:2]


def _finish(problem: Problem, system: System, centre: Any, status: Any, points: Any) -> Reduced:
    nx = system.nx
    if status.any() and (status == ResponseStatus.INFEASIBLE).any():
        raise InfeasibleError(INFEASIBLE)
    if status[:-1].any():
        open_ended = status[:-1].reshape(2, nx).any(0)
        moving = system.to_user[: problem.nx, :nx][:, open_ended] != 0
        names = [name for name, row in zip(problem.x_names, moving, strict=True) if row.any()]
        listed = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if names[10:] else "")
        raise UnboundedError(
            f"The leader's feasible set is unbounded in {listed}. Variables are free by default: "
            "set x_bounds, or add the missing bounds with --box 1000 (box=1000 in load)."
        )
    low, high = points[:nx, :nx].diagonal(), points[nx:-1, :nx].diagonal()
    return reduced_problem(problem, system, low, high, centre, None if status[-1] else points[-1])
