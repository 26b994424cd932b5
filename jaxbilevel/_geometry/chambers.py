"""The chamber complex of a problem."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jaxbilevel._geometry.chamber import Chamber
from jaxbilevel._geometry.chamber_walk import ChamberWalk
from jaxbilevel._geometry.corners import clusters
from jaxbilevel._geometry.high_point import HighPoint
from jaxbilevel._geometry.polyhedron import polyhedron_of
from jaxbilevel._model import limits, tolerances
from jaxbilevel._model.arrays import check_count
from jaxbilevel._model.problem import Problem


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ChamberComplex:
    """The subdivision of the leader's set on whose parts θ is affine, whatever the costs."""

    vertices: Float[np.ndarray, "vertices nx"]
    """All chamber vertices. One of them is optimal."""
    chambers: tuple[Chamber, ...]
    """The full-dimensional chambers, which tile the leader's set."""

    def __repr__(self) -> str:
        return f"ChamberComplex({len(self.chambers):,} chambers, {len(self.vertices):,} vertices)"


def chamber_complex(
    problem: Problem,
    *,
    max_chambers: int = limits.MAX_CHAMBERS,
    max_pieces: int = limits.MAX_CHAMBER_PIECES,
) -> ChamberComplex:
    """All full-dimensional chambers and all chamber vertices, by walking across walls.

    The follower's set must be bounded. Coupling rows and integrality play no part. Nor do price
    terms: these are the chambers of the follower's set, and `C` can make θ jump inside one.

    Args:
        problem: The problem.
        max_chambers: The most chambers to list.
        max_pieces: The most follower bases to hold, as for `fiber_map`.

    Raises:
        SizeLimitError: A limit is passed, or a sample of chambers shows that it would be.
    """
    check_count("max_chambers", max_chambers)
    check_count("max_pieces", max_pieces)
    polytope = HighPoint.of(polyhedron_of(problem))
    walk = ChamberWalk(polytope, max_chambers, max_pieces)
    corners = np.concatenate([shape.corners for shapes in walk.run() for shape in shapes])
    chambers = []
    for shape, neighbours in zip(walk.shapes, walk.neighbours, strict=True):
        fiber = functools.partial(walk.fiber, shape)
        chambers.append(Chamber(polytope, shape, fiber, neighbours=tuple(sorted(neighbours))))
    distinct, _ = clusters(corners, tolerances.THICKNESS)
    return ChamberComplex(polytope.user_x(corners[distinct]), tuple(chambers))
