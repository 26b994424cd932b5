"""The stoch file of an SMPS instance: which numbers of the core model are random, and how.

The file lists independent factors: all its SCENARIOS together, each of its BLOCKS, and each INDEP
entry. A factor has outcomes, which change some numbers. A scenario takes one outcome of each.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._files.mps_bounds import LOWER, VALUELESS_BOUNDS, bound_sides
from jaxbilevel._files.mps_reader import MpsModel, parse_mps_number
from jaxbilevel._files.text import line_error, numbered_lines, quoted, suggestion, warn
from jaxbilevel._model import limits, tolerances
from jaxbilevel._model.errors import InputError, SizeLimitError

_SECTIONS = ("SCENARIOS", "INDEP", "BLOCKS")
_BOUNDS = ("UP", "LO", "FX", "MI", "PL", "FR")


class Target(NamedTuple):
    """One number of the core model. A row or column that does not apply is -1."""

    kind: Literal["rhs", "range", "coefficient", "cost", "offset", "lower", "upper"]
    row: int = -1
    column: int = -1


class Realisations(NamedTuple):
    """Every scenario's value of each random number, with NaN where it keeps the core's."""

    first_lines: dict[Target, int]
    values: Float[np.ndarray, "scenarios targets"]
    weights: Float[np.ndarray, " scenarios"]


@dataclasses.dataclass
class _Outcome:
    probability: float
    parent: int | None
    """The outcome of the same factor whose values it starts from."""
    changes: dict[Target, float] = dataclasses.field(default_factory=dict)


def smps_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The words of each line of a time or stoch file, up to ENDATA."""
    for line, content in numbered_lines(text):
        words = content.split()
        if content.strip().upper() == "ENDATA":
            return
        if not words[0].startswith(("*", "#")):
            yield line, words
    raise InputError("This SMPS file has no ENDATA line, so it may be cut short. Get all of it.")


def parse_stoch(text: str, core: MpsModel) -> Realisations:
    """All the scenarios that a stoch file describes."""
    reader = _Reader(core)
    for line, words in smps_lines(text):
        reader.read(line, words)
    if not reader.factors:
        raise InputError("The file lists no random data. Add a SCENARIOS, INDEP or BLOCKS section.")
    return _combined(reader.factors, reader.first_lines)


def _combined(factors: dict[str, list[_Outcome]], first_lines: dict[Target, int]) -> Realisations:
    size = math.prod(len(outcomes) for outcomes in factors.values())
    if size > limits.MAX_SMPS_SCENARIOS or size * len(first_lines) > limits.MAX_SMPS_VALUES:
        count = f"{size:,}" if size < 10**15 else f"about 1e{math.log10(size):.0f}"
        raise SizeLimitError(
            f"The file makes {count} scenarios of {len(first_lines):,} random numbers, but the "
            f"limits are {limits.MAX_SMPS_SCENARIOS:,} scenarios and {limits.MAX_SMPS_VALUES:,} "
            "numbers in all. List a sample of them under SCENARIOS."
        )
    position = {target: k for k, target in enumerate(first_lines)}
    values = np.empty((size, len(position)))
    weights = np.ones(size)
    stride = size
    for name, outcomes in factors.items():
        stride //= len(outcomes)
        chosen = np.arange(size) // stride % len(outcomes)
        targets, table = _table(outcomes)
        values[:, [position[target] for target in targets]] = table[chosen]
        weights *= _probabilities(name, outcomes)[chosen]
    return Realisations(first_lines, values, weights)


def _table(outcomes: list[_Outcome]) -> tuple[list[Target], Float[np.ndarray, "outcomes targets"]]:
    targets = list(dict.fromkeys(target for outcome in outcomes for target in outcome.changes))
    position = {target: k for k, target in enumerate(targets)}
    table = np.full((len(outcomes), len(targets)), np.nan)
    for row, outcome in zip(table, outcomes, strict=True):
        if outcome.parent is not None:
            row[:] = table[outcome.parent]
        row[[position[target] for target in outcome.changes]] = list(outcome.changes.values())
    return targets, table


def _probabilities(name: str, outcomes: list[_Outcome]) -> Float[np.ndarray, " outcomes"]:
    probabilities = np.array([outcome.probability for outcome in outcomes])
    total = probabilities.sum()
    if total == 0:
        raise InputError(f"The probabilities of {name} are all zero. Make them sum to 1.")
    if abs(total - 1) > tolerances.FILE_PROBABILITY_SUM:
        warn(f"The probabilities of {name} sum to {total:g}. They are scaled to sum to 1.")
    return probabilities / total


class _Reader:
    def __init__(self, core: MpsModel) -> None:
        self.factors: dict[str, list[_Outcome]] = {}
        self.first_lines: dict[Target, int] = {}
        self._core = core
        self._rows = {name: i for i, name in enumerate(core.program.row_names)}
        self._columns = {name: j for j, name in enumerate(core.program.column_names)}
        self._scenarios: dict[str, int] = {}
        self._factor_of: dict[Target, str] = {}
        self._section = ""
        self._factor = ""
        self._line = 0

    def read(self, line: int, words: list[str]) -> None:
        self._line = line
        keyword = words[0].upper()
        # A column may be named like a keyword. Its entries have a row in the second place.
        is_keyword = not (words[0] in self._columns and len(words) > 2 and self._is_row(words[1]))
        if keyword in ("STOCH", "NAME") and not self._section:
            return
        if keyword in _SECTIONS and is_keyword:
            self._begin_section(words)
        elif not self._section:
            raise self._error(f"expected one of the sections {', '.join(_SECTIONS)}.")
        elif self._section == "INDEP":
            self._independent_entry(words)
        elif (self._section, keyword) == ("SCENARIOS", "SC") and is_keyword:
            self._begin_scenario(words)
        elif (self._section, keyword) == ("BLOCKS", "BL") and is_keyword:
            self._begin_block(words)
        elif not self._factor:
            raise self._error("an entry needs an SC or BL line above it. Add one.")
        else:
            self._add_changes(self._changes(words))

    def _error(self, message: str) -> InputError:
        return line_error(self._line, message)

    def _is_row(self, name: str) -> bool:
        return name in self._rows or name == self._core.objective_name

    def _begin_section(self, words: list[str]) -> None:
        for word in words[1:]:
            if word.upper() not in ("DISCRETE", "REPLACE"):
                raise self._error(
                    f"{words[0]} {quoted(word)} is not supported. List DISCRETE values that "
                    "replace those of the core model."
                )
        self._section = words[0].upper()
        self._factor = ""

    def _begin_outcome(self, factor: str, probability: str, parent: int | None) -> None:
        value = parse_mps_number(probability, self._line)
        if value < 0:
            raise self._error(f"the probability {probability} is negative. Correct it.")
        self._factor = factor
        self.factors.setdefault(factor, []).append(_Outcome(value, parent))

    def _begin_scenario(self, words: list[str]) -> None:
        if len(words) not in (4, 5):
            raise self._error("expected SC, a name, a parent or ROOT, a probability and a period.")
        name = words[1].strip("'\"")
        parent = words[2].strip("'\"")
        if parent not in self._scenarios and parent.upper() != "ROOT":
            raise self._error(f"the parent {quoted(parent)} is unknown. Name ROOT or one above.")
        if name in self._scenarios:
            raise self._error(f"the scenario {quoted(name)} is declared twice. Rename one.")
        self._begin_outcome("the scenarios", words[3], self._scenarios.get(parent))
        self._scenarios[name] = len(self._scenarios)

    def _begin_block(self, words: list[str]) -> None:
        if len(words) not in (3, 4):
            raise self._error("expected BL, a name, a period and a probability.")
        # The later outcomes of a block list only where they differ from its first.
        factor = f"the block {words[1]!r}"
        self._begin_outcome(factor, words[-1], 0 if factor in self.factors else None)

    def _independent_entry(self, words: list[str]) -> None:
        length = 4 if self._is_bound(words) else 3
        if len(words) - length not in (1, 2):
            raise self._error("expected a column or RHS, a row, a value, a period, a probability.")
        changes = self._changes(words[:length])
        target = next(iter(changes))
        factor = self._factor_of.get(target, "")
        if not factor.startswith("the entry"):
            factor = f"the entry of line {self._line}"
        self._begin_outcome(factor, words[-1], None)
        self._add_changes(changes)

    def _add_changes(self, changes: dict[Target, float]) -> None:
        outcome = self.factors[self._factor][-1]
        for target, value in changes.items():
            first_line = self.first_lines.setdefault(target, self._line)
            if self._factor_of.setdefault(target, self._factor) != self._factor:
                raise self._error(f"line {first_line} makes this number random too. Keep one.")
            if outcome.changes.setdefault(target, value) != value:
                raise self._error("this number already has another value here. Keep one.")

    def _is_bound(self, words: list[str]) -> bool:
        is_entry = words[0] in self._columns and len(words) > 1 and self._is_row(words[1])
        return words[0].upper() in _BOUNDS and not is_entry

    def _changes(self, words: list[str]) -> dict[Target, float]:
        if self._is_bound(words):
            return self._bound_changes(words)
        if len(words) not in (3, 5):
            raise self._error(
                "expected a column or RHS, then one or two pairs of a row and a value."
            )
        if len(words) == 5 and words[1] == words[3]:
            raise self._error(f"the row {quoted(words[1])} occurs twice. Keep one.")
        return {
            self._target(words[0], row): parse_mps_number(value, self._line)
            for row, value in zip(words[1::2], words[2::2], strict=True)
        }

    def _bound_changes(self, words: list[str]) -> dict[Target, float]:
        kind = words[0].upper()
        if len(words) != 4 and (len(words) != 3 or kind not in VALUELESS_BOUNDS):
            raise self._error("a bound needs a type, a set name, a column and a number.")
        column = self._position("column", words[2], self._columns)
        value = parse_mps_number(words[3], self._line, infinite=True) if words[3:] else 0.0
        return {
            Target("lower" if side == LOWER else "upper", column=column): limit
            for side, limit in bound_sides(kind, value).items()
        }

    def _target(self, owner: str, row_name: str) -> Target:
        is_objective = row_name == self._core.objective_name
        row = -1 if is_objective else self._position("row", row_name, self._rows)
        rhs_set = self._core.set_names.get("RHS")
        range_set = self._core.set_names.get("RANGES")
        if owner in self._columns and owner != "RHS":
            if owner in (rhs_set, range_set):
                raise self._error(f"{quoted(owner)} names a column and a set. Rename the set.")
            return Target("cost" if is_objective else "coefficient", row, self._columns[owner])
        if owner == rhs_set == range_set and owner != "RHS":
            raise self._error(f"{quoted(owner)} names two sets. Write RHS or RANGES.")
        if owner.upper() == "RHS" or owner == rhs_set:
            return Target("offset" if is_objective else "rhs", row)
        if (owner.upper() == "RANGES" or owner == range_set) and not is_objective:
            return Target("range", row)
        raise self._unknown("column", owner, ["RHS", *self._columns])

    def _position(self, kind: str, name: str, positions: dict[str, int]) -> int:
        if name not in positions:
            raise self._unknown(kind, name, list(positions))
        return positions[name]

    def _unknown(self, kind: str, name: str, known: list[str]) -> InputError:
        remedy = suggestion(name, known[:1000]) or " Check that the files belong together."
        return self._error(f"the model has no {kind} {quoted(name)}.{remedy}")
