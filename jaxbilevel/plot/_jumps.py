"""θ along a line on which it jumps.

θ is evaluated on a grid, and each step is cut until θ is affine on it or changes too little to be
seen. A step that never gets there holds a jump. A large jump is narrowed down to neighbouring
floats, because θ on the wall itself may differ from its limits on both sides.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._model import tolerances
from jaxbilevel.plot._axes import MAIN, Axes

Along: TypeAlias = Callable[[Float[np.ndarray, " points"]], Float[np.ndarray, " points"]]
"""θ at some values of one variable. It is NaN where they are infeasible."""

# Shares of the picture's height,
_VISIBLE = 0.005
_DOTTED = 0.02
# and of its width.
_PIXEL = 1e-3
_ONE_PLACE = 1e-5

_CUT = 0.47
"""Off the centre, where two equal jumps would put θ back on the chord."""


class Curve(NamedTuple):
    """The graph of θ, as rows of a variable's value and θ."""

    line: Float[np.ndarray, "points 2"]
    """A row of NaN breaks it at each jump."""
    closed: Float[np.ndarray, "jumps 2"]
    """The value at each large jump."""
    open: Float[np.ndarray, "ends 2"]
    """The limits there that θ does not attain."""


def trace(along: Along, grid: Float[np.ndarray, " points"], attained_sign: float) -> Curve:
    """The graph over a sorted grid. On a wall, θ times `attained_sign` is the least nearby."""
    values = along(grid)
    if np.isnan(values).all():
        return Curve(np.column_stack([grid, values]), np.zeros((0, 2)), np.zeros((0, 2)))
    size = max(1.0, np.nanmax(abs(values)))
    height = max(np.nanmax(values) - np.nanmin(values), tolerances.GAP * size / _VISIBLE)
    t, values = _refined(along, grid, values, height)

    # Points at one place make up a wall if θ differs among them.
    places = np.split(
        np.column_stack([t, values]), np.flatnonzero(np.diff(t) > _ONE_PLACE * np.ptp(t)) + 1
    )
    line = []
    closed = []
    unattained = []
    for points in places:
        feasible = points[~np.isnan(points[:, 1])]
        jump = np.ptp(feasible[:, 1]) if len(feasible) else 0.0
        is_lone = len(feasible) > 0 and np.isnan(points[[0, -1], 1]).all()
        if jump <= _VISIBLE * height and not is_lone:
            line += list(points)
            continue
        line += [points[0], np.full(2, np.nan), points[-1]]
        if jump > _DOTTED * height or is_lone:
            on_wall = feasible[(attained_sign * feasible[:, 1]).argmin()]
            closed.append(on_wall)
            # θ has no limit from outside the picture.
            ends = [end for end in points[[0, -1]] if t[0] < end[0] < t[-1]]
            unattained += [end for end in ends if abs(end[1] - on_wall[1]) > _VISIBLE * height]
    return Curve(np.array(line), np.reshape(closed, (-1, 2)), np.reshape(unattained, (-1, 2)))


def draw(ax: Axes, curve: Curve) -> None:
    """Draw the graph, with a closed dot for each value at a jump and an open one for a limit."""
    ax.plot(*curve.line.T, color=MAIN, label="θ")
    if len(curve.closed):
        ax.plot(*curve.closed.T, "o", color=MAIN, markersize=4, zorder=4, label="value at a jump")
    if len(curve.open):
        ax.plot(*curve.open.T, "o", color=MAIN, markersize=4, mfc="white", label="not attained")


def _refined(
    along: Along,
    t: Float[np.ndarray, " points"],
    values: Float[np.ndarray, " points"],
    height: float,
) -> tuple[Float[np.ndarray, " more"], Float[np.ndarray, " more"]]:
    """More points, so that θ is straight between neighbours unless they are at one place."""
    width = np.ptp(t)
    steps = np.arange(len(t) - 1)
    while len(steps):
        cuts = t[steps] + _CUT * (t[steps + 1] - t[steps])
        at_cuts = along(cuts)
        off_chord = abs(at_cuts - (1 - _CUT) * values[steps] - _CUT * values[steps + 1])
        t = np.insert(t, steps + 1, cuts)
        values = np.insert(values, steps + 1, at_cuts)
        halves = ((steps + np.arange(len(steps)))[:, None] + [0, 1]).ravel()
        is_open = _needs_a_cut(
            np.stack([t[halves], t[halves + 1]]) / width,
            np.stack([values[halves], values[halves + 1]]) / height,
            off_chord.repeat(2) / height,
        )
        steps = halves[is_open]
    return t, values


def _needs_a_cut(
    ends: Float[np.ndarray, "2 steps"],
    values: Float[np.ndarray, "2 steps"],
    off_chord: Float[np.ndarray, " steps"],
) -> Bool[np.ndarray, " steps"]:
    """In shares of the picture. `off_chord` is how far θ was from straight on the parent step."""
    length = ends[1] - ends[0]
    change = abs(values[1] - values[0])
    is_straight = off_chord <= tolerances.GAP
    holds_edge = np.isnan(values[0]) != np.isnan(values[1])
    # A slope can hide a jump from the ends of a step, but not from the chord.
    is_bent = (off_chord > _VISIBLE / 2) & (length > _PIXEL)
    is_unclear = holds_edge | is_bent | (~is_straight & (change > _VISIBLE))
    can_be_cut = length > tolerances.ROUNDING * np.maximum(1, abs(ends).max(0))
    return is_unclear & can_be_cut & ((length > _ONE_PLACE / 2) | (change > _DOTTED))
