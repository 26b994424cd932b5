"""The followers of several problems at given decisions, as one family of LPs.

Problems of one layout are laid along the diagonal of one matrix, where each is just more blocks.
Rows are ordered by kind, and within a kind by problem.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxbilevel._linear.entries import Entries, entries_of, one_below_another
from jaxbilevel._linear.residuals import SplitMatrix
from jaxbilevel._lp.checked.family import Family
from jaxbilevel._model import tolerances
from jaxbilevel._model.matrices import Matrix, is_sparse
from jaxbilevel._model.problem import (
    Problem,
    follower_sign,
    has_sparse_matrices,
    leader_sign,
    stored,
)
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.ties import Ties, tie_sign

Job: TypeAlias = tuple[Problem, Sample, Float[np.ndarray, " nx"]]
"""A problem on the host, its scenarios, and a decision."""


class Limits(NamedTuple):
    """What x leaves of some right-hand sides, `b − A x`."""

    value: Float[np.ndarray, "*batch m"]
    leeway: Float[np.ndarray, "*batch m"]
    """The error that roundings of b, of A and of x itself may cause."""


class Coupling(NamedTuple):
    """The leader's inequalities `matrix·y ≤ limits`, of which the empty ones couple nothing."""

    matrix: Entries
    limits: Float[np.ndarray, " rows"]
    leeway: Float[np.ndarray, " rows"]


def stacking_key(job: Job) -> Hashable:
    """Jobs with equal keys can be stacked."""
    problem, sample, _ = job
    if is_paid_at_prices(problem, sample):
        return object()  # such a job is solved alone
    return (
        id(problem) if has_sparse_matrices(problem) else None,
        problem.nx,
        None if stored(problem, "B_leader") is None else len(problem.b_leader),
        *(stored(problem, field) is None for field in ("C", "Q")),
        *(None if array is None else array.shape for array in sample),
    )


def is_paid_at_prices(problem: Problem, sample: Sample) -> bool:
    """Whether the leader's outcome holds the follower's prices."""
    return sample.d_price is not None or stored(problem, "R") is not None


def decision_leeway(
    problems: Sequence[Problem], x: Float[np.ndarray, "problems nx"], x_error: float
) -> Float[np.ndarray, "problems nx"]:
    """How far from its exact value an LP may have put each variable. A whole integer is exact.

    `x_error` is a further error relative to the variable's size, for an x with fewer digits.
    """
    bounds = np.array([problem.x_bounds for problem in problems])
    is_integer = np.array([problem.x_integer for problem in problems], bool)
    width = bounds[..., 1] - bounds[..., 0]
    wide = np.where(np.isfinite(width), width.clip(max=tolerances.WIDEST_ROUNDED_RANGE), 0)
    leeway = tolerances.DECISION_ROUNDING * np.maximum(abs(x), wide)
    leeway += tolerances.DECISION_NEAR_ZERO * width.clip(max=1)
    leeway += x_error * np.minimum(abs(x).clip(1, tolerances.LARGEST_TYPED_SIZE), width)
    return np.where(is_integer & (x == x.round()), 0, leeway)


def limits_at(
    A: Matrix,
    b: Float[np.ndarray, "*batch m"],
    x: Float[np.ndarray, "*batch nx"],
    x_leeway: Float[np.ndarray, "*batch nx"],
) -> Limits:
    """`b − A x` in extended precision."""
    split = SplitMatrix(A)
    leeway = tolerances.ROUNDING * abs(b) + split.terms(tolerances.ROUNDING * abs(x) + x_leeway)
    return Limits(split.residual(b, x), leeway)


def followers_at(jobs: Sequence[Job], ties: Ties, x_error: float) -> tuple[Family, Coupling | None]:
    """The LPs of jobs with one stacking key. The second level of cost is the tie rule."""
    problems, samples, points = zip(*jobs, strict=True)
    scenarios = samples[0].size
    x = np.array(points, float).reshape(len(jobs), problems[0].nx)
    x_leeway = decision_leeway(problems, x, x_error)

    def of_samples(field: str) -> np.ndarray:
        """With the scenarios first, and then the problems."""
        return np.array([getattr(sample, field) for sample in samples], float).swapaxes(0, 1)

    def side_by_side(array: np.ndarray) -> np.ndarray:
        merged = array.reshape(len(array), len(jobs) * array.shape[2], *array.shape[3:])
        return np.broadcast_to(merged, (scenarios, *merged.shape[1:]))

    limits = []
    for matrix, rhs in (("A", "b"), ("A_eq", "b_eq")):
        is_random = getattr(samples[0], matrix) is not None
        A = of_samples(matrix) if is_random else _matrices(problems, matrix)
        limits.append(limits_at(A, of_samples(rhs), x, x_leeway))
    rows = [_along_diagonal(problems, field) for field in ("B", "B_eq")]
    cost_signs = np.array([follower_sign(problem) for problem in problems])
    tie_signs = tie_sign(ties) * np.array([leader_sign(problem) for problem in problems])
    costs = [of_samples("c"), of_samples("d_y")]
    errors = [np.zeros(cost.shape) for cost in costs]
    moving = [stored(problems[0], field) is not None for field in ("C", "Q")]
    for level in np.flatnonzero(moving):
        matrix = _matrices(problems, "Q" if level else "C")
        if level:
            matrix = matrix.T.tocsr() if is_sparse(matrix) else matrix.mT
        costs[level], errors[level] = limits_at(matrix, costs[level], -x, x_leeway)
    if ties == "pessimistic" and moving[0]:
        # Such a decision stands just off its walls, in units of any size.
        size = abs(of_samples("c")).max(2, keepdims=True)
        errors[0] = np.minimum(errors[0], np.where(size > 0, tolerances.TIE * size, np.inf))
    costs = [cost_signs[:, None] * costs[0], tie_signs[:, None] * costs[1]]
    family = Family(
        one_below_another(rows),
        is_equality=np.repeat([False, True], [part.shape[0] for part in rows]),
        rhs=np.hstack([side_by_side(part.value) for part in limits]),
        leeway=np.hstack([side_by_side(part.leeway) for part in limits]),
        bounds=side_by_side(of_samples("y_bounds")),
        costs=np.stack([side_by_side(cost) for cost in costs], axis=1),
        cost_leeway=np.stack(list(map(side_by_side, errors)), axis=1) if any(moving) else None,
    )
    if stored(problems[0], "B_leader") is None:
        return family, None
    b_leader = np.array([problem.b_leader for problem in problems])
    own = limits_at(_matrices(problems, "A_leader"), b_leader, x, x_leeway)
    return family, Coupling(
        _along_diagonal(problems, "B_leader"), own.value.ravel(), own.leeway.ravel()
    )


def _along_diagonal(problems: Sequence[Problem], field: str) -> Entries:
    matrix = _matrices(problems, field)
    if is_sparse(matrix) and len(problems) > 1:
        from scipy.sparse import block_diag

        matrix = block_diag([matrix] * len(problems))
    return entries_of(matrix)


def _matrices(problems: Sequence[Problem], field: str) -> Matrix:
    """A stack of dense matrices, or the sparse one of what is then one problem."""
    first = stored(problems[0], field)
    return first if is_sparse(first) else np.array([stored(each, field) for each in problems])
