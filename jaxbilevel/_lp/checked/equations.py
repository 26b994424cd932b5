"""The equations of a basis in each lane, solved to full accuracy and with their uncertainty.

Constraints `G y ≤ rhs` are ordered as in `Lanes`. With the basis J, the vertex solves
`G_J y = rhs_J` and the multipliers solve `G_Jᵀ λ = −cost`. Both are refined on residuals in
extended precision. Roundings of relative size ε in the data move them by at most

    ε |G_J⁻¹| (|rhs_J| + |G_J| |y|)   and   ε |G_J⁻ᵀ| (|cost| + |G_Jᵀ| |λ|),

and these bounds, entry by entry, are the only tolerances that a checked answer has.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._linear.residuals import SplitMatrix
from jaxbilevel._model import tolerances
from jaxbilevel._model.clock import check_time
from jaxbilevel._model.matrices import Matrix, is_sparse

Vectors: TypeAlias = Float[np.ndarray, "lanes n"]
_Solver: TypeAlias = Callable[[np.ndarray, bool], np.ndarray]

INVERTED_VARIABLES = 64
"""Up to this size, dense bases are inverted in a batch. Larger ones are factorised one by one."""

_REFINEMENTS = 4
_PROBES = 4


class Solved(NamedTuple):
    """The solution of each lane's equations."""

    value: Vectors
    noise: Vectors
    """How far roundings of the data could move each entry."""
    is_accurate: Bool[np.ndarray, " lanes"]


class Equations:
    """One basis for each lane. `rows` is one matrix for all lanes, or a dense one for each."""

    def __init__(self, rows: SplitMatrix, basis: Int[np.ndarray, "lanes n"]) -> None:
        self._rows = rows
        self._basis = basis
        self._active = (np.arange(len(basis))[:, None], basis)
        is_small = not is_sparse(rows.matrix) and basis.shape[1] <= INVERTED_VARIABLES
        self._inverse = (_Inverses if is_small else _Factors)(rows.matrix, basis)

    def point(self, limits: Vectors) -> Solved:
        """The y at which the constraints of the basis have these left sides."""
        m, n = self._rows.matrix.shape[-2:]
        rhs = np.zeros((len(limits), m + 2 * n))
        rhs[self._active] = limits
        return self._refined(
            limits,
            residual=lambda y: slacks(self._rows, rhs, y)[self._active],
            terms=lambda y: row_terms(self._rows, y)[self._active],
            transposed=False,
        )

    def multipliers(
        self,
        cost: Vectors,
        rounding: float = tolerances.COST_ROUNDING,
        errors: Vectors | None = None,
    ) -> Solved:
        """The multipliers of a cost, with zero for those that roundings or its errors explain."""
        columns = self._rows.transposed

        def residual(multipliers: Vectors) -> Vectors:
            of_rows, of_lower, of_upper = self._scattered(multipliers)
            return columns.residual(-cost, of_rows) + (of_lower - of_upper)

        def terms(multipliers: Vectors) -> Vectors:
            of_rows, of_lower, of_upper = self._scattered(abs(multipliers))
            return columns.terms(of_rows) + of_lower + of_upper

        found = self._refined(-cost, residual, terms, transposed=True, rounding=rounding)
        if errors is not None:
            found = found._replace(noise=found.noise + self._inverse.spread(errors, True))
        return found._replace(value=np.where(abs(found.value) > found.noise, found.value, 0))

    def spread(self, errors: Vectors) -> Vectors:
        """How far y can move if the limits of the basis have errors of this size."""
        return self._inverse.spread(errors, transposed=False)

    def _scattered(self, multipliers: Vectors) -> list[np.ndarray]:
        """The multipliers of all rows, of all lower bounds and of all upper bounds."""
        m, n = self._rows.matrix.shape[-2:]
        every = np.zeros((len(multipliers), m + 2 * n))
        every[self._active] = multipliers
        return [every[:, :m], every[:, m : m + n], every[:, m + n :]]

    def _refined(
        self,
        target: Vectors,
        residual: Callable[[Vectors], Vectors],
        terms: Callable[[Vectors], Vectors],
        transposed: bool,
        rounding: float = tolerances.ROUNDING,
    ) -> Solved:
        value = self._inverse.solve(target, transposed)
        value = value + self._inverse.solve(residual(value), transposed)
        size = abs(target) + terms(value)
        largest = size.max(1, keepdims=True)
        noise = self._inverse.spread(rounding * size, transposed)
        is_regular = noise.max(1) <= tolerances.ILL_CONDITIONED * rounding * largest[:, 0]
        noise = noise + tolerances.SECOND_ORDER * np.maximum(
            largest, noise.max(1)[:, None] / rounding
        )
        for _ in range(_REFINEMENTS):
            correction = self._inverse.solve(residual(value), transposed)
            value = value + correction
            is_accurate = is_regular & (abs(correction) <= noise).all(1)
            if (is_accurate == is_regular).all():
                break
        return Solved(value, noise, is_accurate)


def slacks(
    rows: SplitMatrix, rhs: Float[np.ndarray, "lanes m+2*n"], y: Vectors
) -> Float[np.ndarray, "lanes m+2*n"]:
    """`rhs − G y`, in extended precision."""
    m = rows.matrix.shape[-2]
    of_bounds = rhs[:, m:] + np.concatenate([y, -y], axis=1)
    return np.concatenate([rows.residual(rhs[:, :m], y), of_bounds], axis=1)


def row_terms(rows: SplitMatrix, y: Vectors) -> Float[np.ndarray, "lanes m+2*n"]:
    """`|G| |y|`."""
    size = abs(y)
    return np.concatenate([rows.terms(size), size, size], axis=1)


def normals(
    matrix: Matrix, constraints: Int[np.ndarray, "lanes k"]
) -> Float[np.ndarray, "lanes k n"]:
    """Some rows of G for each lane, dense."""
    m, n = matrix.shape[-2:]
    found = np.zeros((*constraints.shape, n))
    lane, slot = np.nonzero(constraints < m)
    row = constraints[lane, slot]
    chosen = matrix[lane, row] if matrix.ndim == 3 else matrix[row]
    found[lane, slot] = chosen.toarray() if is_sparse(chosen) else chosen
    lane, slot = np.nonzero(constraints >= m)
    is_upper, variable = np.divmod(constraints[lane, slot] - m, n)
    found[lane, slot, variable] = 2 * is_upper - 1
    return found


class _Inverses:
    """The inverse of each basis, which is NaN if there is none."""

    def __init__(self, matrix: Matrix, basis: Int[np.ndarray, "lanes n"]) -> None:
        square = normals(matrix, basis)
        try:
            self._inverse = np.linalg.inv(square)
        except np.linalg.LinAlgError:
            is_regular = np.linalg.slogdet(square).sign != 0
            self._inverse = np.full(square.shape, np.nan)
            self._inverse[is_regular] = np.linalg.inv(square[is_regular])
        self._magnitudes = abs(self._inverse)

    def solve(self, vectors: Vectors, transposed: bool) -> Vectors:
        return np.einsum("lji,lj->li" if transposed else "lij,lj->li", self._inverse, vectors)

    def spread(self, errors: Vectors, transposed: bool) -> Vectors:
        return np.einsum("lji,lj->li" if transposed else "lij,lj->li", self._magnitudes, errors)


class _Factors:
    """The LU factors of each basis. Solutions are NaN if it is singular."""

    def __init__(self, matrix: Matrix, basis: Int[np.ndarray, "lanes n"]) -> None:
        self._solvers: list[_Solver] = []
        if is_sparse(matrix):
            from scipy.sparse import eye_array, vstack

            identity = eye_array(basis.shape[1], format="csr")
            constraints = vstack([matrix, -identity, identity], format="csr")
        for lane, active in enumerate(basis):
            check_time()
            if is_sparse(matrix):
                self._solvers.append(_sparse_solver(constraints[active]))
            else:
                own = matrix[lane] if matrix.ndim == 3 else matrix
                self._solvers.append(_dense_solver(normals(own, active[None])[0]))

    def solve(self, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        pairs = zip(self._solvers, vectors, strict=True)
        return np.stack([solver(vector, transposed) for solver, vector in pairs])

    def spread(self, errors: Vectors, transposed: bool) -> Vectors:
        """An estimate from a few random errors, since the inverse itself would be dense."""
        moved = self.solve(errors[:, :, None] * _probes(errors.shape[1]), transposed)
        return 2 * abs(moved).max(2)


def _sparse_solver(square: Matrix) -> _Solver:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(square.tocsc())
    except RuntimeError:  # which is how SuperLU reports a singular matrix
        return lambda vector, _: np.full(vector.shape, np.nan)
    return lambda vector, transposed: factors.solve(vector, "T" if transposed else "N")


def _dense_solver(square: Float[np.ndarray, "n n"]) -> _Solver:
    from scipy.linalg.lapack import dgetrf, dgetrs

    factors, order, _ = dgetrf(square)
    return lambda vector, transposed: dgetrs(factors, order, vector, trans=int(transposed))[0]


@functools.lru_cache(maxsize=4)
def _probes(n: int) -> Float[np.ndarray, "n probes"]:
    return np.random.default_rng(0).normal(size=(n, _PROBES))
