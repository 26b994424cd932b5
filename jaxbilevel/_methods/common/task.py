"""What `solve` hands to a method, and what every method provides."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._methods.common.monitor import Monitor
from jaxbilevel._model.cost_rows import Scenarios
from jaxbilevel._model.distributions import Distribution
from jaxbilevel._model.errors import InfeasibleError
from jaxbilevel._model.problem import leader_sign
from jaxbilevel._model.risk import CVaR
from jaxbilevel._model.ties import Ties
from jaxbilevel._presolve.reduced import Reduced
from jaxbilevel._presolve.relaxation import high_point_value

FEATURES = {
    "risk": "a CVaR risk measure",
    "coupling": "coupling rows (B_leader)",
    "integers": "integer leader variables",
    "distribution": "a distribution in place of a cost sample",
    "function": "a function in place of a cost sample",
}
"""What a task may ask of a method besides the mean over a cost sample."""


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """One presolved problem and its objective. Methods work in the reduced variables."""

    reduced: Reduced
    objective: Scenarios | Distribution | Callable[..., Any]
    """In the user's variables and sense. Scenarios all have positive weight."""
    ties: Ties
    risk: CVaR | None
    key: Any
    monitor: Monitor
    rows: Int[np.ndarray, " scenarios"] | None = None
    """Where the scenarios stand in the user's costs."""

    @functools.cached_property
    def costs(self) -> Float[np.ndarray, "scenarios ny"]:
        """The scenarios' costs in the reduced variables."""
        assert isinstance(self.objective, Scenarios)
        return self.reduced.reduced_costs(self.objective.costs)

    @property
    def weights(self) -> Float[np.ndarray, " scenarios"]:
        """The scenarios' weights."""
        assert isinstance(self.objective, Scenarios)
        return self.objective.weights

    @functools.cached_property
    def relaxation_bound(self) -> float:
        """The value of the high-point relaxation, whose coupling rows the presolve leaves out."""
        if "coupling" not in self.features:
            return self.reduced.high_point_value
        try:
            return leader_sign(self.reduced.problem) * high_point_value(self.reduced.problem)
        except InfeasibleError:
            raise InfeasibleError(
                "The problem is infeasible: no x and y at all satisfy the coupling rows together "
                "with the other constraints. Check their signs (each reads ≤) and limits."
            ) from None

    @functools.cached_property
    def features(self) -> frozenset[str]:
        """The keys of `FEATURES` that this task needs."""
        needs = {
            "risk": self.risk is not None,
            "coupling": len(self.reduced.coupling_rows) > 0,
            "integers": any(self.reduced.problem.x_integer),
            "distribution": isinstance(self.objective, Distribution),
            "function": not isinstance(self.objective, Scenarios | Distribution),
        }
        return frozenset(feature for feature, needed in needs.items() if needed)


def batch_key(task: Task) -> Any:
    """Tasks with equal keys may be padded to one shape and solved together."""
    if task.features:
        return id(task)
    reduced = task.reduced
    return reduced.nx, reduced.ny, len(reduced.B).bit_length(), len(task.weights).bit_length()


class Method(abc.ABC):
    """A way to solve a problem. It reports to the task's monitor and returns nothing."""

    _name: ClassVar[str]
    """As on the command line."""
    _features: ClassVar[frozenset[str]]
    """The keys of `FEATURES` that it honours. `solve` refuses the others by name."""
    _needs_key: ClassVar[bool] = False

    @abc.abstractmethod
    def _run(self, task: Task) -> None: ...

    def _run_together(self, tasks: Sequence[Task]) -> Sequence[Task]:
        """Solve as one batch what can be, and return the tasks that still need `_run`."""
        return tasks
