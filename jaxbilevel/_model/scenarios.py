"""The random data of a problem, as a finite list of scenarios."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxbilevel._model.arrays import Array, ArrayLike, as_floats, as_vector, is_traced
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.matrices import is_sparse, to_dense
from jaxbilevel._model.titles import check_same_row_order, has_index, is_frame, titles_of

RANKS = {"c": 1, "d_y": 1, "b": 1, "b_eq": 1, "A": 2, "A_eq": 2, "y_bounds": 2, "d_price": 1}
"""The keywords of `Problem` that may be random, with the number of axes of one scenario's."""

_FIELDS = (*RANKS, "weights")

Titles = tuple[tuple[str, tuple[str, ...]], ...]
"""For each array that came from a data frame, the field and the titles of its columns."""


@jax.tree_util.register_pytree_with_keys_class
class Scenarios:
    """What differs from scenario to scenario. Each array has the scenarios first.

    What is left out keeps the problem's value. It serves wherever a cost sample does, is an
    immutable pytree, and may be built from traced arrays. `scenarios[i]` is one scenario, as
    `respond` takes it; a slice, a list of indices or a mask gives several.

    `c`, `d_y`, `b`, `b_eq` and `d_price` may be data frames. Their columns are matched with the
    problem's names when the two meet; until then the array keeps the order of the frame.

    Args:
        c: `(N, ny)`, the follower's costs.
        d_y: `(N, ny)`, the leader's costs of the follower's variables.
        b: `(N, rows)`, the limits of the follower's inequalities.
        b_eq: `(N, equalities)`, the right-hand sides of its equalities.
        A: `(N, rows, nx)`, the leader's coefficients in those inequalities.
        A_eq: `(N, equalities, nx)`, and in those equalities.
        y_bounds: `(N, ny, 2)`, with `None` or an infinity for no limit.
        d_price: `(N, rows + equalities)`, the weights of the prices in the leader's objective.
        weights: `(N,)`. They are scaled to sum to one, and are equal by default.
    """

    c: Float[Array, "scenarios ny"] | None
    d_y: Float[Array, "scenarios ny"] | None
    b: Float[Array, "scenarios m"] | None
    b_eq: Float[Array, "scenarios m_eq"] | None
    A: Float[Array, "scenarios m nx"] | None
    A_eq: Float[Array, "scenarios m_eq nx"] | None
    y_bounds: Float[Array, "scenarios ny 2"] | None
    d_price: Float[Array, "scenarios m+m_eq"] | None
    weights: Float[Array, " scenarios"] | None
    _titles: Titles = ()

    def __init__(
        self,
        *,
        c: ArrayLike = None,
        d_y: ArrayLike = None,
        b: ArrayLike = None,
        b_eq: ArrayLike = None,
        A: ArrayLike = None,
        A_eq: ArrayLike = None,
        y_bounds: ArrayLike = None,
        d_price: ArrayLike = None,
        weights: ArrayLike = None,
    ) -> None:
        given = {"c": c, "d_y": d_y, "b": b, "b_eq": b_eq, "A": A, "A_eq": A_eq, "d_price": d_price}
        titles = _titles_of(given | {"y_bounds": y_bounds}, weights)
        arrays = {field: _as_stack(field, value) for field, value in given.items()}
        arrays["y_bounds"] = _as_bound_stack(y_bounds)
        arrays["weights"] = None if weights is None else as_weights(weights)
        vars(self).update(arrays)
        _check_lengths(arrays)
        self._set_titles(titles)

    def _arrays(self) -> dict[str, Array | None]:
        return {field: vars(self)[field] for field in _FIELDS}

    def _set_titles(self, titles: Titles | None) -> None:
        if titles:
            vars(self)["_titles"] = titles

    def replace(self, **changes: ArrayLike) -> "Scenarios":
        """A copy with some keywords changed. `None` gives an array back to the problem."""
        copy = Scenarios(**self._arrays() | changes)
        kept = [(field, titles) for field, titles in self._titles if field not in changes]
        copy._set_titles(tuple(sorted([*kept, *copy._titles])))
        return copy

    def __len__(self) -> int:
        return max(_lengths(self._arrays()).values(), default=1)

    def __getitem__(self, index: int | slice | ArrayLike) -> "Scenarios":
        if not is_traced(index):
            index = np.arange(len(self))[index]  # which raises past the end, unlike a JAX array
        stacked = _lengths(self._arrays())
        arrays = [
            array if array is None or field not in stacked else array[index]
            for field, array in self._arrays().items()
        ]
        return self.tree_unflatten(self._titles, arrays)

    def __iter__(self) -> Iterator["Scenarios"]:
        return (self[i] for i in range(len(self)))

    def __setattr__(self, field: str, value: object) -> None:
        raise AttributeError(f"Scenarios are immutable. Use scenarios.replace({field}=...).")

    def __repr__(self) -> str:
        given = (
            f"{field}: {getattr(array, 'shape', array)}"
            for field, array in self._arrays().items()
            if array is not None
        )
        return f"Scenarios({', '.join(given)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Array]], Titles | None]:
        """Split into arrays, for JAX."""
        arrays = [(jax.tree_util.GetAttrKey(field), vars(self)[field]) for field in _FIELDS]
        return arrays, self._titles or None

    @classmethod
    def tree_unflatten(cls, titles: Titles | None, arrays: Sequence[Array]) -> "Scenarios":
        """Rebuild without checks, since JAX also passes placeholders and batches."""
        scenarios = object.__new__(cls)
        vars(scenarios).update(zip(_FIELDS, arrays, strict=True))
        scenarios._set_titles(titles)
        return scenarios


def as_weights(weights: ArrayLike) -> Float[Array, " scenarios"]:
    """Checked weights, which are not yet scaled to sum to one."""
    weights = as_vector("weights", weights)
    if not is_traced(weights) and weights.size:
        if weights.min() < 0:
            raise InputError(
                f"weights[{weights.argmin()}] is {weights.min():g}. Weights cannot be negative."
            )
        if weights.max() == 0:
            raise InputError("weights are all zero. Give at least one scenario a positive weight.")
    return weights


def _titles_of(given: dict[str, ArrayLike], weights: ArrayLike) -> Titles:
    titles = {field: found for field, value in given.items() if (found := titles_of(value))}
    for field, value in given.items():
        has_row_labels = has_index(value) and value.index.dtype.kind == "O"
        if RANKS[field] == 2 and (field in titles or has_row_labels):
            raise InputError(
                f"{field} is a data frame with labels, but it needs three axes. Give each entry a "
                "column, such as A[row,variable] or y_high[variable], and use load_scenarios."
            )
    by_row = {field: v for field, v in given.items() if is_frame(v) or field not in titles}
    check_same_row_order(by_row | {"weights": weights})
    return tuple(sorted(titles.items()))


def _as_stack(field: str, value: ArrayLike) -> Array | None:
    if value is None:
        return None
    if isinstance(value, list | tuple) and any(map(is_sparse, value)):
        value = [to_dense(matrix, field) for matrix in value]
    return _checked_rank(field, as_floats(field, value))


def _as_bound_stack(value: ArrayLike) -> Array | None:
    if value is None:
        return None
    if getattr(value, "dtype", np.dtype(object)).kind == "O" and not is_traced(value):
        entries = np.array(value, dtype=object)
        if entries.shape[-1:] == (2,):
            missing = np.frompyfunc(lambda entry: entry is None, 1, 1)(entries).astype(bool)
            value = np.where(missing, [-np.inf, np.inf], entries).tolist()
    bounds = _checked_rank("y_bounds", as_floats("y_bounds", value, infinite=True))
    if bounds.shape[-1] != 2:
        raise InputError(
            f"y_bounds has shape {bounds.shape}, but it needs (N, ny, 2): a (low, high) pair for "
            "each scenario and follower variable."
        )
    if not is_traced(bounds):
        low, high = np.moveaxis(bounds, -1, 0)
        for place in np.argwhere((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
            raise InputError(
                f"y_bounds{place.tolist()} is ({low[*place]:g}, {high[*place]:g}), which holds no "
                "number. Give the lower bound first."
            )
    return bounds


def _checked_rank(field: str, array: Array) -> Array:
    """An array may lack the first axis: it is then one scenario's, or the same in all."""
    if array.ndim - RANKS[field] not in (0, 1):
        raise InputError(
            f"{field} has shape {array.shape}, but it needs {RANKS[field] + 1} axes: the "
            f"scenarios, then those of the problem's {field}."
        )
    return array


def _lengths(arrays: dict[str, Array | None]) -> dict[str, int]:
    """The number of scenarios of each array that has an axis for them."""
    return {
        field: len(array)
        for field, array in arrays.items()
        if array is not None and array.ndim > RANKS.get(field, 0)
    }


def _check_lengths(arrays: dict[str, Array | None]) -> None:
    lengths = _lengths(arrays)
    for field in (field for field, length in lengths.items() if length == 0):
        raise InputError(f"{field} is empty. Give at least one scenario.")
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{field} has {length:,}" for field, length in lengths.items())
        raise InputError(
            f"The arrays differ in their number of scenarios: {listed}. "
            "Put the scenarios along the first axis of each."
        )
