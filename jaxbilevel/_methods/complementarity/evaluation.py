"""The leader's true loss at one x, from the follower's LPs.

The follower's optima are the y that keep tight every limit with a multiplier. Ties are settled by
further LPs on that face.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from jaxbilevel._lp.highs import Verdict
from jaxbilevel._lp.rational import Vertex
from jaxbilevel._methods.complementarity.arithmetic import Arithmetic, Limits, Number, Vector
from jaxbilevel._methods.complementarity.levels import Levels


class Evaluation(NamedTuple):
    """What happens at x. A loss is infinite where x is not feasible."""

    x: Vector
    loss: Number
    scenario_losses: list[Number]
    """Of `d_y·y` alone. They end with the first scenario that has no answer."""
    y: Shaped[np.ndarray, "scenarios ny"] | None = None


def optimal_face(limits: Limits, vertex: Vertex) -> Limits:
    """The limits that leave only the optima of the LP that ended at this vertex."""
    lower = np.where(vertex.multipliers < 0, limits.upper, limits.lower)
    return Limits(lower, np.where(vertex.multipliers > 0, limits.lower, limits.upper))


class Follower:
    """The follower of one scenario, with LPs that stay warm from one x to the next."""

    def __init__(self, levels: Levels, s: int, arithmetic: Arithmetic) -> None:
        scenario = levels.scenarios[s]
        self.d_y = arithmetic.read(scenario.d_y)
        self.limits = Limits(*map(arithmetic.read, scenario.limits))
        self._c = arithmetic.read(scenario.c)
        self._A = arithmetic.matrix(scenario.A)
        self._program = arithmetic.program(arithmetic.matrix(levels.B))
        self._ny = len(scenario.c)
        self._n_own = levels.n_own
        self._coupling_rows = arithmetic.read(levels.B[self._n_own - self._ny :].toarray())
        self._pessimistic = levels.pessimistic
        self._slack = arithmetic.slack

    def limits_at(self, x: Vector) -> Limits:
        """The limits of `(y, B y)`."""
        limits = self.limits.copy()
        if len(x):
            used = self._A @ x
            limits.lower[self._ny :] -= used
            limits.upper[self._ny :] -= used
        return limits

    def optimum(self, limits: Limits) -> Vertex:
        """Any optimum. The follower does not heed the coupling rows."""
        return self._program.minimise(self._c, *self._own(limits))

    def respond(self, limits: Limits) -> Vertex:
        """The optimum that the tie rule picks. It is infeasible if that breaks a coupling row."""
        first = self.optimum(limits)
        if first.verdict is not Verdict.OPTIMAL:
            return first
        if np.count_nonzero(first.multipliers) == self._ny:  # there is no tie
            return first if self._keeps_coupling(first, limits) else Vertex(Verdict.INFEASIBLE)
        face = optimal_face(limits, first)
        if not self._pessimistic:
            return self._program.minimise(self.d_y, *face)
        face = self._own(face)
        worst = self._program.minimise(-self.d_y, *face)
        if worst.verdict is Verdict.OPTIMAL:
            for row in self._coupling_rows:
                if not self._keeps_coupling(self._program.minimise(-row, *face), limits):
                    return Vertex(Verdict.INFEASIBLE)
        return worst

    def _own(self, limits: Limits) -> Limits:
        upper = limits.upper.copy()
        upper[self._n_own :] = math.inf
        return Limits(limits.lower, upper)

    def _keeps_coupling(self, vertex: Vertex, limits: Limits) -> bool:
        if vertex.verdict is not Verdict.OPTIMAL:
            return False
        coupling = slice(self._n_own, None)
        return bool((vertex.values[coupling] <= limits.upper[coupling] + self._slack).all())


class Evaluator:
    """The leader's objective, with all of its constraints but integrality."""

    def __init__(self, levels: Levels, weights: Vector, arithmetic: Arithmetic) -> None:
        read = arithmetic.read
        self.followers = [Follower(levels, s, arithmetic) for s in range(len(levels.scenarios))]
        self._arithmetic = arithmetic
        self._weights = weights
        self._risk = levels.risk
        self._d_x = read(levels.d_x)
        self._offset = read(levels.offset).item()
        self._constants = read([scenario.constant for scenario in levels.scenarios])
        self._leader_rows = arithmetic.matrix(levels.leader_rows)
        self._leader_limits = Limits(*map(read, levels.leader_limits))

    def __call__(self, x: Vector) -> Evaluation:
        """Solve the follower of every scenario at x."""
        values = np.concatenate([x, self._leader_rows @ x])
        lower, upper = self._leader_limits
        slack = self._arithmetic.slack
        if (values < lower - slack).any() or (values > upper + slack).any():
            return Evaluation(x, math.inf, [])
        losses: list[Number] = []
        answers = []
        for follower in self.followers:
            response = follower.respond(follower.limits_at(x))
            if response.verdict is not Verdict.OPTIMAL:
                return Evaluation(x, math.inf, [*losses, math.inf])
            answers.append(response.values[: len(follower.d_y)])
            losses.append(follower.d_y @ answers[-1])
        loss = self._offset + (self._d_x * x).sum() + self._risk_of(self._constants + losses)
        return Evaluation(x, loss, losses, np.array(answers))

    def _risk_of(self, losses: Vector) -> Number:
        mean = self._weights @ losses
        if self._risk is None:
            return mean
        level, mean_weight = self._arithmetic.read([self._risk.level, self._risk.mean_weight])
        tail = losses.max()
        if level < 1:
            order = np.argsort(-losses)
            filled = np.minimum(np.cumsum(self._weights[order]), 1 - level)
            shares = np.diff(filled, prepend=np.zeros_like(filled[:1]))
            tail = self._arithmetic.divide(shares @ losses[order], 1 - level)
        return mean_weight * mean + (1 - mean_weight) * tail
