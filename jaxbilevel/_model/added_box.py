"""The bounds that `Problem.with_box` has added to a problem."""

import numpy as np
from jaxtyping import Float

from jaxbilevel._model.arrays import Array
from jaxbilevel._model.problem import Problem


def has_box(problem: Problem) -> bool:
    """Whether `Problem.with_box` has added a bound."""
    return bool(problem._boxed)


def without_box(problem: Problem) -> Problem:
    """The problem as it was before `Problem.with_box`."""
    bounds = {field: np.array(getattr(problem, field)) for field in ("x_bounds", "y_bounds")}
    for field, i, side in problem._boxed:
        bounds[field][i, side] = np.inf if side else -np.inf
    return problem.replace(**bounds)


def active_box_bounds(
    problem: Problem, x: Float[Array, " nx"], y: Float[Array, "scenarios ny"], tolerance: float
) -> list[str]:
    """The names of the variables that rest on a bound added by `Problem.with_box`."""
    values = {"x_bounds": (x[None], problem.x_names), "y_bounds": (y, problem.y_names)}
    active = []
    for field, i, side in sorted(problem._boxed):
        points, names = values[field]
        if np.isclose(points[:, i], getattr(problem, field)[i, side], rtol=tolerance).any():
            active.append(names[i])
    return list(dict.fromkeys(active))
