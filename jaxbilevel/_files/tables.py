"""Table files: CSV as people save it, `.xlsx`, Parquet and `.npy`."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxbilevel._data.addresses import Catalogue
from jaxbilevel._data.cell_numbers import is_number
from jaxbilevel._data.frames import frame_sheet
from jaxbilevel._data.headers import split_header, to_sheet
from jaxbilevel._data.sheet import Row, Sheet
from jaxbilevel._data.tables import Table, as_table
from jaxbilevel._files.array_files import read_npy
from jaxbilevel._files.atomic import write_atomically
from jaxbilevel._files.sheets import split_text, split_workbook
from jaxbilevel._files.text import PathLike, as_path, decode, read_bytes, reading, warn
from jaxbilevel._model import limits
from jaxbilevel._model.errors import InputError, import_extra


def read_table(path: PathLike, names: Sequence[str]) -> Table:
    """Read a table with one column per name, and return the columns in the order of `names`."""
    path = as_path(path)
    with reading(path):
        if path.suffix.lower() == ".npy":
            return Table(read_npy(path, len(names)), None)
        catalogue = Catalogue(names)
        return as_table(read_sheet(path, catalogue), catalogue)


def read_sheet(path: Path, catalogue: Catalogue) -> Sheet:
    """The cells of a table file. Its content, not its name, tells its format."""
    data = read_bytes(path)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data):
        return _parquet_sheet(data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # the second is the old .xls
        return to_sheet(_chosen_rows(split_workbook(data), catalogue), catalogue, ".")

    def is_title(cell: str) -> bool:
        return catalogue.match(cell) is not None

    text = decode(data, catalogue.all_names())
    rows, delimiter = split_text(text, is_title)
    if delimiter == "," and _is_one_column_with_commas(rows, catalogue):
        rows, delimiter = split_text(text, is_title, ";")
    return to_sheet(rows, catalogue, "," if delimiter == ";" else ".")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table atomically. None is an empty cell, and no text becomes a formula."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows([_inert(cell) for cell in row] for row in (header, *rows))
    text = buffer.getvalue()
    # Excel needs the byte-order mark to recognise UTF-8.
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def _inert(cell: object) -> object:
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{cell}" if risky else cell


def _is_one_column_with_commas(rows: list[Row], catalogue: Catalogue) -> bool:
    """A single column shows no delimiter, so only its header tells that commas are decimal."""
    if not rows or len(rows[-1].cells) > 2:
        return False
    header, body = split_header(rows, catalogue)
    if header is None or len(header.cells) != 1:
        return False
    if catalogue.variables.size > 1 and not catalogue.recognises(header.cells[0]):
        return False
    split = [row.cells for row in body if len(row.cells) > 1]
    are_named = all(row.named for row in body)
    return bool(split) and not are_named and all(is_number(",".join(cells)) for cells in split)


def _chosen_rows(sheets: dict[str, list[Row]], catalogue: Catalogue) -> list[Row]:
    """The one sheet with enough numbers or, of several, the one that names the entries."""
    n = catalogue.variables.size

    def holds_numbers(rows: list[Row], least: int) -> bool:
        return any(sum(map(is_number, row.cells)) >= least for row in rows)

    def names_entries(rows: list[Row]) -> bool:
        cells = {cell for row in rows[:50] for cell in row.cells}
        cells |= {cell for row in rows for cell in row.cells[:4]}
        known = [cell for cell in cells if not is_number(cell) and catalogue.recognises(cell)]
        return len(known) >= n or any(
            cell not in catalogue.variables.exact and "[" in cell for cell in known
        )

    if len(sheets) < 2:
        return next(iter(sheets.values()), [])
    numeric = [title for title, rows in sheets.items() if holds_numbers(rows, 1)]
    named = [title for title in numeric if names_entries(sheets[title])]
    titles = [title for title in numeric if title in named or holds_numbers(sheets[title], n)]
    if len(titles) > 1:
        if len(named) != 1:
            raise InputError(
                f"The sheets {', '.join(map(repr, titles))} all hold numbers. "
                "Hide the others, or save the one you mean as its own file."
            )
        titles = named
        warn(f"Of several sheets, only {titles[0]!r} names every variable. The others are ignored.")
    return sheets[(titles or numeric or list(sheets))[0]]


def _parquet_sheet(data: bytes) -> Sheet:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading a Parquet file")
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        metadata = file.metadata
        limits.check_sample_size(metadata.num_rows, max(1, metadata.num_columns))
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        limits.check_array_size(sum(group.total_byte_size for group in groups) // 8)
        table = file.read(use_threads=False)
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"This is not a readable Parquet file ({error}). Save it again.") from None
    return frame_sheet(table, [title for title in index if isinstance(title, str)])
