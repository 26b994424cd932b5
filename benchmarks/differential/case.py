"""One test problem with its options, and the same as plain data."""

import dataclasses
from typing import Literal

import numpy as np

import jaxbilevel as jb

RANDOM_FIELDS = ("c", "d_y", "b", "b_eq", "A", "A_eq", "y_bounds")
PRICE_FIELDS = ("C", "Q", "R", "d_price")
FIXED_FIELDS = (
    *("d_x", "B", "B_eq", "A_leader", "B_leader", "b_leader", "A_leader_eq", "b_leader_eq"),
    *("x_bounds", "x_integer", "offset"),
)


@dataclasses.dataclass(frozen=True)
class Case:
    """The arguments of one call of `solve`, and the kinds of difficulty that they hold."""

    problem: jb.Problem
    scenarios: jb.Scenarios
    ties: Literal["optimistic", "pessimistic"] = "optimistic"
    risk: jb.CVaR | None = None
    kinds: tuple[str, ...] = ()

    @property
    def has_prices(self) -> bool:
        """Whether it has any price term."""
        terms = [getattr(self.problem, field) for field in PRICE_FIELDS]
        return any(term is not None for term in (*terms, self.scenarios.d_price))

    def problem_json(self) -> dict[str, object]:
        """The contents of a problem file."""
        senses = {"sense": self.problem.sense, "follower_sense": self.problem.follower_sense}
        return senses | _as_lists(self.problem, (*FIXED_FIELDS, *RANDOM_FIELDS, *PRICE_FIELDS))

    def options_json(self) -> dict[str, object]:
        """The tie rule, and the keywords of `Scenarios` and of `CVaR`."""
        return {
            "scenarios": _as_lists(self.scenarios, (*RANDOM_FIELDS, "d_price", "weights")),
            "ties": self.ties,
            "risk": self.risk and dataclasses.asdict(self.risk),
        }


def _as_lists(source: jb.Problem | jb.Scenarios, fields: tuple[str, ...]) -> dict[str, object]:
    lists = {}
    for field in fields:
        value = getattr(source, field)
        if value is not None and (np.size(value) or field == "d_x"):
            array = np.asarray(value)
            lists[field] = np.where(np.isinf(array), None, array).tolist()
    return lists
