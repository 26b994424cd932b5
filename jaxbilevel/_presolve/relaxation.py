"""The high-point relaxation, in which the leader chooses y as well, on the user's own rows.

Scenarios that differ in more than the follower's cost each get a copy of y. If one LP over all of
them would be large, groups of scenarios each choose an x of their own, which only relaxes more.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._linear import affine
from jaxbilevel._lp import highs
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import BilevelError
from jaxbilevel._model.matrices import count_nonzeros, to_sparse
from jaxbilevel._model.prices import refuse_price_terms
from jaxbilevel._model.problem import Problem, leader_sign, stored
from jaxbilevel._model.sample import POLYHEDRON_FIELDS, Sample, with_no_cost
from jaxbilevel._presolve.batching import run_together
from jaxbilevel._presolve.leader_set import Extensive, extensive
from jaxbilevel._presolve.presolve import scaled_system
from jaxbilevel._presolve.system import infeasible
from jaxbilevel._runtime import policy

_ENTRIES_PER_LP = 100_000


class HighPoint(NamedTuple):
    """The optimum of the relaxation, which heeds coupling rows and ignores integrality."""

    loss: float
    """A bound on the leader's least loss, under the mean or any CVaR. It may be −inf."""
    x: Float[np.ndarray, " user_nx"] | None


def high_point_value(problem: Problem) -> float:
    """The relaxation's optimum for the problem's own data, in the leader's sense."""
    problem = problem if stored(problem, "C") is None else problem.replace(C=None)  # a mere cost
    refuse_price_terms(problem, None, "The high-point relaxation", "Use the bound of solve.")
    return leader_sign(problem) * high_point(problem, with_no_cost(problem)).loss


def groups(problem: Problem, sample: Sample) -> list[slice]:
    """The scenarios that go into each LP."""
    if not sample.varying(("d_y", *POLYHEDRON_FIELDS)):
        return [slice(1)]
    matrices = (stored(problem, field) for field in ("B", "B_eq"))
    entries = problem.ny + sum(count_nonzeros(to_sparse(matrix)) for matrix in matrices)
    return policy.parts(sample.size, entries, _ENTRIES_PER_LP)


def high_point(problem: Problem, sample: Sample) -> HighPoint:
    """The relaxation's optimum. Unlike the presolve, this takes an unbounded leader."""
    (system,) = run_together([scaled_system(problem, sample)])
    if isinstance(system, BilevelError):
        raise system
    equalities = system.leader.equalities
    rows = np.concatenate([system.leader.rows, equalities, -equalities])
    system = system._replace(leader=system.leader._replace(rows=rows))
    sign = leader_sign(problem)
    own = sign * affine.compose(np.append(problem.d_x, problem.offset), system.leader.to_user)
    all_groups = groups(problem, sample)
    weights = np.ones(1) if all_groups == [slice(1)] else sample.weights
    total = 0.0
    for group in all_groups:
        scenarios = np.arange(len(weights))[group]
        parts = [(i, int(s)) for s in scenarios for i in range(len(system.blocks))]
        in_x = weights[scenarios].sum() * own
        in_y = []
        for i, s in parts:
            block = system.blocks[i]
            d_y = sign * weights[s] * sample.d_y[s % len(sample.d_y), block.variables]
            in_x = in_x + d_y @ block.to_user.of_x[0]
            in_y.append(d_y @ block.to_user.of_y)
        lp = extensive(system, parts, coupling=True)
        model = highs.Model(lp.rows, lp.limits, *lp.bounds.T)
        cost = np.concatenate([in_x[:-1], *in_y])
        answer = model.minimise(cost)
        if answer.verdict is highs.Verdict.INFEASIBLE:
            raise infeasible()
        if answer.verdict is highs.Verdict.UNBOUNDED:
            return HighPoint(-np.inf, None)
        total += answer.value - _possible_gain(lp, cost, answer) + in_x[-1]
    return HighPoint(float(total), affine.apply(system.leader.to_user, answer.x[: system.nx]))


def _possible_gain(lp: Extensive, cost: Float[np.ndarray, " n"], answer: highs.Answer) -> float:
    """By how much the true optimum may lie below HiGHS's, judged by its multipliers.

    Beside a large penalty, HiGHS takes a small reduced cost for zero. Over a wide range it counts.
    """
    multipliers = np.maximum(answer.multipliers, 0)
    reduced = cost + multipliers @ lp.rows
    terms = abs(cost) + multipliers @ abs(lp.rows)
    noise = tolerances.FEASIBILITY * terms + tolerances.SNAP * multipliers.max(initial=0)
    matters = abs(reduced) > noise
    ends = np.where(reduced > 0, *lp.bounds.T)
    return float(reduced[matters] @ (answer.x - ends)[matters])
