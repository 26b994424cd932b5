"""A matrix as the list of its entries, which is how files hold one and which needs no SciPy."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._model import limits
from jaxbilevel._model.matrices import Matrix, is_sparse, to_sparse

_DENSE_ENTRIES = 1 << 16
"""Up to this size a matrix is made dense, which spares a small model the import of SciPy."""


class Entries(NamedTuple):
    """The entries of a matrix, in any order. No position occurs twice."""

    shape: tuple[int, int]
    row: Int[np.ndarray, " entries"]
    column: Int[np.ndarray, " entries"]
    value: Float[np.ndarray, " entries"]

    def matrix(self) -> Matrix:
        """The matrix, which is sparse unless it is small, or so full that nothing is saved."""
        full = min(2 * len(self.value), limits.MAX_NONZEROS // 4)
        if math.prod(self.shape) <= max(_DENSE_ENTRIES, full):
            return self.dense()
        from scipy.sparse import csr_array

        return csr_array((self.value, (self.row, self.column)), shape=self.shape)

    def dense(self) -> Float[np.ndarray, "rows columns"]:
        """The matrix with all its zeros."""
        matrix = np.zeros(self.shape)
        matrix[self.row, self.column] = self.value
        return matrix

    def rows(
        self, index: Int[np.ndarray, " chosen"], sign: Float[np.ndarray, " chosen"] | None = None
    ) -> "Entries":
        """These rows in this order, each times its sign. A row may be chosen more than once."""
        by_row = np.argsort(self.row, kind="stable")
        starts = np.searchsorted(self.row[by_row], np.arange(self.shape[0] + 1))
        counts = np.diff(starts)[index]
        row = np.repeat(np.arange(len(index)), counts)
        place_in_row = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        taken = by_row[starts[index][row] + place_in_row]
        value = self.value[taken] if sign is None else self.value[taken] * sign[row]
        return Entries((len(index), self.shape[1]), row, self.column[taken], value)

    def columns(self, chosen: Bool[np.ndarray, " columns"]) -> "Entries":
        """The marked columns."""
        kept = chosen[self.column]
        column = (np.cumsum(chosen) - 1)[self.column[kept]]
        return Entries((self.shape[0], int(chosen.sum())), self.row[kept], column, self.value[kept])

    def used_rows(self) -> Bool[np.ndarray, " rows"]:
        """Which rows have an entry."""
        return np.bincount(self.row, minlength=self.shape[0]) > 0

    def transposed(self) -> "Entries":
        """With rows for columns."""
        return Entries((self.shape[1], self.shape[0]), self.column, self.row, self.value)


def entries_of(matrix: Matrix) -> Entries:
    """The entries that are not zero, row by row."""
    shape = (matrix.shape[0], matrix.shape[1])
    if is_sparse(matrix):
        listed = to_sparse(matrix).tocoo()
        return Entries(shape, listed.row.astype(int), listed.col.astype(int), listed.data)
    dense = np.asarray(matrix, float)
    row, column = np.nonzero(dense)
    return Entries(shape, row, column, dense[row, column])


def empty(n_rows: int, n_columns: int) -> Entries:
    """A matrix of zeros."""
    return Entries((n_rows, n_columns), np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def diagonal(values: Float[np.ndarray, " n"]) -> Entries:
    """A diagonal matrix."""
    index = np.flatnonzero(values)
    return Entries((len(values), len(values)), index, index, values[index])


def stacked(blocks: Sequence[Entries]) -> Entries:
    """The blocks, one below the other."""
    starts = np.cumsum([0, *(block.shape[0] for block in blocks)])
    return Entries(
        (int(starts[-1]), blocks[0].shape[1]),
        np.concatenate([block.row + start for block, start in zip(blocks, starts, strict=False)]),
        np.concatenate([block.column for block in blocks]),
        np.concatenate([block.value for block in blocks]),
    )


def side_by_side(blocks: Sequence[Entries]) -> Entries:
    """The blocks, from left to right."""
    return stacked([block.transposed() for block in blocks]).transposed()
