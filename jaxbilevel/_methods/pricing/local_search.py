"""Local search where θ jumps, so that its slope says nothing of what lies a little further on.

A descent takes exact line searches: along each variable, along the leader's active rows, and along
groups of variables that move together. After each round, the LP of the cell moves all at once.
The search descends from the best of some starts, and then from points around the best that it has.
"""

import itertools
import math
import time
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from jaxbilevel._methods.common.rounding import nearest_integer_x
from jaxbilevel._methods.pricing import lines
from jaxbilevel._methods.pricing.incumbent import is_below
from jaxbilevel._methods.pricing.lines import Point
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import NumericalError, SizeLimitError

_STARTS_PER_DESCENT = 24
_SCREENING_SHARE = 0.1
_OFFERING_SHARE = 0.1
_LAST_SECONDS = 2.0
_ROUNDING_SECONDS = 2.0
_WHOLE_LINE = 2.0
_SHORTEST_REACH = 0.1
_SHORTEST_SAMPLED_REACH = 1e-3
_MOST_IDLE_DESCENTS = 30


def search(
    setting: Setting,
    starts: int,
    max_steps: int,
    *,
    first: Float[np.ndarray, " nx"] | None = None,
    to_the_deadline: bool = False,
) -> None:
    """Report good points to the monitor. A descent takes at most `max_steps` rounds of lines."""
    key = setting.job.key
    rng = np.random.default_rng(0 if key is None else int(jax.random.bits(key, dtype="uint32")))
    descent = _Descent(setting, rng, max_steps)
    points = [setting.best_x] if first is None else [first, setting.best_x]
    screened: list[Point] = []
    with clock.at_most(_SCREENING_SHARE * clock.seconds_left()):
        for x in itertools.chain(points, _spread(setting, rng, starts - 1)):
            x = _whole(setting, x)
            screened.append(Point(x, setting.offer(x)))
    screened = sorted(screened, key=lambda start: start.value) or [Point(points[0], math.inf)]
    n_descents = math.ceil(starts / _STARTS_PER_DESCENT)
    for start in screened[: 1 if to_the_deadline else n_descents]:
        descent.run(start, _WHOLE_LINE)
    idle = 0
    while idle < (_MOST_IDLE_DESCENTS if to_the_deadline else n_descents - 1):
        before = setting.monitor.value
        best = setting.best_x
        (far,) = _spread(setting, rng, 1)
        x = _whole(setting, best + rng.uniform() ** 4 * (far - best))
        descent.run(Point(x, math.inf), max(4 * abs(x - best).max(), _SHORTEST_REACH))
        idle = 0 if is_below(setting.monitor.value, before) else idle + 1


def _spread(
    setting: Setting, rng: np.random.Generator, count: int
) -> Iterator[Float[np.ndarray, " nx"]]:
    """Mixtures of extreme points of the leader's set."""
    instance = setting.instance
    for _ in range(count):
        ends = instance.extreme_points(rng.standard_cauchy((2, setting.nx)))
        yield rng.dirichlet([1.0, 0.5, 0.3]) @ np.vstack([ends, instance.interior])


def _whole(setting: Setting, x: Float[np.ndarray, " nx"]) -> Float[np.ndarray, " nx"]:
    if setting.admits(x) or not len(setting.instance.integer_maps):
        return x
    rounded = nearest_integer_x(setting.instance, x, _ROUNDING_SECONDS)
    return x if rounded is None else rounded


class _Descent:
    def __init__(self, setting: Setting, rng: np.random.Generator, max_steps: int) -> None:
        self._setting = setting
        self._rng = rng
        self._max_steps = max_steps
        self._has_pieces = True
        self._next_offer = 0.0
        self._offered = math.inf

    def run(self, best: Point, reach: float) -> None:
        """Rounds of line searches, each no longer than a few times the last round's best move."""
        trail = [best.x]
        self._offered = math.inf
        for _ in range(self._max_steps):
            before = best
            for direction in self._directions(best.x):
                clock.check_time()
                best = self._better(best, self._on_line(best, direction, reach))
            # A valley that lies askew to the variables shows in the way that the rounds have come.
            for earlier in trail[-1:] + trail[-4:-3]:
                if (length := abs(best.x - earlier).max()) > tolerances.SAME_POINT:
                    onward = self._on_line(best, (best.x - earlier) / length, 4 * length)
                    best = self._better(best, onward)
            best = self._better(best, self._in_cell(best))
            trail.append(best.x)
            moved = abs(best.x - before.x).max()
            if not self._has_pieces:
                reach = max(2 * moved, reach / 10)
                if reach < _SHORTEST_SAMPLED_REACH:
                    break
            elif is_below(best.value, before.value):
                reach = min(max(2 * moved, _SHORTEST_REACH), _WHOLE_LINE)
            else:
                break
        self._offer(best)

    def _better(self, best: Point, found: Point | None) -> Point:
        if found is not None and is_below(found.value, best.value):
            best = found
        is_late = clock.seconds_left() < _LAST_SECONDS
        if time.perf_counter() >= self._next_offer or is_late:
            self._offer(best)
        return best

    def _offer(self, best: Point) -> None:
        """Fresh solves cost more than a line, so they get only a share of the time."""
        if is_below(best.value, min(self._setting.monitor.value, self._offered)):
            started = time.perf_counter()
            self._offered = best.value
            self._setting.offer(best.x)
            self._next_offer = started + (time.perf_counter() - started) / _OFFERING_SHARE

    def _on_line(
        self, start: Point, direction: Float[np.ndarray, " nx"], reach: float
    ) -> Point | None:
        if self._has_pieces:
            try:
                return lines.best_on_line(self._setting, start, direction, reach)
            except SizeLimitError:
                self._has_pieces = False
            except NumericalError:
                if start.bases is not None:
                    return self._on_line(start._replace(bases=None), direction, reach)
        return lines.best_of_samples(self._setting, start, direction, reach)

    def _in_cell(self, start: Point) -> Point | None:
        try:
            return lines.best_in_cell(self._setting, start) if self._has_pieces else None
        except (SizeLimitError, NumericalError):
            return None

    def _directions(self, x: Float[np.ndarray, " nx"]) -> Iterator[Float[np.ndarray, " nx"]]:
        """Each variable alone and along the active rows; then all together, and some groups."""
        setting = self._setting
        nx = setting.nx
        rows = setting.territory.leader_rows
        active = rows[rows @ np.append(x, -1) > -tolerances.ACCEPTANCE, :-1]
        groups = self._rng.random((nx // 2 if nx > 2 else 0, nx)) < 0.5
        members = np.vstack([np.ones((int(nx > 1), nx)), self._rng.permutation(np.eye(nx)), groups])
        for direction in members * setting.units:
            along = self._along(active, direction, x) if (active @ direction).any() else None
            for each in (direction, along):
                if each is not None and abs(each).max() > tolerances.RANK * setting.units.min():
                    yield each / abs(each).max()

    def _along(
        self,
        active: Float[np.ndarray, "rows nx"],
        direction: Float[np.ndarray, " nx"],
        x: Float[np.ndarray, " nx"],
    ) -> Float[np.ndarray, " nx"] | None:
        """The direction with other variables making up for it in the rows: one, if some are whole."""
        setting = self._setting
        if len(setting.instance.integer_maps):
            others = np.flatnonzero((direction == 0) & (x * (direction @ x) <= 0))
            if not len(others):
                return None
            other = self._rng.choice(others)
            return direction - setting.units * (np.arange(setting.nx) == other)
        free = active * ((direction == 0) & (abs(x) < 1 - tolerances.ACCEPTANCE))
        along = direction - np.linalg.lstsq(free, active @ direction)[0]
        return along if abs(active @ along).max() <= tolerances.ZERO else None
