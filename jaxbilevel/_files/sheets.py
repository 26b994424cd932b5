"""Splitting a CSV text or a workbook into rows of cells."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxbilevel._files.text import line_error, numbered_lines
from jaxbilevel._model import limits
from jaxbilevel._model.errors import InputError

# In order of precedence: a line with semicolons may hold decimal commas.
_DELIMITERS = {";": ";", "\t": r"(?<![,\s])\s*\t(?!\s*,(?!\d))", "|": r"\|", ",": ",", " ": r"\s"}


class Row(NamedTuple):
    """The trimmed cells of a row that is not empty, without the empty ones at its end."""

    line: int
    cells: list[str]


def split_text(text: str, delimiter: str | None = None) -> tuple[list[Row], str]:
    """The rows of a delimited text, and the delimiter."""
    if declared := re.match(r'"?sep=(.)"?[ ,;]*(?=\n)', text, re.IGNORECASE):  # as Excel reads it
        delimiter, text = declared[1], text[declared.end() :]
    delimiter = delimiter or _detect_delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    # In a single column, this is how a missing value differs from an empty row.
    missing = {k for k, line in numbered_lines(text) if line == '""'} if '""' in text else ()
    rows, line = [], 1
    try:
        for cells in reader:
            if trimmed := _trimmed(cells):
                if "\n" in "".join(trimmed) and any(cell.count("\n") > 2 for cell in trimmed):
                    raise csv.Error("a quoted cell runs over many lines")
                rows.append(Row(line, trimmed))
            elif line in missing and rows:
                rows.append(Row(line, [""]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise line_error(line, f"this is not valid CSV ({error}). Close any open quote.") from None
    return rows, delimiter


def split_workbook(data: bytes) -> dict[str, list[Row]]:
    """The rows of each visible sheet that is not empty."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.check_file_size(sum(member.file_size for member in archive.infolist()))
        sheets, has_formulas = _sheets(data, results=False)
        results = _sheets(data, results=True)[0] if has_formulas else {}
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise InputError(
            f"This is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from None
    for title, rows in results.items():
        # A formula without a stored result stays as text, so that it is refused and not skipped.
        stored = dict(rows)
        for line, cells in sheets[title]:
            for k, result in enumerate(stored.get(line, ())):
                cells[k] = result or cells[k]
    return {title: rows for title, rows in sheets.items() if rows}


def _sheets(data: bytes, results: bool) -> tuple[dict[str, list[Row]], bool]:
    import openpyxl  # slow to import, and seldom needed

    sheets, has_formulas, n_cells = {}, False, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and other things we do not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
        for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
            sheet.reset_dimensions()  # some writers state them wrongly
            rows = []
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                n_cells += len(values) + 1
                limits.check_file_size(8 * n_cells)  # gaps take no room in the file
                if cells := _trimmed(map(_cell_text, values)):
                    has_formulas |= any(cell.startswith("=") for cell in cells)
                    rows.append(Row(line, cells))
            sheets[sheet.title] = rows
    return sheets, has_formulas


def _cell_text(value: Any) -> str:
    if hasattr(value, "ref"):  # an array formula
        return "={…}"
    return "" if value is None else str(value)


def _trimmed(cells: Iterable[str]) -> list[str]:
    trimmed = [cell.strip() for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed


def _detect_delimiter(text: str) -> str:
    """The one that most lines use; lines of numbers count for more than titles."""
    votes: Counter[str] = Counter()
    for _, line in itertools.islice(numbered_lines(text), 200):
        bare = re.sub(r'"[^"]*"', "0", line[:2000]).strip()
        used = next((mark for mark, rule in _DELIMITERS.items() if re.search(rule, bare)), ",")
        votes[used] += 1 if re.search(r"[^\W\d_eE]", bare) else 100
    return votes.most_common(1)[0][0] if votes else ","
