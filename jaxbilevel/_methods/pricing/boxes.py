"""Boxes of the leader's set as flat arrays, each with the pieces that may still matter in it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._linear.runs import ranges

_PER_BOX = ("low", "high", "settled", "bound", "centre", "axis", "stalls", "fewest", "n_terms")
_PER_TERM = ("n_candidates", "weight", "multiplier", "is_pooled")


@dataclasses.dataclass
class Boxes:
    """A term is *open* in a box until one piece covers it. Only open terms are stored, box by box,
    and their *candidate* pieces term by term. So a small box costs little, however many scenarios
    there are. Every box has at least one term."""

    low: Float[np.ndarray, "boxes nx"]
    high: Float[np.ndarray, "boxes nx"]
    settled: Float[np.ndarray, "boxes nx+1"]
    """The weighted loss of the terms that are not open."""
    bound: Float[np.ndarray, " boxes"]
    centre: Float[np.ndarray, "boxes nx"]
    """Where the bound suggests that the best point is."""
    axis: Int[np.ndarray, " boxes"]
    """Along which the box is to be split."""
    stalls: Int[np.ndarray, " boxes"]
    fewest: Int[np.ndarray, " boxes"]
    """The splits since the candidates last became clearly fewer, and their number then."""
    n_terms: Int[np.ndarray, " boxes"]
    n_candidates: Int[np.ndarray, " terms"]
    weight: Float[np.ndarray, " terms"]
    multiplier: Float[np.ndarray, "terms nx"]
    is_pooled: Bool[np.ndarray, " terms"]
    """Whether the bound at hand treats the term as affine, by `pooling`."""
    piece: Int[np.ndarray, " candidates"]

    def __len__(self) -> int:
        return len(self.low)

    @property
    def nbytes(self) -> int:
        """The memory that the boxes take."""
        return sum(array.nbytes for array in vars(self).values())

    @property
    def sizes(self) -> Int[np.ndarray, " boxes"]:
        """The number of candidates in each box."""
        return self.sum_of_terms(self.n_candidates)

    def for_terms(self, values: np.ndarray) -> np.ndarray:
        """Each box's value, repeated for its terms."""
        return values.repeat(self.n_terms, axis=0)

    def for_candidates(self, values: np.ndarray) -> np.ndarray:
        """Each term's value, repeated for its candidates."""
        return values.repeat(self.n_candidates, axis=0)

    def sum_of_terms(self, values: np.ndarray) -> np.ndarray:
        """For each box, the sum of its terms' values."""
        return np.add.reduceat(values, _starts(self.n_terms))

    def least(self, values: Float[np.ndarray, " candidates"]) -> Float[np.ndarray, " terms"]:
        """For each term, the least of its candidates' values."""
        return np.minimum.reduceat(values, _starts(self.n_candidates))

    def where_least(self, values: Float[np.ndarray, " candidates"]) -> Int[np.ndarray, " terms"]:
        """The candidate that has it."""
        hits = np.flatnonzero(values == self.for_candidates(self.least(values)))
        return hits[np.searchsorted(hits, _starts(self.n_candidates))]

    def take(self, index: Int[np.ndarray, " k"]) -> "Boxes":
        """A copy of these boxes, in this order."""
        terms = ranges(_starts(self.n_terms)[index], self.n_terms[index])
        sizes = self.sizes
        return self._copy(index, terms, ranges(_starts(sizes)[index], sizes[index]))

    def keeping(
        self, candidates: Bool[np.ndarray, " candidates"]
    ) -> tuple["Boxes", Int[np.ndarray, " kept"]]:
        """Without the other candidates and the boxes that lose a whole term; and those kept."""
        counts = np.add.reduceat(candidates, _starts(self.n_candidates), dtype=np.int32)
        is_alive = self.sum_of_terms((counts == 0).astype(np.int32)) == 0
        terms = self.for_terms(is_alive)
        index = np.flatnonzero(candidates & self.for_candidates(terms))
        kept = self._copy(np.flatnonzero(is_alive), np.flatnonzero(terms), index)
        kept.n_candidates = counts[terms]
        return kept, index

    def without_terms(
        self, terms: Bool[np.ndarray, " terms"]
    ) -> tuple["Boxes", Int[np.ndarray, " candidates"]]:
        """Without some terms, which must not be all of a box's; and the candidates that stay."""
        candidates = np.flatnonzero(self.for_candidates(~terms))
        kept = self._copy(np.arange(len(self)), np.flatnonzero(~terms), candidates)
        kept.n_terms = self.sum_of_terms((~terms).astype(np.int32))
        return kept, candidates

    def divided(self, candidates: int) -> list["Boxes"]:
        """Runs of consecutive boxes with about this many candidates each."""
        if not len(self):
            return []
        breaks = np.flatnonzero(np.diff((np.cumsum(self.sizes) - 1) // candidates)) + 1
        return [self.take(index) for index in np.split(np.arange(len(self)), breaks)]

    @staticmethod
    def joined(parts: Sequence["Boxes"]) -> "Boxes":
        """Several batches of boxes as one."""
        fields = (*_PER_BOX, *_PER_TERM, "piece")
        return Boxes(**{f: np.concatenate([getattr(part, f) for part in parts]) for f in fields})

    def _copy(self, boxes: np.ndarray, terms: np.ndarray, candidates: np.ndarray) -> "Boxes":
        return Boxes(
            **{field: getattr(self, field).take(boxes, 0) for field in _PER_BOX},
            **{field: getattr(self, field).take(terms, 0) for field in _PER_TERM},
            piece=self.piece[candidates],
        )


def _starts(counts: Int[np.ndarray, " k"]) -> Int[np.ndarray, " k"]:
    return np.cumsum(counts) - counts
