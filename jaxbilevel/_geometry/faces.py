"""The faces of D, and the label and the chamber of any point."""

import functools
from collections.abc import Iterator
from typing import overload

import numpy as np
from jaxtyping import Float

from jaxbilevel._geometry.chamber import Chamber, Fiber
from jaxbilevel._geometry.chamber_walk import check_dimension
from jaxbilevel._geometry.high_point import Face, HighPoint, row_names
from jaxbilevel._geometry.lattice import Lattice, face_lattice
from jaxbilevel._geometry.point_label import PointLabel, flat_of, point_label
from jaxbilevel._geometry.polyhedron import polyhedron_of
from jaxbilevel._linear.affine import apply
from jaxbilevel._model import limits, tolerances
from jaxbilevel._model.arrays import ArrayLike, as_vector, check_count, is_traced
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem


class Faces:
    """The non-empty faces of D up to dimension nx, as a sorted sequence of `Face`.

    If equalities make the leader's set flat, nx stands for the dimension of that set.
    """

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._polytope = lattice.polytope

    @property
    def count(self) -> int:
        """The number of faces up to dimension nx."""
        return len(self)

    @property
    def count_nx(self) -> int:
        """The number of faces of dimension nx."""
        return int((self._lattice.dimensions == self._polytope.nx).sum())

    @property
    def row_names(self) -> tuple[str, ...]:
        """A name for each number in `Face.rows`, such as "lower bound of x1"."""
        return row_names(self._polytope.polyhedron.problem)

    def label(self, x: ArrayLike) -> tuple[Face, ...]:
        """The faces whose projections contain x, sorted; none if x is infeasible."""
        return self._chosen(self._located(x)[1])

    def chamber(self, x: ArrayLike) -> Chamber:
        """The chamber σ(x), of whatever dimension: the one with x in its relative interior.

        Raises:
            InputError: x is infeasible, and so lies in no chamber.
        """
        check_dimension(self._polytope)
        point, label = self._located(x)
        if not label.faces.any():
            raise InputError(
                f"x = {x} is outside the leader's feasible set, so it has no chamber. "
                "label(x) is empty for such a point."
            )
        flat = flat_of(self._lattice, point, label)
        least = [self._polytope.face(0, rows) for rows in label.minimal]
        maps = flat.maps[sorted(range(len(least)), key=least.__getitem__)]
        fiber = Fiber(self._chosen(label), maps)
        return Chamber(self._polytope, flat.shape, lambda: fiber, hull=flat.hull)

    def _located(self, x: ArrayLike) -> tuple[Float[np.ndarray, " nx"], PointLabel]:
        """The user's x in the polytope's variables, and its label."""
        if is_traced(x):
            raise InputError(
                "This label is found on the host. Under jit or vmap, use fiber_map(problem).label."
            )
        polytope = self._polytope
        lattice = self._lattice
        x = as_vector("x", x, polytope.polyhedron.problem.nx, "leader variable")
        point = apply(polytope.x_inverse, x)
        # A point that breaks an equality does not come back from the round trip.
        moved = abs(apply(polytope.x_map, point) - x)
        off_hull = moved > tolerances.FEASIBILITY * abs(polytope.x_map).sum(1)
        if off_hull.any() or (abs(point) > 1 + tolerances.FEASIBILITY).any():
            return point, PointLabel(np.zeros(len(self), bool), lattice.active[:0])
        return point, point_label(lattice, point)

    def _chosen(self, label: PointLabel) -> tuple[Face, ...]:
        return tuple(self._faces[i] for i in np.flatnonzero(label.faces))

    @functools.cached_property
    def _faces(self) -> tuple[Face, ...]:
        return tuple(
            map(self._polytope.face, self._lattice.dimensions.tolist(), self._lattice.active)
        )

    def __len__(self) -> int:
        return len(self._lattice.dimensions)

    @overload
    def __getitem__(self, index: int) -> Face: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Face, ...]: ...
    def __getitem__(self, index: int | slice) -> Face | tuple[Face, ...]:
        return self._faces[index]

    def __iter__(self) -> Iterator[Face]:
        return iter(self._faces)

    def __repr__(self) -> str:
        return f"Faces({self.count:,} up to dimension {self._polytope.nx}, {self.count_nx:,} of it)"


def faces(problem: Problem, *, max_faces: int = limits.MAX_FACES) -> Faces:
    """The faces up to dimension nx of D, the set of all feasible (x, y). It needs the `cdd` extra.

    The follower's set must be bounded. Coupling rows and integrality play no part.

    Args:
        problem: The problem.
        max_faces: The most faces to list.

    Raises:
        SizeLimitError: There are more than `max_faces`.
        NumericalError: cddlib's vertices fail their check.
    """
    check_count("max_faces", max_faces)
    return Faces(face_lattice(HighPoint.of(polyhedron_of(problem)), max_faces))
