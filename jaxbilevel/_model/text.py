"""Users' text, made safe to show."""

from collections.abc import Sequence


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def abridged(words: Sequence[str], most: int) -> str:
    """The first words with commas between, and an ellipsis if there are more."""
    return ", ".join(words[:most]) + (", …" if len(words) > most else "")
