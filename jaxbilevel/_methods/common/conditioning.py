"""Numbers so unlike in size that floating point cannot support a proof."""

import numpy as np
from jaxtyping import Float

from jaxbilevel._methods.common.task import Task
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import BilevelError, InputError, NumericalError, UnboundedError
from jaxbilevel._model.sample import Sample

_NO_PROOF = "so better decisions may be missed and nothing is proved."


def explained(task: Task, error: BilevelError) -> BilevelError:
    """The error, or its likely cause if a method failed on data that no proof could rest on."""
    causes = [] if isinstance(error, InputError | UnboundedError) else doubts(task, 0.0)
    return NumericalError(" ".join(["The method failed.", *causes])) if causes else error


def doubts(task: Task, value: float) -> list[str]:
    """One warning for each part of the data whose details the tolerances would swallow."""
    instance = task.instance
    least_optimum = abs(min(max(0, task.monitor.bound), value))  # in magnitude
    negligible = tolerances.GAP * max(1, least_optimum)
    found = []
    if instance.unit_loss is not None and instance.unit_loss > negligible:
        widest = instance.widths.argmax()
        name = instance.problem.x_names[instance.system.leader.variables[widest]]
        found.append(
            f"The range of {name} is {2 * instance.widths[widest]:.0e} times the size of the other "
            f"data, {_NO_PROOF} Tighten its bounds, or the big M that multiplies it."
        )
    if "function" in task.features:
        return found
    terms = loss_terms(task)
    if _too_wide(np.where(terms > negligible, terms, 0)):
        found.append(
            f"The terms of d_x and d_y differ by more than {tolerances.WIDEST_COSTS:.0e} times, "
            f"{_NO_PROOF} Use a smaller penalty."
        )
    if isinstance(task.job.objective, Sample) and _costs_are_too_wide(task):
        found.append(
            "The entries of a follower's cost differ by more than "
            f"{tolerances.WIDEST_COSTS:.0e} times and the small ones may count as tied, "
            f"{_NO_PROOF} Use a smaller penalty."
        )
    return found


def loss_terms(task: Task) -> Float[np.ndarray, " nx+ny"]:
    """The largest change in the loss that one unit of each of the instance's variables makes."""
    programs = task.programs
    in_x = task.instance.loss[:-1] + sum(program.loss_x[:, :-1] for program in programs)
    return np.concatenate([abs(terms).max(0) for terms in (in_x, *(p.loss_y for p in programs))])


def _costs_are_too_wide(task: Task) -> bool:
    """Judged on the user's own entries: substitution may leave tiny differences of equal ones."""
    costs = abs(task.instance.sample.c)
    # What is rounding noise in the user's own costs, such as 1e-17, is no detail to lose.
    costs = np.where(costs < tolerances.SNAP * np.minimum(1, costs.max(1, keepdims=True)), 0, costs)
    return any(
        _too_wide(costs[:, block.variables] * np.sqrt((block.to_user.of_y**2).sum(axis=1)))
        for block in task.instance.blocks
    )


def _too_wide(sizes: Float[np.ndarray, "*batch n"]) -> bool:
    small = tolerances.WIDEST_COSTS * sizes < sizes.max(-1, keepdims=True, initial=0)
    return bool((small & (sizes > 0)).any())
