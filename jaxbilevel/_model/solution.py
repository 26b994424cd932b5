"""What `solve` returns."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._model.errors import InputError
from jaxbilevel._model.outcomes import Outcomes
from jaxbilevel._model.risk import CVaR
from jaxbilevel._model.ties import Ties


class Status(enum.StrEnum):
    """How a solve ended. Each member compares equal to its text, such as `"optimal"`."""

    OPTIMAL = "optimal"
    """The value is proved to be within the gap tolerance of the optimum."""
    FEASIBLE = "feasible"
    """The method finished without a proof."""
    TIME_LIMIT = "time_limit"
    """The time ran out; this is the best answer so far."""
    INTERRUPTED = "interrupted"
    """Ctrl-C stopped the method; this is the best answer so far."""


class Progress(NamedTuple):
    """The best value and bound at one moment of a solve."""

    seconds: float
    value: float
    bound: float

    @property
    def gap(self) -> float:
        """The distance from value to bound, relative to max(1, |value|)."""
        return relative_gap(self.value, self.bound)


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A leader's decision with its value and a bound, in the user's variables and sense."""

    x: Float[np.ndarray, " nx"]
    """The decision."""
    value: float
    """The objective at `x`, confirmed by solving every follower afresh."""
    bound: float
    """No decision is better than this. It may be infinite."""
    status: Status
    """How the solve ended."""
    method: str
    """The method that gave the answer, named as on the command line."""
    seconds: float
    """The wall-clock time of the solve."""
    ties: Ties = "optimistic"
    """The tie rule under which `value` holds."""
    risk: CVaR | None = None
    """The risk measure of `value`; None for the mean."""
    message: str = ""
    """What was done, and what more time or another method would give."""
    warnings: tuple[str, ...] = ()
    """What needs attention, such as an active bound that `box` added. `solve` also issues
    each as a `BilevelWarning`."""
    history: tuple[Progress, ...] = dataclasses.field(default=(), repr=False)
    """The value and bound over time."""
    details: Any = dataclasses.field(default=None, repr=False)
    """What else the method found. Each method's documentation describes it."""
    _outcomes: Callable[[], Outcomes] | None = dataclasses.field(default=None, repr=False)

    @functools.cached_property
    def outcomes(self) -> Outcomes:
        """What the follower does at `x` in each scenario. It is computed on first use."""
        if np.isnan(self.x).any() or not math.isfinite(self.value):
            raise InputError(
                "This solution has no outcomes, since no feasible decision was found before the "
                "stop. Solve again with more time."
            )
        if self._outcomes is None:
            raise InputError(
                "This solution has no outcomes, since it holds no list of scenarios. Call "
                "outcomes(problem, scenarios, solution.x) with some."
            )
        return self._outcomes()

    @property
    def gap(self) -> float:
        """The distance from value to bound, relative to max(1, |value|)."""
        return relative_gap(self.value, self.bound)

    @property
    def volume_error(self) -> float | None:
        """The estimated share of the volume that `MonteCarlo` missed; None for other methods."""
        return getattr(self.details, "volume_error", None)


def relative_gap(value: float, bound: float) -> float:
    """|value − bound| / max(1, |value|), or infinity if either is unknown."""
    if not (math.isfinite(value) and math.isfinite(bound)):
        return math.inf
    return abs(value - bound) / max(1.0, abs(value))
