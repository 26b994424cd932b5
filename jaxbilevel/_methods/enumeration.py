"""The paper's enumeration: θ at every chamber vertex, of which one is optimal.

θ is continuous, and affine on each chamber, so its least value over the chamber vertices is both
the optimum and its proof. The vertices come from the walk across the chambers' walls, or from the
paper's MIP, and are evaluated in batches as they come.
"""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxbilevel._geometry.chamber_walk import ChamberWalk
from jaxbilevel._geometry.corners import clusters
from jaxbilevel._geometry.high_point import HighPoint
from jaxbilevel._geometry.lattice import face_lattice
from jaxbilevel._geometry.point_label import corners_around
from jaxbilevel._geometry.polyhedron import Polyhedron
from jaxbilevel._geometry.vertex_mip import VertexMip
from jaxbilevel._kernels.expectation import Expectation
from jaxbilevel._methods.common.batch import Batch
from jaxbilevel._methods.common.high_point import secure_a_bound
from jaxbilevel._methods.common.slopes import function_value
from jaxbilevel._methods.common.task import Method, Task
from jaxbilevel._model import clock, limits, tolerances
from jaxbilevel._model.arrays import check_count
from jaxbilevel._model.clock import TimeUp
from jaxbilevel._model.distributions import Distribution
from jaxbilevel._model.errors import InputError, NumericalError
from jaxbilevel._model.sample import Sample
from jaxbilevel._objectives.decisions import at_points
from jaxbilevel._objectives.expectation import exact_objective

_FOLLOWER_ENTRIES_AT_ONCE = 1 << 19  # a batch that can still be evaluated after a stop
_POINTS_AT_ONCE = 256
_AFFINITY_TESTS = 32
_LAST_SECONDS = 0.4  # for the vertices that a stop has left without a value


@dataclasses.dataclass(frozen=True, eq=False)
class EnumeratedVertices:
    """The `details` of an `Enumeration` solution, in the user's variables and sense."""

    route: Literal["walk", "mip"]
    """How the vertices were found."""
    complete: bool
    """Whether these are all the chamber vertices, each with its value."""
    vertices: Float[np.ndarray, "vertices nx"] = dataclasses.field(repr=False)
    """The chamber vertices found."""
    values: Float[np.ndarray, " vertices"] = dataclasses.field(repr=False)
    """The objective at each; NaN where a stop came first."""
    error: float = 0.0
    """The quasi-Monte-Carlo error of the values under a distribution."""
    chambers: int | None = None
    """The walk: the number of full-dimensional chambers found."""
    faces: int | None = None
    """The MIP: the number of faces up to dimension nx, if there was time to list them."""
    used_faces: int | None = None
    """The MIP: how many of those are in the label of a vertex found."""
    mip_solves: int | None = None
    """The MIP: how often it was solved."""
    rejected: int | None = None
    """The MIP: how many of its answers the tolerances had invented."""

    def as_dict(self) -> dict[str, object]:
        """Plain JSON values: what applies to the route, with a count in place of the arrays."""
        fields = {
            name: value
            for name, value in vars(self).items()
            if not isinstance(value, np.ndarray | None)
        }
        return fields | {"chamber_vertices": len(self.vertices)}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Enumeration(Method):
    """The proved optimum of a small problem, as the best of all chamber vertices.

    It takes scenarios of `c` and `d_y`, a distribution, or a continuous function that is affine on
    every chamber. The sets of both levels must be bounded. The solution's `details` hold the
    vertices and their values; after a time limit, those found so far.

    Args:
        mip: False walks from chamber to chamber. True runs the paper's Algorithm 1, which is
            slower and needs the `cdd` extra.
        max_chambers: The walk refuses a problem with more chambers.
        max_faces: The MIP refuses a problem with more faces up to dimension nx.
        max_pieces: The most follower bases that the walk, or a distribution, may hold.
    """

    mip: bool = False
    max_chambers: int = limits.MAX_CHAMBERS
    max_faces: int = limits.MAX_FACES
    max_pieces: int = limits.MAX_CHAMBER_PIECES

    _name = "enumeration"
    _features = frozenset({"distribution", "function"})

    def __post_init__(self) -> None:
        if not isinstance(self.mip, bool):
            raise InputError(f"mip must be True or False, not {self.mip!r}.")
        for field in ("max_chambers", "max_faces", "max_pieces"):
            check_count(field, getattr(self, field))
        if self.mip and self.max_chambers != limits.MAX_CHAMBERS:
            raise InputError("max_chambers limits the walk. With mip=True, set max_faces instead.")
        if not self.mip and self.max_faces != limits.MAX_FACES:
            raise InputError("max_faces limits the MIP. Add mip=True, or set max_chambers instead.")

    def _blank_details(self, nx: int) -> EnumeratedVertices:
        route: Literal["walk", "mip"] = "mip" if self.mip else "walk"
        return EnumeratedVertices(route, False, np.zeros((0, nx)), np.zeros(0))

    def _run(self, task: Task) -> None:
        secure_a_bound(task)
        run = _Run(self, task)
        try:
            run.search()
        except (TimeUp, KeyboardInterrupt):
            with contextlib.suppress(TimeUp), clock.until(time.perf_counter() + _LAST_SECONDS):
                run.evaluate()
            raise
        finally:
            run.report()


class _Run:
    """One enumeration, in the polyhedron's variables and as a minimisation."""

    def __init__(self, options: Enumeration, task: Task) -> None:
        self.options = options
        self.task = task
        self.polytope = HighPoint.of(Polyhedron.of(task.instance))
        self.walk: ChamberWalk | None = None
        self.mip: VertexMip | None = None
        self.points: list[Float[np.ndarray, " nx"]] = []
        self.values: list[float] = []
        """The losses of the first points. The other points still wait for theirs."""
        self.theta: Expectation | None = None
        self.error = 0.0
        self.complete = False
        self.at_once = _POINTS_AT_ONCE
        if isinstance(task.job.objective, Sample):
            self.batch = Batch([task])
            self.at_once = max(
                1, _FOLLOWER_ENTRIES_AT_ONCE // (len(task.weights) * task.instance.problem.ny)
            )
        elif "function" in task.features:
            self.at_once = 1  # it may be slow, and need not work under vmap

    def search(self) -> None:
        """A long enumeration evaluates as it goes, so that little is left to do at a stop."""
        task = self.task
        seen: set[bytes] = set()
        found = self._vertices()
        if isinstance(task.job.objective, Distribution):
            self._integrate(task.job.objective)
        if not isinstance(task.job.objective, Sample):
            inside = task.instance.interior
            task.offer(inside, self._losses(inside[None])[0])
        for points in found:
            keys = np.round(points / tolerances.THICKNESS) + 0.0
            for key, point in zip(keys, points, strict=True):
                if key.tobytes() not in seen:
                    seen.add(key.tobytes())
                    self.points.append(point)
            while len(self.points) - len(self.values) >= self.at_once:
                self.evaluate()
                task.monitor.check()
        self.evaluate()
        self.complete = True
        if "function" not in task.features or self._looks_affine():
            task.monitor.raise_bound(min(self.values) - self.error)

    def evaluate(self) -> None:
        """Evaluate the next batch of vertices, and offer its best."""
        waiting = self.points[len(self.values) : len(self.values) + self.at_once]
        if not waiting:
            return
        points = self._padded(np.array(waiting))
        values = self._losses(points)
        # Rounding can leave a vertex just outside the feasible set.
        if not (finite := np.isfinite(values)).all():
            inward = self.task.instance.interior - points[~finite]
            points[~finite] += tolerances.ACCEPTANCE * inward
            values[~finite] = self._losses(points[~finite])
        if not np.isfinite(values).all():
            x = self.task.instance.user_x(points[~np.isfinite(values)][0])
            if "function" in self.task.features:
                raise InputError(
                    f"The function in place of costs is infinite at the chamber vertex {x}. "
                    "It must be finite on the whole feasible set."
                )
            raise NumericalError(f"A follower was not solved at x = {x}. Rescale the problem.")
        self.task.offer(points[values.argmin()], values.min())
        self.values += values.tolist()

    def report(self) -> None:
        """Describe what was found, whatever ended the search."""
        monitor = self.task.monitor
        counts = {}
        points = np.reshape(self.points, (len(self.points), self.polytope.nx))
        if self.walk is not None:
            counts = {"chambers": len(self.walk.shapes)}
        if (mip := self.mip) is not None:
            counts = {"faces": len(mip.used), "used_faces": int(mip.used.sum())}
            counts |= {"mip_solves": mip.solves, "rejected": mip.rejected}
        values = np.append(self.values, np.full(len(points) - len(self.values), np.nan))
        distinct, _ = clusters(points, tolerances.THICKNESS)
        monitor.details = EnumeratedVertices(
            "mip" if self.options.mip else "walk",
            self.complete,
            self.polytope.user_x(points[distinct]),
            monitor.sign * values[distinct] + 0.0,
            self.error,
            **counts,
        )
        monitor.message = (
            f"This is the best of all {len(distinct):,} chamber vertices."
            if self.complete
            else f"The enumeration stopped after {len(distinct):,} chamber vertices."
        )
        if self.error:
            monitor.message += (
                f" Values carry a quasi-Monte-Carlo error of {self.error:.1e}, and the bound "
                "allows for it."
            )

    def _vertices(self) -> Iterator[Float[np.ndarray, "some nx"]]:
        """Prepare the route, which refuses a job past its limits, and return its vertices."""
        options = self.options
        monitor = self.task.monitor
        if options.mip:
            lattice = face_lattice(self.polytope, options.max_faces, monitor.check)
            self.mip = VertexMip(lattice, monitor.check, clock.seconds_left)
            return self.mip.run()
        self.walk = ChamberWalk(
            self.polytope, options.max_chambers, options.max_pieces, monitor.check
        )
        return (shape.corners for shapes in self.walk.run() for shape in shapes)

    def _integrate(self, distribution: Distribution) -> None:
        task = self.task
        self.theta = exact_objective(
            task.instance.problem,
            distribution,
            ties=task.job.ties,
            risk=None,
            max_pieces=self.options.max_pieces,
            check=task.monitor.check,
        )
        self.error = float(self.theta.error)
        task.monitor.bound -= self.error  # an estimate that meets the bound proves no more

    def _losses(self, points: Float[np.ndarray, "points nx"]) -> Float[np.ndarray, " points"]:
        task = self.task
        if isinstance(task.job.objective, Sample):
            return self.batch.evaluate(np.zeros(len(points), int), points).values
        if self.theta is None:
            return np.array([function_value(task, x) for x in points])
        # Every block has one size, so θ is compiled once.
        block = task.instance.user_x(np.resize(points, (self.at_once, points.shape[1])))
        return task.monitor.sign * np.asarray(at_points(self.theta, block))[: len(points)]

    def _padded(
        self, points: Float[np.ndarray, "points dimension"]
    ) -> Float[np.ndarray, "points nx"]:
        """With the variable that an instance keeps for a leader that has no choice."""
        return points.clip(-1, 1) if points.shape[1] else np.zeros((len(points), 1))

    def _looks_affine(self) -> bool:
        """Test the user's promise in a few chambers, and warn if the function breaks it."""
        rng = np.random.default_rng(0)
        for corners in self._some_chambers(rng):
            self.task.monitor.check()
            ends = self._padded(rng.dirichlet(np.ones(len(corners)), 2) @ corners)
            points = np.vstack([ends, ends.mean(0)])
            values = self._losses(points)
            one, other, middle = values
            allowed = tolerances.CONFIRMATION * max(1, np.abs(self.values).max())
            straight = abs(one + other - 2 * middle) <= allowed
            if not straight or min(values) < min(self.values) - allowed:
                self.task.monitor.warnings.append(
                    "The function in place of costs is not continuous and affine on the chamber "
                    f"of x = {self.task.instance.user_x(points[-1])}, so no vertex need be "
                    "optimal, and nothing is proved."
                )
                return False
        return True

    def _some_chambers(
        self, rng: np.random.Generator
    ) -> Iterator[Float[np.ndarray, "corners dimension"]]:
        """The corners of a few chambers, picked at random."""
        if self.walk is not None:
            chosen = rng.permutation(len(self.walk.shapes))[:_AFFINITY_TESTS]
            yield from (self.walk.shapes[i].corners for i in chosen)
        elif self.mip is not None:
            weights = rng.dirichlet(np.full(len(self.points), 0.5), _AFFINITY_TESTS // 4)
            yield from (
                corners_around(self.mip.lattice, x) for x in weights @ np.array(self.points)
            )
