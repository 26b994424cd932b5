"""A table before it is understood, whether it comes from a file or from a data frame."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxbilevel._model.errors import InputError

Column: TypeAlias = Sequence[str] | np.ndarray
"""Texts, or the floats of a column that is known to hold numbers."""


class Row(NamedTuple):
    """The trimmed cells of a file's row that is not empty, without the empty ones at its end."""

    line: int
    cells: list[str]
    named: bool = False
    """Whether the first cell is quoted and a later one is not, which is how R marks a row name."""


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Columns of equal length. A column without a title has an empty one."""

    titles: Sequence[str]
    columns: Sequence[Column]
    row_place: Callable[[int], str]
    """Says where the user finds a row."""
    place: Callable[[int, int], str]
    """Says where the user finds the cell of a row and a column."""
    header_place: str = ""
    n_index: int = 0
    """How many of the first columns are an index: labels, unless their titles say otherwise."""
    decimal_mark: str = "."
    """The one that goes with the file's delimiter."""

    @property
    def n_rows(self) -> int:
        """The number of rows below the header."""
        return len(self.columns[0]) if self.columns else 0

    def text(self, row: int, column: int) -> str:
        """One cell as text."""
        return texts(self.columns[column][row : row + 1])[0]

    def header_error(self, message: str) -> InputError:
        """An error about the titles."""
        return InputError(f"{self.header_place or 'The titles'}: {message}")


def texts(column: Column) -> Sequence[str]:
    """The cells of a column as text, from which numbers read back exactly."""
    if not isinstance(column, np.ndarray):
        return column
    return ["" if value != value else repr(value).removesuffix(".0") for value in column.tolist()]
