"""Writing a problem as a free-format MPS file, with an auxiliary file of named sections.

HiGHS's writer rounds to 15 digits, so it would not give back the same problem.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._files import companions
from jaxbilevel._files.atomic import atomic_file, packed_for
from jaxbilevel._files.auxiliary import MAXIMISING_COMMENT
from jaxbilevel._files.entries import Entries, empty, entries_of, side_by_side, stacked
from jaxbilevel._files.linear_program import INFINITY
from jaxbilevel._files.row_names import NEGATED, distinct, numbered_rows
from jaxbilevel._files.text import plain_name, read_text, reading, warn
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem, follower_sign, stored

_MODEL_ENTRY = re.compile(r"^[ \t]*@(?:MPS|LP)\s+(.+)", re.MULTILINE | re.IGNORECASE)


class _Model(NamedTuple):
    """Both levels, the follower's rows and the leader's columns first, under the file's names."""

    title: str
    objective: str
    columns: list[str]
    rows: list[str]
    row_types: list[str]
    matrix: Entries
    rhs: Float[np.ndarray, " rows"]
    bounds: Float[np.ndarray, "columns 2"]
    renamed: list[tuple[str, str]]


def auxiliary_path(model: Path) -> Path:
    """Where the auxiliary file of a model is written."""
    return plain_name(model).with_suffix(".aux")


def write_pair(problem: Problem, path: Path) -> None:
    """Write `path` and the `.aux` file beside it, and warn of what they cannot hold."""
    model = _joined(problem)
    auxiliary = "\n".join(_auxiliary_lines(problem, model, _blanked(path.name))) + "\n"
    _check_neighbours(path, auxiliary)
    # Neither file is replaced until both are written.
    with atomic_file(path) as model_file, atomic_file(auxiliary_path(path)) as auxiliary_file:
        model_file.write(packed_for(path, "\n".join(_model_lines(problem, model)) + "\n"))
        model_file.flush()
        auxiliary_file.write(auxiliary.encode())
    for loss in _losses(problem, model):
        warn(f"{path} cannot hold {loss}. Save as .json to keep the problem as it is.")


def _check_neighbours(path: Path, auxiliary: str) -> None:
    """Refuse to change what another model beside `path` means."""
    remedy = "Save under another name, or in another folder."
    if companions.is_stochastic(path):
        raise InputError(f"{path} would be read with the .tim and .sto files beside it. {remedy}")
    for present in companions.siblings(path, companions.AUXILIARY)[:1]:
        target = auxiliary_path(path)
        others = companions.siblings(path, companions.MODEL)
        if present != target and not others:
            return
        try:
            with reading(present):
                text = read_text(present)
        except InputError:
            text = ""
        if _MODEL_ENTRY.sub("", text) == _MODEL_ENTRY.sub("", auxiliary):
            return
        if hint := _MODEL_ENTRY.search(text):
            others += companions.hinted_models(present, hint[1].strip())
        for other in others:
            if not (path.exists() and other.samefile(path)):
                effect = "replace" if present == target else f"write {target} in place of"
                raise InputError(
                    f"Saving {path} would {effect} {present}, the auxiliary file of {other}. "
                    + remedy
                )


def _joined(problem: Problem) -> _Model:
    blocks = []
    for suffix in ("", "_eq", "_leader", "_leader_eq"):
        A = stored(problem, f"A{suffix}")
        B = None if suffix == "_leader_eq" else stored(problem, f"B{suffix}")
        follower_part = empty(A.shape[0], problem.ny) if B is None else entries_of(B)
        blocks.append(side_by_side([entries_of(A), follower_part]))
    rhs = np.concatenate([problem.b, problem.b_eq, problem.b_leader, problem.b_leader_eq])
    row_types, wanted_rows = _follower_rows(problem)
    follower_rows = _words(wanted_rows)
    leader_rows = numbered_rows("leader", len(problem.b_leader))
    leader_rows += numbered_rows("leader_eq", len(problem.b_leader_eq))
    objective, *leader_rows = distinct(["objective", *leader_rows], follower_rows)
    row_types += ["L"] * len(problem.b_leader) + ["E"] * len(problem.b_leader_eq)
    sign = np.where(np.array(row_types, str) == "G", -1.0, 1.0)
    wanted_columns = [*problem.x_names, *problem.y_names]
    columns = _words(wanted_columns)
    title = re.sub(r"^[@# ]+", "", " ".join(_blanked(problem.name).split()))
    wanted = [*wanted_columns, *wanted_rows, problem.name]
    written = [*columns, *follower_rows, title]
    return _Model(
        title=title,
        objective=objective,
        columns=columns,
        rows=follower_rows + leader_rows,
        row_types=row_types,
        matrix=stacked(blocks).rows(np.arange(len(rhs)), sign),
        rhs=sign * rhs,
        bounds=np.vstack([problem.x_bounds, problem.y_bounds]),
        renamed=[(old, new) for old, new in zip(wanted, written, strict=True) if old != new],
    )


def _follower_rows(problem: Problem) -> tuple[list[str], list[str]]:
    """Types and names. A row whose name says that it was negated is a `≥` row again."""
    inequalities = problem.b_names or numbered_rows("follower", len(problem.b))
    equalities = problem.b_eq_names or numbered_rows("follower_eq", len(problem.b_eq))
    taken = {"", *inequalities, *equalities}
    types = []
    names = []
    for name in inequalities:
        is_negated = name.startswith(NEGATED) and name.removeprefix(NEGATED) not in taken
        types.append("G" if is_negated else "L")
        names.append(name.removeprefix(NEGATED) if is_negated else name)
    return types + ["E"] * len(equalities), [*names, *equalities]


def _losses(problem: Problem, model: _Model) -> Iterator[str]:
    if model.renamed:
        changes = ", ".join(f"{old!r} is now {new!r}" for old, new in model.renamed[:3])
        yield f"every name ({changes})"
    if problem.c is None:
        yield "a follower without a nominal cost c, so its costs are written as 0"
    small = tolerances.SMALLEST_FILE_COEFFICIENT
    if (np.abs(model.matrix.value) <= small).any():
        yield f"coefficients up to {small:g}, which will be read as 0"
    limits = np.abs(np.concatenate([model.rhs, model.bounds.ravel()]))
    if (np.isfinite(limits) & (limits >= INFINITY)).any():
        yield f"limits of {INFINITY:g} or more, which will be read as infinite"


def _blanked(text: str) -> str:
    """The text with a space for each control character."""
    return "".join(character if character.isprintable() else " " for character in text)


def _words(names: Iterable[str]) -> list[str]:
    """Distinct single words that no reader takes for a comment or a keyword."""
    names = list(names)
    words = [re.sub(r"\s|^(?=[*#@$]|$)", "_", _blanked(name)) for name in names]
    # The names that are words already have the first claim.
    order = sorted(range(len(names)), key=lambda k: words[k] != names[k])
    by_position = dict(zip(order, distinct(words[k] for k in order), strict=True))
    return [by_position[k] for k in range(len(names))]


def _model_lines(problem: Problem, model: _Model) -> Iterator[str]:
    yield f"NAME {model.title}".rstrip()
    if problem.sense == "max":
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", f" N  {model.objective}")
    yield from (f" {kind}  {name}" for kind, name in zip(model.row_types, model.rows, strict=True))
    yield "COLUMNS"
    yield from _column_lines(problem, model)
    yield "RHS"
    if problem.offset:
        yield _entry("rhs", model.objective, -problem.offset)
    yield from (_entry("rhs", model.rows[i], model.rhs[i]) for i in np.flatnonzero(model.rhs))
    yield "BOUNDS"
    for name, (low, high) in zip(model.columns, model.bounds.tolist(), strict=True):
        # Both sides are stated, since readers differ in their defaults.
        yield f" MI bound  {name}" if low == -np.inf else f" LO bound  {name}  {low!r}"
        yield f" PL bound  {name}" if high == np.inf else f" UP bound  {name}  {high!r}"
    yield "ENDATA"


def _column_lines(problem: Problem, model: _Model) -> Iterator[str]:
    matrix = model.matrix
    order = np.lexsort((matrix.row, matrix.column))
    starts = np.searchsorted(matrix.column[order], np.arange(len(model.columns) + 1))
    costs = np.concatenate([problem.d_x, problem.d_y])
    for j, name in enumerate(model.columns):
        is_integer = j < problem.nx and problem.x_integer[j]
        if is_integer:
            yield "    MARKER  'MARKER'  'INTORG'"
        yield _entry(name, model.objective, costs[j])
        for k in order[starts[j] : starts[j + 1]]:
            yield _entry(name, model.rows[matrix.row[k]], matrix.value[k])
        if is_integer:
            yield "    MARKER  'MARKER'  'INTEND'"


def _entry(owner: str, row: str, value: float) -> str:
    return f"    {owner}  {row}  {float(value)!r}"


def _auxiliary_lines(problem: Problem, model: _Model, model_name: str) -> list[str]:
    costs = np.zeros(problem.ny) if problem.c is None else follower_sign(problem) * problem.c + 0.0
    rows = model.rows[: len(problem.b) + len(problem.b_eq)]
    variables = zip(model.columns[problem.nx :], costs.tolist(), strict=True)
    return [
        *("@NUMVARS", str(problem.ny), "@NUMCONSTRS", str(len(rows))),
        *("@VARSBEGIN", *(f"{name} {cost!r}" for name, cost in variables), "@VARSEND"),
        *("@CONSTRSBEGIN", *rows, "@CONSTRSEND"),
        *(("@NAME", model.title) if model.title else ()),
        *((MAXIMISING_COMMENT,) if problem.follower_sense == "max" else ()),
        *("@MPS", re.sub(r"^(?=\s*[@#])", "./", model_name)),
    ]
