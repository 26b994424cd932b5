"""A matrix as the list of its entries, which needs no SciPy and no more memory than they do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._model import tolerances
from jaxbilevel._model.matrices import Matrix, is_sparse

_SCALING_ROUNDS = 4
_DENSE_ENTRIES = 1 << 16


class Entries(NamedTuple):
    """The entries of a matrix that are not zero."""

    row: Int[np.ndarray, " entries"]
    column: Int[np.ndarray, " entries"]
    value: Float[np.ndarray, " entries"]
    shape: tuple[int, int]


def entries_of(matrix: Matrix) -> Entries:
    """The entries of a matrix. A stack of dense ones is laid along the diagonal."""
    if is_sparse(matrix):
        listed = matrix.tocoo()
        return Entries(listed.row.astype(int), listed.col.astype(int), listed.data, matrix.shape)
    stack = matrix if matrix.ndim == 3 else matrix[None]
    count, m, n = stack.shape
    layer, row, column = np.nonzero(stack)
    values = stack[layer, row, column]
    return Entries(layer * m + row, layer * n + column, values, (count * m, count * n))


def as_matrix(entries: Entries) -> Matrix:
    """The matrix itself, which is dense if it is small."""
    row, column, value, shape = entries
    if shape[0] * shape[1] > _DENSE_ENTRIES:
        from scipy.sparse import csr_array

        return csr_array((value, (row, column)), shape=shape)
    matrix = np.zeros(shape)
    matrix[row, column] = value
    return matrix


def one_below_another(parts: Sequence[Entries]) -> Entries:
    """The rows of several matrices, with as many columns as the widest."""
    starts = np.cumsum([0, *(part.shape[0] for part in parts)])
    return Entries(
        np.concatenate([part.row + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.column for part in parts]),
        np.concatenate([part.value for part in parts]),
        (int(starts[-1]), max(part.shape[1] for part in parts)),
    )


def without_noise(entries: Entries) -> Entries:
    """Without entries such as cos(π/2), which are a rounding of both their row and their column."""
    row, column, value, (m, n) = entries
    size = abs(value)
    neighbours = np.minimum(_largest(row, size, m)[row], _largest(column, size, n)[column])
    kept = size > tolerances.ROUNDING * neighbours
    return Entries(row[kept], column[kept], value[kept], entries.shape)


def equilibrate(entries: Entries) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " n"]]:
    """Factors for the rows and columns that bring the entries near one, and none far above.

    Rows and columns are divided in turn by their geometric means. The factors are powers of two,
    so the scaled matrix is exactly the user's in other units.
    """
    row, column, value, (m, n) = entries
    logs = np.log2(abs(value))
    per_row = np.bincount(row, minlength=m).clip(1)
    per_column = np.bincount(column, minlength=n).clip(1)
    column_logs = np.zeros(n)
    for _ in range(_SCALING_ROUNDS):
        row_logs = -np.bincount(row, logs + column_logs[column], m) / per_row
        column_logs = -np.bincount(column, logs + row_logs[row], n) / per_column
    column_scale = np.ldexp(1.0, column_logs.round().astype(int))
    largest = _largest(row, abs(value) * column_scale[column], m)
    return np.ldexp(1.0, -np.frexp(largest)[1]), column_scale


def _largest(
    line: Int[np.ndarray, " entries"], size: Float[np.ndarray, " entries"], count: int
) -> Float[np.ndarray, " count"]:
    largest = np.zeros(count)
    np.maximum.at(largest, line, size)
    return largest
