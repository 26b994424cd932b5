"""Which entry of a problem a title stands for.

A title is a variable's name, or an address such as `b_eq[bus7]` or `A[line3,upgrade]`. It is tried
as an exact name, as an address, and as a name in another case or spacing; then again without a unit
at its end. Each try is a look-up in a dictionary, so the work does not grow with the problem.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxbilevel._data.axes import Axis, PricedRows
from jaxbilevel._data.entries import Entry
from jaxbilevel._data.messages import nearest, quoted
from jaxbilevel._data.vocabulary import folded, is_unit
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import ARRAY_FIELDS, Problem
from jaxbilevel._model.titles import FIELDS

_FIELD_OF = {folded(field): field for field in FIELDS}
_FIXED = {folded(field) for field in ARRAY_FIELDS} - set(_FIELD_OF)
_OTHER_SPELLINGS = {
    **dict.fromkeys(("y_lower", "y_min", "y_lb", "lb", "low", "lower"), "y_low"),
    **dict.fromkeys(("y_upper", "y_max", "y_ub", "y_up", "ub", "high", "upper"), "y_high"),
    **dict.fromkeys(("rhs", "b_ub"), "b"),
    "beq": "b_eq",
    "aeq": "A_eq",
    "dy": "d_y",
}
_ADDRESS = re.compile(r"'?([^\[\]]+?)\s*\[(.*)\]", re.DOTALL)
_BRACKETED = re.compile(r"'?([A-Za-z][\w .-]*?)\s*[\[({](.*?)[\])}]*", re.DOTALL)
_UNBRACKETED = re.compile(r"(?i)(d_y|d_price|b_eq|A_eq|y_low|y_high|b)[\s._:-]*(.+?)[.\]]?")
_LONGEST_TITLE = 1000
_LONGEST_UNIT = 40


class Match(NamedTuple):
    """What a title means."""

    entry: Entry
    addressed: bool
    unit: str = ""
    """What had to be cut off the title's end."""


class Catalogue:
    """The titles that a table may have.

    Args:
        names: The variables that a bare name stands for.
        problem: Without one there are no addresses, as in a table of points.
        bare: The field of which a bare name is an entry.
    """

    def __init__(
        self, names: Sequence[str] | None, problem: Problem | None = None, bare: str = "c"
    ) -> None:
        self.problem = problem
        self.bare = bare
        self.axes: dict[str, tuple[Axis, ...]] = {}
        self._matches: dict[str, Match | None] = {}
        if problem is None:
            self.variables = Axis("variable", names, len(names or ()))
            return
        x = Axis("leader variable", problem.x_names, problem.nx)
        y = Axis("follower variable", problem.y_names, problem.ny)
        rows = Axis("inequality", problem.b_names, len(problem.b))
        equalities = Axis("equality", problem.b_eq_names, len(problem.b_eq))
        self.axes = dict.fromkeys(("c", "d_y", "y_low", "y_high"), (y,))
        self.axes |= {"b": (rows,), "b_eq": (equalities,), "A": (rows, x), "A_eq": (equalities, x)}
        self.axes["d_price"] = (PricedRows(rows, equalities),)
        self.variables = self.axes[bare][0]

    @classmethod
    def of(cls, problem: Problem, bare: str = "c") -> "Catalogue":
        """The titles of a problem's scenario tables."""
        return cls(None, problem, bare)

    def all_names(self) -> list[str]:
        """The names of the variables and rows."""
        axes = dict.fromkeys([self.variables, *(a for both in self.axes.values() for a in both)])
        return [name for axis in axes if not isinstance(axis, PricedRows) for name in axis.names]

    def match(self, title: str) -> Match | None:
        """What a title means, if anything."""
        if title not in self._matches:
            self._matches[title] = self._match_whole(title) or self._match_with_unit(title)
        return self._matches[title]

    def recognises(self, title: str) -> bool:
        """Whether the title means an entry, or is plainly meant to."""
        try:
            return bool(self.match(title)) or self.is_meant_as_address(title)
        except InputError:
            return True

    def is_meant_as_address(self, title: str) -> bool:
        """Whether a title that matches nothing is a faulty address, which must not be ignored."""
        return bool(self.axes) and self._address_parts(title) is not None

    def fault(self, title: str) -> str:
        """Why a title matches nothing, with the nearest one that would."""
        start = f"the title {quoted(title)} matches nothing"
        parts = self._address_parts(title) if self.axes else None
        if parts is None:
            best = nearest(title, self._all_titles())
            return f"{start}. The nearest is {best!r}." if best else f"{start}."
        field, inside = parts
        if field not in FIELDS:
            return (
                f"the title {quoted(title)} is not supported: {field} cannot be given by scenario "
                f"in a table. Use {', '.join(FIELDS)}."
            )
        axes = self.axes[field]
        if len(axes) == 1:
            return start + self._fault_on(axes[0], inside, f"{field}[", "]")
        for row, column in _splits(inside):
            if axes[0].find(row) is not None:
                return start + self._fault_on(axes[1], column, f"{field}[{row},", "]")
        for row, column in _splits(inside):
            if axes[1].find(column) is not None:
                return start + self._fault_on(axes[0], row, f"{field}[", f",{column}]")
        row, _, column = inside.partition(",")
        best = ",".join(
            nearest(w, a.names) or "0" for w, a in zip((row, column), axes, strict=True)
        )
        return f"{start}. It needs a row and a leader variable, as in '{field}[{best}]'."

    def row_address(self, title: str) -> str | None:
        """The address of the right-hand side of the row that has this name."""
        for field in ("b", "b_eq") if self.axes else ():
            if (position := self.axes[field][0].named(title)) is not None:
                return f"{field}[{self.axes[field][0].names[position]}]"
        return None

    def _match_whole(self, title: str) -> Match | None:
        if title.removeprefix("'") not in self.variables.exact and (entry := self._address(title)):
            return Match(entry, addressed=True)
        position = self.variables.named(title)
        return None if position is None else Match(Entry(self.bare, (position,)), addressed=False)

    def _match_with_unit(self, title: str) -> Match | None:
        first = max(1, len(title) - _LONGEST_UNIT)
        cuts = [gap.start() for gap in re.compile(r"[\s_,/(\[]").finditer(title, first)]
        for cut in reversed(cuts):
            stem = title[:cut].rstrip(" ,\n")
            unit = title[cut:].lstrip(" _,/\n")
            # Anything may stand in parentheses, but square brackets may be a faulty address.
            remark = re.fullmatch(r"\s*\([^()]*\)|\s+\[[^\[\]]*\]", title[cut:])
            if (is_unit(unit) or remark) and (match := self._match_whole(stem)):
                if not is_unit(unit) and folded(stem) in _FIELD_OF and self.axes:
                    return None
                return match._replace(unit=unit.strip("()[] "))
        return None

    def _address(self, title: str) -> Entry | None:
        parts = _ADDRESS.fullmatch(title) if self.axes and len(title) < _LONGEST_TITLE else None
        field = _FIELD_OF.get(folded(parts[1])) if parts else None
        if not parts or not field:
            return None
        axes = self.axes[field]
        if len(axes) == 2:
            index = _matrix_index(title, parts[2], *axes)
            return None if index is None else Entry(field, index)
        position = axes[0].find(parts[2])
        if position is None:
            return None
        if field in ("y_low", "y_high"):
            return Entry("y_bounds", (position, int(field == "y_high")))
        return Entry(field, (position,))

    def _address_parts(self, title: str) -> tuple[str, str] | None:
        """The field that a faulty address seems to mean, and what stands in its brackets."""
        title = title[:_LONGEST_TITLE]
        title = re.sub(r"(?<=\])\s*\([^()]*\)$|(?<=\])\s+\[[^\[\]]*\]$", "", title)
        if parts := _ADDRESS.fullmatch(title) or _BRACKETED.fullmatch(title):
            word, inside = parts.groups()
            if is_unit(inside) and not self.row_address(inside):
                return None
            if folded(word) in _FIXED or (word in ("B", "C") and "," in inside):
                return word, inside
            # c(1), c(2), … are numbered titles, which are taken in order.
            if folded(word) in _FIELD_OF and ("[" in title or folded(word) != "c"):
                return _FIELD_OF[folded(word)], inside
            if "price" in folded(word) and self.row_address(inside):
                return "d_price", inside
            if address := self.row_address(inside):
                return address.partition("[")[0], inside
            spellings = _OTHER_SPELLINGS | {field: field for field in FIELDS}
            del spellings["d_price"]  # `price[gas]` is more likely a cost
            if "[" in title and (best := nearest(word, spellings, cutoff=0.65)):
                return spellings[best], inside
        elif parts := _UNBRACKETED.fullmatch(title):
            field = _FIELD_OF.get(folded(parts[1]), parts[1])
            if len(field) > 1 or self.row_address(parts[2]):
                return field, parts[2]
        return None

    def _fault_on(self, axis: Axis, word: str, before: str, after: str) -> str:
        word = word.strip()
        if axis.find(word) is not None:
            return f". Write it as {before + word + after!r}."
        if name := axis.negated(word):
            return (
                f": that row's lower limit was turned into a ≤ row. Title the column "
                f"{before + name + after!r}, and negate its numbers."
            )
        if before in ("b[", "b_eq[") and (address := self.row_address(word)):
            return f". Did you mean {address!r}?"
        if not axis.size:
            return f": the problem has no {axis.noun}."
        if axis.names and not word.lstrip("-").isdigit():
            best = f"{before}{nearest(word, axis.names)}{after}"
            return f": no {axis.noun} is called {quoted(word)}. The nearest is {best!r}."
        return (
            f": no {axis.noun} has that name or index. Indices count from 0, so the last is "
            f"'{before}{axis.size - 1}{after}'."
        )

    def _all_titles(self) -> Iterator[str]:
        yield from self.variables.names
        for field in ("b", "b_eq") if self.axes and self.bare == "c" else ():
            yield from (f"{field}[{name}]" for name in self.axes[field][0].names)
        yield "weight"


def _splits(inside: str) -> list[tuple[str, str]]:
    """Each way to read a text as a row and a column. Their names may hold commas too."""
    return [(inside[: comma.start()], inside[comma.end() :]) for comma in re.finditer(",", inside)]


def _matrix_index(title: str, inside: str, rows: Axis, columns: Axis) -> tuple[int, int] | None:
    readings: dict[int, list[tuple[int, int]]] = {}  # by how many of the two words are names
    for row, column in _splits(inside):
        i = rows.find(row)
        j = columns.find(column)
        if i is not None and j is not None:
            n_names = (row.strip() in rows.exact) + (column.strip() in columns.exact)
            readings.setdefault(n_names, []).append((i, j))
    best = readings[max(readings)] if readings else [None]
    if len(best) > 1:
        raise InputError(
            f"{quoted(title)} may mean entry {best[0]} or {best[1]}. Address it by its indices."
        )
    return best[0]
