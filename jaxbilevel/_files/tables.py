"""Tables of costs and of points: CSV as people save it, `.xlsx` and `.npy`."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._files.atomic import write_atomically
from jaxbilevel._files.cell_numbers import is_number, parse_cells
from jaxbilevel._files.headers import find_layout, split_header
from jaxbilevel._files.sheets import Row, split_text, split_workbook
from jaxbilevel._files.text import PathLike, as_path, decode, read_bytes, reading, warn
from jaxbilevel._model.arrays import as_floats
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_sample_size


class Table(NamedTuple):
    """One cost or point per row, with the weights as the file gives them."""

    values: Float[np.ndarray, "rows variables"]
    weights: Float[np.ndarray, " rows"] | None


def read_table(path: PathLike, names: Sequence[str]) -> Table:
    """Read a table with one column per name, and return the columns in the order of `names`."""
    path = as_path(path)
    with reading(path):
        if path.suffix.lower() == ".npy":
            return Table(_read_npy(path, len(names)), None)
        data = read_bytes(path)
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # the second is the old .xls
            return _from_workbook(split_workbook(data), names)
        text = decode(data, names)
        rows, delimiter = split_text(text)
        if delimiter == "," and _is_one_column_with_commas(rows, names):
            rows, delimiter = split_text(text, ";")
        return _from_rows(rows, names, "," if delimiter == ";" else ".")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table atomically. None is an empty cell, and no text becomes a formula."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows([_inert(cell) for cell in row] for row in (header, *rows))
    text = buffer.getvalue()
    # Excel needs the byte-order mark to recognise UTF-8.
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{cell}" if risky else cell


def _is_one_column_with_commas(rows: list[Row], names: Sequence[str]) -> bool:
    """A single column shows no delimiter, so only its header tells that commas are decimal."""
    if len(names) != 1:
        return False
    header, body = split_header(rows, names)
    split = [row.cells for row in body if len(row.cells) > 1]
    one_title = header is not None and len(header.cells) == 1
    return one_title and bool(split) and all(is_number(",".join(cells)) for cells in split)


def _from_rows(rows: list[Row], names: Sequence[str], decimal_mark: str) -> Table:
    header, body, columns, weight_column = find_layout(rows, names)
    check_sample_size(len(body), len(names))
    columns = columns if weight_column is None else [*columns, weight_column]

    def place(index: int) -> str:
        row, column = body[index // len(columns)], columns[index % len(columns)]
        title = f" ({header.cells[column]})" if header else ""
        return f"line {row.line}, column {column + 1}{title}"

    cells = [row.cells[k] if k < len(row.cells) else "" for row in body for k in columns]
    numbers = parse_cells(cells, decimal_mark, place).reshape(len(body), len(columns))
    if weight_column is None:
        return Table(numbers, None)
    weights = numbers[:, -1]
    for i in np.flatnonzero(weights < 0)[:1]:
        where = place((i + 1) * len(columns) - 1)
        raise InputError(f"{where}: the weight is {weights[i]:g}. Weights cannot be negative.")
    if not weights.any():
        raise InputError("The weights are all zero. Give at least one row a positive weight.")
    return Table(numbers[:, :-1], weights)


def _from_workbook(sheets: dict[str, list[Row]], names: Sequence[str]) -> Table:
    def holds_numbers(rows: list[Row]) -> bool:
        return any(sum(map(is_number, row.cells)) >= len(names) for row in rows)

    titles = [title for title, rows in sheets.items() if holds_numbers(rows)] or list(sheets)[:1]
    if len(titles) > 1:
        named = [title for title in titles if _names_all(sheets[title], names)]
        if len(named) != 1:
            raise InputError(
                f"The sheets {', '.join(map(repr, titles))} all hold numbers. "
                "Hide the others, or save the one you mean as its own file."
            )
        titles = named
        warn(f"Of several sheets, only {titles[0]!r} names every variable. The others are ignored.")
    return _from_rows(sheets[titles[0]] if titles else [], names, ".")


def _names_all(rows: list[Row], names: Sequence[str]) -> bool:
    header = split_header(rows, names)[0]
    titles = {cell.casefold() for cell in header.cells} if header else set()
    return all(name.casefold() in titles for name in names)


def _read_npy(path: Path, n: int) -> Float[np.ndarray, "rows n"]:
    try:
        array: Any = np.lib.format.open_memmap(path, "r")  # allocates nothing, never unpickles
    except OSError:
        raise
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(
            f"This is not a .npy file of plain numbers ({error}). Save a float array with np.save."
        ) from None
    check_sample_size(array.size // n, n)
    if array.ndim < 2 and (array.size == n or n == 1):
        array = array.reshape(-1, n)
    if array.ndim != 2 or array.shape[1] != n or array.size == 0:
        raise InputError(
            f"The array has shape {array.shape}, but it needs (N, {n}): one column per variable."
        )
    return as_floats("The array", array)
