"""The Lagrangian bound of a batch of nodes.

Each term gets its own copy of x, priced by slopes that sum to zero, and is then minimised alone:
one small LP per piece. Polyak steps on the slopes bring the copies toward agreement.
"""

import dataclasses
import os
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._geometry.lp import run_box_minima
from jaxbilevel._geometry.polytopes import empty_rows
from jaxbilevel._methods.cells import Batch
from jaxbilevel._methods.tree.nodes import Nodes
from jaxbilevel._methods.tree.tiling import Tiling
from jaxbilevel._model import tolerances

E = lambda k, d: float(os.environ.get(k, d))
_STEPS = int(E("STEPS", 5))
_ROWS_STEP = 8
_SLOPPINESS = E("SLOP", 0.02)
_MEMORY = E("MEM", 0.5)


@dataclasses.dataclass
class Best:
    """The multipliers with the best bound in each node, and what the terms chose under them."""

    bound: Float[np.ndarray, " nodes"]
    shares: Float[np.ndarray, "nodes terms"]
    slopes: Float[np.ndarray, "nodes terms nx"]
    minima: Float[np.ndarray, "nodes terms"]
    points: Float[np.ndarray, "nodes terms nx"]
    piece: Int[np.ndarray, "nodes terms"]

    def take(self, index: Int[np.ndarray, " k"]) -> "Best":
        """The entries of some nodes."""
        return Best(*(array[index] for array in vars(self).values()))


class Bounding:
    """One pass over a batch of nodes, which drops what cannot beat each task's `cutoff`."""

    def __init__(
        self, batch: Batch, tiling: Tiling, cutoff: Float[np.ndarray, " tasks"], compiled: bool
    ) -> None:
        self._batch, self._tiling, self._cutoff, self._compiled = batch, tiling, cutoff, compiled
        self.floor = np.full(len(cutoff), np.inf)
        """The least bound of what was dropped."""
        self.n_programs = 0

    def run(self, nodes: Nodes) -> tuple[Nodes, Best]:
        """The nodes that stay open, with better bounds and multipliers."""
        self._balance(nodes)
        best = mean = None
        for step in range(_STEPS):
            lower, found = self._minimise(nodes)
            if best is None or mean is None:
                best, mean = found, found.points.copy()
            else:
                better = found.bound > best.bound
                for kept, new in zip(vars(best).values(), vars(found).values(), strict=True):
                    kept[better] = new[better]
                nodes.stride = np.minimum(nodes.stride * np.where(better, E("UP", 1.3), E("DOWN", 0.6)), E("MAXS", 2))
                nodes.stride = np.maximum(nodes.stride, E("MINS", 0.05))
                mean += (1 - _MEMORY) * (found.points - mean)
            nodes.bound = np.maximum(nodes.bound, found.bound)
            nodes, index = self._prune(nodes, lower, found)
            best, mean, found = best.take(index), mean[index], found.take(index)
            if not len(nodes):
                break
            if step < _STEPS - 1:
                self._step(nodes, best if E("FROMBEST", 1) else found, mean)
        assert best is not None and mean is not None
        nodes.shares, nodes.slopes = best.shares, best.slopes
        nodes.centre = self._consensus(nodes, mean)[0]
        return nodes, best

    def _minimise(self, nodes: Nodes) -> tuple[Float[np.ndarray, " pairs"], Best]:
        """A lower bound for each pair, which is tight for those that could be their term's least."""
        priced = self._tiling.losses.take(nodes.piece, 0)
        priced *= nodes.per_pair(nodes.shares, of_terms=True)[:, None]
        cost, constant = priced[:, :-1] - nodes.per_pair(nodes.slopes, of_terms=True), priced[:, -1]
        middle, half = (nodes.high + nodes.low) / 2, (nodes.high - nodes.low) / 2
        node = nodes.per_pair(np.arange(len(nodes)))

        def bounds(index: Any) -> tuple[Any, Any]:
            implied, own = nodes.implied[index], node[index]
            lower = _least_in_box(cost[index] + implied[:, :-1], middle.take(own, 0), half.take(own, 0))
            upper = _dot(cost[index], nodes.point[index])
            return constant[index] + lower - implied[:, -1], constant[index] + upper

        lower, upper = bounds(slice(None))
        unknown = np.isnan(upper)
        upper[unknown] = np.inf
        allowance = _SLOPPINESS * self._distance(nodes, nodes.bound)[:, None] * self._mobility(nodes)
        enough = nodes.per_pair(nodes.least(upper) - allowance - tolerances.ZERO, of_terms=True)
        free = ~nodes.per_pair(nodes.settled, of_terms=True)
        index = np.flatnonzero((unknown | (lower < enough)) & free)
        if len(index):
            empty = index[self._solve(nodes, index, node[index], cost[index])]
            lower[index], upper[index] = bounds(index)
            lower[empty] = upper[empty] = np.inf
        minima, chosen = nodes.least(lower), nodes.where_least(upper)
        bound = minima.sum(1) + _least_in_box(nodes.slopes.sum(1), middle, half)
        return lower, Best(bound, nodes.shares.copy(), nodes.slopes.copy(), minima, nodes.point[chosen], nodes.piece[chosen])

    def _solve(self, nodes: Nodes, index: Any, node: Any, cost: Any) -> Bool[np.ndarray, " k"]:
        """Solve the LPs of some pairs, and say which are empty."""
        rows = self._tiling.rows(nodes.piece[index])
        cuts = self._tiling.wall_rows[nodes.cuts[node]]
        spare = -(rows.shape[1] + cuts.shape[1]) % _ROWS_STEP if self._compiled else 0
        rows = np.concatenate([rows, cuts, empty_rows(len(rows), spare, rows.shape[2])], axis=1)
        found = run_box_minima(rows, nodes.low[node], nodes.high[node], cost, compiled=self._compiled)
        sound = np.isfinite(found.implied.sum(1) + found.point.sum(1))[:, None]
        nodes.point[index], nodes.implied[index] = np.where(sound, found.point, 0), np.where(sound, found.implied, 0)
        self.n_programs += len(index)
        return found.empty

    def _prune(self, nodes: Nodes, lower: Any, found: Best) -> tuple[Nodes, Any]:
        """Drop each pair whose choice alone would lift the bound to the cutoff."""
        with np.errstate(invalid="ignore"):
            others = found.bound[:, None] - found.minima
        others[np.isinf(found.bound)] = np.inf
        with_pair = np.maximum(lower + nodes.per_pair(others, of_terms=True), nodes.per_pair(nodes.bound))
        keep = with_pair < nodes.per_pair(self._cutoff[nodes.owner])
        dropped = nodes.least(np.where(keep, np.inf, with_pair)).min(1)
        np.minimum.at(self.floor, nodes.owner, dropped)
        return nodes.keeping(keep)[:2]

    def _step(self, nodes: Nodes, start: Best, points: Float[np.ndarray, "nodes terms nx"]) -> None:
        centre, mobility = self._consensus(nodes, points)
        half = np.maximum((nodes.high - nodes.low) / 2, tolerances.THICKNESS)[:, None]
        spread = (centre[:, None] - points) / half
        rate = np.einsum("nt,ntx,ntx->n", mobility, spread, spread)
        length = nodes.stride * self._distance(nodes, start.bound) / np.maximum(rate, E("MINRATE", 0.01))
        nodes.shares = start.shares.copy()
        nodes.slopes = start.slopes + spread * (length[:, None] * mobility)[..., None] / half
        if self._batch.risk is not None:
            maps = self._tiling.losses[start.piece]
            losses = np.einsum("ntx,nx->nt", maps[..., :-1], centre) + maps[..., -1]
            worst = self._batch.shares(self._tiling.weights[nodes.owner], losses)
            change = (worst - start.shares) * np.minimum(nodes.stride, 1)[:, None] * E("QS", 0.5)
            nodes.shares += change
            nodes.slopes += change[..., None] * maps[..., :-1]
            self._balance(nodes)

    def _balance(self, nodes: Nodes) -> None:
        """Give the settled terms their own slopes, and let the others bring the sum to zero."""
        node, term = np.nonzero(nodes.settled)
        own = self._tiling.losses[nodes.piece[nodes.starts[node, term]], :-1]
        nodes.slopes[node, term] = nodes.shares[node, term, None] * own
        nodes.slopes -= self._mobility(nodes)[..., None] * nodes.slopes.sum(1, keepdims=True)

    def _mobility(self, nodes: Nodes) -> Float[np.ndarray, "nodes terms"]:
        """How a change of the slopes is shared among the terms."""
        weights = nodes.shares + 0.1 * self._tiling.weights[nodes.owner] + 0.01 / nodes.shares.shape[1]
        weights = np.where(nodes.settled, 0, weights)
        return weights / np.maximum(weights.sum(1, keepdims=True), tolerances.ZERO)

    def _consensus(self, nodes: Nodes, points: Any) -> tuple[Any, Any]:
        mobility = self._mobility(nodes)
        centre = np.einsum("nt,ntx->nx", mobility, points)
        return centre.clip(nodes.low, nodes.high), mobility

    def _distance(self, nodes: Nodes, bound: Any) -> Float[np.ndarray, " nodes"]:
        """How far each bound has to rise; with no incumbent, a guess."""
        distance = self._cutoff[nodes.owner] - bound
        return np.where(np.isfinite(distance), np.maximum(distance, 0), 0)


def _dot(left: Any, right: Any) -> Any:
    return np.einsum("px,px->p", left, right)


def _least_in_box(cost: Any, middle: Any, half: Any) -> Any:
    return _dot(cost, middle) - _dot(abs(cost), half)
