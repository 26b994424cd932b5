"""A zero-sum game is one LP, or one MIP if the leader has integers.

Let x enter the follower's cost alone, and let the leader's loss in each block be k ≤ 0 times the
objective that the follower minimises. By duality that objective is the largest value of the dual,
so the leader may choose the multipliers together with x:

    minimise  risk of ( d_x·x + Σ k · dual objective )  subject to the dual rows of every scenario.

Each scenario's loss is convex in x and the risk rises with each, so CVaR keeps this exact. All of
the follower's optima give one outcome, so the tie rule has no say. The dual rows hold just where
the follower has an optimum, and no bound on x is needed.
"""

import math
import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._lp.highs import Verdict
from jaxbilevel._methods.common.task import Job
from jaxbilevel._methods.pricing.duality.conditions import add_dual
from jaxbilevel._methods.pricing.duality.programs import Program, Programs
from jaxbilevel._methods.pricing.duality.standard import Standard, side_by_side, standard_form
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import (
    BilevelError,
    InfeasibleError,
    NumericalError,
    ray_error,
    unbounded_follower_error,
)
from jaxbilevel._model.problem import leader_sign, stored
from jaxbilevel._objectives.answers import Answers, answers, leader_violation

_LAST_POINT_SECONDS = 0.5


class Found(NamedTuple):
    """The best decision in the user's variables, its confirmed loss, and the solver's bound."""

    x: Float[np.ndarray, " nx"]
    loss: float
    bound: float


def zero_sum(job: Job) -> Found | None:
    """Solve the job if it is such a game, reporting to its monitor. Otherwise do nothing.

    Raises:
        InfeasibleError: No decision is feasible.
        UnboundedError: The leader gains without limit, or the follower always does.
        TimeUp: The monitor then has the best point and bound so far.
    """
    if "coupling" in job.features or any(stored(job.problem, f) is None for f in ("C", "Q")):
        return None
    data = standard_form(job.problem, job.sample)
    shares = _shares(data)
    return None if shares is None else _Game(job, data, shares).solve()


def _shares(data: Standard) -> Float[np.ndarray, "#scenarios blocks"] | None:
    """The factor k of each block, if there are such factors."""
    if any(term.any() for term in (data.A.value, data.R.value, data.d_dual)):
        return None
    C, Q = data.C, data.Q
    places = np.concatenate([C.row * len(data.d_x) + C.column, Q.column * len(data.d_x) + Q.row])
    places, place = np.unique(places, return_inverse=True)
    in_cost = np.bincount(place[: len(C.row)], C.value[0], len(places))
    in_loss = np.bincount(place[len(C.row) :], Q.value[0], len(places))
    follower = side_by_side([data.c, in_cost[None]])
    leader = side_by_side([data.d_y, in_loss[None]])
    of_y = data.blocks.of_column
    block = np.append(of_y, of_y[places // len(data.d_x)])
    members = sparse.csr_array((np.ones(len(block)), (np.arange(len(block)), block)))
    squares = (follower * follower) @ members
    shares = (follower * leader) @ members / np.where(squares > 0, squares, 1)
    misses = abs(shares[:, block] * follower - leader) > tolerances.PROPORTIONAL * abs(leader)
    return None if misses.any() or (shares > 0).any() else shares


class _Game:
    """The single program of a zero-sum job."""

    def __init__(
        self, job: Job, data: Standard, shares: Float[np.ndarray, "#scenarios blocks"]
    ) -> None:
        self._job = job
        self._data = data
        self._nx = job.problem.nx
        self._monitor = job.monitor
        programs = Programs(data)
        self._leader_alone = programs.alone(0)
        add_dual(programs, shares)
        self._program = programs.joined(job.risk)
        # Past this, an x that only counts as whole changes a cost by as much as its usual size.
        effects = abs(data.C.value[0]) * data.x_integer[data.C.column]
        is_leaky = (effects * tolerances.ACCEPTANCE > 1).any()
        self._is_trusted = not (is_leaky or self._program.is_too_wide)

    def solve(self) -> Found:
        monitor = self._monitor
        program = self._program
        is_mip = self._data.x_integer.any()
        monitor.message = (
            "The game is zero-sum, so it was solved through the follower's dual as one "
            + ("MIP." if is_mip else "LP.")
        )
        first = self._any_point(self._leader_alone)
        if first is None:
            raise InfeasibleError(
                "The problem is infeasible: no x keeps the leader's own rows, bounds and integers. "
                "Check the signs of the rows (each reads ≤) and the bounds."
            )
        # x is not in the follower's rows, so one point shows whether they can be kept.
        at_first = self._offer(first)
        relaxed = program.model().minimise(program.cost, size=self._data.cost_size)
        if relaxed.verdict is not Verdict.OPTIMAL:
            if not self._is_trusted:
                raise self._no_optimum_error(None)
            is_ray = relaxed.verdict is Verdict.UNBOUNDED and self._any_point(program) is not None
            raise self._ray_error() if is_ray else self._no_optimum_error(at_first)
        self._raise_bound(relaxed.value)
        if not is_mip:
            self._offer_from_inside(relaxed.x[: self._nx])
        elif not self._search():
            raise self._no_optimum_error(at_first)
        excess = monitor.bound - monitor.value
        if monitor.x is None or excess > tolerances.CONFIRMATION * max(1, abs(monitor.value)):
            monitor.bound = -math.inf
            raise NumericalError(
                "The optimum of the zero-sum game failed its check on the original constraints. "
                "Rescale the problem so that its numbers are of like size."
            )
        if not monitor.proved():
            monitor.warnings.append(
                "The zero-sum game has no proof, since its numbers differ too much in size. If an "
                "entry of C stands for a closed link, use the least that keeps the follower away."
            )
        return Found(monitor.x, monitor.value, monitor.bound)

    def _search(self) -> bool:
        """Solve the MIP, and return whether it has a point."""
        offered = None

        def report(point: Float[np.ndarray, " n"] | None, bound: float) -> None:
            nonlocal offered
            if point is not None and point is not offered:
                offered = point
                # A point that the MIP had when its time ran out is still worth confirming.
                seconds = max(clock.seconds_left(), _LAST_POINT_SECONDS)
                with clock.until(time.perf_counter() + seconds):
                    self._offer_from_inside(point[: self._nx])
            self._raise_bound(bound)

        model = self._program.model(self._data.x_integer)
        answer = model.minimise_reporting(self._program.cost, self._data.cost_size, report)
        return answer.verdict is Verdict.OPTIMAL

    def _raise_bound(self, scaled: float) -> None:
        # It is +inf once the MIP is known to be infeasible.
        if math.isfinite(scaled) and self._is_trusted:
            self._monitor.raise_bound(self._data.loss(scaled))

    def _any_point(self, program: Program) -> Float[np.ndarray, " nx"] | None:
        found = program.model(self._data.x_integer).minimise(np.zeros(len(program.cost)))
        return found.x[: self._nx] if found.verdict is Verdict.OPTIMAL else None

    def _offer_from_inside(self, x: Float[np.ndarray, " nx"]) -> None:
        """Offer x. If the solver's tolerance has left it outside, step towards the best point."""
        if self._offer(x) is None or self._monitor.x is None:
            return
        inwards = np.where(self._data.x_integer, 0, self._monitor.x / self._data.x_scale - x)
        for step in tolerances.STEPS_INWARDS:
            if self._offer(x + step * inwards) is None:
                return

    def _offer(self, scaled: Float[np.ndarray, " nx"]) -> Answers | None:
        """Offer the monitor a point. If that is not feasible, return the followers' answers."""
        job = self._job
        problem = job.problem
        x = self._data.decision(scaled)
        found = answers(problem, job.sample, x, job.ties)
        for scenario in job.numbers[found.status == ResponseStatus.INFEASIBLE][:1]:
            raise InfeasibleError(
                "The problem is infeasible: no x leaves the follower a feasible y in scenario "
                f"{scenario} (counting from 0). Check those data, or give the follower a costly "
                "way out."
            )
        if (found.status != ResponseStatus.OPTIMAL).any() or leader_violation(problem, x):
            return found
        losses = leader_sign(problem) * (problem.offset + problem.d_x @ x + found.leader_value)
        weights = risk_weights(losses[:, None], job.sample.weights, job.risk)[:, 0]
        self._monitor.offer(x, weights @ losses, found.y)
        return None

    def _no_optimum_error(self, at_first: Answers | None) -> BilevelError:
        """The error for dual rows that no x keeps, given the answers to one x."""
        if at_first is not None and (at_first.status == ResponseStatus.UNBOUNDED).any():
            scenarios = self._job.numbers[at_first.status == ResponseStatus.UNBOUNDED].tolist()
            return unbounded_follower_error(scenarios, "whatever the leader does, its cost")
        return NumericalError(
            "HiGHS could not settle the zero-sum game. Rescale the problem so that its numbers "
            "are of like size."
        )

    def _ray_error(self) -> BilevelError:
        """The error for a ray. That of least 1-norm in x blames few variables."""
        program = self._program
        nx = self._nx
        n = len(program.cost)
        x = sparse.eye_array(nx, n)
        sizes = sparse.eye_array(nx)
        blocks = [[program.rows, None], [program.cost[None], None], [x, -sizes], [-x, -sizes]]

        def cone(limits: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
            return np.where(np.isfinite(limits), 0, limits)

        rays = Program(
            sparse.block_array(blocks, format="csr"),
            np.append(cone(program.row_low), np.full(1 + 2 * nx, -np.inf)),
            np.hstack([cone(program.row_high), -1, np.zeros(2 * nx)]),
            np.append(cone(program.low), np.zeros(nx)),
            np.append(cone(program.high), np.full(nx, np.inf)),
            np.append(np.zeros(n), np.ones(nx)),
        )
        ray = rays.model().minimise(rays.cost).x[:nx]
        moves = abs(ray) > tolerances.ACCEPTANCE * abs(ray).max()
        if not moves.any():
            return self._no_optimum_error(None)
        return ray_error(np.where(moves, ray, 0).tolist(), self._job.problem.x_names)
