"""The Lagrangian bound of a batch of nodes.

Each term gets its own copy of x, priced by slopes that sum to zero, and is then minimised alone:
one small LP per piece. Polyak steps on the slopes bring the copies toward agreement.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._lp.boxes import box_minima
from jaxbilevel._methods.common.cells import Batch, at
from jaxbilevel._methods.tree.nodes import Nodes
from jaxbilevel._methods.tree.tiling import Tiling
from jaxbilevel._model import tolerances

# These set the speed and never the validity. They were tuned on dense problems with nx from 2 to 6.
_STEPS = 4
_SLACK = 0.3  # the share of the distance to the cutoff that unsolved LPs may cost a bound
_STRIDE_FACTORS = (1.3, 0.6)  # after a step that helped, and one that did not
_STRIDE_RANGE = (0.05, 2.0)
_LEAST_DISAGREEMENT = 0.01


class Relaxed(NamedTuple):
    """Multipliers, what the terms choose under them, and the bound that this gives."""

    bound: Float[np.ndarray, " nodes"]
    shares: Float[np.ndarray, "nodes terms"]
    slopes: Float[np.ndarray, "nodes terms nx"]
    minima: Float[np.ndarray, "nodes terms"]
    points: Float[np.ndarray, "nodes terms nx"]


class Bounding:
    """One pass over a batch of nodes, which drops what cannot get below its task's `cutoff`."""

    def __init__(
        self, batch: Batch, tiling: Tiling, cutoff: Float[np.ndarray, " tasks"], compiled: bool
    ) -> None:
        self._batch, self._tiling, self._cutoff, self._compiled = batch, tiling, cutoff, compiled
        self.floor = np.full(len(cutoff), np.inf)
        """The least bound of what was dropped."""
        self.n_programs = 0

    def run(self, nodes: Nodes) -> tuple[Nodes, Relaxed]:
        """The nodes that stay open, each with the best of the relaxations that were tried."""
        self._balance(nodes)
        lower, last = self._minimise(nodes)
        best = last
        for step in range(1, _STEPS + 1):
            nodes, index = self._prune(nodes, lower, last)
            best, last = (Relaxed(*(array[index] for array in each)) for each in (best, last))
            if step == _STEPS or not len(nodes):
                break
            self._step(nodes, last, step)
            lower, last = self._minimise(nodes)
            better = last.bound > best.bound
            nodes.stride = (nodes.stride * np.where(better, *_STRIDE_FACTORS)).clip(*_STRIDE_RANGE)
            for kept, new in zip(best, last, strict=True):
                kept[better] = new[better]
        nodes.shares, nodes.slopes = best.shares, best.slopes
        nodes.centre = self._consensus(nodes, last.points)
        return nodes, best

    def _minimise(self, nodes: Nodes) -> tuple[Float[np.ndarray, " pairs"], Relaxed]:
        """A bound for each pair. Only those that might be their term's least are solved again."""
        priced = self._tiling.losses.take(nodes.piece, 0)
        priced *= nodes.per_pair(nodes.shares, of_terms=True)[:, None]
        cost, constant = priced[:, :-1] - nodes.per_pair(nodes.slopes, of_terms=True), priced[:, -1]
        box = np.stack([nodes.high + nodes.low, nodes.high - nodes.low], axis=1) / 2
        node = nodes.per_pair(np.arange(len(nodes)))

        def bounds(index: Any) -> tuple[Any, Any]:
            implied = nodes.implied[index]
            lower = _least_in_box(cost[index] + implied[:, :-1], box.take(node[index], 0))
            upper = _dot(cost[index], nodes.point[index])
            return constant[index] + lower - implied[:, -1], constant[index] + upper

        lower, upper = bounds(slice(None))
        unknown = np.isnan(upper)
        upper[unknown] = np.inf
        slack = _SLACK * self._distance(nodes, nodes.bound)[:, None] * self._mobility(nodes)
        enough = nodes.per_pair(nodes.least(upper) - slack - tolerances.ZERO, of_terms=True)
        free = ~nodes.per_pair(nodes.settled, of_terms=True)
        index = np.flatnonzero((unknown | (lower < enough)) & free)
        if len(index):
            empty = index[self._solve(nodes, index, node[index], cost[index])]
            lower[index], upper[index] = bounds(index)
            lower[empty] = upper[empty] = np.inf
        minima, chosen = nodes.least(lower), nodes.where_least(upper)
        bound = minima.sum(1) + _least_in_box(nodes.slopes.sum(1), box)
        return lower, Relaxed(bound, nodes.shares, nodes.slopes, minima, nodes.point[chosen])

    def _solve(self, nodes: Nodes, index: Any, node: Any, cost: Any) -> Bool[np.ndarray, " k"]:
        """Solve the LPs of some pairs, and say which are empty."""
        rows = self._tiling.rows(nodes.piece[index])
        if nodes.cuts.size:
            rows = np.concatenate([rows, self._tiling.wall_rows[nodes.cuts[node]]], axis=1)
        found = box_minima(rows, nodes.low[node], nodes.high[node], cost, compiled=self._compiled)
        # Bounds rest on the certificates alone, so any point can stand in for a missing one.
        nodes.point[index] = np.where(np.isnan(found.point), nodes.low[node], found.point)
        nodes.implied[index] = found.implied
        self.n_programs += len(index)
        return found.empty

    def _prune(self, nodes: Nodes, lower: Any, relaxed: Relaxed) -> tuple[Nodes, Any]:
        """Drop each pair whose choice alone would lift the bound to the cutoff."""
        nodes.bound = np.maximum(nodes.bound, relaxed.bound)
        others = relaxed.bound[:, None] - np.where(np.isinf(relaxed.minima), 0, relaxed.minima)
        with_pair = lower + nodes.per_pair(others, of_terms=True)
        with_pair = np.maximum(with_pair, nodes.per_pair(nodes.bound))
        keep = with_pair < nodes.per_pair(self._cutoff[nodes.owner])
        dropped = nodes.least(np.where(keep, np.inf, with_pair)).min(1)
        np.minimum.at(self.floor, nodes.owner, dropped)
        return nodes.keeping(keep)

    def _step(self, nodes: Nodes, last: Relaxed, step: int) -> None:
        """Move the slopes, measured in the box's widths, and under CVaR the shares as well."""
        centre, mobility = self._consensus(nodes, last.points), self._mobility(nodes)
        half = np.maximum((nodes.high - nodes.low) / 2, tolerances.THICKNESS)[:, None]
        spread = (centre[:, None] - last.points) / half
        disagreement = np.einsum("nt,ntx,ntx->n", mobility, spread, spread)
        length = self._distance(nodes, last.bound) / np.maximum(disagreement, _LEAST_DISAGREEMENT)
        pull = (nodes.stride * length)[:, None] * mobility
        nodes.slopes = last.slopes + pull[..., None] * spread / half
        if self._batch.risk is not None:
            self._shift_shares(nodes, centre, step)
        stalled = nodes.stride <= _STRIDE_RANGE[0]
        if step == 1 and stalled.any():
            # Slopes inherited from a steep piece do not recover, so try those at the centre.
            local = self._tiling.losses[nodes.locate(self._tiling, centre)[stalled], :-1]
            nodes.slopes[stalled], nodes.stride[stalled] = nodes.shares[stalled, :, None] * local, 1
            self._balance(nodes)

    def _shift_shares(self, nodes: Nodes, centre: Any, step: int) -> None:
        """Move the shares toward the terms that are worst at the centre, with their slopes."""
        maps = self._tiling.losses[nodes.locate(self._tiling, centre)]
        worst = self._batch.shares(self._tiling.weights[nodes.owner], at(maps, centre))
        old = nodes.shares
        nodes.shares = old + (worst - old) / (step + 1)
        # A term keeps its slope per share as it grows or shrinks; a newcomer brings its local one.
        kept = np.minimum(nodes.shares / np.maximum(old, tolerances.ZERO), 2)
        nodes.slopes *= kept[..., None]
        nodes.slopes += (nodes.shares - kept * old)[..., None] * maps[..., :-1]
        self._balance(nodes)

    def _balance(self, nodes: Nodes) -> None:
        """Give the settled terms their own slopes, and let the others bring the sum to zero."""
        node, term = np.nonzero(nodes.settled)
        own = self._tiling.losses[nodes.piece[nodes.starts[node, term]], :-1]
        nodes.slopes[node, term] = nodes.shares[node, term, None] * own
        nodes.slopes -= self._mobility(nodes)[..., None] * nodes.slopes.sum(1, keepdims=True)

    def _mobility(self, nodes: Nodes) -> Float[np.ndarray, "nodes terms"]:
        """Each term's part in a change of slopes. With coupling rows, every term has one."""
        least = (
            0.1 / nodes.shares.shape[1] if self._tiling.coupling.size else tolerances.FEASIBILITY
        )
        weights = np.where(nodes.settled, 0, nodes.shares + least)
        return weights / np.maximum(weights.sum(1, keepdims=True), tolerances.ZERO)

    def _consensus(self, nodes: Nodes, points: Any) -> Float[np.ndarray, "nodes nx"]:
        return np.einsum("nt,ntx->nx", self._mobility(nodes), points).clip(nodes.low, nodes.high)

    def _distance(self, nodes: Nodes, bound: Any) -> Float[np.ndarray, " nodes"]:
        """How far each bound has to rise, or zero while that is unknown."""
        distance = self._cutoff[nodes.owner] - bound
        return np.where(np.isfinite(distance), np.maximum(distance, 0), 0)


def _dot(left: Any, right: Any) -> Any:
    return np.einsum("px,px->p", left, right)


def _least_in_box(cost: Float[np.ndarray, "k nx"], box: Float[np.ndarray, "k 2 nx"]) -> Any:
    """The least cost over boxes that are given by their middles and half widths."""
    return _dot(cost, box[:, 0]) - _dot(abs(cost), box[:, 1])
