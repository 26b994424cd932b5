"""What reading a problem file gives."""

from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._model.distributions import Distribution
from jaxbilevel._model.problem import Problem
from jaxbilevel._model.scenarios import RANKS, Scenarios

Kind = Literal["json", "mps", "lp", "smps", "julia"]


class ProblemFile(NamedTuple):
    """A problem, with the random data that its file names, if any."""

    problem: Problem
    costs: Distribution | Scenarios | Float[np.ndarray, "scenarios ny"] | None = None
    """`Scenarios` only if they hold more than the follower's costs."""
    weights: Float[np.ndarray, " scenarios"] | None = None
    """Those of an array of costs. `Scenarios` have their own."""
    sources: tuple[Path, ...] = ()
    """Every file that was read."""
    kind: Kind = "json"


def holds_only_costs(scenarios: Scenarios) -> bool:
    """Whether an array of costs, with its weights, says all that the scenarios do."""
    given = [field for field in RANKS if getattr(scenarios, field) is not None]
    return given == ["c"] and np.ndim(scenarios.c) == 2


def with_scenarios(problem: Problem, scenarios: Scenarios) -> ProblemFile:
    """The problem and its scenarios, in the plainest form that holds them."""
    if holds_only_costs(scenarios):
        return ProblemFile(problem, scenarios.c, scenarios.weights)
    return ProblemFile(problem, scenarios)
