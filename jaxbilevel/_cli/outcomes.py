"""What the follower does, in the reports and in the table of `--outcomes`."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxbilevel._cli import report
from jaxbilevel._cli.costs import CostSource
from jaxbilevel._cli.options import Options, refuse
from jaxbilevel._cli.report import Line, number
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.outcomes import Outcomes, table_rows, titles
from jaxbilevel._model.problem import Problem
from jaxbilevel._model.ties import Ties

Cell = int | float | str | None

_FEW = 20
"""A report lists the follower's variables, or its prices, if there are no more than this."""
_DIGITS = 6
_FORMULAS = {"Q": "xᵀQ y", "R": "pᵀR y", "d_price": "d_price·p"}
_OTHER_FORMATS = (".xlsx", ".xls", ".parquet", ".npy", ".npz", ".json", ".gz")


def check_options(options: Options) -> None:
    """Refuse an `--outcomes` that could not be served."""
    if options["outcomes"] is None:
        return
    refuse(options, "exact", "has no scenarios for --outcomes to list. Leave one of them out.")
    if Path(options["outcomes"]).suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"--outcomes writes CSV, so {options['outcomes']} should end in .csv.")


def summary_fields(outcomes: Outcomes) -> dict[str, object]:
    """The JSON fields of a solve."""
    values = outcomes.leader_value[outcomes.weights > 0]
    mean = _mean(outcomes, outcomes.leader_value)
    fields: dict[str, object] = {
        "outcome": {"mean": mean, "min": values.min(), "max": values.max()}
    }
    is_single = len(outcomes.weights) == 1
    if is_single or len(outcomes.y_names) <= _FEW:
        fields["y_names"] = outcomes.y_names
        fields["mean_y"] = _mean(outcomes, outcomes.y)
    if is_single:
        fields["y"] = outcomes.y[0]
        fields["row_names"] = outcomes.row_names
        fields["prices"] = outcomes.prices[0]
        fields["follower_value"] = outcomes.follower_value[0]
    return fields


def summary_lines(problem: Problem, outcomes: Outcomes, terms: list[str]) -> list[Line]:
    """The lines of a solve's report. `terms` names the price terms."""
    formula = " + ".join(["d_y·y", *(_FORMULAS[term] for term in terms if term in _FORMULAS)])
    mean = number(_mean(outcomes, outcomes.leader_value).item(), _DIGITS)
    is_single = len(outcomes.weights) == 1
    if is_single:
        follower_value = number(outcomes.follower_value[0].item(), _DIGITS)
        lines = [("Outcome", f"{mean} ({formula}); the follower's objective is {follower_value}")]
    else:
        values = outcomes.leader_value[outcomes.weights > 0]
        extent = f"from {number(values.min(), _DIGITS)} to {number(values.max(), _DIGITS)}"
        lines = [("Outcome", f"mean {mean}, {extent} ({formula} over the scenarios)")]
    if problem.ny <= _FEW:
        y = _mean(outcomes, outcomes.y)
        lines += report.variables(
            "Follower" if is_single else "Mean y", problem.y_names, y, _DIGITS
        )
    # Where both kinds of row are too many, the equalities remain: a market's balances are those.
    named = np.repeat(
        [bool(problem.b_names), bool(problem.b_eq_names)], [len(problem.b), len(problem.b_eq)]
    )
    if named.sum() > _FEW:
        named[: len(problem.b)] = False
    if named.sum() <= _FEW:
        names = [outcomes.row_names[row] for row in np.flatnonzero(named)]
        prices = _mean(outcomes, outcomes.prices[:, named])
        lines += report.variables("Prices" if is_single else "Mean prices", names, prices, _DIGITS)
    return lines


def save(path: str, outcomes: Outcomes) -> None:
    """Write the table of one decision."""
    from jaxbilevel._files.tables import write_csv

    write_csv(path, titles(outcomes), _rows(outcomes))


def save_at(
    path: str,
    problem: Problem,
    costs: CostSource,
    points: Float[np.ndarray, "points nx"],
    ties: Ties,
) -> None:
    """Write the table of some decisions. If there are several, each row begins with its own."""
    from jaxbilevel._files.tables import write_csv
    from jaxbilevel._objectives.answers import outcomes_at

    sample = costs.sample(problem)
    first = outcomes_at(problem, sample, points[0], ties)
    if len(points) == 1:
        save(path, first)
        return

    def rows() -> Iterator[list[Cell]]:
        for i, x in enumerate(points):
            outcomes = outcomes_at(problem, sample, x, ties) if i else first
            yield from ([i, *x.tolist(), *row] for row in _rows(outcomes))

    write_csv(path, ["point", *(f"x[{name}]" for name in problem.x_names), *titles(first)], rows())


def _mean(outcomes: Outcomes, array: Float[np.ndarray, "scenarios *shape"]) -> np.ndarray:
    """A weightless scenario need not have an answer, so it is left out and not multiplied by 0."""
    counts = outcomes.weights > 0
    return np.asarray(outcomes.weights[counts] @ array[counts])


def _rows(outcomes: Outcomes) -> Iterator[list[Cell]]:
    for row in table_rows(outcomes):
        yield [None if isinstance(cell, float) and math.isnan(cell) else cell for cell in row]
