"""The paper's polytope D, with the user's own rows written in the polyhedron's variables."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._geometry.polyhedron import Polyhedron
from jaxbilevel._linear.affine import apply
from jaxbilevel._linear.scaling import unit_rows
from jaxbilevel._model import tolerances
from jaxbilevel._model.problem import Problem, is_coupling


class Face(NamedTuple):
    """A face of D, the set of all feasible (x, y)."""

    dimension: int
    """Its dimension."""
    rows: tuple[int, ...]
    """Every inequality that is tight on it.

    Counting from 0, the follower's rows come first, then the leader's rows, the lower bounds of x
    and y, and their upper bounds. Missing bounds keep their numbers. Equalities have none.
    """


@dataclasses.dataclass(frozen=True, eq=False)
class HighPoint:
    """D with an interior. Unlike in `Polyhedron`, a level that is fixed has no variable at all."""

    polyhedron: Polyhedron
    nx: int
    ny: int
    rows: Float[np.ndarray, "rows nx+ny+1"]
    """`[a, b]` for `a·z ≤ b`, with `a` of length one. A hidden equality reads 0 ≤ 0."""
    numbers: Int[np.ndarray, " rows"]
    """Of the rows, as `Face.rows` counts them."""
    to_user: Float[np.ndarray, "user nx+ny+1"]

    @classmethod
    def of(cls, polyhedron: Polyhedron) -> "HighPoint":
        """The polytope of a presolved problem. Coupling rows are no part of it."""
        x_map = np.insert(polyhedron.instance.x_map, [polyhedron.nx] * polyhedron.ny, 0, axis=1)
        to_user = np.vstack([x_map, polyhedron.y_map])
        # The variable that stands in for a fixed level moves none of the user's.
        live = np.append(to_user[:, :-1].any(0), True)
        to_user = to_user[:, live]
        nx = int(live[: polyhedron.nx].sum())
        ny = int(live.sum()) - nx - 1

        numbers, given = inequalities(polyhedron.problem)
        rows = given[:, :-1] @ to_user
        size = abs(given[:, :-1]) @ abs(to_user)
        rows[:, -1] = given[:, -1] - rows[:, -1]
        noise = tolerances.ZERO * size[:, :-1].max(1, initial=0, keepdims=True)
        rows[:, :-1][abs(rows[:, :-1]) <= noise] = 0

        # A row that has lost all its variables is tight on every face, or on none.
        constant = ~rows[:, :-1].any(1)
        tight = rows[:, -1] <= tolerances.SAME_POINT * size.sum(1)
        rows[constant] = 0
        rows[~constant] *= unit_rows(rows[~constant, :-1])[:, None]
        kept = tight | ~constant
        return cls(polyhedron, nx, ny, rows[kept], numbers[kept], to_user)

    @property
    def x_map(self) -> Float[np.ndarray, "user_nx nx+1"]:
        """The user's x as an affine map of ours."""
        return self.to_user[: self.polyhedron.problem.nx, [*range(self.nx), -1]]

    @property
    def x_inverse(self) -> Float[np.ndarray, "nx user_nx+1"]:
        """Our x as an affine map of the user's."""
        return self.polyhedron.instance.x_inverse[: self.nx]

    def user_x(self, x: Float[np.ndarray, "points nx"]) -> Float[np.ndarray, "points user_nx"]:
        """Points in the user's variables, exactly on the whole numbers that they are at."""
        x = apply(self.x_map, x)
        noise = tolerances.SNAP * abs(self.x_map).sum(1)
        x = np.where(abs(x - x.round()) <= noise, x.round(), x)
        return x.clip(*self.polyhedron.problem.x_bounds.T) + 0.0

    def tight(self, z: Float[np.ndarray, "points nx+ny"]) -> Bool[np.ndarray, "points rows"]:
        """Which rows each point of D lies on."""
        normals = self.rows[:, :-1]
        slack = self.rows[:, -1] - z @ normals.T
        return slack <= tolerances.THICKNESS * (1 + abs(z) @ abs(normals).T)

    def rows_in_x(self, maps: Float[np.ndarray, "k ny nx+1"]) -> Float[np.ndarray, "k rows nx+1"]:
        """The rows with each affine map put in for y. Terms that cancel are exactly zero."""
        without_y = self.rows[:, [*range(self.nx), -1]]
        B = self.rows[:, self.nx : -1]
        sign = np.append(np.ones(self.nx), -1)  # a map's constant moves to the right-hand side
        rows = without_y + B @ maps * sign
        size = 1 + (abs(without_y) + abs(B) @ abs(maps)).max(2, keepdims=True)
        return np.where(abs(rows).max(2, keepdims=True) > tolerances.INCIDENCE * size, rows, 0)

    def vertex_maps(self, active: Bool[np.ndarray, "k rows"]) -> Float[np.ndarray, "k ny nx+1"]:
        """The y that each set of active rows determines, as an affine map of x."""
        rows = self.rows * active[..., None]
        limits = rows[..., [*range(self.nx), -1]] * np.append(-np.ones(self.nx), 1)  # b − A x
        return np.linalg.pinv(rows[..., self.nx : -1]) @ limits

    def face(self, dimension: int, active: Bool[np.ndarray, " rows"]) -> Face:
        """A face in the user's numbering."""
        return Face(dimension, tuple(self.numbers[active].tolist()))


def inequalities(
    problem: Problem,
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, "rows nx+ny+1"]]:
    """The numbers of the inequalities of D, and their rows `[a, b]` in the user's x and y."""
    identity = np.eye(problem.nx + problem.ny)
    low, high = np.vstack([problem.x_bounds, problem.y_bounds]).T
    follower_normals = np.hstack([problem.A, problem.B])
    leader_normals = np.hstack([problem.A_leader, np.zeros((len(problem.b_leader), problem.ny))])
    leader_limits = np.where(is_coupling(problem), np.inf, problem.b_leader)
    normals = np.vstack([follower_normals, leader_normals, -identity, identity])
    limits = np.concatenate([problem.b, leader_limits, -low, high])
    numbers = np.flatnonzero(np.isfinite(limits))
    return numbers, np.column_stack([normals, limits])[numbers]


def row_names(problem: Problem) -> tuple[str, ...]:
    """A name for each number in `Face.rows`."""
    variables = problem.x_names + problem.y_names
    return (
        *(f"follower row {i}" for i in range(len(problem.b))),
        *(f"leader row {i}" for i in range(len(problem.b_leader))),
        *(f"{side} bound of {name}" for side in ("lower", "upper") for name in variables),
    )
