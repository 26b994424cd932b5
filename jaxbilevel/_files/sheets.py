"""Splitting a CSV text or a workbook into rows of cells."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable

from jaxbilevel._data.cell_numbers import is_number, unit_of
from jaxbilevel._data.sheet import Row
from jaxbilevel._data.vocabulary import is_unit
from jaxbilevel._files.text import line_error, numbered_lines
from jaxbilevel._model import limits
from jaxbilevel._model.errors import InputError

# In order of precedence: a line with semicolons may hold decimal commas.
_DELIMITERS = {";": ";", "\t": r"(?<![,\s])\s*\t(?!\s*,(?!\d))", "|": r"\|", ",": ",", " ": r"\s"}
_MOST_FRAGMENTS = 16


def split_text(
    text: str, is_title: Callable[[str], bool], delimiter: str | None = None
) -> tuple[list[Row], str]:
    """The rows of a delimited text, and the delimiter."""
    if "```" in text:  # the fence around a table that was copied from Markdown
        text = re.sub(r"(?m)^```\w*$", "", text)
    if declared := re.match(r'"?sep=(.)"?[ ,;]*(?=\n)', text, re.IGNORECASE):  # as Excel reads it
        delimiter, text = declared[1], text[declared.end() :]
    delimiter = delimiter or _detect_delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    # In a single column, this is how a missing value differs from an empty row.
    missing = {k for k, line in numbered_lines(text) if line == '""'} if '""' in text else ()
    named = _lines_with_row_names(text)
    has_brackets = delimiter in ", " and ("[" in text or "(" in text)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            if trimmed := _trimmed(cells):
                if "\n" in "".join(trimmed) and any(cell.count("\n") > 2 for cell in trimmed):
                    raise csv.Error("a quoted cell runs over many lines")
                if has_brackets and re.search(r"[\[(]", "".join(trimmed)):
                    trimmed = _rejoined(trimmed, delimiter, is_title)
                rows.append(Row(line, trimmed, line in named))
            elif line in missing and rows:
                rows.append(Row(line, [""]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise line_error(line, f"this is not valid CSV ({error}). Close any open quote.") from None
    return rows, delimiter


def _lines_with_row_names(text: str) -> set[int]:
    if '\n"' not in text:
        return set()
    lines = numbered_lines(text)
    return {
        k for k, line in lines if line.startswith('"') and line.count('"') == 2 and line[-1] != '"'
    }


def _rejoined(cells: list[str], delimiter: str, is_title: Callable[[str], bool]) -> list[str]:
    """Put together again a title such as `A[0,1]` or `gas (EUR)`, which was written unquoted."""

    def depth(text: str) -> int:
        return sum(map(text.count, "[(")) - sum(map(text.count, "])"))

    whole: list[str] = []
    start = 0
    while start < len(cells):
        end = start + 1
        if depth(cells[start]) > 0 and not is_title(cells[start]):
            ends = range(start + 2, min(len(cells), start + _MOST_FRAGMENTS) + 1)
            end = next((k for k in ends if depth("".join(cells[start:k])) == 0), end)
        cell = delimiter.join(cells[start:end])
        if (
            delimiter == " "
            and whole
            and cell[:1] in "[("
            and is_unit(cell)
            and is_title(whole[-1])
        ):
            whole[-1] += f" {cell}"
        else:
            whole.append(cell)
        start = end
    return whole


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
        stored = {row.line: row.cells for row in rows}
        for line, cells, _ in sheets[title]:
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


def _cell_text(value: object) -> str:
    if hasattr(value, "ref"):  # an array formula
        return "={…}"
    return "" if value is None else str(value)


def _trimmed(cells: Iterable[str]) -> list[str]:
    trimmed = list(map(str.strip, cells))
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed


def _detect_delimiter(text: str) -> str:
    """The one that most lines use; lines of numbers count for more than titles."""
    votes: Counter[str] = Counter()
    for _, line in itertools.islice(numbered_lines(text), 200):
        bare = re.sub(r'"[^"]*"', "0", line[:2000]).strip()
        bare = re.sub(
            r"\[[^\[\]]*\]|\([^()\d]*\)", "x", bare
        )  # addresses and units may hold commas
        if is_number(bare) and unit_of(bare) and not re.search(r"[;\t|]", bare):
            bare = bare.replace(" ", "")
        used = next((mark for mark, rule in _DELIMITERS.items() if re.search(rule, bare)), ",")
        if not re.search(r"[^\W\d_eE]", bare):
            votes[used] += 100
        else:  # labelled numbers, or prose
            votes[used] += 10 if used != " " and re.search(rf"{re.escape(used)}\W*\d", bare) else 1
    return votes.most_common(1)[0][0] if votes else ","
