"""The extensive form without the follower's optimality: one LP in x and copies of y.

Under optimistic ties a scenario has one copy, which is to minimise c·y, keeps the coupling rows and
gives the leader's loss. Under pessimistic ties a copy is to minimise c·y and then a second cost.
One copy seeks the largest loss, and one more for each coupling row seeks to break that row.

CVaR is Rockafellar and Uryasev's: t + E[u] / (1 − level), with u ≥ 0 and u ≥ loss − t.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxbilevel._lp.highs import Verdict
from jaxbilevel._methods.complementarity.arithmetic import (
    Arithmetic,
    Limits,
    Number,
    Program,
    Vector,
)
from jaxbilevel._methods.complementarity.levels import Levels, stacked
from jaxbilevel._model import clock
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._model.matrices import Matrix, Sparse, is_sparse


class Copy(NamedTuple):
    """One copy of a scenario's y."""

    scenario: int
    costs: list[Vector]
    """What it is to minimise, in this order."""
    constraints: Int[np.ndarray, " own"]
    """Where the relaxation has its variables and the follower's rows."""
    coupling_row: int | None
    """The row that it seeks to break. The copy that gives the loss has none."""


class Relaxation:
    """The LP whose columns are x, the copies of y, and last t and u."""

    def __init__(self, levels: Levels, arithmetic: Arithmetic) -> None:
        self._arithmetic = arithmetic
        self._levels = levels
        self._nx = len(levels.d_x)
        self._ny = levels.B.shape[1]
        roles = [None, *range(levels.n_coupling if levels.pessimistic else 0)]
        self._first_risk_column = self._nx + len(levels.scenarios) * len(roles) * self._ny
        self.n_columns = self._first_risk_column
        if levels.risk is not None:
            self.n_columns += 1 + len(levels.scenarios)
        self._column_limits = [Limits(*(side[: self._nx] for side in levels.leader_limits))]
        self._row_limits: list[Limits] = []
        self._entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._n_rows = 0

        leader_limits = Limits(*(side[self._nx :] for side in levels.leader_limits))
        self._add_rows({0: levels.leader_rows}, leader_limits)
        self.copies: list[Copy] = []
        for s in range(len(levels.scenarios)):
            for coupling_row in roles:
                clock.check_time()
                self.copies.append(self._add_copy(s, coupling_row))
        if levels.risk is not None:
            self._add_risk_rows(worst_case=levels.risk.level == 1)

        sides = zip(*self._column_limits, *self._row_limits, strict=True)
        self.limits = Limits(*(arithmetic.read(np.concatenate(side)) for side in sides))
        self.rows = self._matrix()
        weights = arithmetic.read([scenario.weight for scenario in levels.scenarios])
        self.weights = weights * arithmetic.divide(1, weights.sum()) if len(weights) else weights
        self.cost, self.constant = self._objective()

    @functools.cached_property
    def program(self) -> Program:
        """The LP, to be solved for any limits."""
        return self._arithmetic.program(self._arithmetic.matrix(self.rows))

    def coefficients(self, constraint: int) -> Vector:
        """A column or a row, as a linear function of the columns."""
        if constraint < self.n_columns:
            return self._arithmetic.read(np.arange(self.n_columns) == constraint)
        return self._arithmetic.read(self.rows[[constraint - self.n_columns]].toarray()[0])

    def some_point(self, limits: Limits) -> Vector | None:
        """The values of the columns and rows at a point within the limits, if there is one."""
        vertex = self.program.minimise(np.zeros_like(self.cost), *limits)
        return vertex.values if vertex.verdict is Verdict.OPTIMAL else None

    def descent_ray(self, limits: Limits) -> Vector:
        """An edge of an unbounded LP along which the cost falls. Its largest rate is one."""
        cone = limits.cone()
        lower = np.append(cone.lower, self._arithmetic.read([-1]))
        vertex = self._capped_program.minimise(
            self._unit_cost, lower, np.append(cone.upper, math.inf)
        )
        if vertex.verdict is not Verdict.OPTIMAL or 2 * vertex.values[-1] > -1:
            raise NumericalError(
                "HiGHS calls an LP unbounded, but finds no ray. "
                "Rescale the problem so that its numbers are of like size."
            )
        ray = vertex.values[:-1]
        return ray * self._arithmetic.divide(1, abs(ray).max())

    @functools.cached_property
    def _unit_cost(self) -> Vector:
        return self.cost * self._arithmetic.divide(1, abs(self.cost).max())

    @functools.cached_property
    def _capped_program(self) -> Program:
        """The LP with its cost as a last row."""
        rows = self._arithmetic.matrix(self.rows)
        stack = stacked if is_sparse(rows) else np.vstack
        return self._arithmetic.program(stack([rows, self._unit_cost[None]]))

    def _add_rows(self, blocks: dict[int, Matrix], limits: Limits) -> None:
        """Append rows, whose blocks are given by their first column."""
        from scipy.sparse import coo_array

        for first_column, block in blocks.items():
            entries = coo_array(block)
            row = entries.row + self._n_rows
            self._entries.append((entries.data, row, entries.col + first_column))
        self._row_limits.append(limits)
        self._n_rows += len(limits.lower)

    def _add_copy(self, s: int, coupling_row: int | None) -> Copy:
        levels = self._levels
        scenario = levels.scenarios[s]
        ny = self._ny
        n_own_rows = levels.n_own - ny
        costs = [scenario.c]
        if not levels.pessimistic:
            rows = np.arange(levels.B.shape[0])
        elif coupling_row is None:
            rows = np.arange(n_own_rows)
            costs.append(-scenario.d_y)
        else:
            rows = np.append(np.arange(n_own_rows), n_own_rows + coupling_row)
            costs.append(-levels.B[rows[-1:]].toarray()[0])
        first_column = self._nx + len(self.copies) * ny
        first_row = self.n_columns + self._n_rows
        self._column_limits.append(Limits(*(side[:ny] for side in scenario.limits)))
        row_limits = Limits(*(side[ny + rows] for side in scenario.limits))
        self._add_rows({0: scenario.A[rows], first_column: levels.B[rows]}, row_limits)
        constraints = np.append(first_column + np.arange(ny), first_row + np.arange(n_own_rows))
        read = [self._arithmetic.read(cost) for cost in costs if cost.any()]
        return Copy(s, read, constraints, coupling_row)

    def _add_risk_rows(self, worst_case: bool) -> None:
        n = len(self._levels.scenarios)
        t = self._first_risk_column
        largest_excess = np.full(n, 0.0 if worst_case else np.inf)
        self._column_limits.append(
            Limits(np.append(-np.inf, np.zeros(n)), np.append(np.inf, largest_excess))
        )
        minus_one = -np.ones((1, 1))
        for copy in self.copies:
            if copy.coupling_row is None:
                scenario = self._levels.scenarios[copy.scenario]
                y = copy.constraints[0]
                blocks = {y: scenario.d_y[None], t: minus_one, t + 1 + copy.scenario: minus_one}
                self._add_rows(blocks, Limits(np.array([-np.inf]), np.array([-scenario.constant])))

    def _matrix(self) -> Sparse:
        from scipy.sparse import csr_array

        data, row, column = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        return csr_array((data, (row, column)), shape=(self._n_rows, self.n_columns))

    def _objective(self) -> tuple[Vector, Number]:
        levels = self._levels
        read = self._arithmetic.read
        cost = read(np.zeros(self.n_columns))
        cost[: self._nx] = read(levels.d_x)
        constant = read(levels.offset).item()
        mean_weight = 1
        if levels.risk is not None:
            level, mean_weight = read([levels.risk.level, levels.risk.mean_weight])
            t = self._first_risk_column
            cost[t] = 1 - mean_weight
            if level < 1:
                cost[t + 1 :] = self.weights * self._arithmetic.divide(1 - mean_weight, 1 - level)
        for copy in self.copies:
            if copy.coupling_row is None:
                scenario = levels.scenarios[copy.scenario]
                weight = mean_weight * self.weights[copy.scenario]
                cost[copy.constraints[: self._ny]] = weight * read(scenario.d_y)
                constant += weight * read(scenario.constant).item()
        return cost, constant
