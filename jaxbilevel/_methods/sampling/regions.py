"""The regions that Monte-Carlo points fall in: the fiber map's chambers, or a sample's cells.

Both give each point a 64-bit key, which is equal within a region and zero outside the leader's set.
"""

from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt

from jaxbilevel._geometry.fiber_map import distinct_polytopes, rows_of, shared_walls
from jaxbilevel._geometry.vertex_walk import FiberPieces
from jaxbilevel._kernels.chunks import bucket, power_of_two_below, slices
from jaxbilevel._kernels.labels import label_keys
from jaxbilevel._lp.dense import COMPILE_WORK, work
from jaxbilevel._methods.common.task import Task
from jaxbilevel._model import tolerances
from jaxbilevel._parametric.bases import mixed
from jaxbilevel._parametric.followers import solve_followers
from jaxbilevel._runtime.devices import run_blocks

_TESTS_PER_BLOCK = 1 << 27
_TESTS_TO_COMPILE = 2e8
_MOST_POINTS = 1 << 16
_ENTRIES_AT_ONCE = 1 << 22


class Chambers:
    """Regions in which the follower's set keeps the same vertices."""

    name: Literal["chambers"] = "chambers"

    def __init__(self, pieces: FiberPieces, n_points: int) -> None:
        self._polytopes, _ = distinct_polytopes(shared_walls(pieces.walls))
        self._shared = self._polytopes, mixed(np.arange(len(self._polytopes.sides)))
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

    def __init__(self, task: Task, n_points: int) -> None:
        self._reduced, self._costs, self._check = task.reduced, task.costs, task.monitor.check
        self._follower, self._expected = task.reduced.follower(task.ties), n_points
        n, (m, ny) = len(task.costs), task.reduced.B.shape
        points = min(2 * COMPILE_WORK / work(n, m, ny), _ENTRIES_AT_ONCE / (n * (m + 2 * ny)))
        self.points_per_block = min(_MOST_POINTS, power_of_two_below(points))

    def keys(self, points: Float[np.ndarray, "points nx"]) -> UInt[np.ndarray, " points"]:
        """The key of each point's cell, from the constraints that are tight in each scenario.

        The simplex may describe a degenerate vertex by any of its bases, so those would not do.
        """
        r, n, keys = self._reduced, len(self._costs), np.zeros(len(points), np.uint64)
        inside = np.flatnonzero(self.feasible(points))
        if len(inside):
            x = points[inside].repeat(n, axis=0)
            y = self._solve(x, np.tile(self._costs, (len(inside), 1)), n).y
            slack = r.rhs - np.hstack([x @ r.A.T + y @ r.B.T, -y, y])
            tight = slack <= tolerances.FEASIBILITY * (1 + abs(y).max(1, keepdims=True))
            vertices = (tight @ mixed(np.arange(len(r.rhs)))).reshape(-1, n)
            keys[inside] = mixed(vertices + np.arange(n, dtype=np.uint64)).sum(1)
        return keys

    def feasible(self, points: Float[np.ndarray, "points nx"]) -> Bool[np.ndarray, " points"]:
        """Whether each point is in the leader's set, which one scenario settles."""
        own, step = self._reduced.leader_rows, self.points_per_block * len(self._costs)
        inside = (points @ own[:, :-1].T <= own[:, -1]).all(1)
        tried = np.flatnonzero(inside)
        for part in (tried[some] for some in slices(len(tried), step)):
            costs = np.tile(self._costs[0], (len(part), 1))
            inside[part] = self._solve(points[part], costs, 1).status == 0
        return inside

    def _solve(self, x: Any, costs: Any, per_point: int) -> Any:
        self._check()
        expected = per_point * self._expected
        return solve_followers(self._follower, None, x, costs, expected=expected, fallback=True)
