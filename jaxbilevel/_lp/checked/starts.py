"""Where the bases come from that `verdicts.py` judges: a guess, an engine, and then HiGHS."""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.pivoting import ResponseStatus, generic_cost
from jaxbilevel._linear.scaling import unit_costs
from jaxbilevel._lp.checked.equations import INVERTED_VARIABLES, Vectors, normals, row_terms, slacks
from jaxbilevel._lp.checked.verdicts import Batch, Verdicts, decide
from jaxbilevel._lp.dense import DenseEngine
from jaxbilevel._lp.engine import Lanes
from jaxbilevel._lp.sparse import SparseEngine
from jaxbilevel._model import tolerances
from jaxbilevel._model.clock import check_time
from jaxbilevel._model.matrices import Matrix, is_sparse, to_sparse

_PIVOTS_FROM_A_GUESS = 60
_PIVOTS = 300
_LARGEST_COST = 1e6
"""HiGHS gets costs of typical size one, unless a penalty would then pass this."""


class Solver:
    """Solves batches that have the same matrices. A sparse one keeps its HiGHS model warm."""

    def __init__(self, matrices: Matrix, n_equalities: int, expected: float) -> None:
        self._matrices = matrices
        self._n_equalities = n_equalities
        self._expected = expected

    def solve(self, batch: Batch, guess: Vectors | None) -> Verdicts:
        """The checked optimum of each LP. `guess` is near it, or NaN."""
        m, n = self._matrices.shape[-2:]
        near = np.zeros((len(batch.rhs), n)) if guess is None else _finite(guess)
        near = near.clip(-batch.rhs[:, m : m + n], batch.rhs[:, m + n :])
        attempts: list[Callable[[Batch, Vectors], Verdicts]]
        if is_sparse(self._matrices):
            attempts = [self._by_warm_highs, self._by_fresh_highs]
        else:
            attempts = [self._by_dense_simplex, self._by_fresh_highs]
            if guess is not None and n > INVERTED_VARIABLES:
                attempts.insert(0, _from_tight_constraints)
        found = attempts[0](batch, near)
        for attempt in attempts[1:]:
            failed = np.flatnonzero(found.status == ResponseStatus.NOT_CONVERGED)
            if len(failed):
                found.put(failed, attempt(batch.take(failed), near[failed]))
        return found

    def _by_dense_simplex(self, batch: Batch, near: Vectors) -> Verdicts:
        rows = batch.rows()
        rhs = slacks(rows, batch.rhs, near)
        generic = generic_cost(rows.matrix, rhs)
        costs = np.concatenate([unit_costs(batch.costs), generic[:, None]], axis=1)
        lanes = Lanes(batch.matrix, rhs, costs, np.zeros((len(rhs), 1)))
        found = DenseEngine(self._matrices).solve(lanes, expected=self._expected)
        return decide(batch, found.basis, _PIVOTS)

    @functools.cached_property
    def _warm_engine(self) -> SparseEngine:
        return SparseEngine(self._matrices, self._n_equalities)

    def _by_warm_highs(self, batch: Batch, near: Vectors) -> Verdicts:
        found = self._warm_engine.solve(_lanes_for_highs(batch, near))
        # The way from HiGHS's last basis to a Farkas ray can be long, and each pivot here is a
        # factorisation. So HiGHS is believed, having also tried the limits with their leeway.
        is_infeasible = found.status == ResponseStatus.INFEASIBLE
        verdicts = Verdicts.undecided(found.basis)
        verdicts.status[is_infeasible] = ResponseStatus.INFEASIBLE
        if len(rest := np.flatnonzero(~is_infeasible)):
            verdicts.put(rest, decide(batch.take(rest), found.basis[rest], _PIVOTS))
        return verdicts

    def _by_fresh_highs(self, batch: Batch, near: Vectors) -> Verdicts:
        lanes = _lanes_for_highs(batch, near)
        basis = np.zeros(near.shape, int)
        for lane, index in enumerate(batch.matrix):
            matrix = self._matrices if is_sparse(self._matrices) else self._matrices[index]
            one = Lanes(*(array[lane : lane + 1] for array in lanes))
            basis[lane] = SparseEngine(to_sparse(matrix), self._n_equalities).solve(one).basis[0]
        return decide(batch, basis, _PIVOTS)


def _lanes_for_highs(batch: Batch, near: Vectors) -> Lanes:
    """The LPs around `near`, in units that suit absolute tolerances. Their bases are the same."""
    rhs = slacks(batch.rows(), batch.rhs, near)
    # What is tight at the guess leaves a slack of mere rounding, which says nothing of the unit.
    is_telling = abs(rhs) > tolerances.SAME_POINT * abs(near).max(1, keepdims=True)
    unit = np.minimum(_typical(np.where(is_telling, rhs, 0)), _typical(batch.rhs))
    largest = abs(batch.costs).max(2, keepdims=True)
    costs = batch.costs / np.maximum(_typical(batch.costs), largest / _LARGEST_COST)
    no_generic_cost = np.zeros_like(costs[:, :1])
    size = batch.leeway / tolerances.simplex_tolerances(float).primal
    return Lanes(batch.matrix, rhs / unit, np.hstack([costs, no_generic_cost]), size / unit)


def _typical(values: Float[np.ndarray, "*batch k"]) -> Float[np.ndarray, "*batch 1"]:
    """A power of two near the lower quartile of the finite magnitudes other than zero, or one."""
    sizes = np.sort(np.where(values != 0, abs(values), np.inf), axis=-1)
    count = np.isfinite(sizes).sum(-1, keepdims=True)
    quartile = np.take_along_axis(sizes, count // 4, axis=-1)
    return np.ldexp(1.0, np.frexp(_finite(quartile))[1])


def _from_tight_constraints(batch: Batch, guess: Vectors) -> Verdicts:
    rows = batch.rows()
    size = row_terms(rows, abs(guess) + abs(guess).max(1, keepdims=True))
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(abs(slacks(rows, batch.rhs, guess)) / size, nan=0, posinf=1)
    weights = tolerances.ZERO / distance.clip(tolerances.ZERO, 1)
    basis = np.zeros(guess.shape, int)
    for lane, own in enumerate(weights):
        matrix = rows.matrix[lane] if rows.matrix.ndim == 3 else rows.matrix
        basis[lane] = _heaviest_basis(matrix, own)
    return decide(batch, basis, _PIVOTS_FROM_A_GUESS)


def _heaviest_basis(
    matrix: Float[np.ndarray, "m n"], weights: Float[np.ndarray, " m+2*n"]
) -> Int[np.ndarray, " n"]:
    """Independent constraints of large weight: the pivot rows of an elimination."""
    from scipy.linalg.lapack import dgetrf

    check_time()
    m, n = matrix.shape
    # With one bound of each variable among the candidates, they have full rank.
    bounds = m + np.arange(n) + n * (weights[m + n :] > weights[m : m + n])
    order = np.concatenate([np.flatnonzero(weights[:m] > tolerances.SAME_POINT * 100), bounds])
    weighted = normals(matrix, order[None])[0] * weights[order, None]
    for position, other in enumerate(dgetrf(weighted)[1]):
        order[position], order[other] = order[other], order[position]
    return order[:n]


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)
