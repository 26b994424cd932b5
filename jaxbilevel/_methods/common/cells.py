"""Cells, on which every scenario keeps its basis, and the best point of each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.pivoting import Programs, ResponseStatus, generic_cost
from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._linear.scaling import unit_costs, unit_max
from jaxbilevel._lp import highs
from jaxbilevel._lp.dense import run_simplex
from jaxbilevel._lp.polytopes import cuts_box, packed, stack_rows
from jaxbilevel._methods.common.monitor import TimeUp
from jaxbilevel._methods.common.task import Task
from jaxbilevel._model import tolerances
from jaxbilevel._parametric.bases import Bases, stacked_followers
from jaxbilevel._parametric.followers import solve_followers
from jaxbilevel._parametric.pieces import coupling_in_x
from jaxbilevel._presolve.reduced import apply

_ROWS_PER_ROUND = 200
_COMPILE_SECONDS = 3.0


class Evaluation(NamedTuple):
    """The sample objective at some points."""

    values: Float[np.ndarray, " points"]
    """+inf where a point is infeasible."""
    bases: Int[np.ndarray, "points scenarios ny"]
    status: Int[np.ndarray, "points scenarios"]
    """Of the followers; the bases are void where it is not optimal."""
    relaxed: Float[np.ndarray, " points"]
    """The values without regard to coupling rows and integrality."""
    excess: Float[np.ndarray, " points"]
    """By how much the worst coupling row fails in the worst scenario, or zero."""


class Cell(NamedTuple):
    """A polytope on which every scenario's loss is affine; with a leading axis, several."""

    rows: Float[np.ndarray, "*cells rows nx+1"]
    """They hold besides the box, and include the leader's rows."""
    outcomes: Float[np.ndarray, "*cells scenarios nx+1"]
    """The leader's whole loss in each scenario, `d_x·x` and the offset included."""
    coupling: Float[np.ndarray, "*cells coupling nx+1"]
    """The coupling rows of all scenarios, as rows in x."""


class Batch:
    """Sample tasks that share nx, ny, the tie rule and the risk measure, as stacked arrays.

    An `owner` array says which task each point or cell belongs to. Shorter samples are padded with
    copies of their first scenario that weigh nothing.
    """

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks, self.ties, self.risk = tasks, tasks[0].ties, tasks[0].risk
        self.problems = problems = [task.reduced for task in tasks]
        self.nx, self.ny = problems[0].nx, problems[0].ny
        self.n_scenarios = n = max(len(task.weights) for task in tasks)
        self.followers = stacked_followers(problems, self.ties)
        self.costs, self.weights = np.zeros((len(tasks), n, self.ny)), np.zeros((len(tasks), n))
        for costs, weights, task in zip(self.costs, self.weights, tasks, strict=True):
            costs[:] = task.costs[0]
            costs[: len(task.costs)], weights[: len(task.costs)] = task.costs, task.weights
        self.own_loss = np.array([[*reduced.d_x, reduced.offset] for reduced in problems])
        self.d_y = np.stack([reduced.d_y for reduced in problems])
        self.leader_rows = stack_rows([reduced.leader_rows for reduced in problems])
        self.coupling_rows = stack_rows([reduced.coupling_rows for reduced in problems])
        self.plain = not any(task.features for task in tasks)
        """Whether the objective is the mean, and x is free of coupling rows and integrality."""
        self._lanes_solved = 0

    def evaluate(
        self, owner: Int[np.ndarray, " points"], points: Float[np.ndarray, "points nx"]
    ) -> Evaluation:
        """Solve every follower at every point."""
        n, shape = self.n_scenarios, (len(points), self.n_scenarios)
        self._lanes_solved += len(points) * n
        lanes = owner.repeat(n), points.repeat(n, axis=0), self.costs[owner].reshape(-1, self.ny)
        time_to_compile = self.tasks[0].monitor.seconds_left > _COMPILE_SECONDS
        found = solve_followers(
            self.followers, *lanes, expected=self._lanes_solved * time_to_compile
        )
        status, y = found.status.reshape(shape), found.y.reshape(*shape, self.ny)
        inside = ~status.any(1) & holds(self.leader_rows[owner], points)
        inside &= (abs(points) <= 1 + tolerances.FEASIBILITY).all(1)
        losses = np.einsum("psn,pn->ps", y, self.d_y[owner]) + at(
            self.own_loss[owner, None], points
        )
        relaxed = np.where(
            inside, self.risk_of(owner, np.where(inside[:, None], losses, 0)), np.inf
        )
        for p in np.flatnonzero(inside) if not self.plain else ():
            inside[p] = self._admits(owner[p], points[p], y[p])
        values = np.where(inside, relaxed, np.inf)
        rows, nx = self.coupling_rows[owner], self.nx
        used = y @ rows[..., nx:-1].mT + (rows[..., :nx] @ points[..., None]).mT
        excess = np.nan_to_num(used - rows[:, None, :, -1]).max((1, 2), initial=0)
        return Evaluation(values, found.basis.reshape(y.shape), status, relaxed, excess)

    def risk_of(
        self, owner: Int[np.ndarray, " points"], losses: Float[np.ndarray, "points scenarios"]
    ) -> Any:
        """The objective, given each scenario's loss."""
        return (self.shares(self.weights[owner], losses) * losses).sum(1)

    def shares(
        self,
        weights: Float[np.ndarray, "points scenarios"],
        losses: Float[np.ndarray, "points scenarios"],
    ) -> Any:
        """The weights with which the risk measure averages these losses."""
        if self.risk is None or not len(losses):
            return weights
        if len(self.tasks) == 1:
            return risk_weights(losses.T, weights[0], self.risk).T
        pairs = zip(losses, weights, strict=True)
        return np.array([risk_weights(loss[:, None], w, self.risk)[:, 0] for loss, w in pairs])

    def bases(
        self, owner: Int[np.ndarray, " cells"], bases: Int[np.ndarray, "cells scenarios ny"]
    ) -> Bases:
        """The bases of some cells, as one batch."""
        return Bases(self.followers, owner.repeat(self.n_scenarios), bases.reshape(-1, self.ny))

    def outcomes(
        self, owner: Int[np.ndarray, " cells"], bases: Bases
    ) -> Float[np.ndarray, "cells scenarios nx+1"]:
        """The loss in each scenario of each cell."""
        outcomes = np.einsum("bn,bnx->bx", self.d_y[bases.owner], bases.maps)
        return outcomes.reshape(len(owner), -1, self.nx + 1) + self.own_loss[owner, None]

    def cells(self, owner: Int[np.ndarray, " cells"], bases: Bases) -> Cell:
        """The cells that these bases cut out."""
        count, width = len(owner), self.nx + 1
        rows = bases.slacks.rows.reshape(count, -1, width)
        coupling = coupling_in_x(self.coupling_rows[bases.owner], bases)
        rows = np.concatenate([self.leader_rows[owner], rows], axis=1)
        coupling = coupling.reshape(count, coupling.size // (count * width), width)
        return Cell(rows, self.outcomes(owner, bases), coupling)

    def best_in_cells(
        self,
        owner: Int[np.ndarray, " cells"],
        cells: Cell,
        weights: Float[np.ndarray, "cells scenarios"],
    ) -> tuple[Any, Any]:
        """The best point of each cell, and its value, which is +inf if there is none."""
        points, values = np.zeros((len(owner), self.nx)), np.full(len(owner), np.inf)
        unsolved = np.ones(len(owner), bool)
        if self.plain and len(owner) > 2:
            mean = np.einsum("cs,csx->cx", weights, cells.outcomes)
            cutting = cuts_box(cells.rows)
            rows = packed(cells.rows, cutting, max(1, int(cutting.sum(1).max())))
            rhs = np.concatenate([rows[..., -1], np.ones((len(rows), 2 * self.nx))], axis=1)
            ties = np.tile(
                generic_cost(np.zeros((0, self.nx)), rhs[0, -2 * self.nx :]), (len(rows), 1, 1)
            )
            lp = Programs(rows[..., :-1], rhs, unit_costs(mean[:, :-1]), ties)
            found = run_simplex(lp, compiled=False)  # the number of rows changes from call to call
            points, unsolved = found.y, found.status == ResponseStatus.NOT_CONVERGED
            values = np.where(found.status == 0, at(mean[:, None], points)[:, 0], np.inf)
        for i in np.flatnonzero(unsolved):
            self.tasks[0].monitor.check()
            best = best_in_cell(
                self.tasks[owner[i]], Cell(*(part[i] for part in cells)), weights[i]
            )
            if best is not None:
                points[i], values[i] = best
        return points, values

    def _admits(self, owner: int, x: Any, y: Float[np.ndarray, "scenarios ny"]) -> bool:
        """Whether x is integral, and the coupling rows hold for the responses that count."""
        reduced = self.problems[owner]
        whole = apply(reduced.integer_maps, x)
        if (abs(whole - whole.round()) > tolerances.FEASIBILITY * (1 + abs(whole))).any():
            return False
        rows, points = reduced.coupling_rows, np.tile(x, (len(y), 1))
        if not holds(rows[None], np.hstack([points, y])).all():
            return False
        for row in rows if self.ties == "pessimistic" else ():
            follower = reduced.follower(self.ties)
            follower.tie_costs[0] = -unit_max(row[self.nx : -1])
            worst = solve_followers(follower, None, points, self.costs[owner])
            if worst.status.any() or not holds(row[None, None], np.hstack([points, worst.y])).all():
                return False
        return True


def at(maps: Float[np.ndarray, "#points k n+1"], points: Float[np.ndarray, "points n"]) -> Any:
    """The values of each point's own affine maps."""
    return (maps[..., :-1] @ points[..., None])[..., 0] + maps[..., -1]


def holds(rows: Float[np.ndarray, "#points k n+1"], points: Float[np.ndarray, "points n"]) -> Any:
    """Whether each point satisfies its own rows."""
    size = 1 + abs(points).max(1, keepdims=True)
    return (at(rows, points) - 2 * rows[..., -1] <= tolerances.ACCEPTANCE * size).all(1)


def best_in_cell(
    task: Task, cell: Cell, weights: Float[np.ndarray, " scenarios"]
) -> tuple[Float[np.ndarray, " nx"], float] | None:
    """The best point of a cell and its value, from HiGHS, under the task's risk and integrality."""
    nx, rows = task.reduced.nx, np.concatenate([cell.rows, cell.coupling])
    rows = rows[cuts_box(rows)]
    model, cost = _cell_model(task, cell.outcomes, weights)
    # Few of a large cell's rows matter, so they are added as the answer breaks them.
    excess = np.ones(len(rows)) if len(rows) <= _ROWS_PER_ROUND else np.zeros(len(rows))
    while True:
        worst = np.argsort(-excess)[: min(_ROWS_PER_ROUND, (excess > tolerances.ZERO).sum())]
        model.add_rows(rows[worst, :-1], rows[worst, -1])
        rows = np.delete(rows, worst, axis=0)
        answer = model.minimise(
            cost, task.monitor.seconds_left if "integers" in task.features else np.inf
        )
        if answer.verdict is highs.Verdict.TIME_LIMIT:
            raise TimeUp
        if answer.verdict is not highs.Verdict.OPTIMAL:
            return None
        x = answer.x[:nx]
        excess = rows[:, :-1] @ x - rows[:, -1]
        if not (excess > tolerances.ZERO).any():
            losses = apply(cell.outcomes, x)[:, None]
            return x, float((risk_weights(losses, weights, task.risk) * losses).sum())


def _cell_model(task: Task, outcomes: Any, weights: Any) -> tuple[highs.Model, Any]:
    """Variables: x, the integers, and for CVaR its threshold and each scenario's excess."""
    nx, risk, forms = task.reduced.nx, task.risk, task.reduced.integer_maps
    cost, free = [weights @ outcomes[:, :-1], np.zeros(len(forms))], np.full(len(forms), np.inf)
    lower, upper = np.append(-np.ones(nx), -free), np.append(np.ones(nx), free)
    if risk is not None:
        outcomes, weights = outcomes[weights > 0], weights[weights > 0]
        size = abs(outcomes[:, :-1]).max() or 1.0
        tail, n = size * (1 - risk.mean_weight), len(weights) if risk.level < 1 else 0
        cost = [
            risk.mean_weight * cost[0],
            cost[1],
            [tail],
            tail * weights[:n] / (1 - risk.level or 1),
        ]
        lower, upper = np.r_[lower, -np.inf, np.zeros(n)], np.r_[upper, np.full(n + 1, np.inf)]
    total = sum(map(len, cost))
    rows = np.hstack([forms[:, :-1], -np.eye(len(forms), total - nx)])
    integer = (np.arange(total) >= nx) & (np.arange(total) < nx + len(forms))
    model = highs.Model(
        rows,
        -forms[:, -1],
        lower,
        upper,
        row_lower=-forms[:, -1],
        integer=integer,
        integrality=tolerances.FEASIBILITY,
    )
    if risk is not None:
        from scipy import sparse

        count = len(outcomes)
        blocks = [outcomes[:, :-1] / size, np.zeros((count, len(forms))), -np.ones((count, 1))]
        rows = sparse.hstack([sparse.csr_array(np.hstack(blocks)), -sparse.eye_array(count, n)])
        model.add_rows(rows, (outcomes[:, -1].mean() - outcomes[:, -1]) / size)
    return model, np.concatenate(cost)
