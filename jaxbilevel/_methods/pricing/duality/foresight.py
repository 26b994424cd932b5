"""The wait-and-see bound, in which the leader knows each scenario before it picks x.

Each scenario's least loss is bounded by a search of its own (`pairs`). The risk rises with every
loss, so the risk of those bounds is a bound too. Most of the gain lies in a few scenarios, so after
a first pass the LPs go to the searches that have lately gained most.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._methods.pricing.duality.lifting import Lifted
from jaxbilevel._methods.pricing.duality.pairs import PairSearch
from jaxbilevel._model import clock
from jaxbilevel._model.risk import CVaR
from jaxbilevel._runtime.devices import map_threads

_FIRST_SPLITS = 8
_SPLITS = 24
_MOST_TURNS = 40
_SHARE = 1 / 6
"""Of the scenarios, for one step."""


def foresight_bounds(
    lifted: Lifted, bounds: Float[np.ndarray, "scenarios n 2"], risk: CVaR | None
) -> Iterator[float]:
    """The bound after each step, in the units of the standard form."""
    weights = lifted.programs.standard.weights
    count = len(weights)
    searches = [PairSearch(lifted, scenario, bounds[scenario]) for scenario in range(count)]
    turns = np.zeros(count, int)

    def advance(scenario: int) -> float:
        clock.check_time()
        return searches[scenario].advance(_SPLITS if turns[scenario] else _FIRST_SPLITS)

    gains = np.zeros(count)
    chosen = np.arange(count)
    while len(chosen):
        gains[chosen] = gains[chosen] / 4 + np.array(map_threads(advance, chosen.tolist()))
        turns[chosen] += 1
        losses = np.array([search.bound for search in searches])
        if not np.isfinite(losses).all():
            return
        shares = risk_weights(losses[:, None], weights, risk)[:, 0]
        yield float(shares @ losses)
        # A search may be flat for a while and then gain, so one with few turns gets another.
        promise = shares * (gains + gains.mean() / (4 * turns))
        is_open = np.array([not search.is_closed for search in searches]) & (turns < _MOST_TURNS)
        ranked = np.argsort(-promise, kind="stable")
        chosen = ranked[(is_open & (shares > 0))[ranked]][: 2 + int(_SHARE * count)]
