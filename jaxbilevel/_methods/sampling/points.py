"""Independent random points for the leader: uniform in its box, or by hit-and-run on D."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbilevel._geometry.polyhedron import Polyhedron

_NEWTON_STEPS = 100
_NEWTON_DECREMENT = 0.01
_MISSING_BOUND = 10.0  # times the largest y that the leader's corners need
_ENTRIES_AT_ONCE = 1 << 17


def generator(key: Any, *stream: int) -> np.random.Generator:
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
            axes, gradient = np.linalg.inv(triangle), scaled.sum(0)
            self._origin, self._axes = centre[: polyhedron.nx], axes[: polyhedron.nx]
            if (decrement := np.linalg.norm(gradient)) < _NEWTON_DECREMENT:
                break
            centre = centre - axes @ gradient / (1 + decrement)
        self._rows, self._check = scaled, check  # D is `rows·z ≤ 1`
        self._steps = 20 + 10 * len(centre)

    def points(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count nx"]:
        """The x at which each of `count` walks ends."""
        size = max(16, _ENTRIES_AT_ONCE // len(self._rows))
        ends = [self._walk(rng, min(size, count - start)) for start in range(0, count, size)]
        return self._origin + (self._axes @ np.hstack(ends)).T

    def _walk(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "n count"]:
        z, room = np.zeros((self._rows.shape[1], count)), np.ones((len(self._rows), count))
        for _ in range(self._steps):
            self._check()
            direction = rng.standard_normal(z.shape)
            speed = self._rows @ direction
            closing = speed / room
            step = rng.uniform(1 / closing.min(0), 1 / closing.max(0))
            z += step * direction
            room -= step * speed
        return z


def _bounded_polytope(r: Polyhedron) -> tuple[np.ndarray, np.ndarray]:
    """The rows and limits of D, with wide bounds on y in place of those that are missing."""
    m, identity = len(r.B), np.eye(r.nx + r.ny)
    y_limits = r.rhs[m:]
    if np.isinf(y_limits).any():
        corners = r.instance.extreme_points(np.vstack([np.eye(r.nx), -np.eye(r.nx)]))
        found = r.family().solve(np.zeros(len(corners), int), corners)
        size = max(abs(r.centre).max(), abs(found.y[found.status == 0]).max(initial=1))
        y_limits = np.where(np.isinf(y_limits), _MISSING_BOUND * size, y_limits)
    own = np.pad(r.instance.leader_rows[:, :-1], ((0, 0), (0, r.ny)))
    of_x, of_y = identity[: r.nx], identity[r.nx :]
    rows = np.vstack([np.hstack([r.A, r.B]), -of_y, of_y, own, -of_x, of_x])
    return rows, np.concatenate(
        [r.rhs[:m], y_limits, r.instance.leader_rows[:, -1], np.ones(2 * r.nx)]
    )
