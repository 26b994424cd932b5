"""The tie rule for a leader whose outcome holds the follower's prices (`d_price`, `R`).

The optimal pairs are a product: any optimal y goes with any optimal multipliers λ. Those that
minimise `w·λ` are the multipliers of the tangent LP, which has the follower's cost, only the
constraints that are tight, and w for their limits. If it is infeasible, `w·λ` has no minimum.

So y is chosen for given multipliers, and then the multipliers for that y. This is exact unless `R`
multiplies two things that are both open to choice. Then `optimal_faces.py` first finds the
multipliers of a global optimum.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._linear.blocks import find_blocks
from jaxbilevel._linear.entries import as_matrix
from jaxbilevel._linear.residuals import SplitMatrix
from jaxbilevel._lp import highs
from jaxbilevel._lp.checked.family import Family, Optima, solve_family
from jaxbilevel._model import tolerances
from jaxbilevel._model.problem import Problem, follower_sign, leader_sign, stored
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.ties import Ties, tie_sign
from jaxbilevel._objectives.coupling import apply_coupling
from jaxbilevel._objectives.followers_at import Coupling
from jaxbilevel._objectives.optimal_faces import OptimalFaces


def solve_with_payments(
    problem: Problem,
    sample: Sample,
    family: Family,
    coupling: Coupling | None,
    ties: Ties,
    guess: Float[np.ndarray, "scenarios n"] | None,
) -> tuple[Optima, Bool[np.ndarray, "scenarios 1"], Int[np.ndarray, "scenarios n"]]:
    """The chosen optima, where they keep the coupling rows, and the bases of their multipliers."""
    sign = -tie_sign(ties) * leader_sign(problem) * follower_sign(problem)
    cost = np.broadcast_to(
        0.0 if sample.d_price is None else sign * sample.d_price, family.rhs.shape
    )
    R = stored(problem, "R")
    products = None if R is None else SplitMatrix(sign * R)
    # With R, the cost that breaks ties is not known before the prices are.
    first = family if R is None else family._replace(costs=family.costs * [[1], [0]])
    found = solve_family(first, guess)
    vertices = _Vertices(family, found)
    status = np.zeros(sample.size, int)
    if products is not None:
        choices = coupling if ties == "optimistic" else None
        multipliers = _start(family, found, vertices, choices, cost, products, status)
        family = _with_payments(family, products, multipliers)
        tied = np.flatnonzero(vertices.is_solved & found.has_ties.any(1))
        if len(tied):
            found.put(tied, solve_family(family.take(tied), found.y[tied]))
    keeps = np.ones((sample.size, 1), bool)
    if coupling is not None:
        keeps = apply_coupling(family, coupling, found, ties, 1)

    leeway = tolerances.ROUNDING * abs(cost)
    if products is not None:
        cost = products.residual(cost, -found.y)
        leeway = leeway + products.terms(found.y_leeway + tolerances.ROUNDING * abs(found.y))
    is_open = vertices.is_solved & (found.status == ResponseStatus.OPTIMAL).all(1)
    chosen = np.flatnonzero(is_open & vertices.have_choice(cost != 0))
    price_basis = found.basis.copy()
    if len(chosen):
        tangent = _tangent(
            family.take(chosen), vertices.slack[chosen], cost[chosen], leeway[chosen]
        )
        best = solve_family(tangent)
        failed = (best.status != ResponseStatus.OPTIMAL).any(1)
        unlimited = (best.status == ResponseStatus.INFEASIBLE).any(1) | best.is_void.any(1)
        status[chosen[failed]] = ResponseStatus.NOT_CONVERGED
        status[chosen[unlimited]] = ResponseStatus.UNBOUNDED
        found.multipliers[chosen[~failed]] = best.multipliers[~failed]
        price_basis[chosen[~failed]] = best.basis[~failed]
        # Where y is alone, the basis of the prices gives it too, and so both are of one piece.
        is_vertex = (np.take_along_axis(vertices.slack[chosen], best.basis, axis=1) == 0).all(1)
        shared = chosen[is_vertex & ~failed & ~found.has_ties[chosen].any(1)]
        found.basis[shared] = price_basis[shared]
    # A decision that breaks a coupling row is infeasible, whatever the prices could be.
    lacking = (status != ResponseStatus.OPTIMAL) & keeps[:, 0]
    found.status[lacking] = status[lacking, None]
    return found, keeps, price_basis


class _Vertices:
    """One optimal vertex of each scenario, and where its multipliers may not be the only ones."""

    def __init__(self, family: Family, found: Optima) -> None:
        m, n = family.matrix.shape
        is_optimal = (found.status == ResponseStatus.OPTIMAL) | found.has_ties
        self.is_solved = is_optimal.all(1) & ~found.is_void.any(1)
        self.slack = _slacks(family, found)
        """Of all constraints, numbered as in `Optima`. It is zero for those that are tight."""
        is_basic = np.zeros(self.slack.shape, bool)
        np.put_along_axis(is_basic, found.basis, True, axis=1)

        def extra(start: int, size: int) -> Bool[np.ndarray, "scenarios size"]:
            """Of constraints in opposite pairs, those that are tight with neither in the basis."""
            one, other = slice(start, start + size), slice(start + size, start + 2 * size)
            is_tight = (self.slack[:, one] == 0) | (self.slack[:, other] == 0)
            return is_tight & ~is_basic[:, one] & ~is_basic[:, other]

        blocks = find_blocks(family.matrix.row, family.matrix.column, (m, n))
        # A row without entries is a block of its own.
        self._of_row = np.where(blocks.of_row < 0, blocks.n_blocks + np.arange(m), blocks.of_row)
        self._is_degenerate = np.zeros((len(is_basic), blocks.n_blocks + m), bool)
        for flags, block in ((extra(0, m), self._of_row), (extra(2 * m, n), blocks.of_column)):
            scenario, index = np.nonzero(flags)
            self._is_degenerate[scenario, block[index]] = True

    def have_choice(self, rows: Bool[np.ndarray, "*scenarios m"]) -> Bool[np.ndarray, " scenarios"]:
        """Where one of these rows is tight, and in a degenerate block."""
        is_tight = self.slack[:, : len(self._of_row)] == 0
        return np.asarray((self._is_degenerate[:, self._of_row] & is_tight & rows).any(1))


def _slacks(family: Family, found: Optima) -> Float[np.ndarray, "scenarios constraints"]:
    rows = SplitMatrix(as_matrix(family.matrix))
    y = found.y
    error = found.y_leeway + tolerances.ROUNDING * abs(y)
    of_rows = rows.residual(family.rhs, y)
    is_loose = (of_rows > family.leeway + rows.terms(error)) & ~family.is_equality
    of_bounds = np.hstack([y - family.bounds[..., 0], family.bounds[..., 1] - y])
    slack = np.hstack(
        [
            np.where(is_loose, of_rows, 0),
            np.broadcast_to(np.where(family.is_equality, 0, np.inf), of_rows.shape),
            np.where(of_bounds > np.tile(error, 2), of_bounds, 0),
        ]
    )
    is_missing = np.isinf(np.take_along_axis(slack, found.basis, axis=1))
    np.put_along_axis(slack, found.basis, np.where(is_missing, np.inf, 0), axis=1)
    return slack


def _start(
    family: Family,
    found: Optima,
    vertices: _Vertices,
    coupling: Coupling | None,
    cost: Float[np.ndarray, "scenarios m"],
    products: SplitMatrix,
    status: Int[np.ndarray, " scenarios"],
) -> Float[np.ndarray, "scenarios m"]:
    """The multipliers for which to choose y. `status` is set where there are no best ones."""
    multipliers = found.multipliers.copy()
    meets_tie = products.terms(found.has_ties.astype(float)) > 0
    chosen = np.flatnonzero(vertices.is_solved & vertices.have_choice(meets_tie))
    if len(chosen):
        faces = OptimalFaces(family, found, vertices.slack, coupling)
        with highs.session():
            for scenario in chosen.tolist():
                status[scenario], multipliers[scenario] = faces.best_multipliers(
                    scenario, cost[scenario], products.matrix
                )
    status[status == ResponseStatus.INFEASIBLE] = ResponseStatus.OPTIMAL  # a coupling row breaks
    return multipliers


def _with_payments(
    family: Family, products: SplitMatrix, multipliers: Float[np.ndarray, "scenarios m"]
) -> Family:
    """With the payments at these multipliers in the cost that breaks ties."""
    costs = family.costs.copy()
    costs[:, 1] = products.transposed.residual(costs[:, 1], -multipliers)
    leeway = np.zeros(costs.shape) if family.cost_leeway is None else family.cost_leeway.copy()
    leeway[:, 1] += tolerances.CANCELLED * products.transposed.terms(multipliers)
    return family._replace(costs=costs, cost_leeway=leeway)


def _tangent(
    family: Family,
    slack: Float[np.ndarray, "scenarios constraints"],
    cost: Float[np.ndarray, "scenarios m"],
    leeway: Float[np.ndarray, "scenarios m"],
) -> Family:
    """The LPs whose multipliers minimise this cost among the optimal ones."""
    m, n = family.matrix.shape
    is_tight = slack == 0
    at_bounds = is_tight[:, 2 * m :].reshape(len(slack), 2, n).swapaxes(1, 2)
    return family._replace(
        rhs=np.where(is_tight[:, :m], cost, np.inf),
        leeway=leeway,
        bounds=np.where(at_bounds, 0, [-np.inf, np.inf]),
        costs=family.costs * [[1], [0]],
    )
