"""The full-dimensional chambers, found by stepping across their walls.

The pieces that hold a point are its label, and their intersection is its chamber. So a point just
beyond the middle of a facet gives the chamber on the other side.
"""

import collections
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._geometry.chamber import Fiber
from jaxbilevel._geometry.corners import (
    Shape,
    box_rows,
    clusters,
    interval,
    shape_of,
    volume_of,
)
from jaxbilevel._geometry.high_point import HighPoint
from jaxbilevel._geometry.vertex_walk import all_pieces
from jaxbilevel._model import limits, tolerances
from jaxbilevel._model.errors import NumericalError, SizeLimitError

_ENTRIES_AT_ONCE = 1 << 23
_CROSSINGS_AT_ONCE = 512
_CHAMBERS_BEFORE_FORECAST = 1000
_FORECAST_POINTS = 256


class _Crossing(NamedTuple):
    source: int | None
    point: Float[np.ndarray, " nx"]
    normal: Float[np.ndarray, " nx"]
    attempt: int = 0


class ChamberWalk:
    """The chambers in the instance's x. `shapes` and `neighbours` grow as `run` goes on."""

    def __init__(
        self,
        polytope: HighPoint,
        max_chambers: int,
        max_pieces: int,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        check_dimension(polytope)
        self.polytope, self._limit, self._check = polytope, max_chambers, check
        self.shapes: list[Shape] = []
        self.neighbours: list[set[int]] = []
        polyhedron, nx = polytope.polyhedron, polytope.nx
        pieces = all_pieces(polyhedron, max_pieces, check)
        self._maps = pieces.maps[:, : polytope.ny][..., [*range(nx), -1]]
        outer = np.vstack([polyhedron.instance.leader_rows, box_rows(polyhedron.nx)])
        rows = np.vstack([outer, pieces.walls.reshape(-1, polyhedron.nx + 1)])
        first, index = clusters(rows, tolerances.ZERO)
        self._rows, self._outer = rows[first], index[: len(outer)]
        self._real = self._rows[:, :-1].any(1)
        self._walls = index[len(outer) :].reshape(len(self._maps), -1)

    def run(self) -> Iterator[list[Shape]]:
        """Yield the chambers, a few at a time."""
        if self.polytope.nx == 0:
            self._add(shape_of(np.zeros((0, 1)), np.zeros(0)))
            yield self.shapes
        elif self.polytope.nx == 1:
            yield self._sweep()
        else:
            yield from self._search()

    def fiber(self, shape: Shape) -> Fiber:
        """The label and the vertex maps of one of the chambers."""
        d, centre = self.polytope, np.zeros((1, self._rows.shape[1] - 1))
        centre[0, : d.nx] = shape.corners.mean(0)
        maps = self._maps[self._labels(centre)[0]]
        # The bases of a degenerate vertex share its face.
        active: Any = ~d.rows_in_x(maps).any(2)
        found = {d.face(d.nx, rows): own for rows, own in zip(active, maps, strict=True)}
        label = tuple(sorted(found))
        return Fiber(label, np.stack([found[face] for face in label]))

    def _sweep(self) -> list[Shape]:
        """On a line, the chambers lie between the ends of the pieces."""
        rows = self._rows[self._real]
        ends = (rows[:, 0] * rows[:, 1]).clip(-1, 1)
        ends = ends[clusters(ends[:, None], tolerances.THICKNESS)[0]]
        for i in range(len(ends) - 1):
            self._add(interval(ends[i], ends[i + 1]))
            self._link(i - 1 if i else None, i)
        return self.shapes

    def _search(self) -> Iterator[list[Shape]]:
        start = self.polytope.polyhedron.instance.interior
        heading = np.sqrt(np.arange(len(start)) + np.pi)
        queue = collections.deque([_Crossing(None, start, heading / np.linalg.norm(heading))])
        seen: dict[bytes, int] = {}
        at_once = min(_CROSSINGS_AT_ONCE, max(8, _ENTRIES_AT_ONCE // len(self._walls)))
        while queue:
            self._check()
            crossings = [queue.popleft() for _ in range(min(at_once, len(queue)))]
            steps = [tolerances.WALL_STEPS[crossing.attempt] for crossing in crossings]
            normals = np.array([crossing.normal for crossing in crossings])
            probes = np.array([c.point for c in crossings]) + np.array(steps)[:, None] * normals
            labels = self._labels(probes)
            inside: Any = labels.any(1)
            keys, before = _keys(labels), len(self.shapes)
            new = {key: i for i, key in enumerate(keys) if inside[i] and key not in seen}
            found = self._chambers({k: (labels[i], probes[i], normals[i]) for k, i in new.items()})
            for key, shape in found.items():
                seen[key] = index = self._add(shape)
                middles = shape.incidence @ shape.corners / shape.incidence.sum(1, keepdims=True)
                queue += map(_Crossing, [index] * len(middles), middles, shape.rows[:, :-1])
            for crossing, key, is_inside in zip(crossings, keys, inside, strict=True):
                if key in seen:
                    self._link(crossing.source, seen[key])
                elif crossing.attempt + 1 < len(tolerances.WALL_STEPS):
                    # Rounding leaves gaps and overlaps along a wall; a longer step clears them.
                    queue.append(crossing._replace(attempt=crossing.attempt + 1))
                elif is_inside or crossing.source is None:
                    raise NumericalError(
                        "The walls of a chamber do not fit together. Rescale the problem so that "
                        "its numbers are of like size."
                    )
            yield self.shapes[before:]
            if before < _CHAMBERS_BEFORE_FORECAST <= len(self.shapes):
                self._forecast()

    def _labels(self, points: Float[np.ndarray, "points nx"]) -> Bool[np.ndarray, "points pieces"]:
        # Each byte serves eight points.
        holds = np.packbits(self._rows[:, :-1] @ points.T <= self._rows[:, -1:], axis=1)
        inside = np.tile(np.bitwise_and.reduce(holds[self._outer]), (len(self._walls), 1))
        for walls in self._walls.T:
            inside &= holds[walls]
        return np.ascontiguousarray(np.unpackbits(inside, axis=1, count=len(points)).T).view(bool)

    def _chambers(self, entries: dict[bytes, Any]) -> dict[bytes, Shape]:
        """The chambers of these labels, less those that are flat or have another label within."""
        shapes = {key: shape for key, entry in entries.items() if (shape := self._shape(*entry))}
        if not shapes:
            return {}
        centres = np.array([shape.corners.mean(0) for shape in shapes.values()])
        pairs = zip(shapes, _keys(self._labels(centres)), strict=True)
        return {key: shapes[key] for key, within in pairs if key == within}

    def _shape(self, label: Any, point: Any, heading: Any) -> Shape | None:
        """The chamber of a label, given one of its points and a direction that leads inward."""
        self._check()
        used = np.zeros(len(self._rows), bool)
        used[self._walls[label]] = used[self._outer] = True
        rows = self._rows[used & self._real]
        room, rate = rows[:, -1] - rows[:, :-1] @ point, rows[:, :-1] @ heading
        ahead = rate > 0
        step = (room[ahead] / rate[ahead]).min() / 2
        if (room - step * rate).min() <= 2 * tolerances.INCIDENCE:
            return None
        try:
            shape = shape_of(rows, point + step * heading)
        except NumericalError:
            return None
        return shape if min(shape.incidence.shape) > len(point) else None

    def _forecast(self) -> None:
        """Refuse early if the chambers of random points are far too small to be few.

        The mean of 1/volume over the box is the number of chambers. Leaving out the largest terms
        makes the estimate err on the low side.
        """
        nx, terms = self.polytope.nx, []
        points = np.random.default_rng(0).uniform(-1, 1, (_FORECAST_POINTS, nx))
        for point, label in zip(points, self._labels(points), strict=True):
            if label.any() and (shape := self._shape(label, point, np.eye(nx)[0])):
                terms.append(2**nx / max(volume_of(shape), tolerances.THICKNESS**nx))
            if (estimate := sum(sorted(terms)[:-3]) / len(points)) > 2 * self._limit:
                raise self._too_many(f"A sample suggests at least {estimate:,.0f} chambers")

    def _add(self, shape: Shape) -> int:
        if len(self.shapes) == self._limit:
            raise self._too_many("The problem has too many chambers")
        self.shapes.append(shape)
        self.neighbours.append(set())
        return len(self.shapes) - 1

    def _link(self, one: int | None, other: int) -> None:
        if one is not None and one != other:
            self.neighbours[one].add(other)
            self.neighbours[other].add(one)

    def _too_many(self, finding: str) -> SizeLimitError:
        return SizeLimitError(
            f"{finding}; the limit is max_chambers={self._limit:,}. Raise it, or use a method that "
            "lists no chambers: BranchAndBound proves the optimum of a cost sample, and MonteCarlo "
            "samples the chambers."
        )


def check_dimension(polytope: HighPoint) -> None:
    """Refuse a leader so large that one chamber may have too many vertices to list."""
    if polytope.nx > limits.MAX_CHAMBER_DIMENSION:
        raise SizeLimitError(
            f"The leader's set has dimension {polytope.nx}, but chambers are listed only up to "
            f"{limits.MAX_CHAMBER_DIMENSION}, since their vertices grow exponentially. "
            "LocalSearch and MonteCarlo work at this size."
        )


def _keys(labels: Bool[np.ndarray, "points pieces"]) -> list[bytes]:
    packed = np.packbits(labels, axis=1)
    return [hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in packed]
