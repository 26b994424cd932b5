"""Titles that hold a variable's name without being it: `wind price`, `cost[wind]` or R's `cap.0.`.

Taking such columns in order would permute them, so they are matched by the name within. That is
done only if it gives every variable one column, and the words around the names either speak of
costs or are the same in all titles.
"""

from collections.abc import Sequence

from jaxbilevel._data.addresses import Catalogue, Match
from jaxbilevel._data.cell_numbers import is_number
from jaxbilevel._data.entries import Entry
from jaxbilevel._data.messages import listed, quoted, warn
from jaxbilevel._data.sheet import Sheet
from jaxbilevel._data.vocabulary import VALUE_WORDS, is_unit, words

_MOST_WORDS = 16
_FILLERS = VALUE_WORDS | {"c", "x", "y", "of", "in", "per", "sum"}


def paraphrased(
    sheet: Sheet, catalogue: Catalogue, matches: dict[int, Match], others: list[int]
) -> dict[int, Match]:
    """Columns among `others` for all the variables that `matches` lacks, or none."""
    names = catalogue.variables.names
    missing = set(range(len(names))) - {match.entry.place[0] for match in matches.values()}
    if not missing or not others:
        return {}
    positions = _positions(names)
    found = {}
    surroundings = {}
    for k in others:
        if inner := _name_within(words(sheet.titles[k]), positions):
            found[k], surroundings[k] = inner
    plain = {k: found[k] for k in found if all(map(_is_filler, surroundings[k]))}
    alike = found if not matches and len(set(surroundings.values())) == 1 else {}
    for chosen in (plain, alike):
        if sorted(chosen.values()) == sorted(missing):
            titles = listed([sheet.titles[k] for k in chosen])
            meant = listed([names[position] for position in chosen.values()])
            if any(not all(map(_is_filler, surroundings[k])) for k in chosen):
                warn(f"The table's columns {titles} are taken as {meant}.")
            return {k: Match(Entry(catalogue.bare, (j,)), False) for k, j in chosen.items()}
    if not matches and len(others) == len(names):
        _check_order(sheet, names, others, found)
    return {}


def paraphrases_all(cells: Sequence[str], catalogue: Catalogue) -> bool:
    """Whether a column is a list such as `coal price`, `gas price`, with a cell per variable."""
    names = catalogue.variables.names
    if len(names) < 2 or not 0 <= len(cells) - len(names) <= 2:
        return False
    positions = _positions(names)
    found = (_name_within(words(cell), positions) for cell in cells if not is_number(cell))
    plain = {inner[0] for inner in found if inner and all(map(_is_filler, inner[1]))}
    return len(plain) == len(names)


def _positions(names: Sequence[str]) -> dict[tuple[str, ...], int | None]:
    """The position of each name by its words, or None where several have the same."""
    positions: dict[tuple[str, ...], int | None] = {}
    for position, name in enumerate(names):
        key = tuple(words(name))
        positions[key] = None if key in positions else position
    return positions


def _is_filler(word: str) -> bool:
    return word in _FILLERS or is_unit(word)


def _name_within(
    title: list[str], positions: dict[tuple[str, ...], int | None]
) -> tuple[int, tuple[str, ...]] | None:
    """The position of the longest name among a title's words, and the other words."""
    for length in range(len(title), 0, -1) if len(title) <= _MOST_WORDS else ():
        for start in range(len(title) - length + 1):
            position = positions.get(tuple(title[start : start + length]))
            if position is not None:
                return position, (*title[:start], *title[start + length :])
    return None


def _check_order(
    sheet: Sheet, names: Sequence[str], others: list[int], found: dict[int, int]
) -> None:
    """Refuse to take columns in order if a title mentions another variable than its place means."""
    for position, k in enumerate(others):
        name = names[found.get(k, position)]
        is_numbered = len(name) < 2 or name[1:].isdigit()  # y_0, y_1, … may stand for y1, y2, …
        if name != names[position] and not is_numbered:
            raise sheet.header_error(
                f"{quoted(sheet.titles[k])} mentions {quoted(name)}, but stands in the place of "
                f"{quoted(names[position])}. Call the columns {listed(names)}."
            )
