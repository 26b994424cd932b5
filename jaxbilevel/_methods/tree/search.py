"""The loop of branch and bound, over a batch of tasks at once."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.chunks import slices
from jaxbilevel._lp.boxes import worth_compiling
from jaxbilevel._methods.common.cells import Batch, at
from jaxbilevel._methods.local_search import LocalSearch, offer, search_from
from jaxbilevel._methods.tree import splitting
from jaxbilevel._methods.tree.bounding import Bounding
from jaxbilevel._methods.tree.integers import Lattice
from jaxbilevel._methods.tree.nodes import Frontier, Nodes, ranges
from jaxbilevel._methods.tree.tiling import NO_WALL, Tiling
from jaxbilevel._model import tolerances
from jaxbilevel._runtime.devices import map_threads

_PAIRS_PER_ROUND = 1 << 16
_PAIRS_PER_THREAD = 1 << 15
_PAIRS_PER_CHUNK = 1 << 14
_ENTRIES_AT_ONCE = 1 << 21
_PROGRAMS_PER_START = 500  # and per scenario
_MOST_STARTS = 16


class _Bounded(NamedTuple):
    nodes: Nodes
    located: Int[np.ndarray, "nodes terms"]
    estimate: Float[np.ndarray, " nodes"]
    """θ near the centre, as far as the pieces that are left tell."""
    floor: Float[np.ndarray, " tasks"]
    n_programs: int


class Tree:
    """Splits and bounds nodes until none can beat its task's best value by more than the gap."""

    def __init__(self, batch: Batch, tiling: Tiling, gap: float, max_bytes: float) -> None:
        self._batch, self._tiling, self._gap = batch, tiling, gap
        self._monitors = [task.monitor for task in batch.tasks]
        self._units = np.array([monitor.unit for monitor in self._monitors])
        self._lattice = Lattice(batch.problems[0])
        self._frontier = Frontier(max_bytes, _PAIRS_PER_CHUNK)
        self._floor = np.full(len(batch.tasks), np.inf)  # the least bound of what is closed
        self.n_nodes = np.zeros(len(batch.tasks), int)
        self._n_programs = self._starts = 0

    def run(self) -> bool:
        """Search to the end, and return whether the memory sufficed for that."""
        self._process(self._roots())
        while self._frontier and not self._frontier.overflows:
            self._monitors[0].check()
            nodes = self._frontier.pop(_PAIRS_PER_ROUND)
            closed = nodes.bound >= self._cutoff()[nodes.owner]
            np.minimum.at(self._floor, nodes.owner[closed], nodes.bound[closed])
            self._process(
                nodes.take(np.flatnonzero(~closed)) if closed.any() else nodes, split=True
            )
        return not self._frontier

    def _values(self) -> Float[np.ndarray, " tasks"]:
        return np.array([monitor.value for monitor in self._monitors])

    def _cutoff(self) -> Float[np.ndarray, " tasks"]:
        """Half the gap below the best value, which leaves room for rounding.

        A cell whose optimum could not be confirmed caps it, since the gap stays open from there.
        """
        values = self._values()
        size = np.minimum(values, self._floor)
        margin = self._gap / 2 * np.maximum(self._units, abs(np.where(np.isfinite(size), size, 0)))
        return np.minimum(values - margin, self._floor + margin)

    def _roots(self) -> Nodes:
        tiling, (n, terms), nx = self._tiling, self._tiling.weights.shape, self._batch.nx
        piece = ranges(tiling.starts.ravel(), tiling.counts.ravel()).astype(np.int32)
        known = [np.zeros(nx) if monitor.x is None else monitor.x for monitor in self._monitors]
        nodes = Nodes(
            owner=np.arange(n),
            low=-np.ones((n, nx)),
            high=np.ones((n, nx)),
            cuts=np.zeros((n, 0), int),
            bound=np.array([monitor.bound for monitor in self._monitors]),
            stride=np.ones(n),
            centre=np.array(known),
            axis=np.zeros(n, int),
            wall=np.full(n, NO_WALL),
            shares=tiling.weights.copy(),
            slopes=np.zeros((n, terms, nx)),
            settled=np.zeros((n, terms), bool),
            counts=tiling.counts.copy(),
            piece=piece,
            point=np.full((len(piece), nx), np.nan),
            implied=np.zeros((len(piece), nx + 1)),
        )
        maps = tiling.losses[nodes.locate(tiling, nodes.centre)]
        nodes.shares = self._batch.shares(nodes.shares, at(maps, nodes.centre))
        mean = np.add.reduceat(tiling.losses[piece, :-1], nodes.starts.ravel())
        nodes.slopes = mean.reshape(n, terms, nx) * (nodes.shares / nodes.counts)[..., None]
        return nodes

    def _process(self, nodes: Nodes, *, split: bool = False) -> None:
        """Bound the nodes, or their children; close the leaves; and keep the rest."""
        compiled = worth_compiling(self._n_programs + 8 * len(nodes.piece))
        bound = functools.partial(self._bound, self._cutoff(), compiled, split)
        np.add.at(self.n_nodes, nodes.owner, 1 + split)
        results = map_threads(bound, nodes.divided(_PAIRS_PER_THREAD))
        for result in results:
            self._floor = np.minimum(self._floor, result.floor)
            self._n_programs += result.n_programs
        if results := [result for result in results if len(result.nodes)]:
            nodes = Nodes.joined([result.nodes for result in results])
            located = np.concatenate([result.located for result in results])
            estimate = np.concatenate([result.estimate for result in results])
            leaf = (nodes.counts == 1).all(1)
            self._try_cells(nodes.owner, located, np.where(leaf, np.inf, estimate))
            self._search_locally(nodes, estimate)
            self._close_leaves(nodes.owner[leaf], located[leaf], nodes.bound[leaf])
            self._frontier.push(nodes.take(np.flatnonzero(~leaf)) if leaf.any() else nodes)
        bounds = np.minimum(self._floor, self._frontier.bounds(len(self._floor)))
        for monitor, least in zip(self._monitors, bounds, strict=True):
            monitor.raise_bound(min(least, monitor.value))

    def _bound(self, cutoff: Any, compiled: bool, split: bool, nodes: Nodes) -> _Bounded:
        tiling, lattice = self._tiling, self._lattice
        nodes = splitting.children(nodes, tiling) if split else nodes
        if lattice:
            nodes.low, nodes.high = (
                lattice.rounded(nodes.low, "up"),
                lattice.rounded(nodes.high, "down"),
            )
            whole = (nodes.low <= nodes.high).all(1) & lattice.meets(nodes.low, nodes.high)
            nodes = nodes.take(np.flatnonzero(whole))
        bounding = Bounding(self._batch, tiling, cutoff, compiled)
        if len(nodes):
            splitting.forget_outside_points(nodes)
            nodes, best = bounding.run(nodes)
        if not len(nodes):
            return _Bounded(nodes, nodes.counts, nodes.bound, bounding.floor, bounding.n_programs)
        located = nodes.locate(tiling, nodes.centre)
        nodes = splitting.plan_splits(nodes, tiling, best, located)
        estimate = self._estimate(nodes, located, nodes.centre)
        if lattice and len(lattice.axes):
            # No continuous split can close a node whose centre beats the incumbent.
            fractions = lattice.fractions(nodes.centre)
            relaxed = (estimate < cutoff[nodes.owner]) & (fractions.max(1) > tolerances.INTEGRALITY)
            nodes.axis[relaxed], nodes.wall[relaxed] = (
                lattice.axes[fractions[relaxed].argmax(1)],
                NO_WALL,
            )
            x = lattice.rounded(nodes.centre)
            located = nodes.locate(tiling, x)
            estimate = self._estimate(nodes, located, x)
        return _Bounded(nodes, located, estimate, bounding.floor, bounding.n_programs)

    def _estimate(self, nodes: Nodes, located: Any, x: Any) -> Float[np.ndarray, " nodes"]:
        losses = at(self._tiling.losses[located], x)
        return (self._batch.shares(self._tiling.weights[nodes.owner], losses) * losses).sum(1)

    def _try_cells(self, owner: Any, located: Any, estimate: Any) -> None:
        """Look for a better value in the cell around each task's most promising centre."""
        order = np.lexsort((estimate, owner))
        order = order[np.unique(owner[order], return_index=True)[1]]
        order = order[estimate[order] < self._values()[owner[order]]]
        self._solve_cells(owner[order], located[order], self._tiling.coupling)

    def _search_locally(self, nodes: Nodes, estimate: Any) -> None:
        """Whenever the work has tripled, spend a small part of it on better incumbents."""
        starts = self._n_programs // (_PROGRAMS_PER_START * self._batch.weights.size)
        if starts > 3 * self._starts:
            self._starts, best = starts, np.argsort(estimate)[: min(starts, _MOST_STARTS)]
            search_from(self._batch, nodes.owner[best], nodes.centre[best], LocalSearch.max_steps)

    def _close_leaves(self, owner: Any, choice: Any, bound: Any) -> None:
        """With one piece left per term, a node lies in one cell, whose LP is exact."""
        values = self._solve_cells(owner, choice, self._tiling.coupling)
        if self._tiling.certain_coupling is not self._tiling.coupling:
            values = self._solve_cells(owner, choice, self._tiling.certain_coupling)
        np.minimum.at(self._floor, owner, np.maximum(values, bound))

    def _solve_cells(self, owner: Any, choice: Any, coupling: Any) -> Float[np.ndarray, " cells"]:
        values, tiling = np.zeros(len(owner)), self._tiling
        step = max(1, _ENTRIES_AT_ONCE // (choice.shape[1] * tiling.walls[0].size))
        for part in slices(len(owner), step):
            cells, weights = tiling.cells(choice[part], coupling), tiling.weights[owner[part]]
            points, values[part] = self._batch.best_in_cells(owner[part], cells, weights)
            offer(self._batch, owner[part], points, values[part])
        return values
