"""What given decisions lead to, computed from the host in float64."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._kernels.respond import scaled_follower
from jaxbilevel._linear.scaling import unit_max
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import Array, as_vector
from jaxbilevel._model.cost_rows import as_scenarios
from jaxbilevel._model.distributions import Distribution
from jaxbilevel._model.errors import InputError, NumericalError
from jaxbilevel._model.problem import Problem, is_coupling
from jaxbilevel._model.solution import Solution
from jaxbilevel._model.ties import Ties
from jaxbilevel._objectives.objective import objective
from jaxbilevel._parametric.followers import check_bounded, solve_followers

_POINTS_AT_ONCE = 1 << 16
_POINTS_FOR_A_TABLE = 200


def as_decision(problem: Problem, x: Any) -> Float[np.ndarray, " nx"]:
    """A decision, or that of a `Solution`, checked against the constraints on x alone."""
    p, x = problem, as_vector("x", x.x if isinstance(x, Solution) else x, problem.nx, "variable")
    own = ~is_coupling(p)
    identity = np.eye(p.nx)
    fractions = np.where(p.x_integer, abs(x - x.round()), 0)
    broken = {
        "A_leader": _broken(p.A_leader[own], p.b_leader[own], x),
        "A_leader_eq": _broken(p.A_leader_eq, p.b_leader_eq, x)
        | _broken(-p.A_leader_eq, -p.b_leader_eq, x),
        "x_bounds": _broken(-identity, -p.x_bounds[:, 0], x)
        | _broken(identity, p.x_bounds[:, 1], x),
        "x_integer": fractions > tolerances.INTEGRALITY,
    }
    for field in (field for field, rows in broken.items() if rows.any()):
        raise InputError(f"The decision {x} breaks {field}. Give a feasible one.")
    return x


def responses(
    problem: Problem,
    x: Float[np.ndarray, " nx"],
    costs: Float[np.ndarray, "n ny"],
    ties: Ties,
    favour: Float[np.ndarray, " ny"] | None = None,
) -> Float[np.ndarray, "n ny"]:
    """The follower's answer to each cost. With `favour`, its ties go to the largest `favour·y`."""
    follower = scaled_follower(problem, ties)
    if favour is not None:
        follower.tie_costs[0] = -unit_max(favour * follower.y_scale)
    points = np.broadcast_to(x, (len(costs), problem.nx))
    found: Any = solve_followers(follower, None, points, costs, fallback=True)
    if (found.status == ResponseStatus.INFEASIBLE).any():
        raise InputError(f"The follower has no feasible answer to {x}. Give a feasible decision.")
    check_bounded(found.status)
    return found.y


def outcomes(
    problem: Problem, x: Float[np.ndarray, " nx"], y: Float[np.ndarray, "n ny"]
) -> Float[np.ndarray, " n"]:
    """The leader's objective for each response."""
    return problem.offset + problem.d_x @ x + y @ problem.d_y


def breaks_coupling(
    problem: Problem,
    x: Float[np.ndarray, " nx"],
    costs: Float[np.ndarray, "n ny"],
    y: Float[np.ndarray, "n ny"],
    ties: Ties,
) -> Bool[np.ndarray, " n"]:
    """Whether each response breaks a coupling row; if pessimistic, whether any tied one does."""
    p, broken = problem, np.zeros(len(y), bool)
    assert p.B_leader is not None
    for i in np.flatnonzero(is_coupling(p)):
        worst = responses(p, x, costs, ties, p.B_leader[i]) if ties == "pessimistic" else y
        limit = p.b_leader[i] - p.A_leader[i] @ x
        size = abs(p.A_leader[i]) @ abs(x) + abs(worst).max(0) @ abs(p.B_leader[i])
        broken |= worst @ p.B_leader[i] - limit > tolerances.CONFIRMATION * size
    return broken


def objective_values(
    problem: Problem, costs: Any, points: Float[np.ndarray, "points nx"], **settings: Any
) -> Float[np.ndarray, " points"]:
    """θ at each point. Where it is undefined, this raises with the cause."""
    table: Any = {} if len(points) >= _POINTS_FOR_A_TABLE else {"max_pieces": 0}
    with jax.enable_x64(True):
        theta = objective(problem, costs, **settings, **table)
        blocks = np.split(points, range(_POINTS_AT_ONCE, len(points), _POINTS_AT_ONCE))
        values = np.concatenate([jax.device_get(at_points(theta, block)) for block in blocks])
    for x in points[np.isnan(values)][:1]:
        if not isinstance(costs, Distribution):
            counted = as_scenarios(costs, settings.get("weights"), problem.ny).counted_costs()
            responses(problem, x, counted, settings.get("ties", "optimistic"))
        if problem.B_leader is not None:
            raise InputError(
                f"At {x} a tie of the follower decides whether a coupling row holds. "
                "Perturb the tied costs."
            )
        raise NumericalError(f"A follower did not converge at {x}. Rescale the problem.")
    return values


@jax.jit
def at_points(theta: Any, points: Float[Array, "points nx"]) -> Float[Array, " points"]:
    """θ at each point, compiled once for all θ of one shape."""
    return jax.vmap(theta)(points)


def _broken(rows: Any, limits: Any, x: Any) -> Bool[np.ndarray, " rows"]:
    return rows @ x - limits > tolerances.CONFIRMATION * (abs(rows) @ np.maximum(abs(x), 1))
