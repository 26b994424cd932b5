"""The auxiliary file of MibS, which says what part of a model is the follower's.

All five dialects share one reader: by index, by name, old sections, new sections, interdiction.
"""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxbilevel._files.entries import diagonal, empty, entries_of, side_by_side, stacked
from jaxbilevel._files.linear_program import LinearProgram
from jaxbilevel._files.text import line_error, numbered_lines, parse_number, quoted, suggestion
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_sparse_size

MAXIMISING_COMMENT = "# follower_sense max: these costs are the negatives of those it maximises"
"""Other readers skip this line, and get the same problem with a follower that minimises."""

_LISTS = ("LC", "LR", "LO", "IC")
_SETTINGS = {
    **{key: key for key in ("N", "M", "OS", "IB", "@NAME", "@MPS")},
    "@NUMVARS": "N",
    "@LP": "@MPS",
    **dict.fromkeys(("@NUMCONSTRS", "@NUMCONSTR"), "M"),
    **dict.fromkeys(("@OBJSENSE", "@OBJESENSE"), "OS"),
}
_OPENINGS = {
    "@VARSBEGIN": "LC",
    **dict.fromkeys(("@CONSTRSBEGIN", "@CONSTRBEGIN", "@CONSTSBEGIN"), "LR"),
}
_CLOSINGS = ("@VARSEND", "@CONSTRSEND", "@CONSTREND", "@CONSTSEND")
_KEYWORDS = (*_LISTS, *_SETTINGS, *_OPENINGS, *_CLOSINGS)
_SIGNS = {"1": 1.0, "+1": 1.0, "1.0": 1.0, "MIN": 1.0, "-1": -1.0, "-1.0": -1.0, "MAX": -1.0}


class Entry(NamedTuple):
    """A value as it is written, and its line."""

    text: str
    line: int


@dataclasses.dataclass
class Auxiliary:
    """What an auxiliary file says, under the keys of the index dialect."""

    settings: dict[str, Entry]
    lists: dict[str, list[Entry]]
    has_sections: bool = False
    was_maximising: bool = False

    @property
    def by_index(self) -> bool:
        """Whether columns and rows are given by position. Nothing in a file announces it."""
        entries = self.lists["LC"] + self.lists["LR"]
        return not self.has_sections and all(_is_count(entry.text) for entry in entries)

    def setting(self, key: str) -> str:
        """The text of a setting, empty if it is absent."""
        return self.settings[key].text if key in self.settings else ""

    def numbers(self, key: str) -> list[float]:
        """The values of a list."""
        return [parse_number(*entry) for entry in self.lists[key]]

    def follower_cost(self) -> list[float]:
        """The costs that the follower minimises, in the order of its listed columns."""
        sense = self.settings.get("OS", Entry("1", 0))
        if sense.text.upper() not in _SIGNS:
            raise line_error(
                sense.line, f"the sense must be 1, -1, MIN or MAX, not {quoted(sense.text)}."
            )
        return [_SIGNS[sense.text.upper()] * value + 0.0 for value in self.numbers("LO")]

    def positions(self, key: str, names: list[str]) -> Int[np.ndarray, " listed"]:
        """Where in the model the follower's columns (`LC`) or rows (`LR`) are."""
        kind = "column" if key == "LC" else "row"
        by_name = {name: k for k, name in enumerate(names)}
        by_index = self.by_index
        first_line: dict[int, int] = {}
        for text, line in self.lists[key]:
            position = int(text) if by_index else by_name.get(text)
            if position is None:
                remedy = suggestion(text, names[:1000]) or " Check that the files are a pair."
                raise line_error(line, f"the model has no {kind} {quoted(text)}.{remedy}")
            if position >= len(names):
                raise line_error(
                    line,
                    f"there is no {kind} {position}, since the model has {len(names)}. "
                    "Count from 0, and leave out the objective.",
                )
            if first_line.setdefault(position, line) != line:
                raise line_error(
                    line, f"the {kind} {text} is already on line {first_line[position]}. Keep one."
                )
        return np.array(list(first_line), int)


def looks_auxiliary(text: str) -> bool:
    """Whether the first word that is not a comment is a keyword of the format."""
    first = next((line for _, line in numbered_lines(text) if line.lstrip()[0] != "#"), "")
    return bool(first) and first.split()[0].upper() in _KEYWORDS


def parse_auxiliary(text: str) -> Auxiliary:
    """Read any dialect, and check its counts."""
    found = Auxiliary({}, {key: [] for key in _LISTS})
    found.was_maximising = MAXIMISING_COMMENT in text
    lines = ((k, line.strip()) for k, line in numbered_lines(text) if line.lstrip()[0] != "#")
    section = None
    for line, content in lines:
        first, *values = content.split()
        keyword = first.upper()
        if keyword in _OPENINGS or keyword in _CLOSINGS:
            if values:
                raise line_error(line, f"{first} must stand alone. Move the rest to a new line.")
            section = _OPENINGS.get(keyword)
            found.has_sections = True
        elif section and not keyword.startswith("@"):
            _add_section_line(found, section, content, line)
            counted = found.setting("N" if section == "LC" else "M")
            if counted == str(len(found.lists[section])):
                section = None  # the old sections have no closing keyword
        elif keyword not in _KEYWORDS:
            remedy = suggestion(first, _KEYWORDS) or " Check the counts above it, or remove it."
            raise line_error(line, f"{quoted(first)} is not a keyword.{remedy}")
        elif keyword.startswith("@"):
            value = (line, content[len(first) :].strip()) if values else next(lines, (line, "@"))
            if value[1].startswith("@"):
                raise line_error(line, f"{first} has no value. Put one on the next line.")
            _add(found, keyword, Entry(value[1], value[0]))
            section = None
        elif len(values) != 1:
            raise line_error(
                line, f"{first} takes one value, but {quoted(content)} has {len(values)}. Give one."
            )
        else:
            _add(found, keyword, Entry(values[0], line))
    _check_counts(found)
    return found


def with_interdiction(follower: LinearProgram, auxiliary: Auxiliary) -> LinearProgram:
    """The model in which a leader with a budget may remove each of the follower's columns."""
    m, n = follower.matrix.shape
    prices = auxiliary.numbers("IC")
    if len(prices) != n or "IB" not in auxiliary.settings:
        raise InputError(
            f"Interdiction needs one IB line and an IC line for each of the model's {n} columns. "
            f"The file has {int('IB' in auxiliary.settings)} and {len(prices)}."
        )
    for j in np.flatnonzero(np.isinf(follower.upper))[:1]:
        raise InputError(
            f"Interdiction needs an upper bound on {follower.column_names[j]!r}. Add one."
        )
    check_sparse_size(2 * n, len(follower.matrix.value) + 3 * n)
    budget = parse_number(*auxiliary.settings["IB"])
    zeros = np.zeros(n)
    removals = [f"interdict_{name}" for name in follower.column_names]
    budget_row = [entries_of(np.array([prices])), empty(1, n)]
    own_rows = [empty(m, n), follower.matrix]
    removal_rows = [diagonal(follower.upper), diagonal(np.ones(n))]
    return LinearProgram(
        stacked([side_by_side(blocks) for blocks in (budget_row, own_rows, removal_rows)]),
        row_lower=np.concatenate([[-np.inf], follower.row_lower, zeros - np.inf]),
        row_upper=np.concatenate([[budget], follower.row_upper, follower.upper]),
        lower=np.concatenate([zeros, follower.lower]),
        upper=np.concatenate([zeros + 1, follower.upper]),
        integer=np.concatenate([np.ones(n, bool), follower.integer]),
        cost=np.concatenate([zeros, 0.0 - follower.cost]),
        offset=0.0 - follower.offset,
        maximise=follower.maximise,  # with the costs negated, the leader opposes either sense
        column_names=removals + follower.column_names,
        row_names=["interdiction_budget", *follower.row_names, *removals],
        name=follower.name,
    )


def _is_count(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,18}", text))


def _add(found: Auxiliary, keyword: str, entry: Entry) -> None:
    if keyword in _LISTS:
        found.lists[keyword].append(entry)
        return
    earlier = found.settings.setdefault(_SETTINGS[keyword], entry)
    if earlier.text != entry.text and _SETTINGS[keyword] != "@MPS":
        raise line_error(entry.line, f"{keyword} contradicts line {earlier.line}. Keep one.")


def _add_section_line(found: Auxiliary, section: str, content: str, line: int) -> None:
    keys = ("LC", "LO") if section == "LC" else ("LR",)
    words = content.split()
    if len(words) != len(keys):
        expected = "a column's name and its cost" if section == "LC" else "one row's name"
        raise line_error(line, f"expected {expected}, not {quoted(content)}.")
    for key, word in zip(keys, words, strict=True):
        found.lists[key].append(Entry(word, line))


def _check_counts(found: Auxiliary) -> None:
    for count, key, kind in (("N", "LC", "columns"), ("N", "LO", "costs"), ("M", "LR", "rows")):
        if count not in found.settings:
            spelling = "@NUMVARS" if count == "N" else "@NUMCONSTRS"
            raise InputError(
                f"The number of follower {kind} is missing. Add {count} or {spelling}."
            )
        text, line = found.settings[count]
        if not _is_count(text) or int(text) != len(found.lists[key]):
            raise line_error(
                line,
                f"the count is {quoted(text)}, but {len(found.lists[key])} follower {kind} are "
                "listed. Correct the count or the list.",
            )
