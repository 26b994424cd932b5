"""Independent answers from SciPy's HiGHS, and seeded problems to try them on."""

import numpy as np
from scipy.optimize import linprog

import jaxbilevel as jb

TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-10}


def follower(problem, x, c, ties="optimistic"):
    """SciPy's status and y. Ties are settled on the optimal face, found from the multipliers."""
    p = problem
    rhs, rhs_eq = p.b - p.A @ x, p.b_eq - p.A_eq @ x
    options = TIGHT | {"presolve": False}
    first = linprog(c, p.B, rhs, p.B_eq, rhs_eq, p.y_bounds, options=options)
    if first.status == 4:
        first = linprog(c, p.B, rhs, p.B_eq, rhs_eq, p.y_bounds, options=TIGHT)
    if first.status:
        return first.status, None
    threshold = 1e-11 * np.abs(c).max()
    tight = np.abs(first.ineqlin.marginals) * np.abs(p.B).max(1) > threshold
    held = np.abs(first.lower.marginals) + np.abs(first.upper.marginals) > threshold
    if tight.sum() + held.sum() == p.ny and not len(p.b_eq):
        return 0, first.x
    sign = (1 if p.sense == "min" else -1) * (1 if ties == "optimistic" else -1)
    bounds = np.where(held[:, None], first.x[:, None], p.y_bounds)
    face = np.vstack([p.B_eq, p.B[tight]]), np.concatenate([rhs_eq, rhs[tight]])
    second = linprog(sign * p.d_y, p.B, rhs, *face, bounds, options=options)
    return second.status, second.x


def outcomes(problem, x, costs, ties="optimistic"):
    """The leader's outcome in each scenario, or None if x is infeasible."""
    p, slack = problem, 1e-8
    ys = []
    for c in costs:
        status, y = follower(p, x, c, ties)
        if status:
            return None
        ys.append(y)
    ys = np.array(ys)
    used = p.A_leader @ x + (0 if p.B_leader is None else ys @ p.B_leader.T)
    feasible = (
        (used <= p.b_leader + slack * (1 + np.abs(p.b_leader))).all()
        and np.allclose(p.A_leader_eq @ x, p.b_leader_eq, atol=slack)
        and (x >= p.x_bounds[:, 0] - slack).all()
        and (x <= p.x_bounds[:, 1] + slack).all()
    )
    return p.offset + p.d_x @ x + ys @ p.d_y if feasible else None


def theta(problem, x, costs, weights=None, ties="optimistic", risk=None):
    sign = 1 if problem.sense == "min" else -1
    weights = np.ones(len(costs)) if weights is None else np.asarray(weights, float)
    costs, weights = np.asarray(costs)[weights > 0], weights[weights > 0] / weights.sum()
    values = outcomes(problem, np.asarray(x, float), costs, ties)
    if values is None:
        return sign * np.inf
    mean = weights @ values
    if risk is None:
        return mean
    losses = sign * values
    if risk.level == 1:
        tail = losses.max()
    else:  # Rockafellar and Uryasev's formula is least at one of the losses
        tail = min(t + weights @ np.maximum(losses - t, 0) / (1 - risk.level) for t in losses)
    return risk.mean_weight * mean + (1 - risk.mean_weight) * sign * tail


def extreme_point(problem, direction):
    """The x of an optimum of the high-point relaxation. A direction in x alone always has one."""
    p = problem
    direction = np.pad(direction, (0, p.nx + p.ny - len(direction)))
    zeros = np.zeros((len(p.b_leader), p.ny)), np.zeros((len(p.b_leader_eq), p.ny))
    result = linprog(
        direction,
        np.block([[p.A, p.B], [p.A_leader, zeros[0]]]),
        np.concatenate([p.b, p.b_leader]),
        np.block([[p.A_eq, p.B_eq], [p.A_leader_eq, zeros[1]]]),
        np.concatenate([p.b_eq, p.b_leader_eq]),
        np.vstack([p.x_bounds, p.y_bounds]),
        options=TIGHT,
    )
    return result.x[: p.nx]


def degenerate(seed, nx=2, ny=3, rows=5, scenarios=6, **keywords):
    """A feasible problem and costs with small integers, so that ties and degeneracy abound."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.integers(-2, 3, shape).astype(float)

    fields = {
        "d_x": draw(nx),
        "d_y": draw(ny),
        "A": draw(rows, nx),
        "B": draw(rows, ny),
        "b": rng.integers(0, 4, rows),
        "x_bounds": (-2, 2),
        "y_bounds": (-2, 2),
        "sense": ("min", "max")[seed % 2],
    }
    if seed % 3 == 0:
        fields |= {"A_eq": draw(1, nx), "B_eq": draw(1, ny), "b_eq": [0]}
    return jb.Problem(**fields | keywords), draw(scenarios, ny)


def feasible_points(problem, n, seed=0):
    """`n` vertices of the leader's set, `n` points between two of them, and `n` inside."""
    rng = np.random.default_rng(seed)
    plain = problem
    if problem.B_leader is not None:
        plain = problem.replace(A_leader=None, B_leader=None, b_leader=None)
    corners = np.array([extreme_point(plain, d) for d in rng.normal(size=(n, problem.nx))])
    mixes = rng.dirichlet(np.full(n, 0.5), n) @ corners
    return np.vstack([corners, (corners + np.roll(corners, 1, axis=0)) / 2, mixes])
