"""Numbers so unlike in size that floating point cannot support a proof."""

import numpy as np

from jaxbilevel._methods.common.task import Task
from jaxbilevel._model import tolerances
from jaxbilevel._model.cost_rows import Scenarios
from jaxbilevel._model.errors import BilevelError, InputError, NumericalError, UnboundedError

_NO_PROOF = "so better decisions may be missed and nothing is proved."


def explained(task: Task, error: BilevelError) -> BilevelError:
    """The error, or its likely cause if a method failed on data that no proof could rest on."""
    causes = [] if isinstance(error, InputError | UnboundedError) else doubts(task, 0.0)
    return NumericalError(" ".join(["The method failed.", *causes])) if causes else error


def doubts(task: Task, value: float) -> list[str]:
    """One warning for each part of the data whose details the tolerances would swallow."""
    least_optimum = abs(min(max(0, task.monitor.bound), value))  # in magnitude
    reduced, found, negligible = task.reduced, [], tolerances.GAP * max(1, least_optimum)
    if reduced.widths.max() > tolerances.WIDEST_LEADER and reduced.unit_value > negligible:
        name = reduced.problem.x_names[
            abs(reduced.x_inverse[reduced.widths.argmax(), :-1]).argmax()
        ]
        found.append(
            f"The range of {name} is {2 * reduced.widths.max():.0e} times the size of the other "
            f"data, {_NO_PROOF} Tighten its bounds, or the big M that multiplies it."
        )
    if "function" in task.features:
        return found
    terms = abs(np.concatenate([reduced.d_x, reduced.d_y]))
    if _too_wide(np.where(terms > negligible, terms, 0)):
        found.append(
            f"The terms of d_x and d_y differ by more than {tolerances.WIDEST_COSTS:.0e} times, "
            f"{_NO_PROOF} Use a smaller penalty."
        )
    if isinstance(task.objective, Scenarios):
        costs = task.objective.costs
        noise = abs(costs) < tolerances.SNAP * np.minimum(1, abs(costs).max(1, keepdims=True))
        if _too_wide(abs(reduced.reduced_costs(np.where(noise, 0, costs)))):
            found.append(
                "The entries of a follower's cost differ by more than "
                f"{tolerances.WIDEST_COSTS:.0e} times and the small ones may count as tied, "
                f"{_NO_PROOF} Use a smaller penalty."
            )
    return found


def _too_wide(sizes: np.ndarray) -> bool:
    small = tolerances.WIDEST_COSTS * sizes < sizes.max(-1, keepdims=True)
    return bool((small & (sizes > 0)).any())
