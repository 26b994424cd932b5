"""What reading a problem file gives."""

from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._files.entries import entries_of
from jaxbilevel._model.distributions import Distribution
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem, is_coupling, stored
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
    return given == ["c"] and scenarios.c is not None and scenarios.c.ndim == 2


def with_scenarios(problem: Problem, scenarios: Scenarios) -> ProblemFile:
    """The problem and its scenarios, in the plainest form that holds them."""
    if holds_only_costs(scenarios):
        return ProblemFile(problem, scenarios.c, scenarios.weights)
    return ProblemFile(problem, scenarios)


def listed_scenarios(file: ProblemFile, problem: Problem) -> Scenarios:
    """The scenarios that a file lists, if they speak of the variables and rows of `problem`."""
    if file.costs is None or isinstance(file.costs, Distribution):
        held = "no random data" if file.costs is None else f"the distribution {file.costs!r}"
        raise InputError(f"The file holds {held}, and lists no scenarios. Name a table of them.")
    scenarios = file.costs
    if not isinstance(scenarios, Scenarios):
        scenarios = Scenarios(c=scenarios, weights=file.weights)
    own = file.problem
    m = len(own.b)
    has_same_rows = (
        len(problem.b) in (m, m + is_coupling(own).sum())
        and (problem.b_names or ())[:m] == (own.b_names or ())
        and (len(problem.b_eq), problem.b_eq_names) == (len(own.b_eq), own.b_eq_names)
        and problem.x_names == own.x_names
    )
    by_row = ("b", "b_eq", "A", "A_eq", "d_price")
    holds_rows = any(getattr(scenarios, field) is not None for field in by_row)
    if problem.y_names != own.y_names or (holds_rows and not has_same_rows):
        raise InputError(
            f"The file's scenarios are those of {own!r}, whose variables or rows differ from "
            f"those of {problem!r}. Load the problem from the same file."
        )
    return scenarios


def fitted_scenarios(
    scenarios: Scenarios, own: Problem, loaded: Problem, box: float | None
) -> Scenarios:
    """The scenarios of a file's `own` problem, with the rows and box that `load` added to it."""
    m = len(own.b)
    added = np.arange(m, len(loaded.b))
    if added.size and scenarios.b is not None:
        b = scenarios.b.reshape(-1, m) if m else np.zeros((1, 0))
        scenarios = scenarios.replace(b=_extended(b, loaded.b[added]))
    if added.size and scenarios.A is not None:
        A = scenarios.A if scenarios.A.ndim == 3 else scenarios.A[None]
        rows = entries_of(stored(loaded, "A")).rows(added).dense()
        scenarios = scenarios.replace(A=_extended(A, rows))
    if added.size and scenarios.d_price is not None:
        d_price = scenarios.d_price.reshape(-1, m + len(own.b_eq))
        d_price = np.insert(d_price, np.full(added.size, m), 0.0, axis=1)
        scenarios = scenarios.replace(d_price=d_price[0] if len(d_price) == 1 else d_price)
    if box is not None and scenarios.y_bounds is not None:
        bounds = np.where(np.isinf(scenarios.y_bounds), [-box, box], scenarios.y_bounds)
        if (bounds[..., 0] > bounds[..., 1]).any():
            raise InputError(f"box={box:g} lies inside a scenario's y_bounds. Use a larger box.")
        scenarios = scenarios.replace(y_bounds=bounds)
    return scenarios


def _extended(
    stack: Float[np.ndarray, "scenarios rows ..."], shared: Float[np.ndarray, "added ..."]
) -> np.ndarray:
    """Each scenario's rows, then the shared ones. What all scenarios share has no first axis."""
    extended = np.concatenate([stack, np.broadcast_to(shared, (len(stack), *shared.shape))], axis=1)
    return extended[0] if len(stack) == 1 else extended
