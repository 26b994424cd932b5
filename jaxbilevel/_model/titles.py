"""The titles that come with a data frame or a labelled series, found without importing either."""

from collections.abc import Mapping, Sequence

from jaxbilevel._model.arrays import ArrayLike
from jaxbilevel._model.errors import InputError

FIELDS = ("c", "d_y", "b", "b_eq", "A", "A_eq", "y_low", "y_high", "d_price")
"""What may stand before the brackets of an address."""


def is_frame(value: ArrayLike) -> bool:
    """Whether this is a data frame, of pandas, Polars, Arrow or another library."""
    return hasattr(type(value), "columns")


def has_index(value: ArrayLike) -> bool:
    """Whether this is a pandas frame or series, whose rows have labels."""
    return hasattr(type(value), "iloc")


def title_of(label: object) -> str:
    """A label as text. Of several levels, `("c", "gas")` is the address `c[gas]`."""
    if not isinstance(label, tuple):
        return str(label).strip()
    first, *rest = [str(level).strip() for level in label if level != ""] or [""]
    if not rest:
        return first
    return f"{first}[{','.join(rest)}]" if first in FIELDS else " ".join([first, *rest])


def are_default(titles: Sequence[str]) -> bool:
    """Whether these are the numbers that pandas or Polars gives to columns without a name."""
    return all(title in (str(k), f"column_{k}") for k, title in enumerate(titles))


def titles_of(value: ArrayLike) -> tuple[str, ...] | None:
    """The titles along the last axis of a frame or a series, if the user gave it any."""
    if is_frame(value):
        labels = value.column_names if hasattr(type(value), "column_names") else value.columns
    elif has_index(value) and value.index.dtype.kind == "O":
        labels = value.index
    else:
        return None
    titles = tuple(map(title_of, labels))
    return None if are_default(titles) else titles


def check_same_row_order(arguments: Mapping[str, ArrayLike]) -> None:
    """Refuse pandas arguments whose rows have the same labels in different orders."""
    indices = [(name, value.index) for name, value in arguments.items() if has_index(value)]
    for name, index in indices[1:]:
        first_name, first = indices[0]
        if len(index) == len(first) and not index.equals(first) and set(index) == set(first):
            raise InputError(
                f"{first_name} and {name} have the same row labels in different orders. Sort them "
                "alike, or pass arrays to pair the rows as they stand."
            )
