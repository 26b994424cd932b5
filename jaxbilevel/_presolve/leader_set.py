"""Points of the leader's feasible set, found through the polyhedron D above it."""

import numpy as np
from jaxtyping import Float

from jaxbilevel._lp import highs
from jaxbilevel._lp.dense import optimise
from jaxbilevel._presolve.reduced import Reduced, apply


def extreme_points(reduced: Reduced, costs: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k nx"]:
    """The point of the leader's set that minimises each cost."""
    rows, limits, lower, upper = _polyhedron(reduced)
    rhs = np.concatenate([limits, -lower, upper])
    found = optimise(rows[None], rhs[None], np.pad(costs, ((0, 0), (0, reduced.ny)))[None])
    points = np.where(found.status[0, :, None] == 0, found.point[0], reduced.centre)
    return points[:, : reduced.nx].clip(-1, 1)


def nearest_integer_x(
    reduced: Reduced, x: Float[np.ndarray, " nx"], time_limit: float
) -> Float[np.ndarray, " nx"] | None:
    """A point of the leader's set whose integer variables are whole and nearest to those of x."""
    rows, limits, lower, upper = _polyhedron(reduced)
    forms = reduced.integer_maps
    k, n, target = len(forms), len(lower), apply(forms, x)
    # After x and y come the integers, then their distances from the target.
    free, identity, zeros = np.full(2 * k, np.inf), np.eye(k), np.zeros((k, n))
    model = highs.Model(
        np.pad(np.vstack([rows, reduced.coupling_rows[:, :-1]]), ((0, 0), (0, 2 * k))),
        np.concatenate([limits, reduced.coupling_rows[:, -1]]),
        np.concatenate([lower, -free]),
        np.concatenate([upper, free]),
        integer=np.repeat([False, True, False], [n, k, k]),
    )
    link = np.hstack([forms[:, :-1], zeros[:, reduced.nx :], -identity])
    model.add_rows(link, -forms[:, -1], -forms[:, -1])
    for side in (1, -1):
        model.add_rows(np.hstack([zeros, side * identity, -identity]), side * target)
    answer = model.minimise(np.repeat([0.0, 1.0], [n + k, k]), time_limit)
    return answer.x[: reduced.nx] if answer.verdict is highs.Verdict.OPTIMAL else None


def _polyhedron(r: Reduced) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows, their limits and the bounds of D, in x and y."""
    m = len(r.B)
    rows = np.vstack([np.hstack([r.A, r.B]), np.pad(r.leader_rows[:, :-1], ((0, 0), (0, r.ny)))])
    box, (minus_lower, upper) = np.ones(r.nx), r.rhs[m:].reshape(2, -1)
    limits = np.concatenate([r.rhs[:m], r.leader_rows[:, -1]])
    return rows, limits, -np.concatenate([box, minus_lower]), np.concatenate([box, upper])
