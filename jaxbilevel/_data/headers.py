"""Finding the header of a file's table among titles, comments, units and footnotes."""

import re
from collections.abc import Sequence

from jaxbilevel._data.addresses import Catalogue
from jaxbilevel._data.cell_numbers import is_number
from jaxbilevel._data.columns import counts_rows, holds_text
from jaxbilevel._data.layouts import lists_entries
from jaxbilevel._data.messages import line_error, nearest, quoted, warn
from jaxbilevel._data.sheet import Row, Sheet
from jaxbilevel._data.vocabulary import folded, is_unit, is_weight_title
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_sample_size

_MAX_TITLE_LINES = 50
# A number, a mistyped one or a missing one: never the title of a column.
_VALUE = re.compile(r"[-+−]?[.,]?\d\S*|[-+]?(nan|inf|infinity)|n/?a|null|none|#\S+[!?a]|=.*|[-?]")


def to_sheet(rows: list[Row], catalogue: Catalogue, decimal_mark: str) -> Sheet:
    """The table in the rows of a file."""
    header, body = split_header(rows, catalogue)
    body = _without_remarks(header, body, catalogue)
    if not body:
        raise InputError("The table has no rows of numbers. Give at least one.")
    titles = header.cells if header else []
    width = max(len(titles), *(len(row.cells) for row in body))
    check_sample_size(len(body), width)
    cells: list[str] = []
    for row in body:
        cells += row.cells
        cells += [""] * (width - len(row.cells))
    columns = [cells[k::width] for k in range(width)]
    has_room = header is not None or width > catalogue.variables.size
    has_row_names = has_room and _has_row_names(header, body, columns[0])
    if header and has_row_names:
        titles = ["", *titles]
    if header:
        _check_all_titled(body, len(titles))
    else:
        _check_not_numbered_header(body, width)
    titles = [*titles, *[""] * (width - len(titles))]
    used = [k for k in range(width) if titles[k] or any(columns[k])]

    def place(row: int, column: int) -> str:
        k = used[column]
        return f"line {body[row].line}, column {k + 1}" + (f" ({titles[k]})" if titles[k] else "")

    return Sheet(
        titles=[titles[k] for k in used],
        columns=[columns[k] for k in used],
        row_place=lambda row: f"line {body[row].line}",
        place=place,
        header_place=f"line {header.line}" if header else "",
        n_index=int(has_row_names),
        decimal_mark=decimal_mark,
    )


def split_header(rows: list[Row], catalogue: Catalogue) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows below it. Titles and comments are dropped."""
    at = _header_with_names(rows, catalogue)
    if at is None and (keyed := _first_keyed_row(rows, catalogue)):
        at, start = _header_above_keys(rows, catalogue, *keyed)
    elif at is None:
        at, start = _header_without_names(rows, catalogue)
    else:
        start = at + 1
    header = None if at is None else _uncommented(rows[at], catalogue)
    return header, [row for row in rows[start:] if not _is_comment(row, catalogue)]


def _header_with_names(rows: list[Row], catalogue: Catalogue) -> int | None:
    """The row above the numbers that names most entries. Whatever stands above it is a title."""
    n = catalogue.variables.size
    best = None
    most = 0
    for k, row in enumerate(rows[:_MAX_TITLE_LINES]):
        cells = [cell for cell in _uncommented(row, catalogue).cells if cell]
        is_complete = catalogue.variables.are_all_in(cells)
        if all(map(is_number, cells)):
            if k == 0 and len(rows) > 1 and is_complete:
                return 0  # the variables' names are numbers
            if len(cells) >= min(n, 2):
                break
            continue
        names = [cell for cell in cells if not is_number(cell)]
        if best is not None and len(names) < len(cells) and len(cells) >= most > 1:
            break
        count = sum(map(catalogue.recognises, names))
        if len(names) < len(cells) and count < 2:
            # Beside numbers, one name is a row's label, unless it is all there is to name.
            is_header = is_complete and (n > 1 or count == 0 or _heads_numbers(rows, k, catalogue))
            count = n if is_header else 0
        if count > most:
            best = k
            most = count
    return best


def _heads_numbers(rows: list[Row], k: int, catalogue: Catalogue) -> bool:
    """Whether a number stands below a name in row `k`."""
    below = rows[k + 1].cells if k + 1 < len(rows) else []
    pairs = zip(rows[k].cells, below, strict=False)
    return any(catalogue.recognises(title) and is_number(cell) for title, cell in pairs)


def _first_keyed_row(rows: list[Row], catalogue: Catalogue) -> tuple[int, int] | None:
    """Where the first name stands in a table that lists its entries down a column."""
    for k, row in enumerate(rows[:_MAX_TITLE_LINES]):
        for column, cell in enumerate(row.cells[:8]):
            if cell and not is_number(cell) and catalogue.recognises(cell):
                below = [r.cells[column] for r in rows[k : k + 200] if column < len(r.cells)]
                if lists_entries(below, catalogue):
                    return k, column
    return None


def _header_above_keys(
    rows: list[Row], catalogue: Catalogue, first: int, column: int
) -> tuple[int | None, int]:
    """The header of a long or transposed table, whose titles may be numbers, and the next row."""
    width = len(rows[first].cells)

    def is_full(k: int) -> bool:
        return k >= 0 and len(rows[k].cells) >= max(2, width - 1)

    top = first
    while is_full(top - 1) and any(map(is_number, rows[top - 1].cells[column:])):
        top -= 1
    if is_full(top - 1) and (top == first or len(rows[top - 1].cells) == width):
        return top - 1, top
    key = rows[top].cells[column] if column < len(rows[top].cells) else ""
    is_entry = top == first or is_weight_title(key) or nearest(key, catalogue.variables.names, 0.7)
    return (None, top) if is_entry and len(rows[top].cells) == width else (top, top + 1)


def _header_without_names(rows: list[Row], catalogue: Catalogue) -> tuple[int | None, int]:
    """The header, if any, of a table that names nothing, and the first row of numbers."""
    start = next((k for k, row in enumerate(rows) if _is_data(row, catalogue)), len(rows))
    above = [_uncommented(row, catalogue) for row in rows[:start]]
    for k, row in enumerate(above):
        if len(row.cells) > 1 and any(map(is_weight_title, row.cells)):
            return k, k + 1
    if start < len(rows) and _is_pandas_header(rows[start]):
        return start, start + 1
    # A title line may be all there is; and a mistyped row is no title.
    at = next((k for k, row in enumerate(above) if _holds_value(row)), start) - 1
    width = len(rows[at + 1].cells) if at + 1 < len(rows) else 0
    full = [k for k in range(at + 1) if len(above[k].cells) == width]
    if full and width > 1:
        at = next((k for k in full if all(above[k].cells[1:])), full[-1])
    elif not full and (at < 0 or _is_title(rows[at], catalogue)):
        return None, at + 1
    return at, at + 1


def _is_comment(row: Row, catalogue: Catalogue) -> bool:
    first = row.cells[0]
    if not first.startswith("#") or re.fullmatch(r"#(\d+|#+|\S+[!?A])", first):
        return False
    return not catalogue.recognises(first)


def _is_title(row: Row, catalogue: Catalogue) -> bool:
    is_alone = sum(map(bool, row.cells)) == 1
    return _is_comment(row, catalogue) or is_alone or len(row.cells[0].split()) > 1


def _uncommented(row: Row, catalogue: Catalogue) -> Row:
    """`numpy.savetxt` writes its header as a comment. Over a column of its own, # is a title."""
    if not _is_comment(row, catalogue):
        return row
    first = row.cells[0].lstrip("# ")
    return Row(row.line, [first, *row.cells[1:]] if first else row.cells[1:])


def _is_data(row: Row, catalogue: Catalogue) -> bool:
    """Whether at least half of the cells are values, unlike those of a header or a title."""
    cells = [cell for cell in row.cells if cell]
    if _is_comment(row, catalogue) or any(map(is_weight_title, cells[:100])):
        return False
    n_values = sum(is_number(cell) or bool(_VALUE.fullmatch(folded(cell))) for cell in cells)
    return 2 * n_values >= len(cells)


def _holds_value(row: Row) -> bool:
    return any(re.fullmatch(r"[-+]?[\d.,]*\d([eE]\S+)?", cell) for cell in row.cells)


def _is_pandas_header(row: Row) -> bool:
    return len(row.cells) > 1 and row.cells == ["", *map(str, range(len(row.cells) - 1))]


def _without_remarks(header: Row | None, body: list[Row], catalogue: Catalogue) -> list[Row]:
    """The rows without a line of units, repeats of the header, and footnotes."""
    if header and not all(map(is_number, header.cells)):
        body = [row for row in body if row.cells != header.cells]
    if header and body and _holds_units(body[0]):
        body = body[1:]
    end = len(body)
    while end > 1 and _is_footnote(body[end - 1], len(body[0].cells), catalogue):
        end -= 1
    if end < len(body):
        note = quoted(" ".join(body[end].cells).strip())
        warn(f"The table is taken to end above line {body[end].line}, which reads {note}.")
    return body[:end]


def _holds_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell.strip("-:")]
    if not cells:  # a dash under each title, for no unit or as a rule
        return sum(map(bool, row.cells)) > 1
    units = [cell for cell in cells if is_unit(cell) or re.fullmatch(r"\[\D*\]|\([^\d]*\)", cell)]
    return bool(units) and len(units) >= len(cells) - 1 and not any(map(is_number, cells))


def _is_footnote(row: Row, width: int, catalogue: Catalogue) -> bool:
    """Words where numbers are due. One word alone may be a scenario that lacks its numbers."""
    cells = [cell for cell in row.cells if cell]
    if not cells or catalogue.recognises(cells[0]) or is_number(cells[0]):
        return False
    if len(cells) > 1:
        return cells[0].endswith(":") and not any(map(is_number, cells[1:-1])) and width > 2
    return bool(re.search(r"[^\W\d]{2}.*[\s:]|[\s*].*[^\W\d]{2}", cells[0][:200]))


def _has_row_names(header: Row | None, body: list[Row], first: Sequence[str]) -> bool:
    """R's `write.table` gives each row a name, and their column no title."""
    if header and any(len(row.cells) != len(header.cells) + 1 for row in body):
        return False
    if all(row.named for row in body) and not any("," in cell for cell in first):
        return True
    if not header or not any(header.cells[:1]):
        return False
    last = [row.cells[-1] for row in body]
    return not holds_text(last) and (holds_text(first) or counts_rows(first, least=2))


def _check_all_titled(body: list[Row], n_titles: int) -> None:
    """Beyond the last title there may be notes, but a number there means that cells have moved."""
    for row in body:
        if len(row.cells) > n_titles and any(map(is_number, row.cells[n_titles:])):
            raise line_error(
                row.line,
                f"the row has {len(row.cells)} cells, but the header has {n_titles}. "
                "Give each column a title, and use decimal points where commas divide the cells.",
            )


def _check_not_numbered_header(body: list[Row], width: int) -> None:
    """pandas numbers unnamed columns; above rows of decimals, that is probably what this is."""
    numbered = body[0].cells == [str(k) for k in range(width)]
    cells = (cell for row in body[1:] for cell in row.cells)
    if numbered and len(body) > 3 and not any(cell.lstrip("-").isdigit() for cell in cells):
        raise line_error(
            body[0].line,
            "these numbers may be data, or the column numbers that pandas writes. "
            "Delete the line, or put a header with the variables' names above it.",
        )
