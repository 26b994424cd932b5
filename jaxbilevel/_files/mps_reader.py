"""Reading an MPS file of free or fixed format.

Solvers pass over unknown names, repeated entries and several other faults in silence, each in its
own way. This reader makes one pass, and raises at the first line that could be misread.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxbilevel._files.linear_program import (
    INFINITY,
    Coefficients,
    LinearProgram,
    as_limits,
    filled,
)
from jaxbilevel._files.mps_bounds import SIDES_OF_BOUND, VALUELESS_BOUNDS, ColumnBounds
from jaxbilevel._files.text import line_error, numbered_lines, parse_number, quoted, warn
from jaxbilevel._model.errors import InputError, SizeLimitError
from jaxbilevel._model.limits import check_sparse_size

_SECTIONS = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_SENSES = {
    **dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE"), False),
    **dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE"), True),
}
_UNSUPPORTED = {
    *("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS"),
    *("GENCONS", "PWLOBJ", "LAZYCONS", "USERCUTS"),
}
_FIXED_FIELDS = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})")
# PuLP states the sense in a comment. It is the sense of the coefficients as they are written.
_SENSE_COMMENT = re.compile(r"\s*\*\s*SENSE\s*:\s*(\w+)", re.IGNORECASE)
_OBJECTIVE = -1


class MpsModel(NamedTuple):
    """A model, with the terms in which its file states it. An SMPS file refers to those."""

    program: LinearProgram
    row_types: Shaped[np.ndarray, " m"]
    rhs: Float[np.ndarray, " m"]
    ranges: Float[np.ndarray, " m"]
    """NaN for a row without one."""
    objective_name: str | None
    set_names: dict[str, str]
    """By section."""


def parse_mps(text: str) -> MpsModel:
    """The model in an MPS text."""
    try:
        reader = _Reader(text, str.split)
    except SizeLimitError:
        raise
    except InputError as error:
        try:
            reader = _Reader(text, _fixed_fields)  # whose names may hold spaces
        except InputError:
            raise error from None
    return reader.model()


def row_limits(
    types: Shaped[np.ndarray, "*#rows"],
    rhs: Float[np.ndarray, "*#rows"],
    ranges: Float[np.ndarray, "*#rows"],
) -> tuple[Float[np.ndarray, "*rows"], Float[np.ndarray, "*rows"]]:
    """The lower and upper limits of rows of type L, G or E. A missing range is NaN."""
    width = np.where(np.isnan(ranges), np.where(types == "E", 0, np.inf), np.abs(ranges))
    width = as_limits(width)
    reaches_down = (types == "L") | ((types == "E") & (ranges < 0))
    lower = np.where(reaches_down, rhs - width, rhs)
    upper = np.where(reaches_down, rhs, rhs + width)
    return as_limits(lower), as_limits(upper)


def parse_mps_number(word: str, line: int, *, infinite: bool = False) -> float:
    """A number, which may have Fortran's exponent or, if allowed, be a spelt-out infinity."""
    if infinite and re.fullmatch(r"[-+]?inf(inity)?", word, re.IGNORECASE):
        return -INFINITY if word[0] == "-" else INFINITY
    if "d" in word or "D" in word:
        word = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d+$)", "e", word)
    return parse_number(word, line)


def _fixed_fields(line: str) -> list[str]:
    fields = _FIXED_FIELDS.fullmatch(line.ljust(61))
    return [field.strip() for field in fields.groups() if field.strip()] if fields else []


class _Reader:
    def __init__(self, text: str, split: Callable[[str], list[str]]) -> None:
        self._name = ""
        self._maximise: bool | None = None
        self._comment_maximises: bool | None = None
        self._objective_name: str | None = None
        self._free_rows: set[str] = set()  # all but the objective are dropped
        self._rows: dict[str, int] = {}
        self._row_types: list[str] = []
        self._columns: dict[str, int] = {}
        self._cost: dict[int, float] = {}
        self._coefficients = Coefficients()
        self._row_values: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self._bounds = ColumnBounds()
        self._set_names: dict[str, str] = {}
        self._notes: dict[str, str] = {}  # the first warning of each kind
        self._section = ""
        self._section_line = 0
        self._column = ""
        self._rows_of_column: set[int] = set()
        self._in_markers = False
        self._line = 0
        self._read(text, split)

    def model(self) -> MpsModel:
        m = len(self._rows)
        n = len(self._columns)
        offset = 0.0 - self._row_values["RHS"].pop(_OBJECTIVE, 0.0)
        types = np.array(self._row_types, str)
        rhs = filled(self._row_values["RHS"], m, 0.0)
        ranges = filled(self._row_values["RANGES"], m, np.nan)
        for message in (self._coefficients.warning, *self._notes.values()):
            if message:
                warn(message)
        program = LinearProgram(
            self._coefficients.entries(m, n),
            *row_limits(types, rhs, ranges),
            *self._bounds.settled(list(self._columns)),
            cost=filled(self._cost, n, 0.0),
            offset=offset,
            maximise=self._sense(),
            column_names=list(self._columns),
            row_names=list(self._rows),
            name=self._name,
        )
        return MpsModel(program, types, rhs, ranges, self._objective_name, self._set_names)

    def _read(self, text: str, split: Callable[[str], list[str]]) -> None:
        for self._line, content in numbered_lines(text):
            if content.lstrip().startswith("*") or content.startswith("#"):
                if (comment := _SENSE_COMMENT.match(content)) and not self._rows:
                    self._comment_maximises = _SENSES.get(comment[1].upper())
            elif content.strip().upper() == "ENDATA":
                break
            elif not self._heading(content):
                self._data(split(content))
        else:
            raise InputError("The model has no ENDATA line, so it may be cut short. Get all of it.")
        if not self._columns:
            raise InputError("The model has no columns. List them under COLUMNS.")
        if self._objective_name is not None and self._objective_name not in self._free_rows:
            raise InputError(f"OBJNAME is {quoted(self._objective_name)}. Add it as an N row.")

    def _sense(self) -> bool:
        if self._maximise is None:
            return bool(self._comment_maximises)
        if self._comment_maximises not in (None, self._maximise):
            warn("The model's *SENSE comment contradicts its OBJSENSE, which counts. Remove one.")
        return self._maximise

    def _error(self, message: str) -> InputError:
        return line_error(self._line, message)

    def _heading(self, content: str) -> bool:
        first, *rest = content.split()
        if content[0].isspace() and rest and self._section in _SECTIONS:
            return False
        keyword = first.upper()
        if keyword == "NAME" and not self._rows:
            self._name = content.strip()[4:].strip()
        elif keyword in _SENSES and not rest:
            self._maximise = _SENSES[keyword]
        elif keyword in ("OBJSENSE", "OBJNAME", *_UNSUPPORTED) or (
            keyword in _SECTIONS and not rest
        ):
            self._section = keyword
            self._section_line = self._line
            if rest:
                self._data(rest)
        else:
            return False
        return True

    def _data(self, words: list[str]) -> None:
        if self._section in _UNSUPPORTED:  # an empty one is harmless
            raise line_error(
                self._section_line,
                f"the section {self._section} is not supported. Give a plain linear model.",
            )
        if self._section == "OBJSENSE":
            if len(words) != 1 or words[0].upper() not in _SENSES:
                raise self._error(f"the sense must be MIN or MAX, not {quoted(' '.join(words))}.")
            self._maximise = _SENSES[words[0].upper()]
        elif self._section == "OBJNAME":
            if len(words) != 1 or self._objective_name is not None:
                raise self._error("OBJNAME takes the name of one row. Put it before ROWS.")
            self._objective_name = words[0]
        elif len(words) < 2 or not self._section:
            raise self._error(
                f"{quoted(' '.join(words))} is neither an entry nor one of the sections "
                f"{', '.join(_SECTIONS)}. Correct or remove it."
            )
        elif self._section == "ROWS":
            self._row(words)
        elif self._section == "COLUMNS":
            self._column_line(words)
        elif self._section == "BOUNDS":
            self._bound(words)
        else:
            self._row_value_line(words)

    def _row(self, words: list[str]) -> None:
        kind = words[0].upper()
        name = words[1]
        if kind not in ("N", "L", "G", "E") or (len(words) > 2 and kind != "N"):
            raise self._error("a row needs a type (N, L, G or E) and one name.")
        if name in self._rows or name in self._free_rows:
            raise self._error(f"the row {quoted(name)} is declared twice. Rename one.")
        if kind == "N":
            self._free_rows.add(name)
            self._objective_name = self._objective_name or name
        else:
            self._rows[name] = len(self._rows)
            self._row_types.append(kind)

    def _entries(self, words: list[str]) -> list[tuple[str, int, float]]:
        """Each row's name, its position and its value, but for the extra N rows."""
        if len(words) > 2 and words[2] == "$" and "$" not in self._rows:
            words = words[:2]  # the rest is a comment
        if len(words) not in (2, 4):
            raise self._error("expected a name, then one or two pairs of a row and a number.")
        entries = []
        for name, word in zip(words[::2], words[1::2], strict=True):
            if name not in self._rows and name not in self._free_rows:
                raise self._error(f"the row {quoted(name)} is not declared. Add it under ROWS.")
            is_limit = self._section != "COLUMNS" and name in self._rows
            value = parse_mps_number(word, self._line, infinite=is_limit)
            if name in self._rows or name == self._objective_name:
                entries.append((name, self._rows.get(name, _OBJECTIVE), value))
        return entries

    def _column_line(self, words: list[str]) -> None:
        if words[1] not in self._rows and words[1].strip("'").upper() == "MARKER":
            expected = "INTEND" if self._in_markers else "INTORG"
            if [word.strip("'").upper() for word in words[2:]] != [expected]:
                raise self._error(f"expected the marker '{expected}'. Pair the markers.")
            self._in_markers = not self._in_markers
            self._column = ""
            return
        entries = self._entries(words[1:])
        name = words[0]
        if name != self._column:
            self._begin_column(name)
        for row_name, row, value in entries:
            if row in self._rows_of_column:
                raise self._error(
                    f"{quoted(name)} has a second coefficient in {quoted(row_name)}. Keep one."
                )
            self._rows_of_column.add(row)
            if row == _OBJECTIVE:
                self._cost[self._columns[name]] = value
            else:
                self._coefficients.add(row, self._columns[name], value, self._line)

    def _begin_column(self, name: str) -> None:
        if name in self._columns:
            raise self._error(f"the column {quoted(name)} resumes here. Join its entries.")
        self._columns[name] = len(self._columns)
        self._column = name
        self._rows_of_column = set()
        if self._in_markers:
            self._bounds.mark_integer(name)
        check_sparse_size(len(self._columns), len(self._coefficients))

    def _is_first_set(self, name: str) -> bool:
        first = self._set_names.setdefault(self._section, name)
        if name != first:
            self._notes.setdefault(
                self._section,
                f"The model has several {self._section} sets. As in MibS, only the first counts: "
                f"{quoted(name)}, from line {self._line}, is ignored.",
            )
        return name == first

    def _row_value_line(self, words: list[str]) -> None:
        named = len(words) % 2
        entries = self._entries(words[named:])
        if named and not self._is_first_set(words[0]):
            return
        values = self._row_values[self._section]
        for name, row, value in entries:
            if row == _OBJECTIVE and self._section == "RANGES":
                raise self._error("the objective cannot have a range. Remove it.")
            if row in values:
                raise self._error(f"{quoted(name)} has a second {self._section} entry. Keep one.")
            values[row] = value

    def _bound(self, words: list[str]) -> None:
        kind = words[0].upper()
        rest = words[1:]
        if kind not in SIDES_OF_BOUND:
            raise self._error(
                f"the bound type {quoted(kind)} is not supported. A linear model has "
                f"{', '.join(SIDES_OF_BOUND)}."
            )
        # The set's name is optional, and some writers give every type a number.
        lacks_set = len(rest) == 2 and rest[0] in self._columns and rest[1] not in self._columns
        value = 0.0
        if kind not in VALUELESS_BOUNDS or len(rest) == 3 or lacks_set:
            value = parse_mps_number(rest.pop(), self._line, infinite=True)
        if len(rest) not in (1, 2):
            raise self._error("a bound needs a type, a set name, a column and a number.")
        if rest[-1] not in self._columns:
            raise self._error(f"the column {quoted(rest[-1])} is unknown. Add it under COLUMNS.")
        if len(rest) == 1 or self._is_first_set(rest[0]):
            self._bounds.add(rest[-1], kind, value, self._line)
