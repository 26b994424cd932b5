"""Pieces of the messages about a user's table or file."""

import difflib
import heapq
import warnings
from collections.abc import Iterable, Sequence

from jaxbilevel._model.errors import BilevelWarning, InputError
from jaxbilevel._model.text import abridged


def line_error(line: int, message: str) -> InputError:
    """An error about one line."""
    return InputError(f"line {line}: {message}")


def quoted(word: str) -> str:
    """The user's text, short enough for a message."""
    return repr(word if len(word) <= 60 else word[:60] + "…")


def listed(words: Sequence[str]) -> str:
    """The first few of the user's texts."""
    return abridged([quoted(word) for word in words[:7]], 6)


def nearest(word: str, known: Iterable[str], cutoff: float = 0.0) -> str | None:
    """The known word that is most like this one, if their likeness in [0, 1] reaches `cutoff`."""
    matcher = difflib.SequenceMatcher(b=word[:100].lower())

    def shared_letters(name: str) -> float:
        matcher.set_seq1(name.lower())
        return matcher.quick_ratio()

    def likeness(name: str) -> float:
        matcher.set_seq1(name.lower())
        return matcher.ratio()

    # The true likeness is too slow to compute for each of 100,000 names.
    best = max(heapq.nlargest(500, known, key=shared_letters), key=likeness, default=None)
    return best if best is not None and likeness(best) >= cutoff else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A question that offers the nearest known word, or nothing if none is near."""
    best = nearest(word, known, cutoff=0.6)
    return "" if best is None else f" Did you mean {best!r}?"


def warn(message: str) -> None:
    """Report something that was assumed or left out."""
    warnings.warn(message, BilevelWarning, stacklevel=2)
