"""How the rows of a model file are named in a problem, whose inequalities are all `≤`.

A `≥` row is negated, and its name says so: `demand` becomes `-demand`. A table that gives
`b[demand]` then matches nothing, where it would otherwise be read with the wrong sign. For the same
reason neither half of a ranged row has the bare name: they are `band.upper` and `-band.lower`.
"""

import re
from collections.abc import Iterable, Sequence

NEGATED = "-"


def unnamed_row(position: int) -> str:
    """What stands for the name of a row that has none."""
    return f"unnamed_row_{position}"


def numbered_rows(prefix: str, count: int) -> list[str]:
    """The names that rows without any get in a file."""
    return [f"{prefix}{i + 1}" for i in range(count)]


def inequality_name(name: str, is_negated: bool, is_ranged: bool) -> str:
    """The name of one side of a row."""
    if is_negated:
        return f"{NEGATED}{name}.lower" if is_ranged else f"{NEGATED}{name}"
    return f"{name}.upper" if is_ranged else name


def telling_names(names: Sequence[str], prefix: str) -> list[str] | None:
    """The names, made distinct, or None if they only stand for the lack of any."""
    if list(names) == numbered_rows(prefix, len(names)):
        return None
    if all(re.match(rf"{NEGATED}?unnamed_row_\d", name) for name in names):
        return None
    return distinct(names)


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, with a number after each that is taken or has occurred before."""
    names = list(names)
    used = set(taken)
    reserved = used | set(names)
    result = []
    number = 1
    for name in names:
        candidate = name
        while candidate in (used if candidate == name else reserved):
            number += 1
            candidate = f"{name}_{number}"
        used.add(candidate)
        reserved.add(candidate)
        result.append(candidate)
    return result
