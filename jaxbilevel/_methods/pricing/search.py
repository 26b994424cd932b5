"""Branch and bound over closed pieces.

Boxes are split and bounded in batches, the lowest bounds first. A box whose candidates no longer
become fewer is handed to `choices`, which closes it exactly.
"""

import functools
import heapq
import itertools
import math

import numpy as np
from jaxtyping import Float

from jaxbilevel._lp.boxes import worth_compiling
from jaxbilevel._methods.common.integers import Lattice
from jaxbilevel._methods.pricing.bounding import Bounded, bounded
from jaxbilevel._methods.pricing.boxes import Boxes
from jaxbilevel._methods.pricing.choices import Choice, Explored, explore
from jaxbilevel._methods.pricing.incumbent import Incumbent
from jaxbilevel._methods.pricing.table import Table
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._runtime import policy
from jaxbilevel._runtime.devices import map_threads

_CANDIDATES_PER_THREAD = 1 << 15
_CANDIDATES_PER_CHUNK = 1 << 13
_CHUNKS_PER_ROUND = 8
_CHOICES_PER_ROUND = 4
_FEW_CANDIDATES = 120
"""With no more, the search starts with choices."""
_MOST_STALLS = 10
_PROGRESS = 0.8
"""The candidates have become clearly fewer at this share."""


class Search:
    """Splits and bounds until nothing can beat the best value by more than the gap."""

    def __init__(self, table: Table, incumbent: Incumbent, gap: float, max_bytes: float) -> None:
        self._table = table
        self._incumbent = incumbent
        self._gap = gap
        self._max_bytes = max_bytes
        self._lattice = Lattice(table.setting.instance.integer_maps)
        self._chunks: list[Boxes] = []
        self._choices: list[tuple[float, int, Choice]] = []
        self._order = itertools.count(step=-1)  # among equal bounds the newest goes first
        self._bytes = 0
        self._least_closed = math.inf
        self._n_programs = 0
        self.n_nodes = 0
        self.bound = -math.inf
        """No point has a lower loss by the table."""

    @property
    def is_finished(self) -> bool:
        """Whether every node is closed."""
        return self.n_nodes > 0 and not self._chunks and not self._choices

    def step(self) -> bool:
        """One round. It returns whether another can follow."""
        clock.check_time()
        least_of_boxes = min((chunk.bound[-1] for chunk in self._chunks), default=math.inf)
        if not self.n_nodes:
            self._start()
        elif self._choices and (self._choices[0][0] <= least_of_boxes or self._is_short_of_memory):
            self._explore_choices()
        else:
            self._bound_boxes(self._children(self._pop()))
        bounds = [self._least_closed, *(chunk.bound[-1] for chunk in self._chunks)]
        self.bound = min(bounds + [bound for bound, *_ in self._choices[:1]])
        return not self.is_finished and self._bytes <= self._max_bytes

    @property
    def _is_short_of_memory(self) -> bool:
        return 2 * self._bytes > self._max_bytes

    @property
    def _cutoff(self) -> float:
        """A part of the gap below the best value. A node that could not be confirmed caps it."""
        value = self._incumbent.value
        size = min(value, self._least_closed)
        unit = self._table.setting.monitor.unit
        margin = self._gap / 4 * max(unit, abs(size) if math.isfinite(size) else 0)
        return min(value - margin, self._least_closed + margin)

    def _start(self) -> None:
        table = self._table
        low, high = table.setting.territory.box[:, None]
        counts = np.bincount(table.term).astype(np.int32)
        slopes = np.add.reduceat(table.losses[:, :-1], np.cumsum(counts) - counts)
        root = Boxes(
            low=low,
            high=high,
            settled=np.zeros((1, table.setting.nx + 1)),
            bound=np.full(1, -np.inf),
            centre=table.setting.best_x[None],
            axis=np.zeros(1, int),
            stalls=np.full(1, 0 if len(table.term) > _FEW_CANDIDATES else _MOST_STALLS),
            fewest=np.zeros(1, int)
            if len(table.term) <= _FEW_CANDIDATES
            else counts.sum(keepdims=True),
            n_terms=np.array([len(counts)], np.int32),
            n_candidates=counts,
            weight=table.weights,
            multiplier=slopes * (table.weights / counts)[:, None],
            is_pooled=np.zeros(len(counts), bool),
            piece=np.arange(len(table.term), dtype=np.int32),
        )
        self._bound_boxes(root)

    def _pop(self) -> Boxes:
        """The chunks with the lowest bounds or, if memory is short, the newest."""
        order = np.argsort([chunk.bound[-1] for chunk in self._chunks], kind="stable")
        if self._is_short_of_memory:
            order = np.arange(len(self._chunks))[::-1]
        sizes = np.cumsum([len(self._chunks[i].piece) for i in order[: 8 * _CHUNKS_PER_ROUND]])
        count = 1 + np.searchsorted(sizes, _CHUNKS_PER_ROUND * _CANDIDATES_PER_CHUNK)
        taken = [self._chunks.pop(i) for i in sorted(order[:count].tolist(), reverse=True)]
        self._bytes -= sum(chunk.nbytes for chunk in taken)
        return Boxes.joined(taken)

    def _children(self, boxes: Boxes) -> Boxes:
        """Both halves of each box that is still open."""
        is_open = boxes.bound < self._cutoff
        self._least_closed = min(self._least_closed, boxes.bound[~is_open].min(initial=np.inf))
        both = boxes.take(np.flatnonzero(is_open).repeat(2))
        place = np.arange(len(both)), both.axis
        middle = (both.low[place] + both.high[place]) / 2
        both.high[place] = np.where(place[0] % 2 == 0, middle, both.high[place])
        both.low[place] = np.where(place[0] % 2 == 1, middle, both.low[place])
        return both

    def _bound_boxes(self, boxes: Boxes) -> None:
        self.n_nodes += len(boxes)
        if self._lattice and len(boxes):
            boxes.low = self._lattice.rounded(boxes.low, "up")
            boxes.high = self._lattice.rounded(boxes.high, "down")
            is_whole = (boxes.low <= boxes.high).all(1) & self._lattice.meets(boxes.low, boxes.high)
            boxes = boxes.take(np.flatnonzero(is_whole))
        compiled = worth_compiling(self._n_programs + 20 * len(boxes.piece))
        compiled &= clock.seconds_left() > policy.SECONDS_TO_COMPILE
        work = functools.partial(bounded, self._table, cutoff=self._cutoff, compiled=compiled)
        results: list[Bounded] = map_threads(work, boxes.divided(_CANDIDATES_PER_THREAD))
        for result in results:
            self._least_closed = min(self._least_closed, result.least_pruned)
            self._n_programs += result.n_programs
        if not (results := [result for result in results if len(result.boxes)]):
            return
        boxes = Boxes.joined([result.boxes for result in results])
        sizes = boxes.sizes
        has_shrunk = sizes <= _PROGRESS * boxes.fewest
        boxes.stalls = np.where(has_shrunk, 0, boxes.stalls + 1)
        boxes.fewest = np.where(has_shrunk, sizes, boxes.fewest)
        width = (boxes.high - boxes.low)[np.arange(len(boxes)), boxes.axis]
        is_stuck = (boxes.stalls >= _MOST_STALLS) | (width <= tolerances.SAME_POINT)
        is_stuck |= (sizes == boxes.n_terms) & (not self._table.is_curved)
        for i, piece in zip(
            np.flatnonzero(is_stuck),
            np.split(boxes.piece[is_stuck.repeat(sizes)], np.cumsum(sizes[is_stuck])[:-1]),
            strict=False,
        ):
            box = np.stack([boxes.low[i], boxes.high[i]])
            cuts = self._table.leader_rows
            self._push(Choice(boxes.bound[i], box, boxes.settled[i].copy(), piece.copy(), cuts))
        rest = np.flatnonzero(~is_stuck)
        for chunk in boxes.take(rest[np.argsort(-boxes.bound[rest])]).divided(
            _CANDIDATES_PER_CHUNK
        ):
            self._chunks.append(chunk)
            self._bytes += chunk.nbytes
        self._try_best(boxes, np.concatenate([result.estimate for result in results]))

    def _try_best(self, boxes: Boxes, estimate: Float[np.ndarray, " boxes"]) -> None:
        """Descend from the best centre, or from that of the lowest bound if none is feasible."""
        best = estimate.argmin() if np.isfinite(estimate).any() else boxes.bound.argmin()
        self._incumbent.try_point(self._lattice.rounded(boxes.centre[best, None])[0].clip(-1, 1))

    def _push(self, node: Choice) -> None:
        heapq.heappush(self._choices, (node.bound, next(self._order), node))
        self._bytes += _bytes_of(node)

    def _explore_choices(self) -> None:
        cutoff = self._cutoff
        nodes: list[Choice] = []
        while self._choices and len(nodes) < _CHOICES_PER_ROUND:
            bound, _, node = heapq.heappop(self._choices)
            self._bytes -= _bytes_of(node)
            if bound < cutoff:
                nodes.append(node)
            else:
                self._least_closed = min(self._least_closed, bound)
        self.n_nodes += len(nodes)
        for found in map_threads(functools.partial(self._explored, cutoff=cutoff), nodes):
            if found.point is not None and found.point.value < self._incumbent.value:
                self._incumbent.try_point(found.point.x)
            if not found.children:
                self._least_closed = min(self._least_closed, found.bound)
            for child in found.children:
                self._push(child)

    def _explored(self, node: Choice, cutoff: float) -> Explored:
        try:
            return explore(self._table, node, cutoff)
        except NumericalError:  # the gap then stays open at this node's bound
            return Explored(node.bound)


def _bytes_of(node: Choice) -> int:
    return 1000 + node.piece.nbytes + node.cuts.nbytes
