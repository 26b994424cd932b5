"""Reading the numbers of a table, with a decimal point or a decimal comma, and perhaps a unit."""

import contextlib
import math
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxbilevel._data.messages import quoted
from jaxbilevel._data.sheet import Column, Sheet
from jaxbilevel._data.vocabulary import MONEY, UNIT
from jaxbilevel._model.errors import InputError

_PLAIN = re.compile(r"-?[0-9]{1,99}(?:\.[0-9]*)?(?:e[-+]?[0-9]{1,2})?")
_GROUP_MARKS = {".": ", '’\u00a0\u202f\u2009", ",": ". '’\u00a0\u202f\u2009"}
_PATTERNS = {
    decimal: re.compile(
        rf"([-+]?)([1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+|[0-9]*)(?:[{decimal}]([0-9]*))?"
        r"([eE][-+]?[0-9]+)?\s*(%?)"
    )
    for decimal, groups in _GROUP_MARKS.items()
}
# Accountants write a negative number in parentheses or with its sign last, and zero as a dash.
_DRESSED = re.compile(
    rf"(?P<sign>[-+(]?)\s*(?P<money>{MONEY})?\s*(?P<inner_sign>[-+(]?)\s*"
    r"(?P<digits>[.,]?\d(?:[\d.,'’\s]*\d)?\.?(?:[eE][-+]?\d+)?%?|-)(?P<inner_end>[-)]?)"
    rf"\s*(?P<unit>{UNIT}|/\s*[^\W\d_]\w*)?(?P<end>\)?)"
)
_SIGNS = {"": "", "+": "", "-": "-", "()": "-"}
_PLAIN_SIGNS = str.maketrans("−–‑－＋．，％０１２３４５６７８９", "----+.,%0123456789")
_INFINITY = re.compile(r"([-+]?)\s*(?:inf|infinity|infinite|∞)", re.IGNORECASE)
_LONGEST_CELL = 400


def is_number(cell: str) -> bool:
    """Whether the cell is a finite number with either decimal mark."""
    if _PLAIN.fullmatch(cell):
        return True
    return any(math.isfinite(value_of(cell, mark)) for mark in ".,")


def value_of(cell: str, decimal_mark: str) -> float:
    """The number in a cell, or NaN."""
    pattern = _PATTERNS[decimal_mark]
    parts = pattern.fullmatch(cell)
    if not parts:
        plain, unit = _undressed(cell)
        if infinity := _INFINITY.fullmatch(plain):
            return float(f"{infinity[1]}inf")
        if decimal_mark == "," and unit in ("$", "£") and re.search(r"\d,\d{3}$", plain):
            return math.nan  # $1,234 is no fraction
        parts = pattern.fullmatch(plain)
    if not parts or not (parts[2] or parts[3]):
        return math.nan
    sign, whole, fraction, exponent, percent = parts.groups("")
    value = float(f"{sign}{re.sub('[^0-9]', '', whole)}.{fraction}{exponent}")
    return value / 100 if percent else value


def unit_of(cell: str) -> str:
    """The currency or measure that a number is written with, if any."""
    return _undressed(cell)[1]


def rough_numbers(column: Column) -> Float[np.ndarray, " rows"]:
    """A column's numbers, good enough to tell what the column is. Other cells give NaN."""
    if isinstance(column, np.ndarray):
        return column
    return _parsed([cell.replace(",", ".") for cell in column], ".")


def parse_columns(sheet: Sheet, chosen: Sequence[int]) -> Float[np.ndarray, "rows chosen"]:
    """The numbers in some columns, which share one decimal mark. Other cells give NaN."""
    texts = [k for k in chosen if not isinstance(sheet.columns[k], np.ndarray)]
    mark = _decimal_mark(sheet, texts)
    numbers = np.empty((sheet.n_rows, len(chosen)))
    for position, k in enumerate(chosen):
        column = sheet.columns[k]
        numbers[:, position] = column if isinstance(column, np.ndarray) else _parsed(column, mark)
    return numbers


def complaint(cell: str) -> str:
    """Why a cell is not a number, and what to do."""
    if not cell:
        return "the cell is empty. Fill in a number, or delete the row."
    if cell.startswith("="):
        return (
            f"the formula {quoted(cell)} has no stored result. Save it from a spreadsheet program."
        )
    return f"{quoted(cell)} is not a finite number. Correct it, or delete the row."


def _undressed(cell: str) -> tuple[str, str]:
    """The signed digits of a cell, and its unit."""
    cell = cell.translate(_PLAIN_SIGNS).removeprefix("'")
    parts = _DRESSED.fullmatch(" ".join(cell.split())) if len(cell) < _LONGEST_CELL else None
    if not parts:
        return cell, ""
    sign = _SIGNS.get("".join(parts.group("sign", "inner_sign", "inner_end", "end")))
    unit = (parts["money"] or "") + (parts["unit"] or "").replace(" ", "")
    if sign is None or (parts["digits"] == "-" and not unit):
        return cell, ""
    return sign + ("0" if parts["digits"] == "-" else parts["digits"]), unit


def _parsed(cells: Sequence[str], mark: str) -> Float[np.ndarray, " rows"]:
    joined = "".join(cells)
    if "_" not in joined and (mark == "." or "." not in joined):
        with contextlib.suppress(ValueError):
            return np.array(cells if mark == "." else [c.replace(",", ".") for c in cells], float)
    values = {cell: value_of(cell, mark) for cell in set(cells)}
    return np.array([values[cell] for cell in cells])


def _decimal_mark(sheet: Sheet, texts: list[int]) -> str:
    """The mark that goes with the delimiter, unless some cell can only be read with the other."""
    usual = sheet.decimal_mark
    other = "," if usual == "." else "."
    if not any(other in "".join(sheet.columns[k]) for k in texts):
        return usual
    proofs: dict[str, tuple[int, int]] = {}  # for each mark, the first cell that needs it
    doubtful = None
    for row in range(sheet.n_rows):
        for k in texts:
            cell = sheet.columns[k][row]
            point = value_of(cell, ".")
            comma = value_of(cell, ",")
            if math.isnan(point) != math.isnan(comma):
                proofs.setdefault("," if math.isnan(point) else ".", (row, k))
            elif not doubtful and point != comma and usual not in cell and not math.isnan(point):
                doubtful = (
                    f"{sheet.place(row, k)}: {quoted(cell)} may mean {point:g} or {comma:g}. Save "
                    "the table with commas between cells, decimal points and no thousands "
                    "separators."
                )
    if len(proofs) == 2:
        first, second = proofs.values()
        raise InputError(
            f"{sheet.place(*second)}: {quoted(sheet.text(*second))} has another decimal mark than "
            f"{quoted(sheet.text(*first))} ({sheet.place(*first)}). Use the same one throughout."
        )
    if doubtful and not proofs:
        raise InputError(doubtful)
    return next(iter(proofs), usual)
