"""From a sheet to numbers: its layout, the roles of its columns, its cells, its summary rows."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._data.addresses import Catalogue, Match
from jaxbilevel._data.cell_numbers import complaint, parse_columns, unit_of
from jaxbilevel._data.columns import find_roles
from jaxbilevel._data.entries import Entry, assemble
from jaxbilevel._data.layouts import widened
from jaxbilevel._data.messages import listed, quoted, warn
from jaxbilevel._data.sheet import Sheet
from jaxbilevel._data.summaries import scenario_rows
from jaxbilevel._data.vocabulary import MONEY, folded, is_unit
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_sample_size
from jaxbilevel._model.scenarios import Scenarios

_NO_LIMIT = ("none", "no limit", "unlimited", "unbounded", "free")
_CURRENCY_CODES = str.maketrans({"€": "eur", "$": "usd", "£": "gbp", " ": None})


class Table(NamedTuple):
    """One cost or point per row, with the weights as the file gives them."""

    values: Float[np.ndarray, "rows variables"]
    weights: Float[np.ndarray, " rows"] | None


def as_table(sheet: Sheet, catalogue: Catalogue) -> Table:
    """A sheet with one column per variable, in the order of the catalogue."""
    entries, (values, weights) = _interpreted(sheet, catalogue)
    return Table(values[:, np.argsort([entry.place[0] for entry in entries])], weights)


def as_table_scenarios(sheet: Sheet, catalogue: Catalogue) -> Scenarios:
    """The scenarios of a sheet. Only fields that have a column appear in them."""
    assert catalogue.problem is not None
    entries, table = _interpreted(sheet, catalogue)
    return assemble(catalogue.problem, entries, *table)


def _interpreted(sheet: Sheet, catalogue: Catalogue) -> tuple[list[Entry], Table]:
    if not sheet.n_rows:
        raise InputError("The table has no rows of numbers. Give at least one.")
    sheet = widened(sheet, catalogue)
    with np.errstate(all="ignore"):  # an infinite cell is refused below, with its place
        matches, weight_column = find_roles(sheet, catalogue)
    entries = [match.entry for match in matches.values()]
    columns = [*matches] if weight_column is None else [*matches, weight_column]
    check_sample_size(sheet.n_rows, len(columns))
    numbers = parse_columns(sheet, columns)
    is_bound = np.zeros(len(columns), bool)
    for position, entry in enumerate(entries):
        if entry.field == "y_bounds":
            is_bound[position] = True
            _fill_no_limit(sheet, columns[position], numbers[:, position], entry)

    if weight_column is not None:
        _fill_fractions(sheet, weight_column, numbers[:, -1])

    values = numbers[:, : len(entries)]
    weights = None if weight_column is None else numbers[:, -1]
    labels = sorted(set(range(len(sheet.columns))) - set(columns))
    first = min(columns)
    if not labels and np.isnan(numbers[:, columns.index(first)]).any():
        labels = [first]  # without a column of labels, "Total" takes the place of a number
    kept = scenario_rows(sheet, labels, values, weights, are_points=catalogue.problem is None)
    _warn_left_out(sheet, labels, np.flatnonzero(~kept).tolist())
    rows = np.flatnonzero(kept)
    numbers = numbers if kept.all() else numbers[rows]

    for row, position in np.argwhere(np.isnan(numbers) | (np.isinf(numbers) & ~is_bound))[:1]:
        cell = (rows[row], columns[position])
        advice = " For no limit, write inf or -inf." if is_bound[position] else ""
        raise InputError(f"{sheet.place(*cell)}: {complaint(sheet.text(*cell))}{advice}")
    _check_units(sheet, catalogue, matches, rows)
    if weight_column is None:
        return entries, Table(numbers, None)
    _check_weights(sheet, weight_column, rows, numbers[:, -1])
    return entries, Table(numbers[:, :-1], numbers[:, -1])


def _warn_left_out(sheet: Sheet, labels: list[int], rows: list[int]) -> None:
    if rows:
        label = " ".join(sheet.text(rows[0], k) for k in labels[:3]).strip()
        more = f", as are {len(rows) - 1} more" if len(rows) > 1 else ""
        warn(
            f"The table's {sheet.row_place(rows[0])}{f' ({quoted(label)})' if label else ''} is a "
            f"total, an average or another summary of the rest, and is left out{more}."
        )


def _fill_no_limit(sheet: Sheet, k: int, bounds: Float[np.ndarray, " rows"], entry: Entry) -> None:
    for row in np.flatnonzero(np.isnan(bounds)).tolist():
        if folded(sheet.text(row, k)) in _NO_LIMIT:
            bounds[row] = np.inf if entry.place[1] else -np.inf


def _fill_fractions(sheet: Sheet, k: int, weights: Float[np.ndarray, " rows"]) -> None:
    """Among weights, 1/3 is a fraction. Elsewhere it may be a date."""
    for row in np.flatnonzero(np.isnan(weights)).tolist():
        if parts := re.fullmatch(r"(\d{1,9}) ?/ ?([1-9]\d{0,8})", sheet.text(row, k)):
            weights[row] = int(parts[1]) / int(parts[2])


def _check_units(
    sheet: Sheet, catalogue: Catalogue, matches: dict[int, Match], rows: Int[np.ndarray, " kept"]
) -> None:
    """Nothing is converted, so a column must have one unit, and the costs should share theirs."""
    cost_units: dict[str, str] = {}
    addressed = any(match.addressed for match in matches.values())
    for k, match in matches.items():
        unit = _cell_unit(sheet, k, rows) or match.unit
        if not unit or match.entry.field != "c" or catalogue.problem is None:
            continue
        is_money = re.search(MONEY, unit) and is_unit(unit)
        if addressed and not match.addressed and not is_money:
            warn(f"The table's column {quoted(sheet.titles[k])} has a bare name, so it is a cost.")
        cost_units.setdefault(_same_unit(match.unit or unit), match.unit or unit)
    if len(cost_units) > 1:
        warn(
            f"The table's costs are in different units, {listed(list(cost_units.values()))}. "
            "They are taken as they stand, and not converted."
        )


def _same_unit(unit: str) -> str:
    return folded(unit).removeprefix("in ").replace(" per ", "/").translate(_CURRENCY_CODES)


def _cell_unit(sheet: Sheet, k: int, rows: Int[np.ndarray, " kept"]) -> str:
    column = sheet.columns[k]
    if isinstance(column, np.ndarray) or not re.search(r"[^-+.,\deE]", "".join(column)):
        return ""
    first = ""
    for row in rows.tolist():
        unit = unit_of(column[row])
        first = first or unit
        if unit and unit != first and _same_unit(unit) != _same_unit(first):
            raise InputError(
                f"{sheet.place(row, k)}: {quoted(column[row])} has another unit than the "
                f"{quoted(first)} before it. Convert the numbers to one unit."
            )
    return first


def _check_weights(
    sheet: Sheet, k: int, rows: Int[np.ndarray, " kept"], weights: Float[np.ndarray, " kept"]
) -> None:
    for i in np.flatnonzero(weights < 0)[:1]:
        raise InputError(
            f"{sheet.place(rows[i], k)}: the weight is {weights[i]:g}. Weights cannot be negative."
        )
    if not weights.any():
        raise InputError("The weights are all zero. Give at least one row a positive weight.")
    column = sheet.columns[k]
    if isinstance(column, np.ndarray):
        return
    in_percent = np.array(["%" in column[row] for row in rows.tolist()])
    for i in np.flatnonzero(~in_percent & (weights > 1))[:1] if in_percent.any() else ():
        raise InputError(
            f"{sheet.place(rows[i], k)}: the weight {weights[i]:g} has no % sign, and others have "
            "one. Write them all alike."
        )
