"""The presolved problem, and the way back to the user's variables."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbilevel._kernels.pivoting import generic_cost
from jaxbilevel._kernels.respond import Follower
from jaxbilevel._linear.scaling import unit_costs, unit_max, unit_rows
from jaxbilevel._model import tolerances
from jaxbilevel._model.problem import Problem, is_coupling, leader_sign
from jaxbilevel._model.ties import Ties, tie_sign
from jaxbilevel._presolve.elimination import System

_NARROW = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Reduced:
    """Minimise `offset + d_x·x + E[d_y·y]`, in variables of its own.

    There are no equalities, D has an interior, and [−1, 1]ⁿˣ is the smallest box around the
    leader's feasible set. Values are in the user's units, times `leader_sign`. A level that
    presolve fixes completely keeps one variable in [−1, 1] that has no effect.

    Rows `[a, b]` stand for `a·z ≤ b`, and maps `[a, b]` for `a·z + b`.
    """

    problem: Problem
    A: Float[np.ndarray, "m nx"]
    B: Float[np.ndarray, "m ny"]
    rhs: Float[np.ndarray, " m+2*ny"]
    """`b`, then minus the lower bounds of y, then the upper ones. Bounds may be infinite."""
    leader_rows: Float[np.ndarray, "m_leader nx+1"]
    """The rows without y, besides the box."""
    coupling_rows: Float[np.ndarray, "m_coupling nx+ny+1"]
    """These are no part of D."""
    d_x: Float[np.ndarray, " nx"]
    d_y: Float[np.ndarray, " ny"]
    offset: float
    x_map: Float[np.ndarray, "user_nx nx+1"]
    y_map: Float[np.ndarray, "user_ny nx+ny+1"]
    x_inverse: Float[np.ndarray, "nx user_nx+1"]
    centre: Float[np.ndarray, " nx+ny"]
    """A point deep inside D."""
    high_point_x: Float[np.ndarray, " nx"]
    high_point_value: float
    """The least value over D, which is a bound on the optimum. It may be −inf."""
    widths: Float[np.ndarray, " nx"]
    """Half the range of each leader variable, in the units in which the data have size one."""
    unit_value: float
    """What moving every variable by one such unit can change in the objective."""

    @property
    def nx(self) -> int:
        """The number of leader variables."""
        return len(self.d_x)

    @property
    def ny(self) -> int:
        """The number of follower variables."""
        return len(self.d_y)

    @property
    def integer_maps(self) -> Float[np.ndarray, "integers nx+1"]:
        """The affine functions of x that must be whole numbers."""
        return self.x_map[np.array(self.problem.x_integer)]

    def user_x(self, x: Float[np.ndarray, "*batch nx"]) -> Float[np.ndarray, "*batch user_nx"]:
        """Points in the user's variables."""
        return apply(self.x_map, x)

    def reduced_costs(self, costs: Float[np.ndarray, "n user_ny"]) -> Float[np.ndarray, "n ny"]:
        """Follower costs in the reduced variables, scaled for the simplex."""
        return unit_costs(_cancelled(costs, self.y_map[:, self.nx : -1]))

    def follower(self, ties: Ties) -> Follower:
        """The follower, as the kernels take it."""
        tie_costs = self._tie_costs * [[tie_sign(ties)], [1]]
        return Follower(self.A, self.B, self.rhs, np.ones(self.ny), tie_costs)

    @functools.cached_property
    def _tie_costs(self) -> Float[np.ndarray, "2 ny"]:
        return np.stack([unit_max(self.d_y), generic_cost(self.B, self.rhs)])


def apply(maps: Float[np.ndarray, "k n+1"], points: Float[np.ndarray, "*batch n"]) -> Any:
    """The values of affine maps at some points."""
    return points @ maps[:, :-1].T + maps[:, -1]


def generic_interior_x(reduced: Reduced) -> Float[np.ndarray, " nx"]:
    """A point of the leader's set that lies on no wall, but for an unlikely coincidence."""
    r, m = reduced, len(reduced.B)
    x, y = r.centre[: r.nx], r.centre[r.nx :]
    leader_room = r.leader_rows[:, -1] - r.leader_rows[:, :-1] @ x
    room = np.concatenate([r.rhs[:m] - r.A @ x - r.B @ y, leader_room, 1 - abs(x)]).min()
    return x + room / 2 / r.nx * _direction(r.nx)


@functools.cache
def _direction(n: int) -> Float[np.ndarray, " n"]:
    return np.random.default_rng(2).uniform(-1, 1, n)


def reduced_problem(
    problem: Problem, system: System, low: Any, high: Any, centre: Any, high_point: Any
) -> Reduced:
    """Stretch the leader's range from `low` to `high` over [−1, 1], and split the levels."""
    kept_x, n = system.nx, len(system.bounds)
    nx, ny = max(kept_x, 1), max(n - kept_x, 1)
    middle, half = (high + low) / 2, (high - low) / 2
    columns = np.concatenate([np.arange(kept_x), nx + np.arange(n - kept_x)])
    stretch = np.concatenate([half, _follower_stretch(system, half)])
    shift = np.concatenate([middle, np.zeros(n - kept_x)])

    def substituted(matrix: Any, sign: float) -> Any:
        result = np.zeros((len(matrix), nx + ny + 1))
        result[:, columns] = matrix[:, :n] * stretch
        result[:, -1] = matrix[:, n] + sign * (matrix[:, :n] @ shift)
        return result

    def point(z: Any) -> Any:
        result = np.zeros(nx + ny)
        result[columns] = (z - shift) / stretch
        return result

    rows, to_user = _unit(substituted(system.rows, -1)), substituted(system.to_user, 1)
    followers = rows[:, nx:-1].any(1)
    x_columns = [*range(nx), -1]
    y_bounds = (
        system.bounds[kept_x:] / stretch[kept_x:, None] if n > kept_x else np.array([[-1.0, 1.0]])
    )
    d = leader_sign(problem) * _cancelled(np.concatenate([problem.d_x, problem.d_y]), to_user)
    offset = float(d[-1] + leader_sign(problem) * problem.offset)
    x_inverse = np.zeros((nx, problem.nx + 1))
    own = np.arange(kept_x), system.kept[:kept_x]
    x_inverse[own] = 1 / to_user[own[::-1]]
    x_inverse[:kept_x, -1] = -middle / half
    best = point(centre if high_point is None else high_point)
    return Reduced(
        problem=problem,
        A=rows[followers, :nx],
        B=rows[followers, nx:-1],
        rhs=np.concatenate([rows[followers, -1], -y_bounds[:, 0], y_bounds[:, 1]]),
        leader_rows=rows[~followers][:, x_columns],
        coupling_rows=_coupling_rows(problem, to_user),
        d_x=d[:nx],
        d_y=d[nx:-1],
        offset=offset,
        x_map=to_user[: problem.nx, x_columns],
        y_map=to_user[problem.nx :],
        x_inverse=x_inverse,
        centre=point(centre),
        widths=half if kept_x else np.ones(1),
        unit_value=float(abs(d[columns] / stretch).sum()),
        high_point_x=best[:nx],
        high_point_value=-np.inf if high_point is None else float(offset + d[:-1] @ best),
    )


def _follower_stretch(system: System, half: Float[np.ndarray, " nx"]) -> Float[np.ndarray, " ny"]:
    """Let each y grow with the x that it shares rows with, up to its bounds.

    Next to a wide leader, the follower's coefficients would otherwise shrink to the tolerances.
    Each y takes the mean logarithmic stretch of its rows' entries, the right-hand sides included.
    """
    nx, present = system.nx, (system.rows != 0).astype(float)
    if half.max(initial=0) <= _NARROW:
        return np.ones(len(system.bounds) - nx)
    links = present[:, nx:-1].T @ (present / present.sum(1, keepdims=True))
    balance = np.diag(links.sum(1) + tolerances.RANK) - links[:, nx:-1]
    octaves = np.linalg.solve(balance, links[:, :nx] @ np.log2(np.maximum(half, 1)))
    largest = np.maximum(abs(system.bounds[nx:]).max(1), 1)
    return 2 ** np.minimum(octaves, np.log2(largest)).round()


def _coupling_rows(problem: Problem, to_user: Any) -> Any:
    if problem.B_leader is None:
        return np.zeros((0, to_user.shape[1]))
    coupled = is_coupling(problem)
    rows = _cancelled(np.hstack([problem.A_leader, problem.B_leader])[coupled], to_user)
    rows[:, -1] = problem.b_leader[coupled] - rows[:, -1]
    return _unit(rows)


def _unit(rows: Any) -> Any:
    return rows * unit_rows(rows[:, :-1])[:, None]


def _cancelled(left: Any, right: Any) -> Any:
    """`left @ right`, with exact zeros where the terms cancel up to rounding."""
    product = left @ right
    return np.where(abs(product) > tolerances.ZERO * (abs(left) @ abs(right)), product, 0)
