"""The best prices where both they and y are open to choice, and `R` multiplies the two.

From one optimal basis, the optimal y are reached by leaving constraints whose multiplier is zero,
and the optimal multipliers by giving weight to tight constraints outside the basis. In those
coordinates the leader's loss is bilinear over two polyhedra. It falls apart into independent
parts, and only a part in which a product remains needs more than an LP.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._linear.blocks import find_blocks
from jaxbilevel._linear.entries import equilibrate, without_noise
from jaxbilevel._linear.sparse_basis import SparseBasis
from jaxbilevel._lp.bilinear import Side, minimise_bilinear, product
from jaxbilevel._lp.checked.family import Family, Optima
from jaxbilevel._model import tolerances
from jaxbilevel._model.matrices import Matrix, Sparse, to_sparse
from jaxbilevel._objectives.followers_at import Coupling


class _Face(NamedTuple):
    """The points `origin + directions·u` with `rows·u ≤ limits`."""

    origin: Float[np.ndarray, " n"]
    directions: Float[np.ndarray, "n k"]
    rows: Float[np.ndarray, "m k"]
    limits: Float[np.ndarray, " m"]


class OptimalFaces:
    """The optimal y and multipliers of each scenario. Constraints are numbered as in `Optima`."""

    def __init__(
        self,
        family: Family,
        found: Optima,
        slack: Float[np.ndarray, "scenarios constraints"],
        coupling: Coupling | None,
    ) -> None:
        from scipy.sparse import csr_array, eye_array, vstack

        self._family = family
        self._found = found
        self._slack = slack
        self._coupling = coupling
        row, column, value, shape = matrix = without_noise(family.matrix)
        row_scale, self._unit = equilibrate(matrix)
        scaled = csr_array((value * row_scale[row] * self._unit[column], (row, column)), shape)
        identity = eye_array(shape[1])
        self._normals = vstack([scaled, -scaled, -identity, identity], format="csr")
        self._scale = np.concatenate([row_scale, row_scale, 1 / self._unit, 1 / self._unit])
        self._is_equality = np.append(np.tile(family.is_equality, 2), np.zeros(2 * shape[1], bool))

    def best_multipliers(
        self, scenario: int, cost: Float[np.ndarray, " m"], products: Matrix
    ) -> tuple[ResponseStatus, Float[np.ndarray, " m"]]:
        """Multipliers λ to which the best y for `cost·λ + λᵀ products y` answers.

        The tie rule's cost of y counts too. Parts of λ that meet no choice of y stay as they are.
        """
        factors = SparseBasis(self._normals[self._found.basis[scenario]])
        dual = self._dual_face(scenario, factors)
        primal = self._primal_face(scenario, factors)
        products = to_sparse(products)
        of_dual = _plus_product(cost, products, primal.origin)
        of_primal = _plus_product(self._family.costs[scenario, 1], products.T, dual.origin)
        joint = product(dual.directions.T, _plus_product(0, products, primal.directions))
        first = Side(dual.rows, dual.limits, product(of_dual, dual.directions))
        second = Side(primal.rows, primal.limits, product(of_primal, primal.directions))
        step = np.zeros(len(joint))
        for own, other in _parts(first, second, joint):
            status, step[own] = minimise_bilinear(
                _part_of(first, own), _part_of(second, other), joint[own][:, other]
            )
            if status != ResponseStatus.OPTIMAL:
                return status, dual.origin
        return ResponseStatus.OPTIMAL, _plus_product(dual.origin, dual.directions, step)

    def _dual_face(self, scenario: int, factors: SparseBasis) -> _Face:
        basis = self._found.basis[scenario]
        slack = self._slack[scenario]
        m = len(self._family.is_equality)
        is_extra = slack == 0
        is_extra[m : 2 * m] = False  # an equality enters once, with either sign
        is_extra[np.where(basis < 2 * m, basis % max(m, 1), basis)] = False
        extra = np.flatnonzero(is_extra)
        moves = np.zeros((len(slack), len(extra)))
        moves[basis] = -_without_noise(factors.solve_transposed(self._normals[extra].toarray().T))
        moves[extra] = np.eye(len(extra))
        now = np.zeros(len(slack))
        now[basis] = self._found.basis_multipliers[scenario] / self._scale[basis]
        signed = moves.any(1) & ~self._is_equality
        missing = signed & np.isinf(slack)
        return _Face(
            self._found.multipliers[scenario],
            self._scale[:m, None] * (moves[:m] - moves[m : 2 * m]),
            np.vstack([-moves[signed], moves[missing]]),
            np.append(now[signed], now[missing]),
        )

    def _primal_face(self, scenario: int, factors: SparseBasis) -> _Face:
        basis = self._found.basis[scenario]
        slack = self._slack[scenario]
        y = self._found.y[scenario]
        is_tie = (self._found.basis_multipliers[scenario] == 0) & ~self._is_equality[basis]
        pushes = np.zeros((len(basis), is_tie.sum()))
        pushes[is_tie] = -np.eye(is_tie.sum())
        edges = _without_noise(factors.solve(pushes))
        rows = _plus_product(0, self._normals, edges)
        limits = slack * self._scale
        directions = self._unit[:, None] * edges
        if self._coupling is not None:
            from scipy.sparse import csr_array

            row, column, value, shape = self._coupling.matrix
            matrix = csr_array((value, (row, column)), shape)
            rows = np.vstack([rows, _plus_product(0, matrix, directions)])
            room = _plus_product(self._coupling.limits, matrix, -y)
            limits = np.append(limits, np.where(abs(room) > self._coupling.leeway, room, 0))
        kept = rows.any(1) & np.isfinite(limits)
        return _Face(y, directions, rows[kept], limits[kept])


def _parts(
    first: Side, second: Side, joint: Float[np.ndarray, "k other"]
) -> list[tuple[Bool[np.ndarray, " k"], Bool[np.ndarray, " other"]]]:
    """The variables of either side in each independent part that holds a product."""
    k, other = joint.shape
    if not joint.any():
        return []
    pattern = np.block(
        [
            [first.rows, np.zeros((len(first.rows), other))],
            [np.zeros((len(second.rows), k)), second.rows],
            [np.eye(k), joint],
        ]
    )
    row, column = np.nonzero(pattern)
    part = find_blocks(row, column, (len(pattern), k + other)).of_column
    return [(part[:k] == each, part[k:] == each) for each in np.unique(part[:k][joint.any(1)])]


def _part_of(side: Side, chosen: Bool[np.ndarray, " k"]) -> Side:
    used = side.rows[:, chosen].any(1)
    return Side(side.rows[used][:, chosen], side.limits[used], side.cost[chosen])


def _plus_product(
    start: np.ndarray | float, matrix: "Sparse | np.ndarray", v: np.ndarray
) -> np.ndarray:
    """`start + matrix·v`, with zero where its terms cancel."""
    value = start + matrix @ v
    return np.where(abs(value) > tolerances.CANCELLED * (abs(matrix) @ abs(v)), value, 0)


def _without_noise(columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    return np.where(abs(columns) > tolerances.ZERO * abs(columns).max(0), columns, 0)
