"""Scenarios joined with their problem: the one form in which the library passes them on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._model.arrays import Array, namespace
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_sample_size
from jaxbilevel._model.problem import Problem, stored
from jaxbilevel._model.scenarios import RANKS, Scenarios

POLYHEDRON_FIELDS = ("b", "b_eq", "A", "A_eq", "y_bounds")
"""The data that shape the follower's feasible set."""

_ONE_PER = {
    "c": "one column per follower variable",
    "d_y": "one column per follower variable",
    "b": "one column per inequality of the follower",
    "b_eq": "one column per equality of the follower",
    "A": "then the shape of the problem's A",
    "A_eq": "then the shape of the problem's A_eq",
    "y_bounds": "then a (low, high) pair per follower variable",
    "d_price": "one column per inequality and then per equality of the follower",
}


class Sample(NamedTuple):
    """Every scenario's data, checked against the problem, in the user's variables and senses.

    The first axis has length one for what all scenarios share. The problem's own `A` and `A_eq`
    may be sparse, so those are None unless the scenarios give them.
    """

    c: Float[Array, "#scenarios ny"]
    d_y: Float[Array, "#scenarios ny"]
    b: Float[Array, "#scenarios m"]
    b_eq: Float[Array, "#scenarios m_eq"]
    A: Float[Array, "#scenarios m nx"] | None
    A_eq: Float[Array, "#scenarios m_eq nx"] | None
    y_bounds: Float[Array, "#scenarios ny 2"]
    d_price: Float[Array, "#scenarios m+m_eq"] | None
    """None if neither the problem nor the scenarios give it."""
    weights: Float[Array, " scenarios"]
    """They sum to one."""

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return len(self.weights)

    def varying(self, fields: tuple[str, ...] = tuple(RANKS)) -> list[str]:
        """Which of these fields have a value of their own for each of several scenarios."""
        arrays = ((field, getattr(self, field)) for field in fields)
        return [field for field, array in arrays if array is not None and len(array) > 1]

    def take(self, index: Int[np.ndarray, " chosen"] | slice) -> "Sample":
        """Some of the scenarios, with the weights that they have here."""
        chosen = {field: getattr(self, field)[index] for field in self.varying()}
        return self._replace(**chosen, weights=self.weights[index])

    def weightless_replaced(self) -> "Sample":
        """With the heaviest scenario's data in place of weightless ones, which need no optimum."""
        if self.weights.all():
            return self
        index = np.where(self.weights > 0, np.arange(self.size), self.weights.argmax())
        return self.take(index)._replace(weights=self.weights)


def bind(problem: Problem, scenarios: Scenarios) -> Sample:
    """Check the scenarios' shapes against the problem, and fill in what they leave out."""
    for field, _ in scenarios._titles:  # `as_sample` sorts the columns by name, and drops these
        raise InputError(
            f"The scenarios' {field} is a data frame, whose names this function does not read. "
            "Pass it through load_scenarios first."
        )
    arrays = {field: _stacked(problem, field, getattr(scenarios, field)) for field in RANKS}
    lengths = {field: len(array) for field, array in arrays.items() if array is not None}
    weights = scenarios.weights
    size = max(lengths.values()) if weights is None else weights.size
    for field in (field for field, length in lengths.items() if length not in (1, size)):
        other = "weights" if weights is not None else max(lengths, key=lengths.__getitem__)
        raise InputError(
            f"{other} has {size:,} scenarios, but {field} has {lengths[field]:,}. Make them agree."
        )
    check_sample_size(size, problem.ny)
    if weights is None:
        return Sample(**arrays, weights=np.full(size, 1 / size))
    weights = weights.reshape(size)
    if namespace(weights) is np:
        if not weights.any():
            raise InputError("weights are all zero. Give at least one scenario a positive weight.")
        weights = weights / weights.max()  # so that the sum cannot overflow
    return Sample(**arrays, weights=weights / weights.sum())


def with_no_cost(problem: Problem) -> Sample:
    """The problem's own data as one scenario, for work in which the follower's cost has no part."""
    return bind(problem, Scenarios(c=np.zeros((1, problem.ny))))


def as_scenarios(sample: Sample) -> Scenarios:
    """The public form of a sample, with no first axis on what all scenarios share."""
    varying = sample.varying()
    arrays = [
        array if array is None or field in varying or field == "weights" else array[0]
        for field, array in sample._asdict().items()
    ]
    return Scenarios.tree_unflatten(None, arrays)


def _stacked(problem: Problem, field: str, array: Array | None) -> Array | None:
    own = stored(problem, field)
    if array is None:
        if own is None and field == "d_price":
            return None
        if own is None:
            raise InputError(
                "The follower has no cost: neither the scenarios nor the problem give c. "
                "Add it to one of them."
            )
        return None if field in ("A", "A_eq") else own[None]
    optional = {"c": (problem.ny,), "d_price": (len(problem.b) + len(problem.b_eq),)}
    shape = optional.get(field) or tuple(own.shape)
    if array.shape == shape:
        return array[None]
    if shape == (1,) and array.ndim == 1:  # one number for each scenario
        return array[:, None]
    if array.shape[1:] != shape:
        needed = ", ".join(map(str, ("N", *shape)))
        raise InputError(
            f"The scenarios' {field} has shape {array.shape}, but it needs ({needed}): one row per "
            f"scenario, and {_ONE_PER[field]}."
        )
    return array
