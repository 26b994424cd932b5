"""Local search for a problem with price terms: descents from several starts, and then from kicks.

Prices act together, so that one may pay at its cap only if others are at theirs. Hence the corner
with all variables high is among the starts, and a kick may send a group of them to their bounds.
"""

import itertools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from jaxbilevel._methods.common.rounding import nearest_integer_x
from jaxbilevel._methods.pricing.descent import SHORTEST_REACH, WHOLE_LINE, Descent, has_gained
from jaxbilevel._methods.pricing.lines import Point
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._methods.pricing.sweep import leader_span
from jaxbilevel._model import clock

_STARTS_PER_DESCENT = 24
_SCREENING_SHARE = 0.05
_ROUNDING_SECONDS = 2.0
_MOST_IDLE_KICKS = 30
_FIRST_ROUNDS = 1


def search(
    setting: Setting,
    starts: int,
    max_steps: int,
    *,
    first: Float[np.ndarray, " nx"] | None = None,
    to_the_deadline: bool = False,
) -> None:
    """Report good points to the monitor. A descent takes at most `max_steps` rounds."""
    key = setting.job.key
    rng = np.random.default_rng(0 if key is None else int(jax.random.bits(key, dtype="uint32")))
    given = [setting.best_x] if first is None else [first, setting.best_x]
    screened = []
    with clock.at_most(_SCREENING_SHARE * clock.seconds_left()):
        for x in itertools.chain(given, _spread(setting, rng, starts - 1)):
            x = whole_near(setting, x)
            screened.append(Point(x, setting.offer(x)))
    screened.sort(key=lambda start: start.value)
    n_descents = 1 if to_the_deadline else math.ceil(starts / _STARTS_PER_DESCENT)
    chosen = screened[:n_descents] or [Point(given[0], math.inf)]
    if starts > 1:
        chosen.append(Point(highest(setting), math.inf))

    # One round tells the starts apart, and only the best of them go on.
    descent = Descent(setting, rng)
    reached = [descent.run(start, WHOLE_LINE, _FIRST_ROUNDS) for start in chosen]
    for start in sorted(reached, key=lambda point: point.value)[:n_descents]:
        descent.run(start, WHOLE_LINE / 4, max_steps - _FIRST_ROUNDS)
    idle = 0
    while idle < (_MOST_IDLE_KICKS if to_the_deadline else n_descents - 1):
        before = setting.monitor.value
        x = whole_near(setting, _kicked(setting, rng))
        reach = max(4 * abs(x - setting.best_x).max(), SHORTEST_REACH)
        descent.run(Point(x, math.inf), reach, max_steps)
        idle = 0 if has_gained(setting.monitor.value, before) else idle + 1


def highest(setting: Setting) -> Float[np.ndarray, " nx"]:
    """The point of the leader's set with all variables as high as they can be together."""
    return whole_near(setting, setting.instance.extreme_points(-np.ones((1, setting.nx)))[0])


def _spread(
    setting: Setting, rng: np.random.Generator, count: int
) -> Iterator[Float[np.ndarray, " nx"]]:
    """Mixtures of extreme points of the leader's set."""
    instance = setting.instance
    for _ in range(count):
        ends = instance.extreme_points(rng.standard_cauchy((2, setting.nx)))
        yield rng.dirichlet([1.0, 0.5, 0.3]) @ np.vstack([ends, instance.interior])


def _kicked(setting: Setting, rng: np.random.Generator) -> Float[np.ndarray, " nx"]:
    """The best point with some variables on their way to a bound, or a little off in all."""
    best = setting.best_x
    to_bounds = (rng.choice([-1.0, 1.0], p=[0.2, 0.8]) - best) * (rng.random(setting.nx) < 0.3)
    if rng.random() < 0.5 and to_bounds.any() and leader_span(setting, best, to_bounds)[1] > 0.5:
        return best + min(leader_span(setting, best, to_bounds)[1], 1) * to_bounds
    (far,) = _spread(setting, rng, 1)
    return best + rng.uniform() ** 6 * (far - best)


def whole_near(setting: Setting, x: Float[np.ndarray, " nx"]) -> Float[np.ndarray, " nx"]:
    """The point itself or, if its integers are not whole, a near one whose are."""
    if setting.admits(x) or not len(setting.instance.integer_maps):
        return x
    rounded = nearest_integer_x(setting.instance, x, _ROUNDING_SECONDS)
    return x if rounded is None else rounded
