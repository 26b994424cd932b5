"""What each column of a table holds: an entry of the problem, the weights, or labels."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbilevel._data import vocabulary
from jaxbilevel._data.addresses import Catalogue, Match
from jaxbilevel._data.cell_numbers import rough_numbers
from jaxbilevel._data.entries import Entry, own_value
from jaxbilevel._data.messages import listed, quoted, warn
from jaxbilevel._data.paraphrases import paraphrased
from jaxbilevel._data.sheet import Column, Sheet, texts
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.tolerances import ROUNDED_SHARES

_SAMPLED_ROWS = 200
_WHOLES = {"share": (1, 100), "count": (1, 100), "duration": (24, 168, 365, 366, 8760, 8784)}


class Roles(NamedTuple):
    """The columns that are read. All others label the rows, or are ignored."""

    matches: dict[int, Match]
    weights: int | None


def find_roles(sheet: Sheet, catalogue: Catalogue) -> Roles:
    """Match the columns with the problem's entries, or say why that is not possible."""
    if not sheet.header_place:
        return Roles(_in_order(_untitled_columns(sheet, catalogue), catalogue), None)
    try:
        matches = _matches(sheet, catalogue)
    except InputError as error:
        raise sheet.header_error(str(error)) from None
    titles = sheet.titles
    others = [k for k in range(len(titles)) if k not in matches]
    weights = [k for k in others if vocabulary.is_weight_title(titles[k])]
    if len(weights) > 1:
        raise sheet.header_error("two columns hold weights or probabilities. Keep one.")
    others = [
        k
        for k in others
        if k >= sheet.n_index
        and k not in weights
        and not vocabulary.is_plain_label_title(titles[k])
    ]
    notes = {k for k in others if holds_text(sheet.columns[k])}
    others = [k for k in others if k not in notes]
    if not any(match.addressed for match in matches.values()):
        matches |= paraphrased(sheet, catalogue, matches, others)
        others = [k for k in others if k not in matches]
    if matches or len(others) != catalogue.variables.size:
        weights = weights or _likely_weights(sheet, others)
        others = [k for k in others if k not in weights and not _is_label(sheet, k)]
    notes = {k for k in notes if not vocabulary.is_label_title(titles[k])}
    if matches:
        _check_complete(sheet, catalogue, matches, others)
        _warn_ignored(sheet, catalogue, sorted([*others, *notes]))
    else:
        matches = _in_order(_unnamed_columns(sheet, catalogue, others), catalogue)
    return Roles(matches, weights[0] if weights else None)


def holds_text(column: Column) -> bool:
    """Whether a column holds words or dates, and no number."""
    return not isinstance(column, np.ndarray) and bool(
        np.isnan(rough_numbers(column[:_SAMPLED_ROWS])).all()
    )


def counts_rows(column: Column, least: int = 3) -> bool:
    """Whether a column counts from 0 or 1, for at least so many rows. Summaries have no number."""
    cells = [cell for cell in texts(column[:_SAMPLED_ROWS]) if re.search(r"\d", cell)]
    counts = ([str(start + k) for k in range(len(cells))] for start in (0, 1))
    return len(cells) >= least and cells in counts


def _matches(sheet: Sheet, catalogue: Catalogue) -> dict[int, Match]:
    """The columns whose titles mean an entry. `coal (2023)` gives way to a plain `coal`."""
    titles = list(sheet.titles)
    if not catalogue.axes and titles[-1] == "value" and catalogue.variables.are_all_in(titles[:-1]):
        titles.pop()  # `evaluate` writes θ under this title, whatever the variables are called
    found = {k: match for k, title in enumerate(titles) if (match := catalogue.match(title))}
    for k, title in enumerate(titles):
        if k not in found and catalogue.is_meant_as_address(title):
            raise InputError(catalogue.fault(title))
    plain = {match.entry for match in found.values() if not match.unit}
    columns: dict[Entry, int] = {}
    for k, match in found.items():
        if match.unit and not match.addressed and match.entry in plain:
            continue
        first = columns.setdefault(match.entry, k)
        if first != k:
            both = listed([titles[first], titles[k]])
            raise InputError(f"two columns stand for the same entry: {both}. Keep one.")
    return {k: found[k] for k in columns.values()}


def _is_label(sheet: Sheet, k: int) -> bool:
    title = sheet.titles[k]
    statistic = vocabulary.statistic_in(title)
    is_summary = statistic is not None and statistic[1] and statistic[0] != "extreme"
    is_index = (
        k == 0 and title in ("X", "t", "i", "s", "n", "N") and counts_rows(sheet.columns[k], 2)
    )
    return vocabulary.is_label_title(title) or is_summary or is_index


def _adds_up(sheet: Sheet, k: int, wholes: Sequence[float]) -> bool:
    """Whether the column holds the parts of one of these wholes, perhaps with their total."""
    parts = rough_numbers(sheet.columns[k])
    parts = parts[np.isfinite(parts)]
    if not parts.size or parts.min() < 0:
        return False
    sums = [parts.sum()]
    if parts.size > 2 and np.isclose(2 * parts.max(), parts.sum(), rtol=ROUNDED_SHARES):
        sums.append(parts.max())
    return bool(np.isclose(np.array(sums)[:, None], wholes, rtol=ROUNDED_SHARES).any())


def _likely_weights(sheet: Sheet, others: list[int]) -> list[int]:
    """The column whose title, such as `p` or `frequency`, and numbers both suggest weights."""
    found = []
    for k in others:
        hint = vocabulary.weight_hint(sheet.titles[k])
        if hint is None:
            continue
        numbers = rough_numbers(sheet.columns[k])
        are_counts = hint == "count" and not (numbers % 1 > 0).any() and not (numbers < 0).any()
        if are_counts or _adds_up(sheet, k, _WHOLES[hint]):
            found.append(k)
    titles = [sheet.titles[k] for k in found]
    if len(found) > 1:
        raise sheet.header_error(f"any of {listed(titles)} may hold weights. Call one 'weight'.")
    if found:
        warn(f"The table's column {listed(titles)} is taken as the weights of the scenarios.")
    return found


def _check_complete(
    sheet: Sheet, catalogue: Catalogue, matches: dict[int, Match], others: list[int]
) -> None:
    """Refuse unknown titles, unless all variables are named, and entries that have no value."""
    axis = catalogue.variables
    given = {m.entry.place[0] for m in matches.values() if m.entry.field == catalogue.bare}
    missing = [name for position, name in enumerate(axis.names) if position not in given]
    addressed = any(match.addressed for match in matches.values())
    unknown = [sheet.titles[k] for k in others]
    problem = catalogue.problem
    has_defaults = problem is not None and own_value(problem, catalogue.bare) is not None
    if unknown and (addressed or (missing and has_defaults)):
        lack = "" if addressed else f"the header lacks {listed(missing)}, and "
        raise sheet.header_error(
            f"{lack}{catalogue.fault(unknown[0])} Correct the title, or delete the column."
        )
    if missing and given and not has_defaults:
        raise _lack(sheet, catalogue, missing, others)
    if missing and not addressed:
        warn(
            f"The table lacks {listed(missing)}, for which the problem's own {catalogue.bare} is "
            f"used. Titles of the form {catalogue.bare}[name] say that this is meant."
        )


def _lack(
    sheet: Sheet, catalogue: Catalogue, missing: Sequence[str], others: list[int]
) -> InputError:
    unknown = [sheet.titles[k] for k in others]
    has = f" and has {listed(unknown)}" if unknown else ""
    lacks = listed(missing) if missing else f"a title for each {catalogue.variables.noun}"
    advice = f"Give {catalogue.variables.size} columns, named as the problem's variables."
    if catalogue.problem is not None and catalogue.problem.c is None and not unknown:
        advice += " The problem has no c of its own to fill in."
    if unknown:
        fault = catalogue.fault(unknown[0])
        advice += f" {fault[0].upper()}{fault[1:]}"
    return sheet.header_error(f"the header lacks {lacks}{has}. {advice}")


def _warn_ignored(sheet: Sheet, catalogue: Catalogue, ignored: list[int]) -> None:
    if not catalogue.axes:  # our own tables of points have a column for θ
        ignored = [k for k in ignored if sheet.titles[k] != "value"]
    if not ignored:
        return
    titles = [sheet.titles[k] for k in ignored]
    message = f"The table's columns {listed(titles)} name no variable, and are ignored."
    for k, title in zip(ignored[:20], titles, strict=False):
        if address := catalogue.row_address(title):
            message += f" For the right-hand side of {quoted(title)}, write {address}."
        elif vocabulary.weight_hint(title) or _adds_up(sheet, k, _WHOLES["share"]):
            message += f" If {quoted(title)} holds the scenarios' weights, call it 'weight'."
    warn(message)


def _in_order(columns: list[int], catalogue: Catalogue) -> dict[int, Match]:
    return {k: Match(Entry(catalogue.bare, (j,)), False) for j, k in enumerate(columns)}


def _without_index(sheet: Sheet, columns: list[int], n: int) -> list[int]:
    """If there is one column too many and the first counts the rows, the others."""
    if len(columns) == n + 1 and counts_rows(sheet.columns[columns[0]]):
        warn("The table's first column of numbers counts the rows, and is ignored.")
        return columns[1:]
    return columns


def _untitled_columns(sheet: Sheet, catalogue: Catalogue) -> list[int]:
    n = catalogue.variables.size
    columns = list(range(sheet.n_index, len(sheet.columns)))
    if len(columns) != n:
        columns = [k for k in columns if not holds_text(sheet.columns[k])]
        columns = _without_index(sheet, columns, n)
    if len(columns) == n:
        return columns
    widths = (sum(bool(sheet.columns[k][row]) for k in columns) for row in range(sheet.n_rows))
    odd = next((row for row, width in enumerate(widths) if width != n), 0)
    turned = " If each row is a variable, start it with its name." if sheet.n_rows == n else ""
    raise InputError(
        f"{sheet.row_place(odd)}: the table has {len(columns)} columns, but it needs {n}: one per "
        "variable. A column of weights or labels, or a single column with decimal commas, needs a "
        f"header line.{turned}"
    )


def _unnamed_columns(sheet: Sheet, catalogue: Catalogue, others: list[int]) -> list[int]:
    """The columns of a table whose titles name no variable, if they can be taken in order."""
    axis = catalogue.variables
    others = _without_index(sheet, others, axis.size)
    titles = [sheet.titles[k] for k in others]
    for title in titles:
        if address := catalogue.row_address(title):
            raise sheet.header_error(f"{quoted(title)} names a row. Write it as {address!r}.")
    if len(others) != axis.size:
        raise _lack(sheet, catalogue, axis.names, others)
    doubtful = [k for k in others if _is_label(sheet, k) or vocabulary.weight_hint(sheet.titles[k])]
    for k in doubtful:
        rest = [sheet.titles[j] for j in others if j != k]
        is_odd = len(rest) > 1 and all(re.search(r"\d", title) for title in rest)
        if is_odd or _is_no_variable(sheet, k, others):
            raise sheet.header_error(
                f"{quoted(sheet.titles[k])} does not look like a variable, and without it the "
                f"table has {axis.size - 1} columns of the {axis.size} that it needs. Add the "
                f"missing one, or call them {listed(axis.names)}."
            )
    numbered = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", title) for title in titles]
    numbers = [int(title[2]) for title in numbered if title]
    one_series = len({title and (title[1], title[3]) for title in numbered}) == 1
    if one_series and numbers != sorted(numbers):
        raise sheet.header_error(
            f"the columns {listed(titles)} are numbered out of order, and name no variable. "
            f"Sort them, or call them {listed(axis.names)}."
        )
    has_own_names = not all(re.fullmatch(r"[xy]\d+", name) for name in axis.names)
    if has_own_names or doubtful or counts_rows(sheet.columns[others[0]], least=4):
        taken = listed(axis.names) if axis.names else "they stand"
        warn(f"The table's columns {listed(titles)} name no variable, and are taken as {taken}.")
    return others


def _is_no_variable(sheet: Sheet, k: int, others: list[int]) -> bool:
    """Whether the numbers bear out a title that suggests a label, a weight or a total."""
    if sheet.n_rows < 2:
        return False
    if vocabulary.weight_hint(sheet.titles[k]):
        return _adds_up(sheet, k, _WHOLES["share"])
    numbers = rough_numbers(sheet.columns[k])
    if vocabulary.statistic_in(sheet.titles[k]):
        total = sum(rough_numbers(sheet.columns[j]) for j in others if j != k)
        counts = (1, max(1, len(others) - 1))
        return any(np.allclose(numbers * count, total, rtol=ROUNDED_SHARES) for count in counts)
    if (numbers > 1900).all() and (numbers % 1 == 0).all():  # years, or dates as numbers
        return True
    steps = np.diff(numbers)
    return bool(np.isin(steps, (0, 1)).mean() > 0.5 and (steps == 1).any())
