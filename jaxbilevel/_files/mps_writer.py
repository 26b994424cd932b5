"""Writing a problem as a free-format MPS file, with an auxiliary file of named sections.

HiGHS's writer rounds to 15 digits, so it would not give back the same problem.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxbilevel._files.atomic import atomic_file, packed_for
from jaxbilevel._files.mps_guard import INFINITY
from jaxbilevel._files.text import plain_name, warn
from jaxbilevel._model import tolerances
from jaxbilevel._model.problem import Problem

# The prefix of the rows' names, their type, and the fields that hold them.
_BLOCKS: tuple[tuple[Any, ...], ...] = (
    ("follower", "L", "A", "B", "b"),
    ("follower_eq", "E", "A_eq", "B_eq", "b_eq"),
    ("leader", "L", "A_leader", "B_leader", "b_leader"),
    ("leader_eq", "E", "A_leader_eq", None, "b_leader_eq"),
)


def auxiliary_path(model: Path) -> Path:
    """Where the auxiliary file of a model is written."""
    return plain_name(model).with_suffix(".aux")


def write_pair(problem: Problem, path: Path) -> None:
    """Write `path` and the `.aux` file beside it, and warn of what they cannot hold."""
    rows, matrix, rhs = _rows(problem)
    bounds = np.vstack([problem.x_bounds, problem.y_bounds])
    names = [*problem.x_names, *problem.y_names]
    columns = _column_names(names)
    title = re.sub(r"^[@# ]+", "", " ".join(_blanked(problem.name).split()))
    model = _model_lines(problem, title, columns, rows, matrix, rhs, bounds)
    auxiliary = _auxiliary_lines(problem, title, columns, list(rows), _blanked(path.name))
    # Neither file is replaced until both are written.
    with atomic_file(path) as model_file, atomic_file(auxiliary_path(path)) as aux:
        model_file.write(packed_for(path, "\n".join(model) + "\n"))
        model_file.flush()
        aux.write(("\n".join(auxiliary) + "\n").encode())
    pairs = zip([*names, problem.name], [*columns, title], strict=True)
    changed = [f"{old!r} is now {new!r}" for old, new in pairs if old != new]
    limits = np.abs(np.concatenate([rhs, bounds.ravel()]))
    small = tolerances.SMALLEST_FILE_COEFFICIENT
    losses = {
        f"every name ({', '.join(changed[:3])})": bool(changed),
        "a follower without a nominal cost c, so its costs are written as 0": problem.c is None,
        f"coefficients up to {small:g}, which will be read as 0": (
            (matrix != 0) & (np.abs(matrix) <= small)
        ).any(),
        f"limits of {INFINITY:g} or more, which will be read as infinite": (
            np.isfinite(limits) & (limits >= INFINITY)
        ).any(),
    }
    for loss, occurs in losses.items():
        if occurs:
            warn(f"{path} cannot hold {loss}. Save as .json to keep the problem as it is.")


def _rows(problem: Problem) -> tuple[dict[str, str], Any, Any]:
    rows: dict[str, str] = {}
    matrices, rhs = [], []
    for prefix, kind, *fields in _BLOCKS:
        A, B, b = [field and getattr(problem, field) for field in fields]
        rows |= {f"{prefix}{i + 1}": kind for i in range(len(b))}
        matrices.append(np.hstack([A, np.zeros((len(b), problem.ny)) if B is None else B]))
        rhs.append(b)
    return rows, np.vstack(matrices), np.concatenate(rhs)


def _blanked(text: str) -> str:
    """The text with a space for each control character."""
    return "".join(character if character.isprintable() else " " for character in text)


def _column_names(names: list[str]) -> list[str]:
    """Distinct single words that no reader takes for a comment or a keyword."""
    taken: dict[str, None] = {}
    for name in names:
        word = re.sub(r"\s|^(?=[*#@$]|$)", "_", _blanked(name))
        while word in taken or (word != name and word in names):
            word += "_"
        taken[word] = None
    return list(taken)


def _model_lines(
    problem: Problem,
    title: str,
    columns: list[str],
    rows: dict[str, str],
    matrix: Any,
    rhs: Any,
    bounds: Any,
) -> Iterator[str]:
    yield f"NAME {title}".rstrip()
    if problem.sense == "max":
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", " N  objective", *(f" {kind}  {name}" for name, kind in rows.items()))
    yield "COLUMNS"
    row_names, costs = list(rows), np.concatenate([problem.d_x, problem.d_y])
    for j, name in enumerate(columns):
        lines = [_entry(name, "objective", costs[j])]
        lines += [_entry(name, row_names[i], matrix[i, j]) for i in np.flatnonzero(matrix[:, j])]
        if j < problem.nx and problem.x_integer[j]:
            lines = ["    MARKER  'MARKER'  'INTORG'", *lines, "    MARKER  'MARKER'  'INTEND'"]
        yield from lines
    yield "RHS"
    if problem.offset:
        yield _entry("rhs", "objective", -problem.offset)
    yield from (_entry("rhs", row_names[i], rhs[i]) for i in np.flatnonzero(rhs))
    yield "BOUNDS"
    for name, (low, high) in zip(columns, bounds.tolist(), strict=True):
        # Both sides are stated, since readers differ in their defaults.
        yield f" MI bound  {name}" if low == -np.inf else f" LO bound  {name}  {low!r}"
        yield f" PL bound  {name}" if high == np.inf else f" UP bound  {name}  {high!r}"
    yield "ENDATA"


def _entry(owner: str, row: str, value: Any) -> str:
    return f"    {owner}  {row}  {float(value)!r}"


def _auxiliary_lines(
    problem: Problem, title: str, columns: list[str], rows: list[str], model_name: str
) -> list[str]:
    costs = np.zeros(problem.ny) if problem.c is None else problem.c
    follower_rows = rows[: len(problem.b) + len(problem.b_eq)]
    variables = zip(columns[problem.nx :], costs.tolist(), strict=True)
    return [
        *("@NUMVARS", str(problem.ny), "@NUMCONSTRS", str(len(follower_rows))),
        *("@VARSBEGIN", *(f"{name} {cost!r}" for name, cost in variables), "@VARSEND"),
        *("@CONSTRSBEGIN", *follower_rows, "@CONSTRSEND"),
        *(("@NAME", title) if title else ()),
        *("@MPS", re.sub(r"^(?=\s*[@#])", "./", model_name)),
    ]
