"""Reading the numbers of a table, with a decimal point or a decimal comma."""

import contextlib
import math
import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxbilevel._files.text import quoted
from jaxbilevel._model.errors import InputError

_GROUP_MARKS = {".": ", '’\u00a0\u202f", ",": ". '’\u00a0\u202f"}
_PATTERNS = {
    decimal: re.compile(
        rf"([-+]?)([1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+|[0-9]*)(?:[{decimal}]([0-9]*))?"
        r"([eE][-+]?[0-9]+)?\s*(%?)"
    )
    for decimal, groups in _GROUP_MARKS.items()
}


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return _value(cell, ".") is not None or _value(cell, ",") is not None


def parse_cells(
    cells: list[str], usual_mark: str, place: Callable[[int], str]
) -> Float[np.ndarray, " cells"]:
    """The numbers in cells that share one decimal mark.

    Args:
        cells: The texts.
        usual_mark: The decimal mark that goes with the table's delimiter.
        place: Says where the cell of a given index is.
    """
    joined = "".join(cells)
    if (usual_mark == "." or "." not in joined) and "_" not in joined:
        with contextlib.suppress(ValueError):
            plain = np.array(cells, float)
            if np.isfinite(plain).all():
                return plain
    point, comma = ([_value(cell, mark) for cell in cells] for mark in ".,")
    for k, cell in enumerate(cells):
        if point[k] is None and comma[k] is None:
            raise InputError(f"{place(k)}: {_complaint(cell)}")
    if None in point and None in comma:
        first, second = sorted((point.index(None), comma.index(None)))
        raise InputError(
            f"{place(second)}: {quoted(cells[second])} has another decimal mark than "
            f"{quoted(cells[first])} ({place(first)}). Use the same one throughout."
        )
    if None in point or None in comma:
        return np.array(comma if None in point else point)
    for k, cell in enumerate(cells):
        if point[k] != comma[k] and usual_mark not in cell:
            raise InputError(
                f"{place(k)}: {quoted(cell)} may mean {point[k]:g} or {comma[k]:g}. Save the table "
                "with commas between cells, decimal points and no thousands separators."
            )
    return np.array(point if usual_mark == "." else comma)


def _value(cell: str, decimal_mark: str) -> float | None:
    parts = _PATTERNS[decimal_mark].fullmatch(cell.replace("−", "-"))
    if not parts or not (parts[2] or parts[3]):
        return None
    sign, whole, fraction, exponent, percent = parts.groups("")
    value = float(f"{sign}{re.sub('[^0-9]', '', whole)}.{fraction}{exponent}")
    return (value / 100 if percent else value) if math.isfinite(value) else None


def _complaint(cell: str) -> str:
    if not cell:
        return "the cell is empty. Fill in a number, or delete the row."
    if cell.startswith("="):
        return (
            f"the formula {quoted(cell)} has no stored result. Save it from a spreadsheet program."
        )
    return f"{quoted(cell)} is not a finite number. Correct it, or delete the row."
