"""Nodes of the search tree as flat arrays, and the frontier that holds the open ones."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._methods.tree.tiling import NO_WALL, Tiling

_PER_PAIR = ("piece", "point", "implied")


@dataclasses.dataclass
class Nodes:
    """Regions of the leader's set, each with the pieces that may still matter in it.

    A *pair* is one piece in one node. Pairs are stored node by node, and term by term.
    """

    owner: Int[np.ndarray, " nodes"]
    low: Float[np.ndarray, "nodes nx"]
    high: Float[np.ndarray, "nodes nx"]
    cuts: Int[np.ndarray, "nodes cuts"]
    """The ids of the walls that bound the node besides its box, padded with `NO_WALL`."""
    bound: Float[np.ndarray, " nodes"]
    stride: Float[np.ndarray, " nodes"]
    """The factor on the next Polyak step."""
    centre: Float[np.ndarray, "nodes nx"]
    """The mean of the terms' minimisers."""
    axis: Int[np.ndarray, " nodes"]
    wall: Int[np.ndarray, " nodes"]
    """Where the node is to be split: at this wall, or along `axis` if it is `NO_WALL`."""
    shares: Float[np.ndarray, "nodes terms"]
    """Weights of the terms that the risk measure admits."""
    slopes: Float[np.ndarray, "nodes terms nx"]
    """The Lagrange multipliers that price each term's own copy of x."""
    settled: Bool[np.ndarray, "nodes terms"]
    """Whether one piece covers the node, so that the term is affine in it."""
    counts: Int[np.ndarray, "nodes terms"]
    piece: Int[np.ndarray, " pairs"]
    point: Float[np.ndarray, "pairs nx"]
    """The minimiser that the pair's last LP found; NaN if that is not in the node."""
    implied: Float[np.ndarray, "pairs nx+1"]
    """The certificate of that LP, which gives a bound for any slopes in any descendant."""

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def nbytes(self) -> int:
        """The memory that the nodes take."""
        return sum(array.nbytes for array in vars(self).values())

    @property
    def starts(self) -> Int[np.ndarray, "nodes terms"]:
        """The first pair of each term."""
        return np.cumsum(self.counts).reshape(self.counts.shape) - self.counts

    def per_pair(self, values: np.ndarray, *, of_terms: bool = False) -> np.ndarray:
        """Each node's value, or each term's, repeated for its pairs."""
        if of_terms:
            return values.reshape(-1, *values.shape[2:]).repeat(self.counts.ravel(), axis=0)
        return values.repeat(self.counts.sum(1), axis=0)

    def least(self, values: Float[np.ndarray, " pairs"]) -> Float[np.ndarray, "nodes terms"]:
        """The least value among the pairs of each term."""
        return np.minimum.reduceat(values, self.starts.ravel()).reshape(self.counts.shape)

    def where_least(self, values: Float[np.ndarray, " pairs"]) -> Int[np.ndarray, "nodes terms"]:
        """The pair of each term that has the least value."""
        hits = np.flatnonzero(values == self.per_pair(self.least(values), of_terms=True))
        return hits[np.searchsorted(hits, self.starts)]

    def locate(
        self, tiling: Tiling, x: Float[np.ndarray, "nodes nx"]
    ) -> Int[np.ndarray, "nodes terms"]:
        """The piece of each term that holds x, or a near one if that piece has been dropped."""
        scores = tiling.scores.take(self.piece, 0)
        values = np.einsum("px,px->p", scores[:, :-1], self.per_pair(x)) + scores[:, -1]
        return self.piece[self.where_least(-values)]

    def take(self, index: Int[np.ndarray, " k"]) -> "Nodes":
        """A copy of these nodes, in this order."""
        sizes = self.counts.sum(1)
        return self._copy(index, ranges((np.cumsum(sizes) - sizes)[index], sizes[index]))

    def keeping(self, pairs: Bool[np.ndarray, " pairs"]) -> tuple["Nodes", Int[np.ndarray, " k"]]:
        """Without the other pairs and the nodes that lose a whole term; and which nodes stay."""
        counts = np.add.reduceat(pairs, self.starts.ravel(), dtype=int).reshape(self.counts.shape)
        alive = counts.min(1) > 0
        index, pair_index = np.flatnonzero(alive), np.flatnonzero(pairs & self.per_pair(alive))
        kept = self._copy(index, pair_index)
        kept.counts = counts[index]
        return kept, index

    def divided(self, pairs: int) -> list["Nodes"]:
        """Runs of consecutive nodes with about this many pairs each."""
        ends = np.cumsum(self.counts.sum(1))
        breaks = np.flatnonzero(np.diff((ends - 1) // pairs)) + 1
        if not len(breaks):
            return [self] if len(self) else []
        return [self.take(index) for index in np.split(np.arange(len(self)), breaks)]

    @staticmethod
    def joined(parts: Sequence["Nodes"]) -> "Nodes":
        """Several batches of nodes as one."""
        if len(parts) == 1:
            return parts[0]
        width = max(part.cuts.shape[1] for part in parts)
        for part in parts:
            if missing := width - part.cuts.shape[1]:
                part.cuts = np.hstack([part.cuts, np.full((len(part), missing), NO_WALL)])
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Nodes(*map(np.concatenate, columns))

    def _copy(self, index: Any, pair_index: Any) -> "Nodes":
        return Nodes(
            *(a.take(pair_index if f in _PER_PAIR else index, 0) for f, a in vars(self).items())
        )


def ranges(starts: Int[np.ndarray, " k"], counts: Int[np.ndarray, " k"]) -> np.ndarray:
    """`range(start, start + count)` for each, one after the other."""
    return np.arange(counts.sum()) + (starts - (np.cumsum(counts) - counts)).repeat(counts)


class Frontier:
    """The open nodes, in chunks. The lowest bounds go first until memory is short."""

    def __init__(self, max_bytes: float, pairs_per_chunk: int) -> None:
        self._max_bytes, self._pairs_per_chunk = max_bytes, pairs_per_chunk
        self._chunks: list[Nodes] = []
        self._bytes = 0

    def __bool__(self) -> bool:
        return bool(self._chunks)

    @property
    def overflows(self) -> bool:
        """Whether even the depth-first order has not kept within the memory."""
        return self._bytes > self._max_bytes

    def push(self, nodes: Nodes) -> None:
        """Add nodes, so that the most promising come out first."""
        for chunk in nodes.take(np.argsort(-nodes.bound)).divided(self._pairs_per_chunk):
            self._chunks.append(chunk)
            self._bytes += chunk.nbytes

    def pop(self, pairs: int) -> Nodes:
        """Take out nodes with about this many pairs in all."""
        taken = []
        while self._chunks and pairs > 0:
            index = -1  # depth first, which stops the frontier from growing
            if 2 * self._bytes < self._max_bytes:
                index = int(np.argmin([chunk.bound[-1] for chunk in self._chunks]))
            taken.append(self._chunks.pop(index))
            self._bytes -= taken[-1].nbytes
            pairs -= len(taken[-1].piece)
        return Nodes.joined(taken)

    def bounds(self, n_tasks: int) -> Float[np.ndarray, " tasks"]:
        """The least bound of each task's nodes."""
        least = np.full(n_tasks, np.inf)
        if self._chunks:
            owner = np.concatenate([chunk.owner for chunk in self._chunks])
            np.minimum.at(least, owner, np.concatenate([chunk.bound for chunk in self._chunks]))
        return least
