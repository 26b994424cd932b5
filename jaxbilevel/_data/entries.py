"""Single entries of a problem's data, and the scenarios that a column for each makes up."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._model import limits
from jaxbilevel._model.errors import InputError, SizeLimitError
from jaxbilevel._model.matrices import Matrix, to_dense
from jaxbilevel._model.problem import Problem, stored
from jaxbilevel._model.scenarios import Scenarios


class Entry(NamedTuple):
    """One number of a problem: `getattr(problem, field)[place]`."""

    field: str
    place: tuple[int, ...]


def assemble(
    problem: Problem,
    entries: Sequence[Entry],
    values: Float[np.ndarray, "scenarios entries"],
    weights: Float[np.ndarray, " scenarios"] | None,
) -> Scenarios:
    """The scenarios in which these entries have these values, and the others the problem's."""
    columns: dict[str, list[int]] = {}
    for column, entry in enumerate(entries):
        columns.setdefault(entry.field, []).append(column)
    arrays = {}
    for field, own_columns in columns.items():
        array = _repeated(problem, field, len(values))
        indices = np.array([entries[column].place for column in own_columns])
        array[:, *indices.T] = values[:, own_columns]
        arrays[field] = array
    if "y_bounds" in arrays:
        _check_bounds(problem, arrays["y_bounds"])
    return Scenarios(**arrays, weights=weights)


def own_value(problem: Problem, field: str) -> "Matrix | None":
    """What an entry is where no column gives it. Only `c` can be missing."""
    if field == "d_price" and problem.d_price is None:
        return np.zeros(len(problem.b) + len(problem.b_eq))
    return stored(problem, field)


def _check_bounds(problem: Problem, bounds: Float[np.ndarray, "scenarios ny 2"]) -> None:
    low, high = np.moveaxis(bounds, -1, 0)
    for scenario, j in np.argwhere((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
        name = problem.y_names[j]
        raise InputError(
            f"In scenario {scenario + 1} of {len(bounds)}, y_low[{name}] is {low[scenario, j]:g} "
            f"and y_high[{name}] is {high[scenario, j]:g}, which leaves no number. Correct one."
        )


def _repeated(problem: Problem, field: str, n_scenarios: int) -> np.ndarray:
    """A copy of the problem's array for each scenario. Without a c, the table gives it all."""
    own = own_value(problem, field)
    shape = (problem.ny,) if own is None else own.shape
    if n_scenarios * math.prod(shape) > limits.MAX_COST_ENTRIES:
        raise SizeLimitError(
            f"{n_scenarios:,} scenarios of {field}, which has shape {shape}, pass the limit of "
            f"{limits.MAX_COST_ENTRIES:,} entries. Use fewer scenarios."
        )
    array = np.empty((n_scenarios, *shape))
    if own is not None:
        array[:] = to_dense(own, field)
    return array
