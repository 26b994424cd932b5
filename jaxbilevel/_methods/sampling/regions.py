"""The regions that Monte-Carlo points fall in: the fiber map's chambers, or a sample's cells.

Both give each point a 64-bit key, which is equal within a region and zero outside the leader's set.
"""

from typing import Literal

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt

from jaxbilevel._geometry.fiber_map import distinct_polytopes, rows_of, shared_walls
from jaxbilevel._geometry.polyhedron import Polyhedron
from jaxbilevel._geometry.vertex_walk import FiberPieces
from jaxbilevel._kernels.chunks import bucket, power_of_two_below, slices
from jaxbilevel._kernels.labels import label_keys
from jaxbilevel._kernels.simplex import Vertices
from jaxbilevel._linear.affine import cancelled_product
from jaxbilevel._linear.keys import hashed
from jaxbilevel._linear.scaling import unit_costs
from jaxbilevel._methods.common.task import Task
from jaxbilevel._model import tolerances
from jaxbilevel._model.problem import leader_sign
from jaxbilevel._model.ties import tie_sign
from jaxbilevel._runtime import policy
from jaxbilevel._runtime.devices import run_blocks

_TESTS_PER_BLOCK = 1 << 27
_TESTS_TO_COMPILE = 2e8
_MOST_POINTS = 1 << 16


class Chambers:
    """Regions in which the follower's set keeps the same vertices."""

    name: Literal["chambers"] = "chambers"

    def __init__(self, pieces: FiberPieces, n_points: int) -> None:
        self._polytopes, _ = distinct_polytopes(shared_walls(pieces.walls))
        self._shared = self._polytopes, hashed(np.arange(len(self._polytopes.sides)))
        tests = self._polytopes.sides.size + self._polytopes.planes.size
        self._compiled = n_points * tests > _TESTS_TO_COMPILE
        self.points_per_block = min(_MOST_POINTS, power_of_two_below(_TESTS_PER_BLOCK / tests))

    def keys(self, points: Float[np.ndarray, "points nx"]) -> UInt[np.ndarray, " points"]:
        """The key of each point's chamber."""
        if not self._compiled:
            return label_keys(self._shared, points)  # type: ignore[return-value]
        lanes = bucket(len(points), 64) // max(2, jax.local_device_count())
        return run_blocks(label_keys, self._shared, points, max(1, lanes))

    def feasible(self, points: Float[np.ndarray, "points nx"]) -> Bool[np.ndarray, " points"]:
        """Whether each point is in the leader's set."""
        return np.asarray(label_keys(self._shared, points)) != 0

    def rows(self, x: Float[np.ndarray, " nx"]) -> Float[np.ndarray, "rows nx+1"]:
        """The rows of the chamber that holds x."""
        return rows_of(self._polytopes, self._polytopes.excess(x[None])[:, 0] < 0)


class Cells:
    """Regions in which each scenario keeps its vertex. They need no fiber map."""

    name: Literal["cells"] = "cells"

    def __init__(self, task: Task, polyhedron: Polyhedron, n_points: int) -> None:
        sample = task.instance.sample
        m, ny = polyhedron.B.shape
        sign = tie_sign(task.job.ties) * leader_sign(polyhedron.problem)
        costs = np.empty((sample.size, 2, ny))
        costs[:, 0] = polyhedron.own_costs(sample.c)
        loss = cancelled_product(sample.d_y, polyhedron.y_map[:, polyhedron.nx : -1])
        costs[:, 1] = unit_costs(sign * loss)
        self._polyhedron = polyhedron
        self._family = polyhedron.family(costs)
        self._check = task.monitor.check
        self._expected = n_points
        points = min(
            2 / policy.simplex_work(sample.size, m, ny),
            policy.ENTRIES_AT_ONCE / (sample.size * (m + 2 * ny)),
        )
        self.points_per_block = min(_MOST_POINTS, power_of_two_below(points))

    def keys(self, points: Float[np.ndarray, "points nx"]) -> UInt[np.ndarray, " points"]:
        """The key of each point's cell, from the constraints that are tight in each scenario.

        The simplex may describe a degenerate vertex by any of its bases, so those would not do.
        """
        polyhedron = self._polyhedron
        n_scenarios = self._family.n_scenarios
        keys = np.zeros(len(points), np.uint64)
        inside = np.flatnonzero(self.feasible(points))
        if len(inside):
            x = points[inside].repeat(n_scenarios, axis=0)
            y = self._solve(np.tile(np.arange(n_scenarios), len(inside)), x, n_scenarios).y
            slack = polyhedron.rhs - np.hstack([x @ polyhedron.A.T + y @ polyhedron.B.T, -y, y])
            tight = slack <= tolerances.FEASIBILITY * (1 + abs(y).max(1, keepdims=True))
            vertices = (tight @ hashed(np.arange(len(polyhedron.rhs)))).reshape(-1, n_scenarios)
            keys[inside] = hashed(vertices + np.arange(n_scenarios, dtype=np.uint64)).sum(1)
        return keys

    def feasible(self, points: Float[np.ndarray, "points nx"]) -> Bool[np.ndarray, " points"]:
        """Whether each point is in the leader's set, which one scenario settles."""
        rows = self._polyhedron.instance.leader_rows
        step = self.points_per_block * self._family.n_scenarios
        inside = (points @ rows[:, :-1].T <= rows[:, -1]).all(1)
        tried = np.flatnonzero(inside)
        for some in slices(len(tried), step):
            part = tried[some]
            inside[part] = self._solve(np.zeros(len(part), int), points[part], 1).status == 0
        return inside

    def _solve(
        self, term: Int[np.ndarray, " lanes"], x: Float[np.ndarray, "lanes nx"], per_point: int
    ) -> Vertices:
        self._check()
        return self._family.solve(term, x, expected=per_point * self._expected)
