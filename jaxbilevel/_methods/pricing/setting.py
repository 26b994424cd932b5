"""A job with price terms, in the variables of its presolved leader, and the judge of its points."""

import functools
import math

import numpy as np
from jaxtyping import Float

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._methods.common.task import Job, Task
from jaxbilevel._model import tolerances
from jaxbilevel._model.problem import leader_sign
from jaxbilevel._objectives.answers import Answers, answers, leader_violation
from jaxbilevel._parametric.closed.family import PricedProgram
from jaxbilevel._parametric.closed.starts import Territory
from jaxbilevel._presolve.instance import Instance
from jaxbilevel._presolve.pricing import priced_programs


class Setting:
    """The instance gives the leader's box, rows and integers. Its blocks have lost their prices."""

    def __init__(self, job: Job, instance: Instance) -> None:
        self.job = job
        self.instance = instance
        self.monitor = job.monitor
        self.nx = instance.nx
        self.weights = job.sample.weights
        box = np.outer([-1.0, 1.0], np.ones(instance.nx))
        self.territory = Territory(instance.leader_rows, box, instance.interior)

    @functools.cached_property
    def programs(self) -> list[PricedProgram]:
        """The follower's parametric LPs. A block that is too large raises `SizeLimitError`."""
        job = self.job
        return priced_programs(job.problem, job.sample, self.instance.x_map, job.ties)

    @property
    def best_x(self) -> Float[np.ndarray, " nx"]:
        """The best point so far or, before there is one, a point inside the leader's set."""
        return Task(self.job, self.instance).best_x

    @property
    def units(self) -> Float[np.ndarray, " nx"]:
        """One of the user's units of each variable. Prices that rise together do so in these."""
        return abs(self.instance.x_inverse[:, :-1]).max(1, initial=tolerances.ZERO)

    @property
    def half_ranges(self) -> Float[np.ndarray, " user_nx"]:
        """Of the user's variables."""
        return abs(self.instance.x_map[:, :-1]).sum(1)

    def admits(self, x: Float[np.ndarray, " nx"]) -> bool:
        """Whether x keeps the leader's rows and integers."""
        whole = self.instance.integer_maps @ np.append(x, 1)
        excess = self.territory.leader_rows @ np.append(x, -1)
        is_whole = (abs(whole - whole.round()) <= tolerances.FEASIBILITY).all()
        return bool(is_whole and (excess <= tolerances.ZERO).all())

    def risk_of(
        self, losses: Float[np.ndarray, "points scenarios"]
    ) -> Float[np.ndarray, " points"]:
        """The mean or the CVaR of the scenarios' losses. It is +inf if one of them is."""
        is_feasible = np.isfinite(losses).all(1)
        losses = np.where(is_feasible[:, None], losses, 0).T
        values = (risk_weights(losses, self.weights, self.job.risk) * losses).sum(0)
        return np.where(is_feasible, values, np.inf)

    def answers_at(self, x: Float[np.ndarray, " nx"]) -> Answers:
        """The followers' checked answers, on the user's own rows."""
        job = self.job
        return answers(job.problem, job.sample, self.instance.decision(x), job.ties)

    def offer(self, x: Float[np.ndarray, " nx"]) -> float:
        """Solve every follower at x, offer it to the monitor, and return its loss.

        The pieces only propose points. On a jump the least rounding changes the value, so no value
        is taken from them.
        """
        problem = self.job.problem
        decision = self.instance.decision(x)
        if leader_violation(problem, decision):
            return math.inf
        found = self.answers_at(x)
        if (found.status != ResponseStatus.OPTIMAL).any() or not found.keeps_coupling.all():
            return math.inf
        losses = leader_sign(problem) * (
            problem.offset + problem.d_x @ decision + found.leader_value
        )
        loss = float(self.risk_of(losses[None])[0])
        self.monitor.offer(decision, loss, found.y)
        return loss
