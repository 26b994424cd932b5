"""Users' text, made safe to show."""

from collections.abc import Sequence


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def listed(items: Sequence[str], most: int = 8) -> str:
    """The first items as in a sentence, with "and" before the last, and a count of the rest."""
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most:,} more"]
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)


def abridged(words: Sequence[str], most: int) -> str:
    """The first words with commas between, and an ellipsis if there are more."""
    return ", ".join(words[:most]) + (", …" if len(words) > most else "")
