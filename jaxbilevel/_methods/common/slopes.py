"""A user's function on a chamber: its values, and its slope by the paper's step lemma."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbilevel._methods.common.task import Task
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import leader_sign

_REACH = 0.9  # of the way to the wall, where rounding could put a point outside


def function_value(task: Task, x: Float[np.ndarray, " nx"]) -> float:
    """The task's function at a point of the instance, as a loss. It may be infinite."""
    assert callable(task.job.objective)
    point = task.instance.user_x(x)
    returned = task.job.objective(jax.device_put(point))
    value = np.asarray(returned)
    if value.shape or value.dtype.kind not in "fiu" or math.isnan(value):
        raise InputError(
            f"The function in place of costs must return one real number, but at x = {point} "
            f"it gave {returned!r}."
        )
    return leader_sign(task.instance.problem) * float(value)


def affine_on_chamber(
    task: Task, rows: Float[np.ndarray, "rows nx+1"], x: Float[np.ndarray, " nx"]
) -> Float[np.ndarray, " nx+1"]:
    """The task's function as an affine loss, on the chamber with these rows and x inside it.

    The lemma steps from x along each axis as far as the chamber allows. Stepping both ways keeps
    the difference accurate when x is close to a wall.
    """
    room = np.maximum(rows[:, -1] - rows[:, :-1] @ x, 0)[:, None]
    steps = []
    for side in (1, -1):
        speed = side * rows[:, :-1]
        limits = np.divide(room, speed, out=np.full(speed.shape, np.inf), where=speed > 0)
        steps.append(side * _REACH * np.minimum(limits.min(0, initial=np.inf), 1 - side * x))
    ahead, behind = (np.array([_inside(task, x + step) for step in np.diag(s)]) for s in steps)
    length = steps[0] - steps[1]
    slope = np.divide(ahead - behind, length, out=np.zeros(len(x)), where=length > 0)
    return np.append(slope, _inside(task, x) - slope @ x)


def _inside(task: Task, x: Any) -> float:
    value = function_value(task, x)
    if math.isinf(value):
        raise InputError(
            f"The function in place of costs is infinite at x = {task.instance.user_x(x)}, inside "
            "a chamber. It must be finite and affine on each, between whole numbers too."
        )
    return value
