"""The variables or rows along an axis of an array, found by their names or indices."""

import functools
import re
from collections.abc import Sequence

from jaxbilevel._data.messages import listed, quoted
from jaxbilevel._data.vocabulary import folded
from jaxbilevel._model.errors import InputError


class Axis:
    """The variables or rows along one axis of an array."""

    def __init__(self, noun: str, names: Sequence[str] | None, size: int) -> None:
        self.noun = noun
        self.names = names or ()
        self.size = size

    @functools.cached_property
    def exact(self) -> dict[str, int]:
        """The position of each name."""
        return {name: position for position, name in enumerate(self.names)}

    @functools.cached_property
    def _by_fold(self) -> dict[str, list[str]]:
        by_fold: dict[str, list[str]] = {}
        for name in self.names:
            by_fold.setdefault(folded(name), []).append(name)
        return by_fold

    def named(self, word: str) -> int | None:
        """The position of a name, in any case or spacing. An exact spelling goes first."""
        for spelling in (word, word.removeprefix("'")):
            if spelling in self.exact:
                return self.exact[spelling]
        candidates = self._by_fold.get(folded(word), [])
        if len(candidates) > 1:
            raise InputError(
                f"{quoted(word)} may mean any of {listed(candidates)}. Spell it exactly."
            )
        return self.exact[candidates[0]] if candidates else None

    def are_all_in(self, cells: Sequence[str]) -> bool:
        """Whether these cells spell each name exactly, as our own files do."""
        spelled = {*cells, *(cell.removeprefix("'") for cell in cells)}
        return len(cells) >= self.size > 0 and self.exact.keys() <= spelled

    def negated(self, word: str) -> str | None:
        """The name that a model file's `≥` row of this name has, since it was negated."""
        return next((name for name in (f"-{word}", f"-{word}.lower") if name in self.exact), None)

    def find(self, word: str) -> int | None:
        """The position of a name or, if there is no such name, of an index from 0."""
        if word not in self.exact:
            word = word.strip()
        if word not in self.exact and re.fullmatch(r"[0-9]{1,9}", word):
            return int(word) if int(word) < self.size and not self.negated(word) else None
        position = self.named(word)
        if position is None and re.fullmatch(r"""(["']).*\1""", word):
            return self.named(word[1:-1])
        return position


class PricedRows(Axis):
    """The inequalities and then the equalities, which is the order of the prices.

    A row without a name is called by its address, such as `b_eq[0]`. An address also tells apart
    an inequality and an equality that have the same name.
    """

    def __init__(self, inequalities: Axis, equalities: Axis) -> None:
        self.noun = "row"
        self.size = inequalities.size + equalities.size
        self._parts = {"b": (inequalities, 0), "b_eq": (equalities, inequalities.size)}

    @functools.cached_property
    def names(self) -> Sequence[str]:  # type: ignore[override]
        """Few tables ask for these, so they are listed late."""
        return [
            name
            for field, (axis, _) in self._parts.items()
            for name in axis.names or (f"{field}[{i}]" for i in range(axis.size))
        ]

    def named(self, word: str) -> int | None:
        """The position of a name or an address."""
        for spelling in (word, word.removeprefix("'")):
            if all(spelling in axis.exact for axis, _ in self._parts.values()):
                raise InputError(
                    f"{quoted(word)} names both an inequality and an equality. Title the column "
                    f"'d_price[b[{spelling}]]' or 'd_price[b_eq[{spelling}]]'."
                )
        position = super().named(word)
        if position is None and (address := re.fullmatch(r"(b|b_eq)\[(.*)\]", word, re.DOTALL)):
            axis, start = self._parts[address[1]]
            position = axis.find(address[2])
            return None if position is None else start + position
        return position
