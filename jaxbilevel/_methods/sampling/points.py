"""Independent random points for the leader: uniform in its box, or by hit-and-run on D.

A step of hit-and-run draws a direction, and then a uniform point of the chord of D along it. The
walks start at the analytic centre of D, in coordinates in which its Dikin ellipsoid is a ball.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from jaxbilevel._geometry.polyhedron import Polyhedron
from jaxbilevel._model.arrays import Array

_NEWTON_STEPS = 100
_NEWTON_DECREMENT = 0.01
_MISSING_BOUND = 10.0  # times the largest y that the leader's corners need
_SLACKS_AT_ONCE = 1 << 17  # walks in a batch share their draws, so this also fixes a key's points


def generator(key: Array, *stream: int) -> np.random.Generator:
    """The random numbers of one stream of a key, which no device or process changes."""
    words = np.asarray(jax.random.key_data(key)).tolist()
    return np.random.default_rng(np.random.SeedSequence(words, spawn_key=stream))


def box_points(rng: np.random.Generator, count: int, nx: int) -> Float[np.ndarray, "count nx"]:
    """Uniform points of the smallest box around the leader's set."""
    return rng.uniform(-1, 1, (count, nx))


class HitAndRun:
    """Walks in D, each from the same start, so that their ends are independent and alike.

    They move in coordinates in which D is round, or a sliver would take very many steps.
    """

    def __init__(self, polyhedron: Polyhedron, check: Callable[[], None]) -> None:
        rows, limits = _bounded_polytope(polyhedron)
        centre = polyhedron.centre
        for _ in range(_NEWTON_STEPS):  # damped steps to the analytic centre
            check()
            room = limits - rows @ centre
            scaled, triangle = np.linalg.qr(rows / room[:, None])
            axes = np.linalg.inv(triangle)
            gradient = scaled.sum(0)
            self._origin = centre[: polyhedron.nx]
            self._axes = axes[: polyhedron.nx]
            if (decrement := np.linalg.norm(gradient)) < _NEWTON_DECREMENT:
                break
            centre = centre - axes @ gradient / (1 + decrement)
        self._rows = scaled  # D is `rows·z ≤ 1`
        self._check = check
        self._steps = 20 + 10 * len(centre)

    def points(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count nx"]:
        """The x at which each of `count` walks ends."""
        size = max(16, _SLACKS_AT_ONCE // len(self._rows))
        ends = [self._walk(rng, min(size, count - start)) for start in range(0, count, size)]
        return self._origin + (self._axes @ np.hstack(ends)).T

    def _walk(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "n count"]:
        z = np.zeros((self._rows.shape[1], count))
        room = np.ones((len(self._rows), count))
        for _ in range(self._steps):
            self._check()
            direction = rng.standard_normal(z.shape)
            speed = self._rows @ direction
            # The chord ends at the rows whose slack closes fastest, backwards and forwards.
            closing = speed / room
            step = rng.uniform(1 / closing.min(0), 1 / closing.max(0))
            z += step * direction
            room -= step * speed
        return z


def _bounded_polytope(
    polyhedron: Polyhedron,
) -> tuple[Float[np.ndarray, "rows nx+ny"], Float[np.ndarray, " rows"]]:
    """The rows and limits of D, with wide bounds on y in place of those that are missing."""
    nx = polyhedron.nx
    b, y_limits = np.split(polyhedron.rhs, [len(polyhedron.B)])
    if np.isinf(y_limits).any():
        corners = polyhedron.instance.extreme_points(np.vstack([np.eye(nx), -np.eye(nx)]))
        found = polyhedron.family().solve(np.zeros(len(corners), int), corners)
        size = max(abs(polyhedron.centre).max(), abs(found.y[found.status == 0]).max(initial=1))
        y_limits = np.where(np.isinf(y_limits), _MISSING_BOUND * size, y_limits)
    leader_rows = polyhedron.instance.leader_rows
    leader_normals = np.pad(leader_rows[:, :-1], ((0, 0), (0, polyhedron.ny)))
    follower_normals = np.hstack([polyhedron.A, polyhedron.B])
    of_x, of_y = np.split(np.eye(nx + polyhedron.ny), [nx])
    rows = np.vstack([follower_normals, -of_y, of_y, leader_normals, -of_x, of_x])
    limits = np.concatenate([b, y_limits, leader_rows[:, -1], np.ones(2 * nx)])
    return rows, limits
