"""What the oracles return."""

from fractions import Fraction
from typing import NamedTuple


class Answer(NamedTuple):
    """What a solver must find."""

    statuses: tuple[str, ...]
    """One of "optimal", "infeasible" and "unbounded"; or the last two, if no x is feasible and
    a follower or its tied outcome is unbounded as well. With a quadratic outcome "feasible" takes
    the place of "optimal", and "unbounded" goes with it if the leader's set is open."""
    value: Fraction | None = None
    """The optimum, or under "feasible" the best value of a few points."""
    x: tuple[Fraction, ...] | None = None
    """A point with that value, or the limit of points that approach it."""
