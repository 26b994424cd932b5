"""The best point of a line, by a sweep over the ends of the pieces that it meets.

On a line each piece is a closed interval. Between two ends the mean is affine, and at an end it is
no higher than on either side. So the least value is at an end, where each term takes the best
piece that reaches it. With integers, the candidates are the whole numbers next to the ends.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._linear.runs import ranges
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._methods.pricing.table import Table
from jaxbilevel._model import tolerances
from jaxbilevel._parametric.closed.regions import span
from jaxbilevel._runtime import policy


class Intervals(NamedTuple):
    """Pieces on the line `x + t·direction`, in the order of their terms."""

    term: Int[np.ndarray, " pieces"]
    low: Float[np.ndarray, " pieces"]
    high: Float[np.ndarray, " pieces"]
    loss: Float[np.ndarray, "pieces 3"]
    """The coefficients of 1, t and t²."""


class Sweep(NamedTuple):
    """The loss at some points of a line, which is +inf where a term has no piece."""

    t: Float[np.ndarray, " points"]
    losses: Float[np.ndarray, " points"]
    is_exact: bool
    """Whether no other point of the line is better than all of these."""


def leader_span(
    setting: Setting, x: Float[np.ndarray, " nx"], direction: Float[np.ndarray, " nx"]
) -> tuple[float, float]:
    """The same for the leader's box and rows."""
    identity = np.eye(setting.nx)
    box = np.column_stack([np.vstack([identity, -identity]), np.ones(2 * setting.nx)])
    low, high = span(np.concatenate([box, setting.territory.leader_rows]), x, direction)
    return float(low), float(high)


def intervals(
    table: Table, x: Float[np.ndarray, " nx"], direction: Float[np.ndarray, " nx"]
) -> Intervals:
    """The pieces of a table that a line meets within the leader's set."""
    low, high = span(table.rows[: table.first_leader_row, None], x, direction)
    piece = np.arange(len(table.term)).repeat(table.n_rows)
    ends = np.repeat(
        np.array(leader_span(table.setting, x, direction))[:, None], len(table.term), 1
    )
    np.maximum.at(ends[0], piece, low)
    np.minimum.at(ends[1], piece, high)
    met = np.flatnonzero(ends[0] <= ends[1] + tolerances.FEASIBILITY)
    maps = table.tangents(met, x[None])
    bend = direction @ table.pieces.curvature[met] @ direction if table.is_curved else 0 * met
    loss = np.column_stack([maps @ np.append(x, 1), maps[:, :-1] @ direction, bend])
    low, high = np.sort(ends[:, met], axis=0)
    return Intervals(table.term[met], low, high, loss)


def sweep(
    setting: Setting,
    pieces: Intervals,
    whole: Float[np.ndarray, " 2"] | None = None,
) -> Sweep:
    """The loss at the ends of the pieces. `whole` is a map of t that must be a whole number."""
    if not len(pieces.term):
        return Sweep(np.zeros(0), np.zeros(0), True)
    t = np.concatenate([pieces.low, pieces.high])
    is_curved = bool(pieces.loss[:, 2].any())
    if is_curved:
        t = np.concatenate([t, np.linspace(t.min(), t.max(), 257)])
    if whole is not None:
        numbers = whole[0] * t + whole[1]
        t = (np.concatenate([np.floor(numbers), np.ceil(numbers)]) - whole[1]) / whole[0]
    t = np.sort(t)
    t = t[np.diff(t, prepend=-np.inf) > tolerances.ZERO]
    n_terms = len(setting.weights) * len(setting.programs)
    if setting.job.risk is None:
        losses, is_exact = _means(setting, pieces, t, n_terms)
        return Sweep(t, losses, is_exact and not is_curved)
    t = t[:: 1 + len(t) * n_terms // policy.ENTRIES_AT_ONCE]
    first, stop = _reached(pieces, t)
    point = ranges(first, stop - first)
    piece = np.arange(len(first)).repeat(stop - first)
    least = np.full((len(t), n_terms), np.inf)
    np.minimum.at(least, (point, pieces.term[piece]), _values(pieces.loss[piece], t[point]))
    return Sweep(t, setting.risk_of(least.reshape(len(t), len(setting.weights), -1).sum(2)), False)


def _means(
    setting: Setting, pieces: Intervals, t: Float[np.ndarray, " points"], n_terms: int
) -> tuple[Float[np.ndarray, " points"], bool]:
    """The mean at each point, and whether one piece was the best all along each *run*.

    A run is a stretch of points in which the same pieces of a term are present. It adds the loss
    of its best one to a running sum, and takes it off again at its end.
    """
    first, stop = _reached(pieces, t)
    stride = len(t) + 1
    breaks = np.unique(np.tile(pieces.term, 2) * stride + np.concatenate([first, stop]))
    own_first, own_stop = (
        np.searchsorted(breaks, pieces.term * stride + end) for end in (first, stop)
    )
    run = ranges(own_first, own_stop - own_first)
    piece = np.arange(len(first)).repeat(own_stop - own_first)
    begin = breaks[run] % stride
    end = breaks[run + 1] % stride
    at_ends = np.stack([_values(pieces.loss[piece], t[place]) for place in (begin, end - 1)])
    order = np.lexsort((at_ends.sum(0), run))
    is_best = np.diff(run[order], prepend=-1) != 0
    best = order[is_best]
    rival = at_ends[:, order] - at_ends[:, best[np.cumsum(is_best) - 1]]
    is_exact = bool((rival >= -tolerances.ZERO * abs(at_ends).max(initial=1)).all())

    weights = setting.weights[pieces.term[piece[best]] // len(setting.programs)]
    added = np.column_stack([pieces.loss[piece[best]] * weights[:, None], np.ones(len(best))])
    changes = np.zeros((stride, 4))
    np.add.at(changes, begin[best], added)
    np.subtract.at(changes, end[best], added)
    sums = changes.cumsum(0)[:-1]
    return np.where(sums[:, 3] == n_terms, _values(sums, t), np.inf), is_exact


def _reached(
    pieces: Intervals, t: Float[np.ndarray, " points"]
) -> tuple[Int[np.ndarray, " pieces"], Int[np.ndarray, " pieces"]]:
    """The first point that each piece holds, and the one after its last."""
    first = np.searchsorted(t, pieces.low - tolerances.INCIDENCE)
    return first, np.searchsorted(t, pieces.high + tolerances.INCIDENCE, side="right")


def _values(
    loss: Float[np.ndarray, "k coefficients"], t: Float[np.ndarray, " k"]
) -> Float[np.ndarray, " k"]:
    return loss[:, 0] + t * (loss[:, 1] + t * loss[:, 2])


def whole_along(
    setting: Setting, x: Float[np.ndarray, " nx"], direction: Float[np.ndarray, " nx"]
) -> Float[np.ndarray, " 2"] | None:
    """The integer variable that moves most slowly along a line, as a map of t, if any moves."""
    maps = setting.instance.integer_maps
    rates = maps[:, :-1] @ direction
    moving = np.flatnonzero(abs(rates) > tolerances.RANK)
    if not len(moving):
        return None
    slowest = moving[abs(rates[moving]).argmin()]
    return np.array([rates[slowest], maps[slowest] @ np.append(x, 1)])
