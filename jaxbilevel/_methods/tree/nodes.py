"""Nodes of the search tree as flat arrays, and the frontier that holds the open ones."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._linear.runs import ranges
from jaxbilevel._methods.common.batch import Owners
from jaxbilevel._methods.tree.tiling import NO_WALL, Tiling

Memory = dict[str, np.ndarray]
"""Arrays that a bound keeps for itself. The tree copies them from parent to child, unread."""


@dataclasses.dataclass
class Nodes:
    """Regions of the leader's set, each with the pieces that may still matter in it.

    A *candidate* is one piece in one node. Candidates are stored node by node, and term by term.
    """

    owner: Owners
    low: Float[np.ndarray, "nodes nx"]
    high: Float[np.ndarray, "nodes nx"]
    cuts: Int[np.ndarray, "nodes cuts"]
    """The ids of the walls that bound the node besides its box, padded with `NO_WALL`."""
    bound: Float[np.ndarray, " nodes"]
    centre: Float[np.ndarray, "nodes nx"]
    """Where the bound suggests that the node's best point is."""
    axis: Int[np.ndarray, " nodes"]
    wall: Int[np.ndarray, " nodes"]
    """Where the node is to be split: at this wall, or along `axis` if it is `NO_WALL`. In a child
    that is not yet bounded, the side of that wall on which it lies."""
    is_affine: Bool[np.ndarray, "nodes terms"]
    """Whether one piece covers the node, so that the term is affine in it."""
    counts: Int[np.ndarray, "nodes terms"]
    piece: Int[np.ndarray, " candidates"]
    node_memory: Memory = dataclasses.field(default_factory=dict)
    candidate_memory: Memory = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def nbytes(self) -> int:
        """The memory that the nodes take."""
        arrays = (*self._per_node().values(), self.piece, *self.node_memory.values())
        return sum(array.nbytes for array in (*arrays, *self.candidate_memory.values()))

    @property
    def starts(self) -> Int[np.ndarray, "nodes terms"]:
        """The first candidate of each term."""
        return np.cumsum(self.counts).reshape(self.counts.shape) - self.counts

    def of_nodes(self, values: np.ndarray) -> np.ndarray:
        """Each node's value, repeated for its candidates."""
        return values.repeat(self.counts.sum(1), axis=0)

    def of_terms(self, values: np.ndarray) -> np.ndarray:
        """The value of each term of each node, repeated for its candidates."""
        return values.reshape(-1, *values.shape[2:]).repeat(self.counts.ravel(), axis=0)

    def least(self, values: Float[np.ndarray, " candidates"]) -> Float[np.ndarray, "nodes terms"]:
        """The least value among the candidates of each term."""
        return np.minimum.reduceat(values, self.starts.ravel()).reshape(self.counts.shape)

    def where_least(
        self, values: Float[np.ndarray, " candidates"]
    ) -> Int[np.ndarray, "nodes terms"]:
        """The candidate of each term that has the least value."""
        hits = np.flatnonzero(values == self.of_terms(self.least(values)))
        return hits[np.searchsorted(hits, self.starts)]

    def locate(
        self, tiling: Tiling, x: Float[np.ndarray, "nodes nx"]
    ) -> Int[np.ndarray, "nodes terms"]:
        """The piece of each term that holds x, or a near one if that piece has been dropped."""
        scores = tiling.scores.take(self.piece, 0)
        values = np.einsum("px,px->p", scores[:, :-1], self.of_nodes(x)) + scores[:, -1]
        return self.piece[self.where_least(-values)]

    def take(self, index: Int[np.ndarray, " k"]) -> "Nodes":
        """A copy of these nodes, in this order."""
        sizes = self.counts.sum(1)
        return self._copy(index, ranges((np.cumsum(sizes) - sizes)[index], sizes[index]))

    def keeping(
        self, candidates: Bool[np.ndarray, " candidates"]
    ) -> tuple["Nodes", Int[np.ndarray, " k"]]:
        """Without the other candidates and the nodes that lose a whole term; and which stay."""
        counts = np.add.reduceat(candidates, self.starts.ravel(), dtype=int)
        counts = counts.reshape(self.counts.shape)
        alive = counts.min(1) > 0
        index = np.flatnonzero(alive)
        kept = self._copy(index, np.flatnonzero(candidates & self.of_nodes(alive)))
        kept.counts = counts[index]
        return kept, index

    def divided(self, candidates: int) -> list["Nodes"]:
        """Runs of consecutive nodes with about this many candidates each."""
        ends = np.cumsum(self.counts.sum(1))
        breaks = np.flatnonzero(np.diff((ends - 1) // candidates)) + 1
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
        return Nodes(
            **_joined_memory([part._per_node() for part in parts]),
            piece=np.concatenate([part.piece for part in parts]),
            node_memory=_joined_memory([part.node_memory for part in parts]),
            candidate_memory=_joined_memory([part.candidate_memory for part in parts]),
        )

    def _per_node(self) -> Memory:
        return {field: getattr(self, field) for field in _PER_NODE}

    def _copy(self, index: Int[np.ndarray, " k"], candidates: Int[np.ndarray, " j"]) -> "Nodes":
        return Nodes(
            **_taken(self._per_node(), index),
            piece=self.piece[candidates],
            node_memory=_taken(self.node_memory, index),
            candidate_memory=_taken(self.candidate_memory, candidates),
        )


_PER_NODE = [field.name for field in dataclasses.fields(Nodes)][:-3]


def _taken(memory: Memory, index: Int[np.ndarray, " k"]) -> Memory:
    return {name: array.take(index, 0) for name, array in memory.items()}


def _joined_memory(parts: list[Memory]) -> Memory:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Frontier:
    """The open nodes, in chunks. The lowest bounds go first until memory is short."""

    def __init__(self, max_bytes: float, candidates_per_chunk: int) -> None:
        self._max_bytes = max_bytes
        self._candidates_per_chunk = candidates_per_chunk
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
        for chunk in nodes.take(np.argsort(-nodes.bound)).divided(self._candidates_per_chunk):
            self._chunks.append(chunk)
            self._bytes += chunk.nbytes

    def pop(self, candidates: int) -> Nodes:
        """Take out nodes with about this many candidates in all."""
        taken = []
        while self._chunks and candidates > 0:
            index = -1  # depth first, which stops the frontier from growing
            if 2 * self._bytes < self._max_bytes:
                index = int(np.argmin([chunk.bound[-1] for chunk in self._chunks]))
            taken.append(self._chunks.pop(index))
            self._bytes -= taken[-1].nbytes
            candidates -= len(taken[-1].piece)
        return Nodes.joined(taken)

    def bounds(self, n_tasks: int) -> Float[np.ndarray, " tasks"]:
        """The least bound of each task's nodes."""
        least = np.full(n_tasks, np.inf)
        if self._chunks:
            owner = np.concatenate([chunk.owner for chunk in self._chunks])
            np.minimum.at(least, owner, np.concatenate([chunk.bound for chunk in self._chunks]))
        return least
