"""Coupling rows `L y ≤ h`, where the follower may have several optima.

A follower with one optimum keeps the rows or does not. With several:

- Pessimistic: all must keep them, so each row's left side is maximised over the optima.
- Optimistic: if the leader's best optimum breaks a row, the LP is solved again with the rows
  `L y − t ≤ h` and `t ≥ 0`, for the follower's cost, then the sum of t, then the leader's cost.
  These rows restrict nothing, so the first level has the same optima and the same prices.
"""

import numpy as np
from jaxtyping import Bool, Int

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._linear.blocks import find_blocks
from jaxbilevel._linear.entries import Entries, as_matrix, one_below_another
from jaxbilevel._linear.residuals import SplitMatrix
from jaxbilevel._lp.checked.family import Family, Optima, solve_family
from jaxbilevel._model import tolerances
from jaxbilevel._model.ties import Ties
from jaxbilevel._objectives.followers_at import Coupling


def apply_coupling(
    family: Family, coupling: Coupling, found: Optima, ties: Ties, n_problems: int
) -> Bool[np.ndarray, "scenarios problems"]:
    """Where the rows hold under the tie rule. `found` is changed to the optima that keep them."""
    rows = _Rows(coupling)
    keeps = rows.hold(found)
    is_solved = (found.status == ResponseStatus.OPTIMAL) | found.has_ties
    is_solved = _all_of_problem(is_solved, n_problems)
    if ties == "pessimistic":
        _check_worst_optima(family, rows, found, keeps, is_solved)
        return _all_of_problem(keeps, n_problems)
    keeps = _all_of_problem(keeps, n_problems)
    # The rows may also be what bounds the leader's cost over the follower's optima.
    is_bounded = _all_of_problem(found.status == ResponseStatus.OPTIMAL, n_problems)
    has_ties = _any_of_problem(found.has_ties, n_problems)
    _choose_optima_that_keep(
        family, rows, found, keeps, is_solved & has_ties & ~(keeps & is_bounded)
    )
    return keeps


class _Rows:
    """The coupling rows, with the test of whether they hold."""

    def __init__(self, coupling: Coupling) -> None:
        self.coupling = coupling
        self.is_empty = np.bincount(coupling.matrix.row, minlength=coupling.matrix.shape[0]) == 0
        self._matrix = SplitMatrix(as_matrix(coupling.matrix))

    def hold(self, found: Optima) -> Bool[np.ndarray, "scenarios rows"]:
        n = self.coupling.matrix.shape[1]
        y = found.y[:, :n]
        with np.errstate(invalid="ignore"):
            error = self._matrix.terms(found.y_leeway[:, :n] + tolerances.ROUNDING * abs(y))
            slack = self._matrix.residual(self.coupling.limits, y)
        return self.is_empty | (slack >= -(error + self.coupling.leeway))


def _check_worst_optima(
    family: Family,
    rows: _Rows,
    found: Optima,
    keeps: Bool[np.ndarray, "scenarios rows"],
    is_solved: Bool[np.ndarray, "scenarios problems"],
) -> None:
    """Clear `keeps` where another optimum breaks a row."""
    row, column, value, (n_rows, n) = rows.coupling.matrix
    n_problems = is_solved.shape[1]
    for together in _rounds(family.matrix, rows.coupling.matrix):
        own = np.flatnonzero(together[row])
        is_open = keeps & is_solved.repeat(n_rows // n_problems, axis=1)
        chosen = np.flatnonzero((found.has_ties[:, column[own]] & is_open[:, row[own]]).any(1))
        if not len(chosen):
            continue
        some = family.take(chosen)
        some.costs[:, 1] = -np.bincount(column[own], value[own], n)
        if some.cost_leeway is not None:
            some.cost_leeway[:, 1] = 0
        worst = solve_family(some, found.y[chosen])
        keeps[chosen] &= rows.hold(worst) | ~together
        scenario, entry = np.nonzero(worst.status[:, column[own]] != ResponseStatus.OPTIMAL)
        keeps[chosen[scenario], row[own[entry]]] = False
        # A row without a maximum is broken. Without a verdict, the scenario has none either.
        failed = worst.status == ResponseStatus.NOT_CONVERGED
        found.status[chosen] = np.where(failed, worst.status, found.status[chosen])


def _rounds(follower: Entries, coupling: Entries) -> list[Bool[np.ndarray, " rows"]]:
    """Sets of coupling rows that touch no common block, and so can be maximised at once."""
    blocks = find_blocks(follower.row, follower.column, follower.shape)
    order = np.argsort(coupling.row, kind="stable")
    rows, starts = np.unique(coupling.row[order], return_index=True)
    next_free = np.zeros(blocks.n_blocks, int)
    round_of = np.full(coupling.shape[0], -1)
    touched_by_row = np.split(blocks.of_column[coupling.column[order]], starts[1:])
    for row, touched in zip(rows, touched_by_row, strict=False):
        round_of[row] = next_free[touched].max()
        next_free[touched] = round_of[row] + 1
    return [round_of == number for number in range(next_free.max())]


def _choose_optima_that_keep(
    family: Family,
    rows: _Rows,
    found: Optima,
    keeps: Bool[np.ndarray, "scenarios problems"],
    needed: Bool[np.ndarray, "scenarios problems"],
) -> None:
    """Where it is needed, put the leader's best optimum that keeps the rows into `found`."""
    chosen = np.flatnonzero(needed.any(1))
    if not len(chosen):
        return
    m, n = family.matrix.shape
    n_problems = needed.shape[1]
    best = solve_family(_with_excess_variables(family.take(chosen), rows.coupling))
    holds = _all_of_problem(rows.hold(best), n_problems)
    failed = _any_of_problem(best.status[:, :n] == ResponseStatus.NOT_CONVERGED, n_problems)
    keeps[chosen] = np.where(needed[chosen], holds, keeps[chosen])
    replaced = needed[chosen] & (holds | failed)
    of_column = np.arange(n_problems).repeat(n // n_problems)
    for field in ("y", "y_leeway", "status"):
        whole = getattr(found, field)
        whole[chosen] = np.where(replaced[:, of_column], getattr(best, field)[:, :n], whole[chosen])

    # The basis and the prices must be those of the new y.
    k = rows.coupling.matrix.shape[0]
    n_equalities = int(family.is_equality.sum())
    of_row, of_coupling = (
        np.concatenate([np.arange(n_problems).repeat(size // n_problems) for size in sizes])
        for sizes in ((m - n_equalities, n_equalities), (k,))
    )
    found.multipliers[chosen] = np.where(
        replaced[:, of_row], best.multipliers[:, :m], found.multipliers[chosen]
    )
    of_constraint = np.concatenate([of_row, of_row, of_column, of_column, of_coupling])
    basis = _without_excess_variables(best.basis, m, n, k)
    basis = np.take_along_axis(basis, np.argsort(of_constraint[basis], axis=1, kind="stable"), 1)
    found.basis[chosen] = np.where(replaced[:, of_column], basis, found.basis[chosen])


def _without_excess_variables(
    basis: Int[np.ndarray, "scenarios n+k"], m: int, n: int, k: int
) -> Int[np.ndarray, "scenarios n"]:
    """The same vertex in y alone, with the coupling rows numbered last.

    A coupling row stays if its excess is on a bound. Otherwise it only served to fix that excess.
    """
    is_active = np.zeros((len(basis), 2 * (m + k + n + k)), bool)
    np.put_along_axis(is_active, basis, True, axis=1)
    parts = np.split(is_active, np.cumsum([m, k, m, k, n, k, n]), axis=1)
    rows, coupling, negated, _, lower, excess_lower, upper, excess_upper = parts
    kept = np.hstack([rows, negated, lower, upper, coupling & (excess_lower | excess_upper)])
    return np.argsort(~kept, axis=1, kind="stable")[:, :n]


def _with_excess_variables(family: Family, coupling: Coupling) -> Family:
    count, _, n = family.costs.shape
    row, column, value, (k, _) = coupling.matrix
    # Each excess is measured in its row's own size, so that no row outweighs the others.
    size = np.zeros(k)
    np.maximum.at(size, row, abs(value))
    used = np.flatnonzero(size)
    softened = Entries(
        np.append(row, used), np.append(column, n + used), np.append(value, -size[used]), (k, n + k)
    )
    costs = np.zeros((count, 3, n + k))
    costs[:, ::2, :n] = family.costs
    costs[:, 1, n:] = 1
    cost_leeway = None
    if family.cost_leeway is not None:
        cost_leeway = np.zeros(costs.shape)
        cost_leeway[:, ::2, :n] = family.cost_leeway

    def extended(array: np.ndarray, more: np.ndarray) -> np.ndarray:
        return np.hstack([array, np.broadcast_to(more, (count, *more.shape))])

    return Family(
        one_below_another([family.matrix, softened]),
        is_equality=np.append(family.is_equality, np.zeros(k, bool)),
        rhs=extended(family.rhs, coupling.limits),
        leeway=extended(family.leeway, coupling.leeway),
        bounds=extended(family.bounds, np.tile([0, np.inf], (k, 1))),
        costs=costs,
        cost_leeway=cost_leeway,
    )


def _all_of_problem(
    flags: Bool[np.ndarray, "scenarios problems*k"], n_problems: int
) -> Bool[np.ndarray, "scenarios problems"]:
    return np.asarray(flags.reshape(len(flags), n_problems, -1).all(2))


def _any_of_problem(
    flags: Bool[np.ndarray, "scenarios problems*k"], n_problems: int
) -> Bool[np.ndarray, "scenarios problems"]:
    return ~_all_of_problem(~flags, n_problems)
