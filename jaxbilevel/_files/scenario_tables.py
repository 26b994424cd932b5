"""Scenario tables, whose titles each address one entry of the problem."""

import re

import numpy as np

from jaxbilevel._data.entries import Entry, assemble
from jaxbilevel._files.sheets import split_text
from jaxbilevel._files.tables import read_table
from jaxbilevel._files.text import PathLike, as_path, decode, read_bytes, reading
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem
from jaxbilevel._model.scenarios import Scenarios

_ADDRESS = re.compile(r"(c|d_y|b|b_eq|A|A_eq|y_low|y_high|d_price)\[(.*)\]")


def load_scenarios(source: PathLike, problem: Problem) -> Scenarios:
    """Read a table with one row per scenario. What it leaves out keeps the problem's value."""
    path = as_path(source)
    if path.suffix.lower() == ".csv":
        with reading(path):
            rows, _ = split_text(decode(read_bytes(path), problem.y_names))
            titles = rows[0].cells if rows else []
            if any(_ADDRESS.fullmatch(t) and t not in problem.y_names for t in titles):
                values = np.array([row.cells for row in rows[1:]], float)
                weights = values[:, titles.index("weight")] if "weight" in titles else None
                columns = [k for k, title in enumerate(titles) if title != "weight"]
                entries = [_entry(titles[k], problem) for k in columns]
                return assemble(problem, entries, values[:, columns], weights)
    table = read_table(path, problem.y_names)
    return Scenarios(c=table.values, weights=table.weights)


def _entry(title: str, problem: Problem) -> Entry:
    def position(word: str, names: tuple[str, ...] | None) -> int:
        return names.index(word) if names and word in names else int(word)

    address = _ADDRESS.fullmatch(title)
    if not address or address[1] == "d_price":
        raise InputError(f"The title {title!r} addresses nothing that may be random.")
    field, inside = address.groups()
    rows = problem.b_eq_names if field.endswith("_eq") else problem.b_names
    if field in ("A", "A_eq"):
        row, column = inside.split(",", 1)
        return Entry(field, (position(row, rows), position(column, problem.x_names)))
    if field in ("b", "b_eq"):
        return Entry(field, (position(inside, rows),))
    if field in ("c", "d_y"):
        return Entry(field, (position(inside, problem.y_names),))
    return Entry("y_bounds", (position(inside, problem.y_names), int(field == "y_high")))
