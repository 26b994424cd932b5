"""One affine bound for many terms that each jump at one of some parallel walls.

Term by term, a bound lets each jump fall where it suits the leader, and so errs by a share of all
their heights. But with t = a·x, such terms add up to an affine map plus a staircase in t. Many
small steps stay close to their chord. That chord, lowered until it touches, is a far better bound:
its error shrinks with the square of the box's width, as that of a smooth function does.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._linear.affine import dots
from jaxbilevel._methods.pricing.boxes import Boxes
from jaxbilevel._methods.pricing.table import Table
from jaxbilevel._model import tolerances

_FEWEST_STEPS = 4
_LARGEST_ERROR = 0.3
"""A staircase is pooled if its chord errs by less than this share of all its steps' heights."""


def pooled(
    table: Table,
    boxes: Boxes,
    only_row: Int[np.ndarray, " candidates"],
    losses: Float[np.ndarray, "candidates nx+1"],
) -> tuple[Int[np.ndarray, " pooled"], Float[np.ndarray, "pooled nx+1"]]:
    """Some open terms, and maps whose weighted sum in each box is nowhere above their loss.

    `only_row` is the row of each candidate that cuts its box, or −1 unless there is just one.
    """
    term, below, above = _pairs(table, boxes, only_row)
    box = boxes.for_terms(np.arange(len(boxes)))[term]
    key = box * (table.directions.max() + 1) + table.directions[only_row[below]]
    _, group, sizes = np.unique(key, return_inverse=True, return_counts=True)
    chosen = np.flatnonzero(sizes[group] >= _FEWEST_STEPS)
    if not len(chosen):
        return chosen, losses[:0]
    chosen = chosen[np.argsort(key[chosen], kind="stable")]
    term, below, above, box, key = (array[chosen] for array in (term, below, above, box, key))
    wall = table.rows.take(only_row[below], 0)
    normal = wall[:, :-1]
    middle = (boxes.high + boxes.low).take(box, 0) / 2
    half = (boxes.high - boxes.low).take(box, 0) / 2

    # Above its wall a term gains at least `rise · t + height`.
    weight = boxes.weight[term]
    jump = (losses.take(above, 0) - losses.take(below, 0)) * weight[:, None]
    rise = dots(jump[:, :-1], normal)
    rest = jump[:, :-1] - rise[:, None] * normal
    height = jump[:, -1] + dots(rest, middle) - dots(abs(rest), half)
    # On a wall the better side holds, so each step moves a little toward its worse one.
    is_up = rise * wall[:, -1] + height > 0
    t = np.where(is_up, wall[:, -1], -table.rows[only_row[above], -1])
    t += np.where(is_up, tolerances.TOUCHING, -tolerances.TOUCHING)
    order = np.lexsort((t, key))

    is_first = np.diff(key, prepend=-1) != 0
    first = np.flatnonzero(is_first)
    group = np.cumsum(is_first) - 1
    centre = dots(normal[first], middle[first])
    reach = dots(abs(normal[first]), half[first])
    chord, error = _chords(
        t[order], rise[order], height[order], group, centre - reach, centre + reach
    )
    is_pooled = error < _LARGEST_ERROR * np.add.reduceat(abs(rise * t + height), first)
    chord /= np.add.reduceat(weight, first)[:, None]
    maps = losses.take(below, 0) + np.column_stack([chord[group, :1] * normal, chord[group, 1]])
    return term[is_pooled[group]], maps[is_pooled[group]]


def _pairs(
    table: Table, boxes: Boxes, only_row: Int[np.ndarray, " candidates"]
) -> tuple[Int[np.ndarray, " k"], Int[np.ndarray, " k"], Int[np.ndarray, " k"]]:
    """The terms whose two candidates are the sides of one wall; and those below and above it."""
    term = np.flatnonzero(boxes.n_candidates == 2)
    first = np.cumsum(boxes.n_candidates)[term] - 2
    one, other = only_row[first], only_row[first + 1]
    is_pair = (one >= 0) & (other >= 0) & (table.directions[one] == table.directions[other] ^ 1)
    is_pair &= table.rows[one, -1] + table.rows[other, -1] <= tolerances.TOUCHING
    is_flipped = table.directions[one[is_pair]] & 1
    return term[is_pair], first[is_pair] + is_flipped, first[is_pair] + 1 - is_flipped


def _chords(
    t: Float[np.ndarray, " steps"],
    rise: Float[np.ndarray, " steps"],
    height: Float[np.ndarray, " steps"],
    group: Int[np.ndarray, " steps"],
    low: Float[np.ndarray, " groups"],
    high: Float[np.ndarray, " groups"],
) -> tuple[Float[np.ndarray, "groups 2"], Float[np.ndarray, " groups"]]:
    """The slope and constant of a line below each staircase, and how far it was lowered."""
    first = np.flatnonzero(np.diff(group, prepend=-1))
    last = np.append(first[1:], len(t)) - 1
    steps = np.stack([rise, height])
    sums = steps.cumsum(1)
    sums -= (sums[:, first] - steps[:, first])[:, group]
    slope = (sums[0, last] * high + sums[1, last]) / np.maximum(high - low, tolerances.ZERO)
    after = sums[0] * t + sums[1] - slope[group] * (t - low[group])
    lowest = np.minimum.reduceat(np.minimum(after, after - rise * t - height), first).clip(max=0)
    return np.column_stack([slope, lowest - slope * low]), -lowest
