"""The instance files of the paper's authors: Julia matrix literals, parsed and never run."""

import math
import re

import numpy as np
from jaxtyping import Float

from jaxbilevel._files.text import line_error, parse_number, quoted
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem

_REQUIRED = ("Fx", "Fy", "Gx", "Gy", "bG", "gx", "gy", "bg")
_KNOWN = (*_REQUIRED, "fx", "fy")
_COMMENT = re.compile(r"#=.*?(?:=#|\Z)|#[^\n]*", re.DOTALL)
_ASSIGNMENT = re.compile(r"(\w++)\s*+=\s*+\[([^\[\]]*+)\]|[^\s;][^\n]*")


def parse_julia(text: str, name: str) -> Problem:
    """The problem with leader rows Gx x + Gy y + bG ≤ 0 and follower rows gx x + gy y + bg ≤ 0."""
    found = _assignments(text)
    for key in _REQUIRED:
        if key not in found:
            raise InputError(f"{key} is missing. Add it, as '{key} = [];' if it has no entries.")
    d_x, d_y, b_leader, b = (_vector(key, found[key]) for key in ("Fx", "Fy", "bG", "bg"))
    if not d_y.size:
        raise InputError("Fy is empty. The follower needs at least one variable.")
    c = _vector("fy", found.get("fy", np.empty(0)))
    if c.size not in (0, d_y.size):
        raise InputError(f"fy has {c.size} entries, but Fy has {d_y.size}. Make them agree.")
    return Problem(
        name=name,
        d_x=d_x,
        d_y=d_y,
        c=c if c.size else None,
        A=_matrix(found, "gx", "bg", "Fx"),
        B=_matrix(found, "gy", "bg", "Fy"),
        b=0.0 - b,
        A_leader=_matrix(found, "Gx", "bG", "Fx"),
        B_leader=_matrix(found, "Gy", "bG", "Fy"),
        b_leader=0.0 - b_leader,
    )


def _assignments(text: str) -> dict[str, Float[np.ndarray, "rows columns"]]:
    text = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), text)
    found = {}
    for statement in _ASSIGNMENT.finditer(text):
        key = statement[1]
        line = text.count("\n", 0, statement.start()) + 1
        if key is None:
            raise line_error(
                line,
                f"{quoted(statement[0])} is not a matrix of numbers. Julia code is never run: "
                "write lines such as 'gx = [1 -1/3; 0 1.5];'.",
            )
        if key not in _KNOWN:
            raise line_error(line, f"{quoted(key)} is unknown. The names are {', '.join(_KNOWN)}.")
        if key in found:
            raise line_error(line, f"{key} is set a second time. Keep one.")
        found[key] = _literal(key, statement[2], line)
    return found


def _literal(key: str, body: str, first_line: int) -> Float[np.ndarray, "rows columns"]:
    rows: list[list[float]] = []
    for line, content in enumerate(body.split("\n"), first_line):
        for row in re.split("[;,]", content):  # in Julia, commas make a column too
            if words := row.split():
                rows.append([_fraction(word, line) for word in words])
                if len(words) != len(rows[0]):
                    raise line_error(
                        line,
                        f"row {len(rows)} of {key} has {len(words)} entries, but its first has "
                        f"{len(rows[0])}. Give every row the same number.",
                    )
    return np.array(rows, ndmin=2)


def _fraction(word: str, line: int) -> float:
    numerator, *denominator = (
        parse_number(part, line) for part in re.split("//?", word, maxsplit=1)
    )
    if denominator == [0] or math.isinf(value := numerator / math.prod(denominator)):
        raise line_error(line, f"{quoted(word)} is not a finite number. Correct the fraction.")
    return value


def _vector(key: str, array: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " n"]:
    if array.size not in (0, max(array.shape)):
        raise InputError(f"{key} has shape {array.shape}. Write it as one row or one column.")
    return array.reshape(-1)


def _matrix(
    found: dict[str, Float[np.ndarray, "rows columns"]], key: str, rhs: str, cost: str
) -> Float[np.ndarray, "rows columns"]:
    shape = (found[rhs].size, found[cost].size)
    array = found[key]
    if array.size == 0 and 0 in shape:
        return np.zeros(shape)
    if array.shape != shape and not (1 in shape and array.shape == shape[::-1]):
        raise InputError(
            f"{key} has shape {array.shape}, but it needs {shape}: one row per entry of {rhs} and "
            f"one column per entry of {cost}."
        )
    return array.reshape(shape)
