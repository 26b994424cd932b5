"""Two bounds on the loss of some scenarios, which are tightened a step at a time.

One is the LP that joins the scenarios through x, with cuts. It is the better where they differ in
their costs, as for tariffs. The other searches each scenario with an x of its own. It is the
better where single scenarios have weak LPs, as in a market on a congested grid. Most of the time
goes to the one that leads.
"""

import dataclasses
import math
import time
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxbilevel._lp.highs import Verdict
from jaxbilevel._methods.pricing.duality.envelopes import envelopes, known_corners, prove_ranges
from jaxbilevel._methods.pricing.duality.exchanges import Exchanges
from jaxbilevel._methods.pricing.duality.foresight import foresight_bounds
from jaxbilevel._methods.pricing.duality.lifting import lift
from jaxbilevel._methods.pricing.duality.standard import Standard
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._model.risk import CVaR

_STALLED = 0.03
"""Cuts are given up once two rounds bring less than this share of what all have brought."""
_RANGES_SHARE = 1 / 3
"""The share of the time left that may go to proving ranges."""
_LEAD = 8
"""The better bound may use this many times as long as the other."""


@dataclasses.dataclass
class _Runner:
    """A source of ever better bounds, in the units of the standard form."""

    steps: Iterator[float]
    best: float = -math.inf
    seconds: float = 0.0


class Relaxation:
    """A lower bound on the loss of these scenarios, and the x of their joined LP."""

    def __init__(self, data: Standard, risk: CVaR | None) -> None:
        self.bound = -math.inf
        self.x: Float[np.ndarray, " nx"] | None = None
        self._data = data
        self._lifted = lifted = lift(data)
        self._program = lifted.programs.joined(risk)
        self._numbers = lifted.programs.numbers()
        self._bounds = np.array(
            np.broadcast_to(lifted.programs.bounds(), (*self._numbers.shape, 2))
        )
        self._has_envelope = np.zeros((len(data.weights), len(lifted.products), 4), bool)
        self._runners: list[_Runner] = []
        if not self._program.is_too_wide:
            apart = foresight_bounds(lifted, self._bounds, risk)
            self._runners = [_Runner(self._joined_bounds()), _Runner(apart)]

    def step(self) -> bool:
        """Work on one of the bounds, and return whether there is more to do."""
        if not self._runners:
            return False
        runner = max(self._runners, key=lambda runner: runner.best)
        idlest = min(self._runners, key=lambda runner: runner.seconds)
        if runner.seconds > _LEAD * idlest.seconds:
            runner = idlest
        started = time.perf_counter()
        try:
            runner.best = max(runner.best, next(runner.steps))
        except (StopIteration, NumericalError):  # its earlier bounds stand
            self._runners.remove(runner)
        runner.seconds += time.perf_counter() - started
        self.bound = max(self.bound, self._data.loss(runner.best))
        return bool(self._runners)

    def _joined_bounds(self) -> Iterator[float]:
        self._model = self._program.model()
        # Where envelopes would be most of the rows, they cost much time and come last.
        if known_corners(self._lifted, self._bounds).sum() <= self._program.rows.shape[0]:
            self._add_envelopes()
        yield from self._cut_rounds()
        with clock.at_most(_RANGES_SHARE * clock.seconds_left()):
            for scenario, bounds in enumerate(self._bounds):
                prove_ranges(self._lifted, scenario, bounds)
        if self._add_envelopes():
            yield from self._cut_rounds()

    def _add_envelopes(self) -> bool:
        new = known_corners(self._lifted, self._bounds) & ~self._has_envelope
        self._has_envelope |= new
        envelopes(self._lifted, self._bounds, new, self._numbers).add_to(self._model)
        return bool(new.any())

    def _cut_rounds(self) -> Iterator[float]:
        exchanges = Exchanges(self._lifted)
        values: list[float] = []
        while True:
            found = self._model.minimise(self._program.cost, size=self._data.cost_size)
            if found.verdict is not Verdict.OPTIMAL:
                return
            self.x = self._data.decision(found.x[: len(self._data.d_x)])
            yield found.value
            values.append(found.value)
            if _has_stalled(values) or (cuts := exchanges.broken_at(found.x)) is None:
                return
            cuts.add_to(self._model)


def _has_stalled(values: list[float]) -> bool:
    if len(values) < 3:
        return False
    least = max(_STALLED * (values[-1] - values[0]), tolerances.GAP * abs(values[-1]))
    return values[-1] - values[-3] <= least
