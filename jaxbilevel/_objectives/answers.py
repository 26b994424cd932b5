"""The follower's answers in float64, on the user's own rows and with no presolve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._lp import highs
from jaxbilevel._model import tolerances
from jaxbilevel._model.matrices import to_sparse
from jaxbilevel._model.outcomes import Outcomes
from jaxbilevel._model.problem import Problem, follower_sign, leader_sign, row_names, stored
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.ties import Ties, tie_sign


class Answers(NamedTuple):
    """The follower's answer in each scenario. `y` and `prices` are NaN where it has none."""

    y: Float[np.ndarray, "scenarios ny"]
    prices: Float[np.ndarray, "scenarios rows"]
    basis: Int[np.ndarray, "scenarios ny"]
    status: Int[np.ndarray, " scenarios"]
    keeps_coupling: Bool[np.ndarray, " scenarios"]


def answers(
    problem: Problem,
    sample: Sample,
    x: Float[np.ndarray, " nx"],
    ties: Ties,
    *,
    guess: Float[np.ndarray, "scenarios ny"] | None = None,
) -> Answers:
    """Solve the follower of every scenario at `x`."""
    from scipy.sparse import vstack

    rows = vstack([to_sparse(stored(problem, field)) for field in ("B", "B_eq")])
    y = np.full((sample.size, problem.ny), np.nan)
    prices = np.full((sample.size, rows.shape[0]), np.nan)
    status = np.zeros(sample.size, int)
    for s in range(sample.size):
        one = sample.take(slice(s, s + 1))
        b = one.b[0] - (stored(problem, "A") if one.A is None else one.A[0]) @ x
        b_eq = one.b_eq[0] - (stored(problem, "A_eq") if one.A_eq is None else one.A_eq[0]) @ x
        lower = np.append(np.full(len(b), -np.inf), b_eq)
        model = highs.Model(rows, np.append(b, b_eq), *one.y_bounds[0].T, row_lower=lower)
        cost = follower_sign(problem) * one.c[0]
        last = first = model.minimise(cost)
        if first.verdict is highs.Verdict.OPTIMAL:
            model.add_rows(cost[None], first.value)
            last = model.minimise(tie_sign(ties) * leader_sign(problem) * one.d_y[0])
        if last.verdict is highs.Verdict.OPTIMAL:
            y[s] = last.x
            prices[s] = -follower_sign(problem) * first.multipliers
        else:
            status[s] = 2 if last.verdict is highs.Verdict.INFEASIBLE else 3
    keeps = status == 0
    if (coupling := stored(problem, "B_leader")) is not None:
        excess = (coupling @ y.T).T + stored(problem, "A_leader") @ x - problem.b_leader
        keeps &= (excess <= tolerances.ACCEPTANCE).all(1)
    return Answers(y, prices, np.zeros(y.shape, int), status, keeps)


def answers_together(
    jobs: Sequence[tuple[Problem, Sample, Float[np.ndarray, " nx"]]], ties: Ties
) -> list[Answers]:
    """The `answers` of many problems."""
    return [answers(*job, ties) for job in jobs]


def outcomes_at(
    problem: Problem, sample: Sample, x: Float[np.ndarray, " nx"], ties: Ties
) -> Outcomes:
    """The outcomes at `x`, as NumPy arrays."""
    found = answers(problem, sample, x, ties)
    return Outcomes(
        y=found.y,
        prices=found.prices,
        follower_value=(sample.c * found.y).sum(1),
        leader_value=(sample.d_y * found.y).sum(1),
        status=found.status,
        weights=sample.weights,
        y_names=problem.y_names,
        row_names=row_names(problem),
    )
