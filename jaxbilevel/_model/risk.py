"""Risk measures of the leader's outcome."""

import dataclasses

from jaxbilevel._model.arrays import check_range
from jaxbilevel._model.errors import InputError


@dataclasses.dataclass(frozen=True)
class CVaR:
    """Conditional value at risk: the mean of the leader's worst outcomes.

    Args:
        level: `0.9` averages the worst 10 % of outcomes. `0` is the mean, `1` the worst case.
        mean_weight: The objective is `mean_weight · mean + (1 − mean_weight) · CVaR`.
    """

    level: float
    mean_weight: float = dataclasses.field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        check_range("The CVaR level", self.level, 0, 1)
        check_range("mean_weight", self.mean_weight, 0, 1)


def as_risk(risk: object) -> CVaR | None:
    """Check a risk measure. `None` stands for the mean, however it was written."""
    if risk is not None and not isinstance(risk, CVaR):
        raise InputError(f"risk must be None or a CVaR, such as CVaR(0.9), not {risk!r}.")
    return None if risk is None or risk.level == 0 or risk.mean_weight == 1 else risk
