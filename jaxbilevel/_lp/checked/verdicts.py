"""Deciding LPs from given bases, with a few careful pivots where a basis is not yet optimal.

Each step solves the equations of every lane's basis afresh (`equations.py`), and then:

- If a constraint is violated, a dual pivot brings it in. If no edge can mend it, the LP is
  infeasible, unless the errors that the limits may have explain the violation.
- Else, if a multiplier has the wrong sign, at the first level of cost where it is not zero, a
  primal pivot lets its constraint go. If nothing blocks that edge, the LP is unbounded.
- Else the basis is optimal.

So every status rests on a certificate, and none on the tolerances of the engine that gave the
basis. Choices among equals are random but seeded, which ends cycles.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._linear.residuals import SplitMatrix
from jaxbilevel._lp.checked.equations import Equations, Solved, Vectors, normals, row_terms, slacks
from jaxbilevel._model import tolerances
from jaxbilevel._model.clock import check_time
from jaxbilevel._model.matrices import Matrix

_UNDECIDED = -1


class Batch(NamedTuple):
    """Scaled LPs of one shape, with constraints ordered as in `Lanes`."""

    matrices: Matrix
    """One sparse matrix, or a stack of dense ones."""
    n_equalities: int
    matrix: Int[np.ndarray, " lanes"]
    rhs: Float[np.ndarray, "lanes m+2*n"]
    leeway: Float[np.ndarray, "lanes m+2*n"]
    """The error that each limit may have. It only serves to forgive a violation."""
    costs: Float[np.ndarray, "lanes levels n"]
    cost_leeway: Float[np.ndarray, "lanes levels n"] | None = None
    """The error that each cost may have. A multiplier that it explains is a tie."""

    def take(self, lanes: Int[np.ndarray, " chosen"]) -> "Batch":
        """Some of the LPs, with copies of their limits."""
        fields = ["matrix", "rhs", "leeway", "costs"]
        fields += [] if self.cost_leeway is None else ["cost_leeway"]
        return self._replace(**{field: getattr(self, field)[lanes] for field in fields})

    def rows(self) -> SplitMatrix:
        """The matrix of all lanes, or that of each."""
        if self.matrices.ndim == 2:
            return SplitMatrix(self.matrices)
        return SplitMatrix(self.matrices[0 if len(self.matrices) == 1 else self.matrix])

    def opposites(self) -> Int[np.ndarray, " m+2*n"]:
        """The other half of each equality and of each pair of bounds. An inequality has itself."""
        m, n = self.matrices.shape[-2:]
        first, second = m - 2 * self.n_equalities, m - self.n_equalities
        ranges = ((0, first), (second, m), (first, second), (m + n, m + 2 * n), (m, m + n))
        return np.concatenate([np.arange(*ends) for ends in ranges])


class Verdicts(NamedTuple):
    """The last basis of each lane, and what it proves."""

    status: Int[np.ndarray, " lanes"]
    basis: Int[np.ndarray, "lanes n"]
    y: Vectors
    y_leeway: Vectors
    """How far the errors of the limits could move y."""
    multipliers: Vectors
    """Those of the first level of cost."""
    has_ties: Bool[np.ndarray, " lanes"]
    """The basis is optimal at the first level, and may not be alone in that. This also holds for
    an LP that only a later level makes unbounded."""

    @classmethod
    def undecided(cls, basis: Int[np.ndarray, "lanes n"]) -> "Verdicts":
        """Lanes that have not converged, at these bases."""
        status = np.full(len(basis), ResponseStatus.NOT_CONVERGED.value)
        y, y_leeway, multipliers = np.zeros((3, *basis.shape))
        return cls(status, basis.copy(), y, y_leeway, multipliers, np.zeros(len(basis), bool))

    def put(self, lanes: Int[np.ndarray, " chosen"], verdicts: "Verdicts") -> None:
        """Overwrite some lanes."""
        for whole, part in zip(self, verdicts, strict=True):
            whole[lanes] = part


def decide(batch: Batch, basis: Int[np.ndarray, "lanes n"], max_pivots: int) -> Verdicts:
    """The verdict on each LP. With a singular basis, or too few pivots, it does not converge."""
    found = Verdicts.undecided(basis)
    lanes = np.arange(len(basis))
    batch = batch.take(lanes)
    random = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for _ in range(max_pivots + 1):
            check_time()
            found.put(lanes, _Step(batch, found.basis[lanes], random).advance())
            going_on = np.flatnonzero(found.status[lanes] == _UNDECIDED)
            if not len(going_on):
                break
            lanes = lanes[going_on]
            batch = batch.take(going_on)
    found.status[found.status == _UNDECIDED] = ResponseStatus.NOT_CONVERGED
    return found


class _Step:
    """The vertex and the multipliers of each lane's basis, and the pivot that they call for."""

    def __init__(
        self, batch: Batch, basis: Int[np.ndarray, "lanes n"], random: np.random.Generator
    ) -> None:
        self.batch = batch
        self.basis = basis
        self.random = random
        self.lanes = np.arange(len(basis))
        self.active = (self.lanes[:, None], basis)
        self.rows = batch.rows()
        self.equations = Equations(self.rows, basis)
        self.is_accurate = np.ones(len(basis), bool)

        limits = batch.rhs[self.active]
        self.opposite = batch.opposites()[basis]
        other_limits = batch.rhs[self.lanes[:, None], self.opposite]
        # An equality never leaves the basis. A missing bound holds its variable at 0, and may be
        # left in either direction.
        self.is_fixed = (self.opposite != basis) & (limits == -other_limits)
        self.is_missing = np.isinf(limits)

        self.vertex = self._checked(self.equations.point(np.where(self.is_missing, 0, limits)))
        self.slack = slacks(self.rows, batch.rhs, self.vertex.value)
        self.slack[self.active] = np.where(self.is_missing, np.inf, 0)
        self.tolerance = row_terms(self.rows, self.vertex.noise)

        self.levels = [self._checked(self._multipliers(0))]
        is_tie = ~self.is_fixed & (self.levels[0].value == 0)
        self.has_ties = is_tie.any(1)
        for level in range(1, batch.costs.shape[1]):
            if is_tie.any():
                found = self._checked(self._multipliers(level), is_tie.any(1))
                self.levels.append(found._replace(value=np.where(is_tie, found.value, 0)))
                is_tie &= found.value == 0

    def advance(self) -> Verdicts:
        """The status of each lane, and the next basis of those that are undecided."""
        gains = np.zeros(self.basis.shape)
        for level in reversed(self.levels):  # so that the first level with a gain decides
            own = self._gains(level.value)
            gains = np.where(own.any(1, keepdims=True), own, gains)
        is_violated = (self.slack < -self.tolerance).any(1) & self.is_accurate
        can_gain = gains.any(1) & ~is_violated & self.is_accurate
        status = np.where(is_violated | can_gain, _UNDECIDED, ResponseStatus.OPTIMAL.value)
        multipliers = self.levels[0].value
        is_first_optimal = ~is_violated & ~self._gains(multipliers).any(1)
        # Of an equality's two halves, the basis names the one with the positive multiplier.
        is_reversed = self.is_fixed & (multipliers < 0)
        basis = np.where(is_reversed, self.opposite, self.basis)
        if is_violated.any():
            status[self._dual_pivot(is_violated, basis)] = ResponseStatus.INFEASIBLE
        if can_gain.any():
            status[self._primal_pivot(can_gain, gains, basis)] = ResponseStatus.UNBOUNDED
        status[~self.is_accurate] = ResponseStatus.NOT_CONVERGED
        return Verdicts(
            status,
            basis,
            self.vertex.value,
            self.vertex.noise + self.equations.spread(self.batch.leeway[self.active]),
            np.where(is_reversed, -multipliers, multipliers),
            self.has_ties & is_first_optimal & self.is_accurate,
        )

    def _dual_pivot(
        self, chosen: Bool[np.ndarray, " lanes"], basis: Int[np.ndarray, "lanes n"]
    ) -> Bool[np.ndarray, " lanes"]:
        """Bring a violated constraint into the chosen bases, and say which LPs are infeasible."""
        entering = self._pick(np.where(self.slack < -self.tolerance, -self.slack, 0))
        normal = normals(self.rows.matrix, entering[:, None])[:, 0]
        rates = self._checked(self.equations.multipliers(normal, tolerances.ROUNDING), chosen).value
        speed = self._gains(rates)
        first = self.levels[0]
        speed = _first_to_block(first.value.clip(0), first.noise, speed)
        for level in self.levels[1:]:
            speed = _first_to_block(level.value.clip(0), level.noise, speed)
        is_stuck = chosen & ~speed.any(1)
        moving = chosen & ~is_stuck
        basis[moving, self._pick(speed)[moving]] = entering[moving]

        # The Farkas ray sums constraints, and so the errors of their limits.
        leeway = self.batch.leeway
        place = (self.lanes, entering)
        allowed = leeway[place] + (abs(rates) * leeway[self.active]).sum(1) + self.tolerance[place]
        excess = -self.slack[place]
        is_forgiven = is_stuck & (excess <= allowed)
        self.batch.rhs[place] += np.where(is_forgiven, excess, 0)
        return is_stuck & ~is_forgiven

    def _primal_pivot(
        self, chosen: Bool[np.ndarray, " lanes"], gains: Vectors, basis: Int[np.ndarray, "lanes n"]
    ) -> Bool[np.ndarray, " lanes"]:
        """Follow a gainful edge in the chosen lanes, and say which LPs are unbounded."""
        place = (self.lanes, self._pick(gains))
        multiplier = np.sum([level.value[place] for level in self.levels], axis=0)
        push = np.zeros(gains.shape)
        push[place] = np.sign(multiplier)
        edge = self._checked(self.equations.point(push), chosen)
        speed = -slacks(self.rows, np.zeros(self.slack.shape), edge.value)
        can_block = (speed > row_terms(self.rows, edge.noise)) & np.isfinite(self.slack)
        can_block[self.active] = False
        speed = _first_to_block(self.slack.clip(0), self.tolerance, np.where(can_block, speed, 0))
        moving = chosen & speed.any(1)
        basis[moving, place[1][moving]] = self._pick(speed)[moving]
        return chosen & ~moving

    def _multipliers(self, level: int) -> Solved:
        errors = None if self.batch.cost_leeway is None else self.batch.cost_leeway[:, level]
        return self.equations.multipliers(self.batch.costs[:, level], errors=errors)

    def _gains(self, multipliers: Vectors) -> Vectors:
        """How fast a cost with these multipliers falls along each edge that may be followed."""
        gains = np.where(self.is_missing, abs(multipliers), -multipliers)
        return np.where(self.is_fixed, 0, gains.clip(0))

    def _pick(self, scores: Float[np.ndarray, "lanes k"]) -> Int[np.ndarray, " lanes"]:
        """The position of a large score in each lane."""
        return (scores * np.exp(3 * self.random.random(scores.shape[1]))).argmax(1)

    def _checked(self, solved: Solved, needed: Bool[np.ndarray, " lanes"] | None = None) -> Solved:
        self.is_accurate &= solved.is_accurate if needed is None else solved.is_accurate | ~needed
        return solved


def _first_to_block(
    room: Float[np.ndarray, "lanes k"],
    tolerance: Float[np.ndarray, "lanes k"],
    speed: Float[np.ndarray, "lanes k"],
) -> Float[np.ndarray, "lanes k"]:
    """`speed`, kept only where `room / speed` is least within half the tolerance (Harris)."""
    longest = np.where(speed > 0, (room + tolerance / 2) / speed, np.inf).min(1, keepdims=True)
    return np.where(room / speed <= longest, speed, 0)
