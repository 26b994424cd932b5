"""What the entries of an MPS file's BOUNDS section mean."""

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._files.linear_program import as_limits
from jaxbilevel._files.text import line_error, quoted, warn

LOWER = 0
UPPER = 1
SIDES_OF_BOUND = {
    **dict.fromkeys(("LO", "LI", "MI"), (LOWER,)),
    **dict.fromkeys(("UP", "UI", "PL"), (UPPER,)),
    **dict.fromkeys(("FX", "FR", "BV"), (LOWER, UPPER)),
}
VALUELESS_BOUNDS = ("MI", "PL", "FR", "BV")
_INTEGER_BOUNDS = ("LI", "UI", "BV")


def bound_sides(kind: str, value: float) -> dict[int, float]:
    """The limit that an entry gives to each of the sides that it sets."""
    if kind == "BV":
        return {LOWER: 0.0, UPPER: 1.0}
    limits = (-np.inf, np.inf) if kind in VALUELESS_BOUNDS else (value, value)
    return {side: limits[side] for side in SIDES_OF_BOUND[kind]}


class ColumnBounds:
    """The bounds and the integrality of the columns, collected one entry at a time."""

    def __init__(self) -> None:
        self._given: dict[str, dict[int, float]] = {}
        self._integer: set[str] = set()
        self._binary: set[str] = set()

    def mark_integer(self, column: str) -> None:
        """Note a column that stands between integer markers."""
        self._integer.add(column)

    def add(self, column: str, kind: str, value: float, line: int) -> None:
        """Note an entry. One that contradicts another is refused, since readers differ on it."""
        given = self._given.setdefault(column, {})
        if kind in _INTEGER_BOUNDS:
            self._integer.add(column)
        if kind == "BV":
            self._binary.add(column)
        else:
            for side, limit in bound_sides(kind, value).items():
                if given.setdefault(side, limit) != limit:
                    which = "lower" if side == LOWER else "upper"
                    raise line_error(
                        line, f"{quoted(column)} has a second {which} bound. Keep one."
                    )
        if column in self._binary and not all(0 <= limit <= 1 for limit in given.values()):
            raise line_error(line, f"{quoted(column)} is BV, and has a wider bound too. Keep one.")

    def settled(
        self, columns: list[str]
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """The lower bounds, the upper bounds and the integer flags, with the defaults of MibS."""
        lower = np.zeros(len(columns))
        upper = np.zeros(len(columns))
        negative = []
        for j, column in enumerate(columns):
            given = self._given.get(column, {})
            is_binary = column in self._binary or (column in self._integer and not given)
            upper[j] = given.get(UPPER, 1.0 if is_binary else np.inf)
            lower[j] = given.get(LOWER, -np.inf if upper[j] < 0 else 0.0)
            if upper[j] < 0 and LOWER not in given:
                negative.append(column)
        if negative:
            warn(
                f"{quoted(negative[0])} has a negative upper bound and no lower one. As in MibS, "
                "such columns are unbounded below. An MI bound says so explicitly."
            )
        integer = np.array([column in self._integer for column in columns])
        return as_limits(lower), as_limits(upper), integer
