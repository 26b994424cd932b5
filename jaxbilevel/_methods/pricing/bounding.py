"""The Lagrangian bound of a box X, for losses that jump.

With risk weights w_s, multipliers λ_s and the settled loss g, every x in X has a loss of at least

    min { g(u) + Σ_s λ_s·u : u ∈ X }  +  Σ_s  min { w_s f_s(u) − λ_s·u : u ∈ X }.

That needs no continuity. A term's minimum is the least over its closed pieces, of one small LP
each, and rests on their dual certificates. The multipliers take one of Polyak's steps in each box,
as in `tree/polyak`, and its halves go on from there: against jumps, a split gains more than a
second step. No piece is dropped for only touching a box, since the best point may be just there.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._linear.affine import dots
from jaxbilevel._methods.pricing.boxes import Boxes
from jaxbilevel._methods.pricing.pooling import pooled
from jaxbilevel._methods.pricing.table import Table
from jaxbilevel._model import tolerances

# These set the speed and never the validity.
_STEP_SIZE = 0.5
_LEAST_DISAGREEMENT = 0.01
_MOST_LEADER_ROWS = 4


class Bounded(NamedTuple):
    """A batch of boxes after its bound."""

    boxes: Boxes
    """Those that stay open."""
    estimate: Float[np.ndarray, " boxes"]
    """The loss at each centre, by the pieces that are left."""
    least_pruned: float
    n_programs: int


class _Candidates(NamedTuple):
    rows: Int[np.ndarray, "candidates rows"]
    """Where the table has the rows that cut the box, padded with its last."""
    n_rows: Int[np.ndarray, " candidates"]
    loss: Float[np.ndarray, "candidates nx+1"]

    def take(self, index: Int[np.ndarray, " k"]) -> "_Candidates":
        return _Candidates(*(array.take(index, 0) for array in self))


def bounded(table: Table, boxes: Boxes, cutoff: float, *, compiled: bool) -> Bounded:
    """Bound the boxes, drop what cannot get below the cutoff, and plan the next splits."""
    return _Pass(table, cutoff, compiled).run(boxes)


class _Pass:
    def __init__(self, table: Table, cutoff: float, compiled: bool) -> None:
        self._table = table
        self._cutoff = cutoff
        self._compiled = compiled
        self._risk = table.setting.job.risk
        self._least_pruned = np.inf
        self._n_programs = 0

    def run(self, boxes: Boxes) -> Bounded:
        boxes, candidates = self._meeting(boxes)
        if len(boxes):
            if self._risk is None:  # a risk measure has to see every scenario
                self._pool(boxes, candidates)
            self._balance(boxes)
            lower, points = self._minima(boxes, candidates)
            minima = boxes.least(lower)
            bound = boxes.sum_of_terms(minima) + self._least_settled(boxes)
            boxes.bound = np.maximum(boxes.bound, bound)
            self._step(boxes, candidates, bound, points[boxes.where_least(lower)])
            boxes, kept = boxes.keeping(self._worth_keeping(boxes, lower, minima, bound))
            candidates = candidates.take(kept)
        if not len(boxes):
            return Bounded(boxes, boxes.bound, self._least_pruned, self._n_programs)
        boxes.axis = self._axes(boxes, candidates)
        losses = self._at_centres(boxes, candidates)
        estimate = boxes.sum_of_terms(boxes.weight.clip(tolerances.ZERO) * losses)
        estimate += dots(boxes.settled[:, :-1], boxes.centre) + boxes.settled[:, -1]
        return Bounded(boxes, estimate, self._least_pruned, self._n_programs)

    def _meeting(self, boxes: Boxes) -> tuple[Boxes, _Candidates]:
        """Drop the pieces that one row keeps out of their box, and find the rows that cut it."""
        table = self._table
        middle = np.column_stack([(boxes.high + boxes.low) / 2, -np.ones(len(boxes))])
        half = (boxes.high - boxes.low) / 2
        box = np.arange(len(boxes)).repeat(boxes.sizes)
        place, row = table.rows_of(boxes.piece)
        rows = table.rows.take(row, 0)
        excess = dots(rows, middle.take(box[place], 0))
        reach = dots(abs(rows[:, :-1]), half.take(box[place], 0))
        meets = np.ones(len(box), bool)
        meets[place[excess - reach > tolerances.FEASIBILITY]] = False
        cuts = (excess + reach > tolerances.ZERO) & meets[place]
        place = place[cuts]
        n_rows = np.bincount(place, minlength=len(box))
        index = np.full((len(box), max(1, n_rows.max())), len(table.rows) - 1, np.int32)
        index[place, np.arange(len(place)) - (np.cumsum(n_rows) - n_rows)[place]] = row[cuts]
        low, high = (boxes.low[box], boxes.high[box]) if table.is_curved else (half[:1], half[:1])
        candidates = _Candidates(index, n_rows, table.minorants(boxes.piece, low, high))
        boxes, kept = boxes.keeping(meets)
        return self._settle(boxes, candidates.take(kept))

    def _pool(self, boxes: Boxes, candidates: _Candidates) -> None:
        """Give each pooled term its map as a loss, and the multiplier that leaves it no choice."""
        only_row = np.where(candidates.n_rows == 1, candidates.rows[:, 0], -1)
        term, maps = pooled(self._table, boxes, only_row, candidates.loss)
        boxes.is_pooled[:] = False
        boxes.is_pooled[term] = True
        boxes.multiplier[term] = maps[:, :-1] * boxes.weight[term, None]
        first = np.cumsum(boxes.n_candidates)[term] - 2
        candidates.loss[first] = candidates.loss[first + 1] = maps

    def _settle(self, boxes: Boxes, candidates: _Candidates) -> tuple[Boxes, _Candidates]:
        """Move the terms whose one piece covers the box into `settled`."""
        if self._risk is not None or not len(boxes):
            return boxes, candidates
        first = np.cumsum(boxes.n_candidates) - boxes.n_candidates
        is_affine = (boxes.n_candidates == 1) & (candidates.n_rows[first] == 0)
        if self._table.is_curved:
            is_affine &= ~self._table.pieces.curvature[boxes.piece[first]].any((1, 2))
        all_are = boxes.sum_of_terms(is_affine.astype(np.int32)) == boxes.n_terms
        is_affine[np.cumsum(boxes.n_terms)[all_are] - 1] = False
        boxes.settled += boxes.sum_of_terms(
            candidates.loss[first] * (boxes.weight * is_affine)[:, None]
        )
        boxes, kept = boxes.without_terms(is_affine)
        return boxes, candidates.take(kept)

    def _shares(self, boxes: Boxes) -> Float[np.ndarray, " terms"]:
        """Each term's part in a change of multipliers. A weightless one may still rule out an x."""
        weight = boxes.weight + (0 if self._risk is None else 0.1 / len(self._table.weights))
        weight = weight * ~boxes.is_pooled
        totals = boxes.sum_of_terms(weight)
        return weight / boxes.for_terms(np.where(totals > 0, totals, 1))

    def _balance(self, boxes: Boxes) -> None:
        """Let the multipliers cancel the slope of the settled loss."""
        excess = boxes.sum_of_terms(boxes.multiplier) + boxes.settled[:, :-1]
        boxes.multiplier = boxes.multiplier - self._shares(boxes)[:, None] * boxes.for_terms(excess)

    def _least_settled(self, boxes: Boxes) -> Float[np.ndarray, " boxes"]:
        slope = boxes.sum_of_terms(boxes.multiplier) + boxes.settled[:, :-1]
        return np.minimum(slope * boxes.low, slope * boxes.high).sum(1) + boxes.settled[:, -1]

    def _minima(
        self, boxes: Boxes, candidates: _Candidates
    ) -> tuple[Float[np.ndarray, " candidates"], Float[np.ndarray, "candidates nx"]]:
        """A bound on each candidate's priced loss, +inf if it is empty; and a minimiser."""
        table = self._table
        box = np.arange(len(boxes)).repeat(boxes.sizes)
        weighted = candidates.loss * boxes.for_candidates(boxes.weight)[:, None]
        cost = weighted[:, :-1] - boxes.for_candidates(boxes.multiplier)
        constant = weighted[:, -1]
        low = boxes.low.take(box, 0)
        high = boxes.high.take(box, 0)
        points = np.where(cost < 0, high, low)
        own = self._leader_rows(boxes)
        rows = np.concatenate([own[box], candidates.rows], axis=1)
        counts = (candidates.n_rows + own.shape[1]) * ~boxes.for_candidates(boxes.is_pooled)
        # An LP is needed only where the best corner of the box breaks a row.
        corner = np.column_stack([points, -np.ones(len(points))])
        breaks = np.zeros(len(points), bool)
        for column in range(counts.max()):
            index = np.flatnonzero((counts > column) & ~breaks)
            excess = dots(table.rows.take(rows[index, column], 0), corner.take(index, 0))
            breaks[index] = excess > tolerances.ZERO
        lower = dots(cost, points) + constant
        sizes = np.where(breaks, -(-counts // 4), 0)
        for size in np.unique(sizes[breaks]).tolist():
            index = np.flatnonzero(sizes == size)
            lp = low[index], high[index], cost[index]
            found = table.row_table.minima(rows[index, : 4 * size], *lp, compiled=self._compiled)
            priced = lp[2] + found.certificate[:, :-1]
            least = np.minimum(priced * lp[0], priced * lp[1]).sum(1) - found.certificate[:, -1]
            lower[index] = np.where(found.empty, np.inf, least + constant[index])
            points[index] = np.where(np.isnan(found.point), points[index], found.point)
            self._n_programs += len(index)
        return lower, points

    def _leader_rows(self, boxes: Boxes) -> Int[np.ndarray, "boxes rows"]:
        """The few of the leader's rows that cut deepest into each box."""
        table = self._table
        rows = table.leader_rows
        excess = (boxes.high + boxes.low) / 2 @ rows[:, :-1].T - rows[:, -1]
        excess += (boxes.high - boxes.low) / 2 @ abs(rows[:, :-1]).T
        count = min(int((excess > tolerances.ZERO).sum(1).max()), _MOST_LEADER_ROWS * rows.shape[1])
        return (table.first_leader_row + np.argsort(-excess, axis=1)[:, :count]).astype(np.int32)

    def _step(
        self,
        boxes: Boxes,
        candidates: _Candidates,
        bound: Float[np.ndarray, " boxes"],
        minimisers: Float[np.ndarray, "terms nx"],
    ) -> None:
        """Pull the terms' minimisers toward their mean, in the measure of the box's widths."""
        shares = self._shares(boxes)
        mean = boxes.sum_of_terms(shares[:, None] * minimisers).clip(boxes.low, boxes.high)
        has_none = boxes.sum_of_terms(shares)[:, None] == 0
        boxes.centre = np.where(has_none, (boxes.low + boxes.high) / 2, mean)
        half = boxes.for_terms(np.maximum((boxes.high - boxes.low) / 2, tolerances.THICKNESS))
        spread = (boxes.for_terms(boxes.centre) - minimisers) / half
        disagreement = boxes.sum_of_terms(shares * dots(spread, spread))
        distance = np.zeros(len(boxes))
        if np.isfinite(self._cutoff):
            distance = np.maximum(self._cutoff - bound, 0)
        length = _STEP_SIZE * distance / np.maximum(disagreement, _LEAST_DISAGREEMENT)
        boxes.multiplier = (
            boxes.multiplier + (boxes.for_terms(length) * shares)[:, None] * spread / half
        )
        if self._risk is not None:
            self._shift_weights(boxes, candidates)

    def _shift_weights(self, boxes: Boxes, candidates: _Candidates) -> None:
        """Move the risk weights half way to those of the scenarios that are worst at the centre."""
        size = self._table.terms_per_scenario
        losses = self._at_centres(boxes, candidates)
        losses = np.where(np.isfinite(losses), losses, boxes.least(candidates.loss[:, -1]))
        totals = losses.reshape(len(boxes), -1, size).sum(2)
        worst = risk_weights(totals.T, self._table.setting.weights, self._risk).T.repeat(size)
        new = (boxes.weight + worst) / 2
        boxes.multiplier *= np.minimum(new / boxes.weight.clip(tolerances.ZERO), 2)[:, None]
        boxes.weight = new

    def _worth_keeping(
        self,
        boxes: Boxes,
        lower: Float[np.ndarray, " candidates"],
        minima: Float[np.ndarray, " terms"],
        bound: Float[np.ndarray, " boxes"],
    ) -> Bool[np.ndarray, " candidates"]:
        """A candidate goes if its choice alone would lift the bound to the cutoff."""
        others = boxes.for_terms(bound) - np.where(np.isinf(minima), 0, minima)
        if_chosen = np.maximum(
            lower + boxes.for_candidates(others), boxes.bound.repeat(boxes.sizes)
        )
        keep = if_chosen < self._cutoff
        self._least_pruned = min(self._least_pruned, if_chosen[~keep].min(initial=np.inf))
        return keep

    def _at_centres(self, boxes: Boxes, candidates: _Candidates) -> Float[np.ndarray, " terms"]:
        """Each open term's loss at the centre of its box."""
        x = np.column_stack([boxes.centre, -np.ones(len(boxes))]).repeat(boxes.sizes, axis=0)
        index = np.arange(len(x))
        for column in candidates.rows.T:
            excess = dots(self._table.rows.take(column[index], 0), x.take(index, 0))
            index = index[excess <= tolerances.FEASIBILITY]
        losses = np.full(len(x), np.inf)
        losses[index] = self._table.losses_at(boxes.piece[index], x[index, :-1])
        return boxes.least(losses)

    def _axes(self, boxes: Boxes, candidates: _Candidates) -> Int[np.ndarray, " boxes"]:
        """The axis along which the candidates' walls and curvatures change most in each box."""
        table = self._table
        place, column = np.nonzero(candidates.rows != len(table.rows) - 1)
        box = np.arange(len(boxes)).repeat(boxes.sizes)
        slopes = abs(table.rows.take(candidates.rows[place, column], 0)[:, :-1])
        weight = boxes.for_candidates(boxes.weight / boxes.n_candidates)
        crossing = np.column_stack(
            [np.bincount(box[place], weight[place] * slope, len(boxes)) for slope in slopes.T]
        )
        crossing = crossing / boxes.sum_of_terms(boxes.weight).clip(tolerances.ZERO)[:, None]
        if table.is_curved:
            bends = table.pieces.curvature[boxes.piece].any(1) * weight[:, None]
            crossing = crossing + np.add.reduceat(bends, np.cumsum(boxes.sizes) - boxes.sizes)
        return ((boxes.high - boxes.low) * np.sqrt(crossing + tolerances.ZERO**2)).argmax(1)
