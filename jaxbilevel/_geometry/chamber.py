"""One chamber, of any dimension, as the user sees it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._geometry.corners import Shape, volume_of
from jaxbilevel._geometry.high_point import Face, HighPoint
from jaxbilevel._linear.affine import apply


class Fiber(NamedTuple):
    """What lies above a chamber."""

    label: tuple[Face, ...]
    maps: Float[np.ndarray, "vertices ny nx+1"]


class Chamber:
    """A polytope of leader decisions on which the follower's set moves affinely.

    Everything is in the user's variables, and is computed on first use.

    Attributes:
        neighbours: The positions in `ChamberComplex.chambers` of the chambers that share a wall
            with this one. It is None for the chamber of a point, which has no list to refer to.
    """

    def __init__(
        self,
        polytope: HighPoint,
        shape: Shape,
        fiber: Callable[[], Fiber],
        *,
        hull: Float[np.ndarray, "nx dimension+1"] | None = None,
        neighbours: tuple[int, ...] | None = None,
    ) -> None:
        """`hull` is an isometry from the coordinates of `shape` to the instance's x."""
        self._polytope = polytope
        self._shape = shape
        self._find_fiber = fiber
        self._hull = np.eye(polytope.nx, polytope.nx + 1) if hull is None else hull
        self.neighbours = neighbours

    @property
    def dimension(self) -> int:
        """0 for a chamber vertex, and that of the leader's set for a full-dimensional chamber."""
        return self._shape.corners.shape[1]

    @functools.cached_property
    def vertices(self) -> Float[np.ndarray, "vertices nx"]:
        """Its vertices. Those of a polygon are in cyclic order."""
        corners = self._shape.corners
        if self.dimension == 2:
            offsets = corners - corners.mean(0)
            corners = corners[np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0]))]
        return self._polytope.user_x(apply(self._hull, corners))

    @property
    def A(self) -> Float[np.ndarray, "rows nx"]:
        """The chamber is `A x ≤ b`: one unit row per facet, then two per equality if it is flat."""
        return self._rows[:, :-1]

    @property
    def b(self) -> Float[np.ndarray, " rows"]:
        """The limits of the rows `A`."""
        return self._rows[:, -1]

    @functools.cached_property
    def volume(self) -> float:
        """Its volume in its own dimension: a length for a segment, and 1 for a point."""
        stretch = abs(np.linalg.qr(self._along)[1].diagonal().prod())
        return volume_of(self._shape) * float(stretch)

    @property
    def label(self) -> tuple[Face, ...]:
        """The faces of D up to dimension nx whose projections contain it, sorted."""
        return self._fiber.label

    @functools.cached_property
    def maps(self) -> Float[np.ndarray, "vertices ny nx+1"]:
        """On the chamber, the vertices of the follower's set are `maps @ [*x, 1]`.

        On a full-dimensional chamber there is one for each face of `label`, in that order.
        """
        polytope = self._polytope
        y_map = polytope.to_user[polytope.polyhedron.problem.nx :]
        in_own_x = (
            y_map[:, [*range(polytope.nx), -1]] + y_map[:, polytope.nx : -1] @ self._fiber.maps
        )
        return in_own_x @ np.vstack([polytope.x_inverse, np.eye(polytope.x_inverse.shape[1])[-1]])

    @functools.cached_property
    def _fiber(self) -> Fiber:
        return self._find_fiber()

    @property
    def _along(self) -> Float[np.ndarray, "user_nx dimension"]:
        """The axes of the shape's coordinates, in the user's x."""
        return self._polytope.x_map[:, :-1] @ self._hull[:, :-1]

    @functools.cached_property
    def _rows(self) -> Float[np.ndarray, "rows user_nx+1"]:
        polytope = self._polytope
        rows = self._shape.rows
        origin = apply(polytope.x_map, self._hull[:, -1])
        facets = rows[:, :-1] @ self._hull[:, :-1].T @ polytope.x_inverse[:, :-1]
        across = np.linalg.qr(self._along, mode="complete")[0][:, self.dimension :].T
        a = np.vstack([facets, across, -across])
        b = a @ origin + np.append(rows[:, -1], np.zeros(2 * len(across)))
        return np.column_stack([a, b]) / np.linalg.norm(a, axis=1, keepdims=True) + 0.0

    def __repr__(self) -> str:
        return f"Chamber(dimension {self.dimension}, {len(self._shape.corners):,} vertices)"
