"""Long and transposed tables, turned into one row per scenario.

Both have a key column that lists the entries. A transposed table lists each once, and has a column
per scenario. A long table has one row per scenario and entry, and a column of values.
"""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxbilevel._data import vocabulary
from jaxbilevel._data.addresses import Catalogue
from jaxbilevel._data.cell_numbers import is_number, rough_numbers
from jaxbilevel._data.columns import counts_rows, holds_text
from jaxbilevel._data.messages import listed, quoted
from jaxbilevel._data.paraphrases import paraphrases_all
from jaxbilevel._data.sheet import Column, Sheet, texts
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_sample_size
from jaxbilevel._model.titles import FIELDS

_SAMPLED_ROWS = 200


def widened(sheet: Sheet, catalogue: Catalogue) -> Sheet:
    """The sheet with one row per scenario, as it is if it already has that layout."""
    key = _key_column(sheet, catalogue)
    if key is None:
        return sheet
    keys = texts(sheet.columns[key])
    others = [k for k in range(len(sheet.columns)) if k != key]
    for k in others:
        column = sheet.columns[k]
        if catalogue.axes and not isinstance(column, np.ndarray) and set(column) <= set(FIELDS):
            keys = [f"{field}[{name}]" for field, name in zip(column, keys, strict=True)]
            others.remove(k)
            break
    entries = [title for title in keys if title and not _is_summary(title, catalogue)]
    is_long = len(set(entries)) < len(entries)
    numeric = [k for k in others if _holds_values(sheet, k, key, is_long)]
    if not numeric:
        raise sheet.header_error("the table lists variables, but has no column of values. Add one.")
    has_fields = any(sheet.titles[k] in catalogue.axes for k in numeric if sheet.titles[k] != "A")
    has_fields &= not {"a", "B"} & set(sheet.titles)  # scenarios may be called a, b and c
    has_weights = any(vocabulary.is_weight_title(sheet.titles[k]) for k in numeric)
    if is_long or has_fields or has_weights:
        return _pivoted(sheet, catalogue, key, keys, others, numeric)
    return _transposed(sheet, key, keys, numeric)


def lists_entries(cells: Sequence[str], catalogue: Catalogue) -> bool:
    """Whether most of these cells are titles."""
    distinct = {cell for cell in cells if cell and not _is_summary(cell, catalogue)}
    words = [cell for cell in distinct if not is_number(cell)]
    n_entries = sum(
        catalogue.recognises(cell) or bool(catalogue.row_address(cell)) for cell in words
    )
    n_weights = sum(map(vocabulary.is_weight_title, words))
    is_complete = n_entries >= catalogue.variables.size and len(words) == len(distinct)
    return n_entries > 0 and (2 * (n_entries + n_weights) > len(distinct) or is_complete)


def _is_summary(title: str, catalogue: Catalogue) -> bool:
    statistic = vocabulary.statistic_in(title)
    return statistic is not None and statistic[1] and not catalogue.recognises(title)


def _key_column(sheet: Sheet, catalogue: Catalogue) -> int | None:
    if any(catalogue.recognises(title) for title in sheet.titles if not is_number(title)):
        return None
    for k, column in enumerate(sheet.columns[:8]):
        if (
            isinstance(column, np.ndarray)
            or np.isfinite(rough_numbers(column[:_SAMPLED_ROWS])).all()
        ):
            continue
        if (
            vocabulary.folded(sheet.titles[k]) == "scenario"
            and len(sheet.titles) > catalogue.variables.size
        ):
            continue  # scenarios may be called after the variable that is dear in each
        if lists_entries(column[:_SAMPLED_ROWS], catalogue) or paraphrases_all(column, catalogue):
            return k
    for k, title in enumerate(sheet.titles[:8]):
        if vocabulary.folded(title) in vocabulary.KEY_TITLES and holds_text(sheet.columns[k]):
            return k
    return None


def _holds_values(sheet: Sheet, k: int, key: int, is_long: bool) -> bool:
    """Whether a column holds values, rather than numbers or dates that label the rows."""
    column = sheet.columns[k]
    title = sheet.titles[k]
    if k < sheet.n_index or holds_text(column):
        return False
    is_label = vocabulary.is_label_title(title) if title else k < key
    if is_long or (is_label and k < key and sheet.header_place):
        return not is_label
    # In a transposed table `day` may be a scenario, so there the numbers must look like labels.
    looks_like_label = len(set(texts(column))) == 1 or counts_rows(column, least=2)
    return not (looks_like_label and (is_label or (k < key and key < len(sheet.columns) - 1)))


def _transposed(sheet: Sheet, key: int, keys: Sequence[str], scenarios: list[int]) -> Sheet:
    for row in (row for row, title in enumerate(keys) if not title):
        if row < len(keys) - 1:  # the last may be a total
            raise InputError(f"{sheet.place(row, key)}: the name is missing. Fill it in.")
    chosen = [sheet.columns[k] for k in scenarios]
    columns: list[Column]
    if all(isinstance(column, np.ndarray) for column in chosen):
        columns = list(np.array(chosen).T)
    else:
        columns = list(zip(*map(texts, chosen), strict=True))
    return dataclasses.replace(
        sheet,
        titles=["", *keys],
        columns=[[sheet.titles[k] for k in scenarios], *columns],
        row_place=lambda row: f"column {scenarios[row] + 1}",
        place=lambda row, column: sheet.place(column - 1, scenarios[row]),
        header_place=f"column {key + 1}",
        n_index=1,
    )


def _pivoted(
    sheet: Sheet,
    catalogue: Catalogue,
    key: int,
    keys: Sequence[str],
    others: list[int],
    numeric: list[int],
) -> Sheet:
    weights = [k for k in numeric if _may_be_weights(sheet.titles[k])]
    values = _value_columns(
        sheet, catalogue, key, [k for k in numeric if k not in weights] or weights
    )
    weights = [k for k in weights if k not in values]
    is_entry = {title: bool(title) and not _is_summary(title, catalogue) for title in set(keys)}
    for row in (row for row, title in enumerate(keys) if not title):
        if not any(vocabulary.statistic_in(sheet.text(row, k)) for k in others):
            raise InputError(f"{sheet.place(row, key)}: the name is missing. Fill it in.")
    rows = [row for row, title in enumerate(keys) if is_entry[title]]
    labels = _scenario_labels(sheet, keys, rows, [k for k in others if k not in values + weights])
    scenarios = list(dict.fromkeys(labels))
    entries = list(dict.fromkeys(keys[row] for row in rows))
    check_sample_size(len(scenarios), len(entries))
    sources: dict[tuple[str, str], int] = {}
    for label, row in zip(labels, rows, strict=True):
        if sources.setdefault((label, keys[row]), row) != row:
            raise InputError(
                f"{sheet.row_place(row)}: {quoted(keys[row])} is given twice for scenario "
                f"{quoted(label)}. Keep one."
            )
    source_rows = {entry: _rows_of(entry, scenarios, sources) for entry in entries}
    titles = []
    origins = []  # for each new column, the old one and the rows that it is drawn from
    for k in values:
        field = sheet.titles[k]
        for entry in entries:
            titles.append(f"{field}[{entry}]" if field in catalogue.axes else entry)
            origins.append((k, source_rows[entry]))
    for k in weights:
        titles.append(sheet.titles[k])
        origins.append((k, _weight_rows(sheet, k, labels, rows)))
    return dataclasses.replace(
        sheet,
        titles=["", *titles],
        columns=[scenarios, *(_taken(sheet.columns[k], chosen) for k, chosen in origins)],
        row_place=lambda row: sheet.row_place(origins[0][1][row]),
        place=lambda row, k: sheet.place(origins[k - 1][1][row], origins[k - 1][0]),
        header_place=f"column {key + 1}",
        n_index=1,
    )


def _may_be_weights(title: str) -> bool:
    return vocabulary.is_weight_title(title) or vocabulary.weight_hint(title) is not None


def _value_columns(sheet: Sheet, catalogue: Catalogue, key: int, numeric: list[int]) -> list[int]:
    fields = [k for k in numeric if sheet.titles[k] in catalogue.axes]
    titled = [k for k in numeric if vocabulary.VALUE_WORDS & set(vocabulary.words(sheet.titles[k]))]
    if fields and not titled:
        return fields
    if len(titled) == 1 and not fields:
        return titled
    if len(numeric) == 1 or sum(k > key for k in numeric) == 1:
        return numeric[-1:]
    raise sheet.header_error(
        "the table lists a variable in several rows, so it needs one column of values, but it has "
        f"{listed([sheet.titles[k] for k in numeric])}. Call that one 'value', or list each once."
    )


def _scenario_labels(
    sheet: Sheet, keys: Sequence[str], rows: list[int], candidates: list[int]
) -> list[str]:
    """For each of these rows, a text that tells its scenario from the others."""
    entries = [keys[row] for row in rows]
    n_entries = len(set(entries))
    columns = []
    for k in candidates:
        cells = _filled_down(texts(_taken(sheet.columns[k], rows)))
        n_pairs = len(set(zip(cells, entries, strict=True)))
        n_labels = len(set(cells))
        if n_pairs == len(rows) == n_labels * n_entries:
            return cells
        # A running number differs in every row, and a unit or description goes with the entry.
        if n_labels < len(rows) and n_pairs > n_entries:
            columns.append(cells)
    if columns:
        return [", ".join(cells) for cells in zip(*columns, strict=True)]
    for k in candidates:
        if vocabulary.folded(sheet.titles[k]) == "scenario":
            return _filled_down(texts(_taken(sheet.columns[k], rows)))
    seen: Counter[str] = Counter()
    labels = []
    for entry in entries:
        seen[entry] += 1
        labels.append(str(seen[entry]))
    return labels


def _filled_down(cells: Sequence[str]) -> list[str]:
    """A label is often written only in the first of its rows."""
    filled = list(cells)
    for row in range(1, len(filled)):
        filled[row] = filled[row] or filled[row - 1]
    return filled


def _rows_of(entry: str, scenarios: list[str], sources: dict[tuple[str, str], int]) -> list[int]:
    for label in scenarios:
        if (label, entry) not in sources:
            raise InputError(
                f"Scenario {quoted(label)} has no row for {quoted(entry)}, which other scenarios "
                "have. Add it, or correct the name."
            )
    return [sources[label, entry] for label in scenarios]


def _weight_rows(sheet: Sheet, k: int, labels: list[str], rows: list[int]) -> list[int]:
    """For each scenario, a row that holds its weight. Its other rows must agree, or be empty."""
    cells = texts(sheet.columns[k])
    chosen: dict[str, int] = {}
    for label, row in zip(labels, rows, strict=True):
        known = cells[chosen.setdefault(label, row)]
        if not known:
            chosen[label] = row
        elif cells[row] and cells[row] != known:
            raise InputError(
                f"{sheet.place(row, k)}: scenario {quoted(label)} has the weights {known} and "
                f"{cells[row]}. Give it one."
            )
    return list(chosen.values())


def _taken(column: Column, rows: list[int]) -> Column:
    return column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows]
