"""Residuals `b − M v` in extended precision, at the price of three plain products.

M and v are each split without error into a leading part and a rest (Ozaki, Ogita, Oishi and Rump).
The leading parts have so few bits, on a grid common to their row, that their product is exact in
any order of summation. What is still rounded is about 2⁻²⁰ of the largest term. Only float64 is
used, since `np.longdouble` is no wider on some platforms.
"""

import functools
import math

import numpy as np
from jaxtyping import Float

from jaxbilevel._model.matrices import Matrix, is_sparse

_MANTISSA_BITS = 53


class SplitMatrix:
    """A sparse matrix, a dense one, or a dense stack whose axes broadcast with the vectors'."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        terms = np.diff(matrix.indptr).max(initial=1) if is_sparse(matrix) else matrix.shape[-1]
        self._bits = (_MANTISSA_BITS - int(terms).bit_length()) // 2 - 1

    @functools.cached_property
    def transposed(self) -> "SplitMatrix":
        """The same for the transpose."""
        return SplitMatrix(self.matrix.T.tocsr() if is_sparse(self.matrix) else self.matrix.mT)

    def residual(
        self, b: Float[np.ndarray, "*batch m"], v: Float[np.ndarray, "*batch n"]
    ) -> Float[np.ndarray, "*batch m"]:
        """`b − M v`."""
        if not self.matrix.shape[-2]:
            return b - _product(self.matrix, v)
        leading, rest = self._parts
        v_leading = _leading(v, abs(v).max(-1, keepdims=True, initial=0), self._bits)
        small = _product(leading, v - v_leading) + _product(rest, v)
        return (b - _product(leading, v_leading)) - small

    def terms(self, v: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch m"]:
        """`|M| |v|`, the size of what each row adds up."""
        return _product(self._magnitudes, abs(v))

    @functools.cached_property
    def _magnitudes(self) -> Matrix:
        return abs(self.matrix)

    @functools.cached_property
    def _parts(self) -> tuple[Matrix, Matrix]:
        matrix = self.matrix
        if is_sparse(matrix):
            row = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
            largest = np.zeros(matrix.shape[0])
            np.maximum.at(largest, row, abs(matrix.data))
            leading = matrix.copy()
            leading.data = _leading(matrix.data, largest[row], self._bits)
        else:
            largest = self._magnitudes.max(-1, keepdims=True, initial=0)
            leading = _leading(matrix, largest, self._bits)
        return leading, matrix - leading


def _leading(
    values: Float[np.ndarray, "*shape"], largest: Float[np.ndarray, "*#shape"], bits: int
) -> Float[np.ndarray, "*shape"]:
    """The values rounded to a grid that holds `largest` in so many bits."""
    offset = np.ldexp(1.5, np.frexp(largest)[1] + (_MANTISSA_BITS - 1 - bits))
    return (values + offset) - offset


def _product(matrix: Matrix, v: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch m"]:
    if matrix.ndim > 2:
        return np.einsum("...mn,...n->...m", matrix, v)
    if v.ndim == 2 and isinstance(matrix, np.ndarray):
        return v @ matrix.T
    flat = v.reshape(math.prod(v.shape[:-1]), v.shape[-1])
    product = (matrix @ flat.T).T if is_sparse(matrix) else flat @ matrix.T
    return product.reshape(*v.shape[:-1], matrix.shape[0])
