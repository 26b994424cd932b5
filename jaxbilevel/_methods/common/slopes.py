"""A user's function on a chamber: its values, and its slope by the paper's step lemma."""

import math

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
    forward = _REACH * _distances(room, rows[:, :-1], to_box=1 - x)
    backward = _REACH * _distances(room, -rows[:, :-1], to_box=1 + x)
    ahead = np.array([_finite_value(task, x + step) for step in np.diag(forward)])
    behind = np.array([_finite_value(task, x - step) for step in np.diag(backward)])
    length = forward + backward
    slope = np.divide(ahead - behind, length, out=np.zeros(len(x)), where=length > 0)
    return np.append(slope, _finite_value(task, x) - slope @ x)


def _distances(
    room: Float[np.ndarray, "rows 1"],
    speed: Float[np.ndarray, "rows nx"],
    to_box: Float[np.ndarray, " nx"],
) -> Float[np.ndarray, " nx"]:
    """How far a point can move along each axis before it meets a row or the box."""
    to_rows = np.divide(room, speed, out=np.full(speed.shape, np.inf), where=speed > 0)
    return np.minimum(to_rows.min(0, initial=np.inf), to_box)


def _finite_value(task: Task, x: Float[np.ndarray, " nx"]) -> float:
    value = function_value(task, x)
    if math.isinf(value):
        raise InputError(
            f"The function in place of costs is infinite at x = {task.instance.user_x(x)}, inside "
            "a chamber. It must be finite and affine on each, between whole numbers too."
        )
    return value
