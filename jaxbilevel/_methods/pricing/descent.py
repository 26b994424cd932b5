"""A descent where θ jumps, so that its slope says nothing of what lies a little further on.

Each round takes exact line searches: along each variable, along the leader's active rows, along
groups of variables that move together, and on along the way that the last rounds have come. Then
the LP of the cell moves all variables at once, and `outlook` proposes further lines.
"""

import math
import time
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxbilevel._methods.pricing import lines
from jaxbilevel._methods.pricing.incumbent import is_below
from jaxbilevel._methods.pricing.lines import Point
from jaxbilevel._methods.pricing.outlook import Outlook
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import NumericalError, SizeLimitError

WHOLE_LINE = 2.0
SHORTEST_REACH = 0.05
_SHORTEST_SAMPLED_REACH = 1e-3
_OFFERING_SHARE = 0.1
_LAST_SECONDS = 2.0
_FIRST_RADIUS = 0.05
_LEAST_RADIUS = 1e-3
_MOST_IDLE_OUTLOOKS = 3
_WORTHWHILE = 2e-5
"""The share of the loss that a move must gain to count as progress."""


class Descent:
    """Rounds of exact line searches from a point, which report to the monitor as they go."""

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        self._setting = setting
        self._rng = rng
        self._has_pieces = True
        self._next_offer = 0.0
        self._radius = _FIRST_RADIUS
        self._offered = math.inf

    def run(self, best: Point, reach: float, rounds: int) -> Point:
        """At most so many rounds, whose lines are no longer than twice the last round's move."""
        trail = [best.x]
        self._offered = math.inf
        for _ in range(rounds):
            before = best
            for direction in self._directions(best.x):
                clock.check_time()
                best = self._better(best, self._on_line(best, direction, reach))
            # A valley that lies askew to the variables shows in the way that the rounds have come.
            for earlier in trail[-1:] + trail[-4:-3]:
                if (length := abs(best.x - earlier).max()) > tolerances.SAME_POINT:
                    onward = self._on_line(best, (best.x - earlier) / length, 4 * length)
                    best = self._better(best, onward)
            best = self._by_outlooks(self._better(best, self._in_cell(best)))
            trail.append(best.x)
            moved = abs(best.x - before.x).max()
            if not self._has_pieces:
                reach = max(2 * moved, reach / 10)
                if reach < _SHORTEST_SAMPLED_REACH:
                    break
            elif has_gained(best.value, before.value):
                reach = min(max(2 * moved, SHORTEST_REACH), WHOLE_LINE)
            else:
                break
        self._offer(best)
        return best

    def _by_outlooks(self, best: Point) -> Point:
        """Lines toward the best points of outlooks of many sizes, while those help."""
        idle = 0
        centre = None
        while best.bases is not None and idle < min(self._setting.nx - 1, _MOST_IDLE_OUTLOOKS):
            clock.check_time()
            if best is not centre:
                centre = best
                outlook = Outlook(self._setting, best.x, best.bases)
            radius = min(self._radius * math.exp(self._rng.normal() / 2), 1)
            step = outlook.best_step(radius, self._rng)
            found = None
            if (length := abs(step).max()) > tolerances.SAME_POINT:
                found = self._on_line(best, step / length, 2 * length)
            better = self._better(best, found)
            idle = 0 if has_gained(better.value, best.value) else idle + 1
            went_far = abs(better.x - best.x).max() > length / 2
            self._radius = max(radius * (1.5 if went_far else 0.7), _LEAST_RADIUS)
            best = better
        return best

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
        """The direction, with other variables making up for it in the rows. Integers swap."""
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


def has_gained(value: float, before: float) -> bool:
    """Whether a loss has fallen by enough to go on."""
    return is_below(value + _WORTHWHILE * abs(value), before)
