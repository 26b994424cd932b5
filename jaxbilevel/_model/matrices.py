"""A problem's matrices, which stay dense or sparse as they were given."""

import math
import sys
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._model import limits
from jaxbilevel._model.arrays import Array, ArrayLike, as_floats
from jaxbilevel._model.errors import InputError, SizeLimitError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# SciPy's sparse module takes a tenth of a second to import, which a dense problem never needs.
Sparse: TypeAlias = "csr_array"
Matrix: TypeAlias = "Float[Array, 'rows columns'] | csr_array"

_SMALL_ENTRIES = 1 << 16


def is_sparse(matrix: object) -> bool:
    """Whether this is a SciPy sparse array or matrix."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(matrix)


def to_sparse(matrix: Matrix) -> Sparse:
    """The matrix in compressed rows. It must not be traced."""
    from scipy.sparse import csr_array

    return csr_array(matrix if is_sparse(matrix) else np.asarray(matrix, float))


def to_dense(matrix: Matrix, field: str = "A matrix") -> Float[Array, "rows columns"]:
    """The matrix with all its entries, unless that would be too large."""
    if not is_sparse(matrix):
        return matrix
    if math.prod(matrix.shape) > limits.MAX_COST_ENTRIES:
        raise SizeLimitError(
            f"{field} has shape {matrix.shape}, which is too large to make dense. solve, objective "
            "and outcomes keep it sparse, if the problem is not itself an argument of jit or grad."
        )
    dense = matrix.toarray()
    dense.flags.writeable = False
    return dense


def count_nonzeros(matrix: Matrix) -> int:
    """The entries that take memory: all of a dense matrix."""
    return matrix.nnz if is_sparse(matrix) else math.prod(matrix.shape)


def used_rows(matrix: Matrix) -> Bool[Array, " rows"]:
    """Which rows have an entry."""
    return np.diff(matrix.indptr) > 0 if is_sparse(matrix) else (matrix != 0).any(1)


def as_matrix(
    field: str, value: ArrayLike | None, shape: tuple[int, int], rhs: str, columns: str
) -> Matrix:
    """A checked matrix with one row per entry of `rhs`; zero if `value` is None."""
    if value is None and math.prod(shape) > _SMALL_ENTRIES:
        from scipy.sparse import csr_array

        return csr_array(shape)
    matrix: Matrix = np.zeros(shape) if value is None else value
    matrix = matrix if is_sparse(matrix) else as_floats(field, matrix)
    if math.prod(matrix.shape) == 0 and shape[0] == 0:
        return as_floats(field, np.zeros(shape))
    if matrix.shape != shape:
        raise InputError(
            f"{field} has shape {matrix.shape}, but it needs {shape}: one row per entry of {rhs} "
            f"and one column per entry of {columns}."
        )
    return _checked_sparse(field, matrix) if is_sparse(matrix) else matrix


def _checked_sparse(field: str, value: Sparse) -> Sparse:
    """A float64 copy with sorted rows, in which every stored entry is finite and not zero."""
    if value.dtype.kind not in "fiub":
        raise InputError(f"{field} must be an array of real numbers, but it is {value.dtype}.")
    matrix = to_sparse(value).astype(np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    for entry in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        raise InputError(
            f"{field}[{row}, {matrix.indices[entry]}] is {matrix.data[entry]}. "
            "Give a finite number."
        )
    return matrix
