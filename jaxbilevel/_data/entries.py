"""Single entries of a problem's data, and the scenarios that a column for each makes up."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._model import limits
from jaxbilevel._model.errors import InputError, SizeLimitError
from jaxbilevel._model.matrices import to_dense
from jaxbilevel._model.problem import Problem, stored
from jaxbilevel._model.scenarios import Scenarios


class Entry(NamedTuple):
    """One number of a problem: `getattr(problem, field)[index]`."""

    field: str
    index: tuple[int, ...]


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
        array = _repeated(problem, field, len(values), len(own_columns))
        indices = np.array([entries[column].index for column in own_columns])
        array[:, *indices.T] = values[:, own_columns]
        arrays[field] = array
    return Scenarios(**arrays, weights=weights)


def _repeated(problem: Problem, field: str, n_scenarios: int, n_given: int) -> np.ndarray:
    """A copy of the problem's array for each scenario."""
    own = stored(problem, field)
    if own is None and n_given < problem.ny:
        raise InputError("The table lacks some costs, and the problem has no c. Add them.")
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
