"""The problem as the search sees it: both levels minimise, and every constraint has two limits."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._linear.scaling import unit_max
from jaxbilevel._methods.complementarity.arithmetic import Limits
from jaxbilevel._model import clock
from jaxbilevel._model.matrices import Matrix, Sparse, to_sparse
from jaxbilevel._model.problem import Problem, follower_sign, is_coupling, leader_sign, stored
from jaxbilevel._model.risk import CVaR, as_risk
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.ties import Ties, tie_sign


class Scenario(NamedTuple):
    """The follower minimises `c·y` with `(y, A x + B y)` within `limits`, coupling rows apart."""

    c: Float[np.ndarray, " ny"]
    d_y: Float[np.ndarray, " ny"]
    A: Sparse
    limits: Limits
    weight: float
    position: int
    """Where the sample first has this scenario."""
    constant: float = 0.0
    """The leader's loss is `constant + d_y·y`."""


class Levels(NamedTuple):
    """The leader minimises `offset + d_x·x` plus the risk of the scenarios' losses."""

    d_x: Float[np.ndarray, " nx"]
    offset: float
    leader_rows: Sparse
    leader_limits: Limits
    integer: Bool[np.ndarray, " nx"]
    B: Sparse
    """The follower's inequalities, its equalities, and last the coupling rows."""
    n_coupling: int
    scenarios: list[Scenario]
    pessimistic: bool
    risk: CVaR | None

    @property
    def n_own(self) -> int:
        """The number of the follower's variables and rows, whose limits it must keep."""
        return sum(self.B.shape) - self.n_coupling

    def without_objective(self) -> "Levels":
        """The problem in which every feasible x is optimal."""
        scenarios = [s._replace(d_y=np.zeros_like(s.d_y), constant=0.0) for s in self.scenarios]
        return self._replace(d_x=np.zeros_like(self.d_x), scenarios=scenarios, risk=None)

    def without_coupling(self) -> "Levels":
        """Without objective and coupling rows, it is enough that the follower has some y."""
        n_rows = self.B.shape[0] - self.n_coupling
        scenarios = [
            scenario._replace(
                c=np.zeros_like(scenario.c),
                A=scenario.A[:n_rows],
                limits=Limits(*(side[: self.n_own] for side in scenario.limits)),
            )
            for scenario in self.scenarios
        ]
        return self._replace(
            B=self.B[:n_rows], n_coupling=0, scenarios=scenarios, pessimistic=False
        ).without_objective()


def distinct_scenarios(sample: Sample) -> Int[np.ndarray, " scenarios"]:
    """For each scenario, the first one that has the same data, but for the length of c."""
    sample = sample._replace(c=unit_max(np.asarray(sample.c)))
    arrays = [np.asarray(getattr(sample, field)) for field in sample.varying()]
    first: dict[bytes, int] = {}
    keys = (b"".join(array[s].tobytes() for array in arrays) for s in range(sample.size))
    return np.array([first.setdefault(key, s) for s, key in enumerate(keys)])


def as_levels(
    problem: Problem, sample: Sample, ties: Ties, risk: CVaR | None
) -> tuple[Levels, Int[np.ndarray, " scenarios"]]:
    """The problem with equal scenarios merged, and where each scenario of the sample went."""
    sign = leader_sign(problem)
    coupling = np.flatnonzero(is_coupling(problem))
    plain = np.flatnonzero(~is_coupling(problem))
    A_leader = to_sparse(stored(problem, "A_leader"))
    b_leader = np.asarray(problem.b_leader, float)
    B = [stored(problem, "B"), stored(problem, "B_eq")]
    if len(coupling):
        B.append(to_sparse(stored(problem, "B_leader"))[coupling])

    def entry(field: str, s: int) -> Matrix:
        array = getattr(sample, field)
        if array is None:
            return stored(problem, field)
        return np.asarray(array[s if len(array) > 1 else 0], float)

    positions, merged = np.unique(distinct_scenarios(sample), return_inverse=True)
    scenarios: list[Scenario] = []
    for group, s in enumerate(positions.tolist()):
        clock.check_time()
        if scenarios and not sample.varying(("A", "A_eq")):
            A = scenarios[0].A
        else:
            A = stacked([entry("A", s), entry("A_eq", s), A_leader[coupling]])
        limits = _limits(entry("y_bounds", s), entry("b", s), entry("b_eq", s), b_leader[coupling])
        weight = math.fsum(np.asarray(sample.weights)[merged == group])
        c = follower_sign(problem) * entry("c", s)
        scenarios.append(Scenario(c, sign * entry("d_y", s), A, limits, weight, s))
    x_bounds = np.array(problem.x_bounds, float)
    integer = np.array(problem.x_integer, bool)
    levels = Levels(
        d_x=sign * np.asarray(problem.d_x, float),
        offset=sign * float(problem.offset),
        leader_rows=stacked([A_leader[plain], stored(problem, "A_leader_eq")]),
        leader_limits=_limits(x_bounds, b_leader[plain], problem.b_leader_eq, np.zeros(0)),
        integer=integer,
        B=stacked(B),
        n_coupling=len(coupling),
        scenarios=scenarios,
        pessimistic=tie_sign(ties) < 0,
        risk=as_risk(risk) if len(scenarios) > 1 else None,
    )
    return levels, merged


def stacked(matrices: list[Matrix]) -> Sparse:
    """The rows of all these matrices."""
    from scipy.sparse import vstack

    return vstack([to_sparse(matrix) for matrix in matrices], format="csr")


def _limits(
    bounds: Float[np.ndarray, "n 2"],
    at_most: Float[np.ndarray, " m"],
    equal: Float[np.ndarray, " m_eq"],
    coupling: Float[np.ndarray, " m_coupling"],
) -> Limits:
    lower = [bounds[:, 0], np.full(len(at_most), -np.inf), equal, np.full(len(coupling), -np.inf)]
    return Limits(np.concatenate(lower), np.concatenate([bounds[:, 1], at_most, equal, coupling]))
