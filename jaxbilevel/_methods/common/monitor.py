"""The best answer so far, kept outside the method so that a stop at any moment loses nothing."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbilevel._model import tolerances
from jaxbilevel._model.clock import TimeUp
from jaxbilevel._model.solution import Progress

_HISTORY_SECONDS = 0.05


class Monitor:
    """What a method has found, in reduced variables and as a minimisation."""

    def __init__(
        self,
        sign: float = 1.0,
        time_limit: float | None = None,
        callback: Callable[[Progress], None] | None = None,
    ) -> None:
        self.sign, self._time_limit, self._callback = sign, time_limit, callback
        self.restart(1)
        self.x: Float[np.ndarray, " nx"] | None = None
        self.unit = 1.0
        """What gaps are relative to near zero: one, or the objective's size if that is less."""
        self.value = math.inf
        self.bound = -math.inf
        self.method = ""
        self.message = ""
        self.warnings: list[str] = []
        self.details: Any = None

    def restart(self, shares: int) -> None:
        """Start the clock, with the time limit of this many tasks."""
        self.started = time.perf_counter()
        limit = math.inf if self._time_limit is None else shares * self._time_limit
        self.deadline = self.started + limit
        self.history: list[Progress] = []
        """In the user's sense."""

    @property
    def seconds(self) -> float:
        """The time since the solve began."""
        return time.perf_counter() - self.started

    @property
    def seconds_left(self) -> float:
        """The time until the deadline, which may be infinite."""
        return self.deadline - time.perf_counter()

    def proved(self, gap: float = tolerances.GAP) -> bool:
        """Whether the value is within `gap` of the bound."""
        return self.x is not None and self.value - self.bound <= gap * max(
            self.unit, abs(self.value)
        )

    def offer(self, x: Float[np.ndarray, " nx"], value: float) -> None:
        """Keep a feasible point if it is the best so far."""
        if value < self.value:
            self.x, self.value = np.array(x), float(value)
            self.record()

    def raise_bound(self, bound: float) -> None:
        """Keep a valid lower bound on the optimum if it is the best so far."""
        if bound > self.bound:
            self.bound = float(bound)
            self.record()

    def check(self) -> None:
        """Raise `TimeUp` past the deadline. Methods call this at least every second."""
        if self.seconds_left <= 0:
            raise TimeUp

    @contextlib.contextmanager
    def at_most(self, seconds: float) -> Iterator[None]:
        """End the block quietly after this long. The solve's own deadline still raises."""
        deadline = self.deadline
        self.deadline = min(deadline, time.perf_counter() + seconds)
        try:
            yield
        except TimeUp:
            if time.perf_counter() >= deadline:
                raise
        finally:
            self.deadline = deadline

    def record(self) -> None:
        """Add the present state to the history, thinned so that it stays short, and report it."""
        now = Progress(
            self.seconds, self.sign * self.value, self.sign * min(self.bound, self.value)
        )
        spacing = max(_HISTORY_SECONDS, now.seconds / 200)
        before, last = [now, now, *self.history[-2:]][-2:]
        first_value = math.isinf(before.value) and math.isfinite(last.value)
        if len(self.history) > 1 and last.seconds - before.seconds < spacing and not first_value:
            self.history.pop()
        self.history.append(now)
        if self._callback is not None:
            self._callback(now)
