"""Solving with the sparse square matrix of a basis, most of whose rows are bounds.

A row with one entry fixes its variable. Only the other rows and variables are factorised.
"""

import numpy as np
from jaxtyping import Float

from jaxbilevel._model.matrices import Sparse


class SparseBasis:
    """The factors of a square matrix N. If it is singular, every solution is NaN."""

    def __init__(self, matrix: Sparse) -> None:
        from scipy.sparse.linalg import splu

        single = np.diff(matrix.indptr) == 1
        self._single = np.flatnonzero(single)
        self._general = np.flatnonzero(~single)
        self._fixed = matrix.indices[matrix.indptr[self._single]]
        self._pivots = matrix.data[matrix.indptr[self._single], None]
        self._free = np.setdiff1d(np.arange(matrix.shape[1]), self._fixed)
        general = matrix[self._general].tocsc()
        self._border = general[:, self._fixed]
        try:
            self._factors = splu(general[:, self._free])
        except (RuntimeError, ValueError):  # singular, or with two rows that fix one variable
            self._factors = None

    def solve(self, rhs: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
        """`N⁻¹ rhs`."""
        solution = np.full(rhs.shape, np.nan)
        if self._factors is not None:
            solution[self._fixed] = rhs[self._single] / self._pivots
            rest = rhs[self._general] - self._border @ solution[self._fixed]
            solution[self._free] = self._factors.solve(rest)
        return solution

    def solve_transposed(self, rhs: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
        """`N⁻ᵀ rhs`."""
        solution = np.full(rhs.shape, np.nan)
        if self._factors is not None:
            solution[self._general] = self._factors.solve(rhs[self._free], trans="T")
            rest = rhs[self._fixed] - self._border.T @ solution[self._general]
            solution[self._single] = rest / self._pivots
        return solution
