"""Telling totals, averages and their like from the scenarios that they sum up.

Two things speak for a summary: its label, and its numbers being a statistic of other rows.

- A row whose label names a statistic, or is the odd one in its column, is left out if its numbers
  bear that out, against all other rows or the group beside it.
- A row that is plainly called a total and is not one is refused.
- Any other row is left out only if it is the sum or mean of the rest so exactly that chance cannot
  explain it. In each column, the chance is the rounding of the numbers over their spread.

A middle case between symmetric ones, such as low, average and high, is their mean by design,
and stays.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._data.cell_numbers import is_number, value_of
from jaxbilevel._data.messages import quoted, warn
from jaxbilevel._data.row_groups import Numbers, RowGroup
from jaxbilevel._data.sheet import Sheet
from jaxbilevel._data.vocabulary import Statistic, mentions_statistic, statistic_in
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.tolerances import (
    NO_COINCIDENCE,
    ODD_COINCIDENCE,
    ROUNDED_SHARES,
    SUMMED_CELLS,
)

_SAMPLED_ROWS = 200
_SAMPLED_COLUMNS = 200
_MOST_ODD_LABELS = 3


class _Claim(NamedTuple):
    """What a row's label suggests. An odd label suggests no statistic in particular."""

    label: str
    statistic: Statistic | None
    is_plain: bool


def scenario_rows(
    sheet: Sheet,
    label_columns: Sequence[int],
    values: Numbers,
    weights: Float[np.ndarray, " rows"] | None,
    are_points: bool,
) -> Bool[np.ndarray, " rows"]:
    """Which rows are not summaries. Cells that are not numbers are NaN here."""
    columns = (sheet.columns[k] for k in label_columns)
    labels = [column for column in columns if not isinstance(column, np.ndarray)]
    # Columns that vary tell most, and a few hundred of them tell enough.
    with np.errstate(all="ignore"):
        varying = np.argsort((values == values[0]).all(axis=0), kind="stable")
        values = values[:, varying[:_SAMPLED_COLUMNS]]
        claims = _claims(labels)
        for row, claim in _weight_claims(values, weights).items():
            if row not in claims or claims[row].statistic is None:
                claims[row] = claim
        kept = np.ones(len(values), bool)
        kept[_labelled_summaries(sheet, claims, values, weights)] = False
        rows = np.flatnonzero(kept)
        unlabelled = _unlabelled_summaries(sheet, labels, rows, values, weights, are_points)
    kept[unlabelled] = False
    return kept


def _claims(labels: list[Sequence[str]]) -> dict[int, _Claim]:
    claims: dict[int, _Claim] = {}
    for column in labels:
        kinds = [_kind(cell) for cell in column[:_SAMPLED_ROWS]]
        usual, n_usual = Counter(kinds).most_common(1)[0]
        ends = sorted({*range(len(column))[:3], *range(len(column))[-3:]})
        odd = [row for row in ends if _kind(column[row]) != usual]
        if usual != "empty" and n_usual >= 2 and len(odd) <= _MOST_ODD_LABELS:
            claims |= {row: _Claim(column[row], None, False) for row in odd if row not in claims}
        distinct = set(column)
        if mentions_statistic(distinct):
            found = {cell: statistic for cell in distinct if (statistic := statistic_in(cell))}
            claims |= {row: _Claim(c, *found[c]) for row, c in enumerate(column) if c in found}
    return dict(sorted(claims.items()))


def _weight_claims(values: Numbers, weights: np.ndarray | None) -> dict[int, _Claim]:
    """A row whose weight is the 1 or 100 that the other weights add up to may be their total."""
    if weights is None or len(weights) < 3:
        return {}
    row = int(np.nan_to_num(weights).argmax())
    others = np.nansum(weights) - weights[row]
    if weights[row] not in (1, 100) or not np.isclose(others, weights[row], rtol=ROUNDED_SHARES):
        return {}
    return {row: _Claim(f"{weights[row]:g}", "sum", bool(np.isnan(values[row]).all()))}


def _kind(label: str) -> str:
    return "empty" if not label else "numbered" if re.search(r"\d", label) else "word"


def _group(values: Numbers, weights: np.ndarray | None, rows: np.ndarray) -> RowGroup:
    return RowGroup(values[rows], None if weights is None else weights[rows])


def _labelled_summaries(
    sheet: Sheet, claims: dict[int, _Claim], values: Numbers, weights: np.ndarray | None
) -> list[int]:
    if not claims:
        return []
    n_rows = len(values)
    everything = np.arange(n_rows)
    unclaimed = np.setdiff1d(everything, list(claims))
    rest = _group(values, weights, unclaimed)
    # Subtotals stand below or above their run of rows.
    runs = np.split(unclaimed, np.flatnonzero(np.diff(unclaimed) > 1) + 1)
    beside: dict[int, list[RowGroup]] = {}
    for run in runs if len(runs) > 1 else ():
        for row in (run[0] - 1, run[-1] + 1):
            beside.setdefault(int(row), []).append(_group(values, weights, run))
    borne_out = {}
    for row, claim in claims.items():
        groups = [rest, *beside.get(row, [])]
        if len(claims) <= 10:  # another claim may be a scenario, and part of this total
            groups.append(_group(values, weights, np.delete(everything, row)))
        group = next((g for g in groups if g.gives(values[row], claim.statistic)), None)
        if group is not None and (claim.is_plain or np.isfinite(values[row]).any()):
            borne_out[row] = group
    # A label that many rows share is a category, unless all of them are summaries.
    categories = {claim.label for row, claim in claims.items() if row not in borne_out}
    summaries = []
    for row, claim in claims.items():
        is_last = not len(unclaimed) or row > unclaimed[-1]
        if claim.statistic != "sum" and _has_own_weight(weights, row):
            continue
        if row in borne_out and claim.label not in categories:
            group = borne_out[row]
            is_middle = claim.statistic == "mean" and group.is_symmetric()
            closes_a_run = group in beside.get(row, []) or (is_last and len(unclaimed) > 0)
            if not is_middle or closes_a_run:
                summaries.append(row)
            elif row == 0 and claim.is_plain:
                raise _doubt(sheet, row, claim)
        elif claim.is_plain and _must_be_summary(claim, row == n_rows - 1, len(unclaimed)):
            raise _doubt(sheet, row, claim)
        elif claim.statistic == "sum" and is_last:
            warn(
                f"The table's {sheet.row_place(row)} ({quoted(claim.label)}) is not the total of "
                "the rest, and is kept. Delete it if it is a summary."
            )
    return summaries


def _must_be_summary(claim: _Claim, is_last: bool, n_unclaimed: int) -> bool:
    if claim.statistic == "mean":
        return is_last and n_unclaimed > 0
    return claim.statistic != "extreme"


def _has_own_weight(weights: np.ndarray | None, row: int) -> bool:
    """Whether the probabilities add up only with this row's."""
    if weights is None or not weights[row] > 0:
        return False
    return bool(np.isclose(np.nansum(weights), (1, 100), rtol=SUMMED_CELLS).any())


def _doubt(sheet: Sheet, row: int, claim: _Claim) -> InputError:
    return InputError(
        f"{sheet.row_place(row)}: the row {quoted(claim.label)} looks like a summary, such as a "
        "total or an average, but its numbers do not settle that. Delete or rename it."
    )


def _unlabelled_summaries(
    sheet: Sheet,
    labels: list[Sequence[str]],
    rows: Int[np.ndarray, " kept"],
    values: Numbers,
    weights: np.ndarray | None,
    are_points: bool,
) -> list[int]:
    """A sum or a mean at either end, one of each at the bottom, or a sum anywhere."""
    if len(rows) < 3:
        return []
    largest = rows[np.argmax(abs(values[rows]).sum(axis=1))]
    trials = [[rows[-2], rows[-1]], [rows[-1]], [rows[0]]]
    if largest not in (rows[0], rows[-1]):
        trials.append([largest])
    for trial in trials:
        rest = _group(values, weights, rows[~np.isin(rows, trial)])
        if any(_has_own_weight(weights, row) for row in trial):
            continue
        chance, has_sum = _chance_of(rest, values[trial])
        is_middle = not has_sum and chance < 1 and rest.is_symmetric()
        if is_middle and trial != [rows[-1]]:
            continue
        if trial[-1] not in (rows[0], rows[-1]):
            chance *= len(rows)
        # A row that is numbered or dated like the rest was meant as one of them.
        is_numbered = any(_continues(column, trial[0], rows, has_sum) for column in labels)
        is_plausible = is_numbered or is_middle or are_points
        if chance < NO_COINCIDENCE and not is_plausible:
            return trial
        if chance < (NO_COINCIDENCE if is_numbered or are_points else ODD_COINCIDENCE):
            warn(
                f"The table's {sheet.row_place(trial[-1])} equals the total or the average of the "
                "rest, and is kept. Delete it if it is a summary."
            )
            break
    return []


def _chance_of(rest: RowGroup, suspects: Numbers) -> tuple[float, bool]:
    """The chance that scenarios look as much like summaries as these, and whether one is a sum."""
    chances = []
    has_sum = False
    for row in suspects:
        chance = rest.chance(row, is_sum=True)
        has_sum |= chance is not None
        if chance is None:
            chance = rest.chance(row, is_sum=False)
        if chance is None:
            return 1.0, False
        chances.append(chance)
    return min(chances), has_sum


def _continues(labels: Sequence[str], row: int, rows: np.ndarray, is_sum: bool) -> bool:
    """Whether the row's label differs from its neighbour's in its digits alone."""
    label = labels[row]
    other = labels[rows[1] if row == rows[0] else rows[np.searchsorted(rows, row) - 1]]
    if is_number(label):  # an index may run on over a total
        return not is_sum and abs(value_of(label, ".") - value_of(other, ".")) == 1
    return label != other and re.sub(r"\d+", "0", label) == re.sub(r"\d+", "0", other)
