"""The follower's answers in float64, on the user's own rows and with no presolve.

This is the independent confirmation of a solve, so it shares no tolerance with the methods: every
answer is checked from its basis in extended precision (`_lp/checked`). An x that rounding has put
just outside the feasible set counts as feasible.

With price terms the outcome jumps at walls, and an optimum lies on one. So what the rounding of x
can explain also counts as a tie in the cost, and as a row that is tight.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.chunks import slices
from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._lp.checked.family import solve_family
from jaxbilevel._model import tolerances
from jaxbilevel._model.matrices import count_nonzeros
from jaxbilevel._model.outcomes import Outcomes
from jaxbilevel._model.prices import price_terms
from jaxbilevel._model.problem import (
    MATRIX_FIELDS,
    Problem,
    follower_sign,
    is_coupling,
    row_names,
    stored,
)
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.text import printable
from jaxbilevel._model.ties import Ties
from jaxbilevel._objectives.coupling import apply_coupling
from jaxbilevel._objectives.followers_at import (
    Job,
    decision_leeway,
    followers_at,
    is_paid_at_prices,
    limits_at,
    stacking_key,
)
from jaxbilevel._objectives.payments import solve_with_payments

_ENTRIES_AT_ONCE = 1 << 22


class Answers(NamedTuple):
    """The follower's answer in each scenario. `y` and `prices` are NaN where it has none."""

    y: Float[np.ndarray, "scenarios ny"]
    prices: Float[np.ndarray, "scenarios rows"]
    """The derivative of the follower's optimal objective, in its own sense, by `b` and `b_eq`."""
    basis: Int[np.ndarray, "scenarios ny"]
    """An optimal basis, numbered as in `Response`. Where coupling rows chose the optimum it may
    hold some, and the leader's inequalities are numbered after the upper bounds."""
    status: Int[np.ndarray, " scenarios"]
    """A `ResponseStatus`. It is also unbounded if no y or no prices are the best, or the worst."""
    keeps_coupling: Bool[np.ndarray, " scenarios"]
    """There is an answer, and it keeps the coupling rows under the tie rule."""
    price_basis: Int[np.ndarray, "scenarios ny"]
    """The basis that gives the prices. It is `basis` unless the tie rule chose them."""
    leader_value: Float[np.ndarray, " scenarios"]
    """The outcome `d_y·y + xᵀQ y + d_price·p + pᵀR y`, in the leader's sense."""
    follower_value: Float[np.ndarray, " scenarios"]
    """`(c + C x)·y`."""


def answers(
    problem: Problem,
    sample: Sample,
    x: Float[np.ndarray, " nx"],
    ties: Ties,
    *,
    guess: Float[np.ndarray, "scenarios ny"] | None = None,
    x_error: float = 0.0,
) -> Answers:
    """Solve the follower of every scenario at `x`, the weightless ones too. It obeys the clock.

    A `guess` near the optima saves time on large dense followers, and is not trusted. `x_error`
    is the relative error of an x with fewer digits than an LP gives. It forgives infeasibility.
    With price terms and optimistic ties it also puts x on a wall that is so near. Under pessimistic
    ties it does not, since a solution then lies just beside a wall.
    """
    width = problem.ny + len(problem.b) + len(problem.b_eq) + len(problem.b_leader)
    parts = []
    for part in slices(sample.size, _ENTRIES_AT_ONCE // width):
        near = None if guess is None else guess[part]
        parts += _stacked([(problem, sample.take(part), x)], ties, x_error, near)
    return parts[0] if len(parts) == 1 else Answers(*map(np.concatenate, zip(*parts, strict=True)))


def answers_together(jobs: Sequence[Job], ties: Ties, *, x_error: float = 0.0) -> list[Answers]:
    """The `answers` to each problem, sample and decision. Small ones are solved in batches."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index, job in enumerate(jobs):
        alike[stacking_key(job)].append(index)
    found: dict[int, Answers] = {}
    for indices in alike.values():
        for part in slices(len(indices), _ENTRIES_AT_ONCE // _entries(jobs[indices[0]])):
            chosen = [jobs[index] for index in indices[part]]
            if len(chosen) > 1:
                found.update(zip(indices[part], _stacked(chosen, ties, x_error), strict=True))
            else:
                found[indices[part.start]] = answers(*chosen[0], ties, x_error=x_error)
    return [found[index] for index in range(len(jobs))]


def outcomes_at(
    problem: Problem, sample: Sample, x: Float[np.ndarray, " nx"], ties: Ties
) -> Outcomes:
    """The outcomes at `x`, as NumPy arrays."""
    found = answers(problem, sample, x, ties, x_error=tolerances.TYPED_DECISION)
    return as_outcomes(problem, sample, found)


def as_outcomes(problem: Problem, sample: Sample, found: Answers) -> Outcomes:
    """The public form of answers."""
    return Outcomes(
        y=found.y,
        prices=found.prices,
        follower_value=found.follower_value,
        leader_value=found.leader_value,
        status=found.status,
        weights=sample.weights,
        y_names=problem.y_names,
        row_names=row_names(problem),
    )


def leader_violation(
    problem: Problem, x: Float[np.ndarray, " nx"], *, x_error: float = 0.0
) -> str | None:
    """What `x` breaks of the constraints on x alone, beyond rounding, as in "x breaks …"."""
    for i in np.flatnonzero(~np.isfinite(x))[:1]:
        return f"x_bounds, since {printable(problem.x_names[i])} is {x[i]}"
    leeway = decision_leeway([problem], x[None], x_error)[0]
    for field, rhs in (("A_leader", problem.b_leader), ("A_leader_eq", problem.b_leader_eq)):
        if not len(rhs):
            continue
        slack, allowed = limits_at(stored(problem, field), rhs, x, leeway)
        excess = np.where(is_coupling(problem), 0, -slack) if field == "A_leader" else abs(slack)
        for row in np.flatnonzero(excess > allowed)[:1]:
            return f"row {row} of {field} by {excess[row]:.3g}"
    excess = np.maximum(problem.x_bounds[:, 0] - x, x - problem.x_bounds[:, 1])
    for i in np.flatnonzero(excess > leeway + tolerances.ROUNDING * abs(x))[:1]:
        return f"x_bounds of {printable(problem.x_names[i])} by {excess[i]:.3g}"
    fraction = np.where(problem.x_integer, abs(x - x.round()), 0)
    for i in np.flatnonzero(fraction > leeway)[:1]:
        return f"x_integer of {printable(problem.x_names[i])} by {fraction[i]:.3g}"
    return None


def _entries(job: Job) -> int:
    """About how many numbers a job takes."""
    problem, sample, _ = job
    matrices = (stored(problem, field) for field in MATRIX_FIELDS)
    own = sum(count_nonzeros(matrix) for matrix in matrices if matrix is not None)
    random = sum(array.size for array in (sample.A, sample.A_eq) if array is not None)
    return own + random + sample.size * (problem.ny + len(problem.b) + len(problem.b_eq))


def _stacked(
    jobs: Sequence[Job],
    ties: Ties,
    x_error: float,
    guess: Float[np.ndarray, "scenarios ny"] | None = None,
) -> list[Answers]:
    """The answers to jobs with one stacking key."""
    if not (ties == "pessimistic" and x_error and price_terms(*jobs[0][:2])):
        return _solved(jobs, ties, x_error, guess)
    strict = _solved(jobs, ties, 0.0, guess)
    if not all(found.keeps_coupling.all() for found in strict):
        for found, lenient in zip(strict, _solved(jobs, ties, x_error, guess), strict=True):
            is_refused = np.isin(found.status, (ResponseStatus.OPTIMAL, ResponseStatus.INFEASIBLE))
            is_refused &= ~found.keeps_coupling
            for whole, other in zip(found, lenient, strict=True):
                whole[is_refused] = other[is_refused]
    return strict


def _solved(
    jobs: Sequence[Job], ties: Ties, x_error: float, guess: Float[np.ndarray, "scenarios ny"] | None
) -> list[Answers]:
    first, sample, _ = jobs[0]
    count = len(jobs)
    family, coupling = followers_at(jobs, ties, x_error)
    keeps: np.ndarray | bool
    if is_paid_at_prices(first, sample):
        found, keeps, price_basis = solve_with_payments(
            first, sample, family, coupling, ties, guess
        )
    else:
        found = solve_family(family, guess)
        keeps = True if coupling is None else apply_coupling(family, coupling, found, ties, count)
        price_basis = found.basis

    def by_problem(array: np.ndarray) -> np.ndarray:
        return array.reshape(len(array), count, array.shape[1] // count).swapaxes(0, 1)

    def rows_by_problem(array: np.ndarray) -> np.ndarray:
        kinds = np.split(array, [count * len(first.b)], axis=1)
        return np.concatenate([by_problem(kind) for kind in kinds], axis=2)

    # One block without a feasible point settles the status. One without an optimum does so only
    # if all others are known to have a feasible point.
    of_columns = by_problem(found.status)
    status = np.zeros(of_columns.shape[:2], np.int32)
    for code in (ResponseStatus.UNBOUNDED, ResponseStatus.NOT_CONVERGED, ResponseStatus.INFEASIBLE):
        status[(of_columns == code).any(2)] = code
    status[rows_by_problem(found.is_void).any(2)] = ResponseStatus.INFEASIBLE
    is_optimal = status == ResponseStatus.OPTIMAL
    signs = np.array([follower_sign(problem) for problem, _, _ in jobs])
    prices = -signs[:, None, None] * rows_by_problem(found.multipliers)
    prices = np.where(is_optimal[..., None], prices + 0.0, np.nan)
    y = np.where(is_optimal[..., None], by_problem(found.y) + 0.0, np.nan)
    numbers = _own_numbers(first, count)
    values = np.array([_values(*each) for each in zip(jobs, y, prices, strict=True)])
    stack = Answers(
        y=y,
        prices=prices,
        basis=by_problem(numbers[found.basis]),
        status=status,
        keeps_coupling=is_optimal & np.transpose(keeps),
        price_basis=by_problem(numbers[price_basis]),
        leader_value=values[:, 0],
        follower_value=values[:, 1],
    )
    return [Answers(*arrays) for arrays in zip(*stack, strict=True)]


def _values(
    job: Job, y: Float[np.ndarray, "scenarios ny"], prices: Float[np.ndarray, "scenarios rows"]
) -> tuple[Float[np.ndarray, " scenarios"], Float[np.ndarray, " scenarios"]]:
    """The leader's outcome and the follower's objective."""
    problem, sample, x = job
    C, Q, R = (stored(problem, field) for field in ("C", "Q", "R"))
    cost = sample.c if C is None else sample.c + C @ x
    gain = sample.d_y if Q is None else sample.d_y + x @ Q
    gain = gain if R is None else gain + prices @ R
    paid = 0 if sample.d_price is None else (sample.d_price * prices).sum(1)
    return (gain * y).sum(1) + paid, (cost * y).sum(1)


def _own_numbers(problem: Problem, count: int) -> Int[np.ndarray, " constraints"]:
    """The number that each constraint of `count` stacked problems has in its own."""
    m = len(problem.b)
    m_eq = len(problem.b_eq)
    ny = problem.ny
    bounds = m + 2 * m_eq
    # The negated inequalities are never in a basis, and only take up their numbers.
    sizes = (m, m_eq, m, m_eq, ny, ny, len(problem.b_leader))
    starts = (0, m, 0, m + m_eq, bounds, bounds + ny, bounds + 2 * ny)
    kinds = zip(starts, sizes, strict=True)
    numbers = np.concatenate([np.tile(start + np.arange(size), count) for start, size in kinds])
    return numbers.astype(np.int32)
