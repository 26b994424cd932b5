"""The Lagrangian bound, in which each scenario picks its own x and pays for straying.

For weights q that the risk measure admits, and slopes with `Σ q_s λ_s = 0`, the loss is at least

    Σ_s q_s · min over x of ( loss_s(x) + λ_s·x ).

Each minimum is bounded by a short search (`pairs`). The slopes start at zero, where every scenario
is known in advance, and are improved by a proximal bundle method. The leaves of all searches so far
are its model of each minimum.
"""

import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._methods.pricing.duality.lifting import Lifted
from jaxbilevel._methods.pricing.duality.pairs import Leaves, PairSearch
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.risk import CVaR
from jaxbilevel._runtime.devices import map_threads

_LPS = 24
"""For each scenario in one pass. They are doubled whenever the slopes have settled."""
_MOST_LPS = 512
_MOST_PASSES = 40
_FIRST_STEP = 0.005
"""The share of a scenario's loss that a first slope is worth, over the spread of its variable."""
_SETTLED = 2e-3
"""The slopes have settled if the model promises less than this share of the losses."""
_MASTER_ROUNDS = 300


def lagrangian_bounds(
    lifted: Lifted, bounds: Float[np.ndarray, "scenarios n 2"], risk: CVaR | None
) -> Iterator[float]:
    """The best bound after each pass over the scenarios, in the units of the standard form."""
    data = lifted.programs.standard

    def leaves(slopes: Float[np.ndarray, "scenarios nx"], lps: int, scenario: int) -> Leaves:
        clock.check_time()
        return PairSearch(lifted, scenario, bounds[scenario]).least(slopes[scenario], lps)

    def search(slopes: Float[np.ndarray, "scenarios nx"], lps: int) -> Leaves:
        found = map_threads(functools.partial(leaves, slopes, lps), range(len(slopes)))
        return Leaves(*map(np.array, zip(*found, strict=True)))

    lps = _LPS
    found = search(np.zeros((len(data.weights), lifted.programs.nx)), lps)
    if not np.isfinite(found.bounds).all():
        return
    bundle = _Bundle(found, risk_weights(found.bounds[:, :1], data.weights, risk)[:, 0])
    for _ in range(_MOST_PASSES):
        yield bundle.value
        slopes, is_settled = bundle.next_slopes()
        if is_settled:
            lps *= 2
            if lps > _MOST_LPS:
                return
            bundle.forget()
        bundle.add(slopes, search(slopes, lps))
    yield bundle.value


class _Bundle:
    """The best slopes, and the points and losses that the searches have met."""

    def __init__(self, first: Leaves, weights: Float[np.ndarray, " scenarios"]) -> None:
        self._weights = weights
        self._losses = first.bounds
        self._points = first.x
        self._slopes = np.zeros_like(first.x[:, 0])
        self.value = float(weights @ first.bounds[:, 0])
        sizes = abs(first.bounds[:, 0])
        self._size = max(weights @ sizes, tolerances.VIOLATED_CUT)
        self._steps = _FIRST_STEP * (sizes + self._size) / 2
        spread = first.x.std((0, 1))
        self._spread = np.where(spread > tolerances.VIOLATED_CUT, spread, 1)

    def forget(self) -> None:
        """Drop the model, whose leaves a longer search would split."""
        self._losses = self._losses[:, :0]
        self._points = self._points[:, :0]

    def add(self, slopes: Float[np.ndarray, "scenarios nx"], found: Leaves) -> None:
        """Take in a pass. The step grows if it has raised the bound, and shrinks if not."""
        value = (
            float(self._weights @ found.bounds[:, 0])
            if np.isfinite(found.bounds).all()
            else -np.inf
        )
        if np.isfinite(value):
            losses = found.bounds - (found.x * slopes[:, None]).sum(2)
            self._losses = np.hstack([self._losses, losses])
            self._points = np.hstack([self._points, found.x])
        if value > self.value:
            self.value = value
            self._slopes = slopes
            self._steps = 1.5 * self._steps
        else:
            self._steps = self._steps / 2

    def next_slopes(self) -> tuple[Float[np.ndarray, "scenarios nx"], bool]:
        """The model's best slopes near the present ones, and whether they promise next to nothing.

        They are the present ones plus a step times `mix_s − mean`, for a mix of each scenario's
        points. Frank and Wolfe's method finds those mixes.
        """
        if not self._losses.size:
            return self._slopes, True
        points = self._points / self._spread
        priced = self._losses + (self._points * self._slopes[:, None]).sum(2)
        steps = self._steps[:, None]
        shares = self._weights * self._steps / (self._weights @ self._steps)
        every = np.arange(len(points))
        mix = points[every, priced.argmin(1)]
        mixed = priced.min(1)
        for _ in range(_MASTER_ROUNDS):
            change = steps * (mix - shares @ mix)
            model = priced + (points @ change[:, :, None])[..., 0]
            best = model.argmin(1)
            move = points[every, best] - mix
            descent = mixed + (change * mix).sum(1) - model[every, best]
            length = (descent / (steps * move**2).sum(1).clip(tolerances.ZERO)).clip(0, 1)
            mix += length[:, None] * move
            mixed += length * (priced[every, best] - mixed)
        slopes = self._slopes + change / self._spread
        promised = self._weights @ (mixed + (change * mix).sum(1)) - self.value
        return slopes - self._weights @ slopes, bool(promised < _SETTLED * self._size)
