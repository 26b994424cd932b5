"""Finding a table's header, and which of its columns holds which variable."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jaxbilevel._files.cell_numbers import is_number
from jaxbilevel._files.sheets import Row
from jaxbilevel._files.text import line_error, quoted, warn
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.text import abridged

_WEIGHT_TITLES = ("weight", "weights", "probability", "probabilities", "prob")
_LABEL_TITLE = re.compile(r"|unnamed: \d+|index|id|#|no\.?|row|scenario|sample|point|name|label")
_MAX_TITLE_LINES = 50
_SUMMARY_LABELS = ("total", "sum", "mean", "average")
# A number, a mistyped one or a missing one: never the title of a column.
_VALUE = re.compile(r"[-+−]?[.,]?\d\S*|[-+]?(nan|inf|infinity)|n/?a|null|none|#\S+[!?a]|=.*|[-?]")


class Layout(NamedTuple):
    """Where the numbers of a table are."""

    header: Row | None
    body: list[Row]
    columns: list[int]
    """One per variable, in the problem's order."""
    weight_column: int | None


def find_layout(rows: list[Row], names: Sequence[str]) -> Layout:
    """Match a table with the problem's variables, or say why that is not possible."""
    header, body = split_header(rows, names)
    if not body:
        raise InputError("The table has no rows of numbers. Give at least one.")
    width = max(len(row.cells) for row in (*body, header) if row)
    titles = [*header.cells, *[""] * width][:width] if header else [""] * width
    used = [
        k
        for k in range(width)
        if titles[k] or any(k < len(row.cells) and row.cells[k] for row in body)
    ]
    if header is None:
        _check_width(body, used, len(names))
        _check_not_numbered_header(body, used)
        return Layout(None, body, used, None)
    for row in body:
        if len(row.cells) > len(header.cells):
            raise line_error(
                row.line,
                f"the row has {len(row.cells)} cells, but the header has {len(header.cells)}. "
                "Give each column a title, and use decimal points where commas divide the cells.",
            )
    matched = _match(header, names)
    others = [k for k in used if k not in matched.values()]
    weights = [k for k in others if _folded(titles[k]) in _WEIGHT_TITLES]
    if len(weights) > 1:
        raise line_error(header.line, "two columns hold weights or probabilities. Keep one.")
    labels = [k for k in others if _LABEL_TITLE.fullmatch(_folded(titles[k]))]
    others = [k for k in others if k not in weights + labels]
    _check_no_summary(body, labels)
    columns = _variable_columns(header, names, matched, others)
    return Layout(header, body, columns, weights[0] if weights else None)


def split_header(rows: list[Row], names: Sequence[str]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows below it. Titles and comments are dropped."""
    known = {_folded(name) for name in names if not is_number(name)} | set(_WEIGHT_TITLES)
    wanted = {_folded(name) for name in names}
    for k, row in enumerate(rows[:_MAX_TITLE_LINES]):
        if all(is_number(cell) for cell in row.cells if cell):
            break
        if wanted <= set(map(_folded, row.cells)):  # whatever stands above this is a title
            return _uncommented(row), _without_comments(rows[k + 1 :])
    start = next((k for k, row in enumerate(rows) if _is_data(row, known)), len(rows))
    above = [_uncommented(row) for row in rows[:start]]
    counts = [sum(_folded(cell) in known for cell in row.cells) for row in above]
    if any(counts):
        at = counts.index(max(counts))
    elif start < len(rows) and _is_pandas_header(rows[start]):
        above, at = rows[: start + 1], start
    else:
        # Without known names, a title line may be all there is; and a mistyped row is no title.
        at = next((k for k, row in enumerate(above) if _holds_value(row)), start) - 1
        width = len(rows[at + 1].cells) if at + 1 < len(rows) else 0
        full = [k for k in range(at + 1) if len(above[k].cells) == width]
        if full and width > 1:
            at = next((k for k in full if all(above[k].cells[1:])), full[-1])
        elif not full and (at < 0 or _is_title(rows[at])):
            return None, _without_comments(rows[at + 1 :])
    return above[at], _without_comments(rows[at + 1 :])


def _folded(title: str) -> str:
    """The title without its case, its spacing, or the quote that marks it as text."""
    plain = unicodedata.normalize("NFKC", title).casefold().lstrip("'")
    return " ".join(plain.replace("_", " ").split())


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return first.startswith("#") and not re.fullmatch(r"#(\d+|#+|\S+[!?A])", first)


def _is_title(row: Row) -> bool:
    return _is_comment(row) or sum(map(bool, row.cells)) == 1 or len(row.cells[0].split()) > 1


def _without_comments(rows: list[Row]) -> list[Row]:
    return [row for row in rows if not _is_comment(row)]


def _uncommented(row: Row) -> Row:
    """`numpy.savetxt` writes its header as a comment."""
    if not _is_comment(row):
        return row
    first = row.cells[0].lstrip("# ")
    return Row(row.line, [first, *row.cells[1:]] if first else row.cells[1:])


def _is_data(row: Row, known: set[str]) -> bool:
    """Whether at least half of the cells are values, unlike those of a header or a title."""
    cells = [_folded(cell) for cell in row.cells if cell]
    if _is_comment(row) or known.intersection(cells):
        return False
    return 2 * sum(is_number(cell) or bool(_VALUE.fullmatch(cell)) for cell in cells) >= len(cells)


def _holds_value(row: Row) -> bool:
    return any(re.fullmatch(r"[-+]?[\d.,]*\d([eE]\S+)?", cell) for cell in row.cells)


def _is_pandas_header(row: Row) -> bool:
    return len(row.cells) > 1 and row.cells == ["", *map(str, range(len(row.cells) - 1))]


def _match(header: Row, names: Sequence[str]) -> dict[str, int]:
    """The column of each variable that the header names. An exact spelling goes first."""
    exact, by_fold = set(names), dict[str, list[str]]()
    for name in names:
        by_fold.setdefault(_folded(name), []).append(name)
    matched: dict[str, int] = {}
    for k, title in enumerate(header.cells):
        candidates = [title] if title in exact else by_fold.get(_folded(title), [])
        if len(candidates) > 1:
            raise line_error(
                header.line, f"{quoted(title)} may mean any of {candidates}. Spell it exactly."
            )
        if candidates and matched.setdefault(candidates[0], k) != k:
            raise line_error(header.line, f"two columns are called {quoted(title)}. Keep one.")
    return matched


def _variable_columns(
    header: Row, names: Sequence[str], matched: dict[str, int], others: list[int]
) -> list[int]:
    unknown = _listed([header.cells[k] for k in others])
    if len(matched) == len(names):
        if others:
            warn(f"The table's columns {unknown} name no variable, and are ignored.")
        return [matched[name] for name in names]
    if matched or len(others) != len(names):
        missing = _listed([name for name in names if name not in matched])
        raise line_error(
            header.line,
            f"the header lacks {missing}{f' and has {unknown}' if others else ''}. "
            f"Give {len(names)} columns, named as the problem's variables.",
        )
    numbered = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", header.cells[k]) for k in others]
    numbers = [int(title[2]) for title in numbered if title]
    one_series = len({title and (title[1], title[3]) for title in numbered}) == 1
    if one_series and numbers != sorted(numbers):
        raise line_error(
            header.line,
            f"the columns {unknown} are numbered out of order, and name no variable. "
            f"Sort them, or call them {_listed(names)}.",
        )
    if not all(re.fullmatch(r"[xy]\d+", name) for name in names):
        warn(f"The table's columns {unknown} name no variable, and are taken as {_listed(names)}.")
    return others


def _listed(words: Sequence[str]) -> str:
    return abridged([quoted(word) for word in words], 6)


def _check_width(body: list[Row], used: list[int], n: int) -> None:
    if len(used) != n:
        row = next((row for row in body if sum(map(bool, row.cells)) != n), body[0])
        raise line_error(
            row.line,
            f"the table has {len(used)} columns, but it needs {n}: one per variable. A column of "
            "weights or labels, or a single column with decimal commas, needs a header line.",
        )


def _check_not_numbered_header(body: list[Row], used: list[int]) -> None:
    """pandas numbers unnamed columns; above rows of decimals, that is probably what this is."""
    numbered = body[0].cells == [str(k) for k in range(len(used))]
    cells = (cell for row in body[1:] for cell in row.cells)
    if numbered and len(body) > 3 and not any(cell.lstrip("-").isdigit() for cell in cells):
        raise line_error(
            body[0].line,
            "these numbers may be data, or the column numbers that pandas writes. "
            "Delete the line, or put a header with the variables' names above it.",
        )


def _check_no_summary(body: list[Row], labels: list[int]) -> None:
    for row in body[-1:]:
        for label in (row.cells[k] for k in labels if k < len(row.cells)):
            if _folded(label).rstrip(":") in _SUMMARY_LABELS:
                raise line_error(
                    row.line, f"the row {quoted(label)} looks like a summary. Delete or rename it."
                )
