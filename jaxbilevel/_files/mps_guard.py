"""Checking an MPS file, and restating it in the plain form that HiGHS cannot misread.

HiGHS passes over unknown names, repeated entries and several other faults in silence. It gets a
free-format copy with numbered names, made only of lines that have been checked.
"""

import re
from collections.abc import Callable

from jaxbilevel._files.text import line_error, numbered_lines, parse_number, quoted, warn
from jaxbilevel._lp.highs import LinearProgram, parse_model
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import InputError, SizeLimitError
from jaxbilevel._model.limits import check_problem_size

INFINITY = 1e20
"""A limit of this size in a model file means no limit."""

_SECTIONS = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_SENSES = {
    **dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE"), False),
    **dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE"), True),
}
_NOT_LINEAR = {
    *("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS"),
    *("GENCONS", "PWLOBJ", "LAZYCONS", "USERCUTS", "OBJNAME"),
}
_SIDES_OF_BOUND = {
    **dict.fromkeys(("LO", "LI", "MI"), ("lower",)),
    **dict.fromkeys(("UP", "UI", "PL"), ("upper",)),
    **dict.fromkeys(("FX", "FR", "BV"), ("lower", "upper")),
}
_FIXED_FIELDS = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})")


def parse_mps(text: str) -> LinearProgram:
    """The model in an MPS text of free or fixed format."""
    try:
        guard = _Guard(text, str.split)
    except SizeLimitError:
        raise
    except InputError as error:
        try:
            guard = _Guard(text, _fixed_fields)  # whose names may hold spaces
        except InputError:
            raise error from None
    for message in guard.notes.values():
        warn(message)
    return parse_model(guard.plain_text(), ".mps")._replace(
        name=guard.name,
        maximise=guard.maximise,
        column_names=list(guard.columns),
        row_names=list(guard.rows),
    )


def lost_coefficient(value: float, line: int) -> str | None:
    """A warning if HiGHS would drop this coefficient."""
    if 0 < abs(value) <= tolerances.SMALLEST_FILE_COEFFICIENT:
        return (
            f"Coefficients up to {tolerances.SMALLEST_FILE_COEFFICIENT:g}, such as {value:g} on "
            f"line {line} of the model, are read as zero. If they matter, rescale their rows."
        )
    return None


def _fixed_fields(line: str) -> list[str]:
    fields = _FIXED_FIELDS.fullmatch(line.ljust(61))
    return [field.strip() for field in fields.groups() if field.strip()] if fields else []


class _Guard:
    """One pass over the file, which raises at the first line that could be misread."""

    def __init__(self, text: str, split: Callable[[str], list[str]]) -> None:
        self.name, self.maximise = "", False
        self.rows: dict[str, str] = {}  # from the file's names to the numbered ones
        self.columns: dict[str, str] = {}
        self.notes: dict[str, str] = {}  # the first warning of each kind
        self._free_rows: dict[str, str | None] = {}  # only the first, the objective, is kept
        self._plain: dict[str, list[str]] = {section: [] for section in _SECTIONS}
        self._section = self._column = ""
        self._in_column: set[str] = set()
        self._in_markers = False
        self._first_set: dict[str, str] = {}
        self._given: dict[tuple[str, str], tuple[str, float]] = {}
        self._line = 0
        for self._line, content in numbered_lines(text):
            if content.lstrip().startswith("*") or content.startswith("#"):
                continue
            if content.upper().split() == ["ENDATA"]:
                break
            if not self._heading(content):
                self._data(split(content))
        else:
            raise InputError("The model has no ENDATA line, so it may be cut short. Get all of it.")
        if not self.columns:
            raise InputError("The model has no columns. List them under COLUMNS.")
        self._free_negative_columns()

    def plain_text(self) -> str:
        self._plain["ROWS"].insert(0, " N objective")
        blocks = ("\n".join([section, *lines]) for section, lines in self._plain.items())
        return "\n".join(["NAME model", *blocks, "ENDATA\n"])

    def _error(self, message: str) -> InputError:
        return line_error(self._line, message)

    def _emit(self, *words: object) -> None:
        self._plain[self._section].append(" " + " ".join(map(str, words)))

    def _heading(self, content: str) -> bool:
        first, *rest = content.split()
        keyword = first.upper()
        if content[0].isspace() and rest and self._section in _SECTIONS:
            return False
        if keyword in _NOT_LINEAR:
            raise self._error(f"the section {first} is not supported. Give a plain linear model.")
        if keyword == "NAME" and not self.rows:
            self.name = content.strip()[4:].strip()
        elif keyword == "OBJSENSE":
            self._section = keyword
            if rest:
                self._data(rest)
        elif keyword in _SECTIONS and not rest:
            self._section = keyword
        elif keyword in _SENSES and not rest:
            self.maximise = _SENSES[keyword]
        else:
            return False
        return True

    def _data(self, words: list[str]) -> None:
        if self._section == "OBJSENSE":
            if len(words) != 1 or words[0].upper() not in _SENSES:
                raise self._error(f"the sense must be MIN or MAX, not {quoted(' '.join(words))}.")
            self.maximise = _SENSES[words[0].upper()]
        elif len(words) < 2 or not self._section:
            raise self._error(
                f"{quoted(' '.join(words))} is neither an entry nor one of the sections "
                f"{', '.join(_SECTIONS)}. Correct or remove it."
            )
        elif self._section == "ROWS":
            self._row(words)
        elif self._section == "COLUMNS":
            self._coefficients(words)
        elif self._section == "BOUNDS":
            self._bound(words)
        else:
            self._row_limits(words)

    def _row(self, words: list[str]) -> None:
        kind, name = words[0].upper(), words[1]
        if kind not in ("N", "L", "G", "E") or (len(words) > 2 and kind != "N"):
            raise self._error("a row needs a type (N, L, G or E) and one name.")
        if name in self.rows or name in self._free_rows:
            raise self._error(f"the row {quoted(name)} is declared twice. Rename one.")
        if kind == "N":
            self._free_rows[name] = None if self._free_rows else "objective"
        else:
            self.rows[name] = f"r{len(self.rows)}"
            self._emit(kind, self.rows[name])

    def _entries(self, words: list[str]) -> list[tuple[str, str, float]]:
        """Each row's name, its numbered name and its value, but for the extra N rows."""
        if len(words) not in (2, 4):
            raise self._error("expected a name, then one or two pairs of a row and a number.")
        entries = []
        for name, word in zip(words[::2], words[1::2], strict=True):
            if name not in self.rows and name not in self._free_rows:
                raise self._error(f"the row {quoted(name)} is not declared. Add it under ROWS.")
            value = self._number(word, infinite=self._section != "COLUMNS" and name in self.rows)
            if row := self.rows.get(name) or self._free_rows[name]:
                entries.append((name, row, value))
        return entries

    def _number(self, word: str, infinite: bool) -> float:
        if infinite and re.fullmatch(r"[-+]?inf(inity)?", word, re.IGNORECASE):
            return -INFINITY if word[0] == "-" else INFINITY
        return parse_number(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d+$)", "e", word), self._line)

    def _coefficients(self, words: list[str]) -> None:
        name = words[0]
        if words[1].strip("'").upper() == "MARKER" and words[1] not in self.rows:
            expected = "INTEND" if self._in_markers else "INTORG"
            if [word.strip("'").upper() for word in words[2:]] != [expected]:
                raise self._error(f"expected the marker '{expected}'. Pair the markers.")
            self._in_markers, self._column = not self._in_markers, ""
            self._emit(f"marker 'MARKER' '{expected}'")
            return
        entries = self._entries(words[1:])
        if name != self._column:
            if name in self.columns:
                raise self._error(f"the column {quoted(name)} resumes here. Join its entries.")
            self.columns[name] = f"c{len(self.columns)}"
            self._column, self._in_column = name, set()
            check_problem_size(len(self.columns), len(self.rows))
            if not entries:
                self._emit(self.columns[name], "objective 0")
        for row_name, row, value in entries:
            if row in self._in_column:
                raise self._error(
                    f"{quoted(name)} has a second coefficient in {quoted(row_name)}. Keep one."
                )
            self._in_column.add(row)
            if row != "objective" and (note := lost_coefficient(value, self._line)):
                self.notes.setdefault("small", note)
            self._emit(self.columns[name], row, value)

    def _is_first_set(self, name: str) -> bool:
        first = self._first_set.setdefault(self._section, name)
        if name != first:
            self.notes.setdefault(
                self._section,
                f"The model has several {self._section} sets. As in MibS, only the first counts: "
                f"{quoted(name)}, from line {self._line}, is ignored.",
            )
        return name == first

    def _row_limits(self, words: list[str]) -> None:
        named = len(words) % 2
        entries = self._entries(words[named:])
        if named and not self._is_first_set(words[0]):
            return
        for name, row, value in entries:
            if row == "objective" and self._section == "RANGES":
                raise self._error("the objective cannot have a range. Remove it.")
            if (self._section, row) in self._given:
                raise self._error(f"{quoted(name)} has a second {self._section} entry. Keep one.")
            self._given[self._section, row] = (name, value)
            self._emit("set", row, value)

    def _bound(self, words: list[str]) -> None:
        kind, *rest = words
        kind = kind.upper()
        if kind not in _SIDES_OF_BOUND:
            raise self._error(
                f"the bound type {quoted(kind)} is not supported. A linear model has "
                f"{', '.join(_SIDES_OF_BOUND)}."
            )
        has_value = kind not in ("MI", "PL", "FR", "BV")
        unnamed_with_value = len(rest) == 2 and rest[0] in self.columns
        if has_value or len(rest) == 3 or (unnamed_with_value and rest[1] not in self.columns):
            value = self._number(rest.pop(), infinite=True)
        value = value if has_value else 0.0
        if len(rest) not in (1, 2):
            raise self._error("a bound needs a type, a set name, a column and a number.")
        if rest[-1] not in self.columns:
            raise self._error(f"the column {quoted(rest[-1])} is unknown. Add it under COLUMNS.")
        if len(rest) == 2 and not self._is_first_set(rest[0]):
            return
        column, sides = self.columns[rest[-1]], _SIDES_OF_BOUND[kind]
        if all(self._given.get((side, column)) == (kind, value) for side in sides):
            return
        for side in sides:
            if (side, column) in self._given:
                raise self._error(f"{quoted(rest[-1])} has a second {side} bound. Keep one.")
            self._given[side, column] = (kind, value)
        self._emit(kind, "set", column, *[value] * has_value)

    def _free_negative_columns(self) -> None:
        for name, column in self.columns.items():
            negative = self._given.get(("upper", column), ("", 0.0))[1] < 0
            if negative and ("lower", column) not in self._given:
                self._plain["BOUNDS"].append(f" MI set {column}")
                self.notes.setdefault(
                    "negative",
                    f"{quoted(name)} has a negative upper bound and no lower one. As in MibS, such "
                    "columns are unbounded below. An MI bound says so explicitly.",
                )
