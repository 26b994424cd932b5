"""Nodes, and the three ways to split one.

*On a limit of the follower.* Either the limit is tight, or it is slack and the follower's optimum
is the same without it. An LP over the steps that the follower can take from the node's y, without
the dropped limits, shows whether y is optimal: it is if only tight limits have multipliers. If not,
the slack limit with the largest product of slack and multiplier is held tight in one child, and
dropped in the others. That goes on until the LP is unbounded, when no optimum is left.
A point at which a dropped limit is tight also lies in an earlier child, so a node that has only
such points is left out.

*On a fractional integer*, as usual.

*By a period.* On unbounded integers that may never end. Let r be a direction in which the node is
unbounded, whole in the integer variables, along which the cost does not fall. If z is feasible and
z − r is in the node, then z − r is feasible too, since it keeps the tight limits, and is no worse.
So only the z within one step r of some limit are needed, and each child takes one such limit. Every
child is unbounded in fewer dimensions than its parent.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbilevel._lp.highs import Verdict
from jaxbilevel._methods.complementarity.arithmetic import (
    Arithmetic,
    Basis,
    Limits,
    Number,
    Program,
    Vector,
)
from jaxbilevel._methods.complementarity.evaluation import optimal_face
from jaxbilevel._methods.complementarity.levels import Levels
from jaxbilevel._methods.complementarity.relaxation import Relaxation
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import NumericalError

LOWER = 0
UPPER = 1

_OPEN_SPLITS_PER_PERIOD = 4
_LONGEST_FLOAT_STEP = 1e4
_LARGEST_FLOAT_DENOMINATOR = 10_000


class Side(NamedTuple):
    """The `LOWER` or `UPPER` limit of a column or row of the relaxation."""

    side: int
    constraint: int


class Node(NamedTuple):
    """A part of the relaxation, in which the follower is to be optimal without some limits."""

    bound: Number = -math.inf
    changes: tuple[tuple[Side, Number], ...] = ()
    """Limits that are tighter than the relaxation's. A later one replaces an earlier one."""
    dropped: tuple[Side, ...] = ()
    copies: tuple[int, ...] = ()
    """The copies of y on which it was split, the latest first."""
    strict: bool = True
    """Whether only the points count at which the dropped limits are slack."""
    basis: Basis = None
    open_splits: int = 0
    """The splits on unbounded integers since the last one by a period."""
    ray: Vector | None = None
    """If set, the loss falls for ever along it from any point of the node with whole integers."""

    def limits(self, root: Limits) -> Limits:
        """The limits of its LP."""
        limits = root.copy()
        for (side, constraint), value in self.changes:
            limits[side][constraint] = value
        return limits

    def limited(self, side: int, constraint: int, value: Number) -> "Node":
        """With one limit replaced."""
        return self._replace(changes=(*self.changes, (Side(side, constraint), value)))

    def without(self, limit: Side) -> "Node":
        """With one more limit of the follower dropped."""
        return self._replace(dropped=(*self.dropped, limit))


class Brancher:
    """Splits nodes. Each method takes a node, its limits, and the values at a point within them."""

    def __init__(self, levels: Levels, relaxation: Relaxation, arithmetic: Arithmetic) -> None:
        self._arithmetic = arithmetic
        self._relaxation = relaxation
        self._integers = np.flatnonzero(levels.integer).tolist()
        self._ny = levels.B.shape[1]
        self._own_rows = arithmetic.matrix(levels.B[: levels.n_own - self._ny])
        self._programs: dict[int, Program] = {}

    def on_follower(
        self, node: Node, limits: Limits, values: Vector, copy: int
    ) -> list[Node] | None:
        """Children that cut off this copy's y, or None if it is optimal."""
        steps = self._steps(node, limits, values, copy)
        constraints = self._relaxation.copies[copy].constraints
        children: list[Node] = []
        node = node._replace(copies=(copy, *(other for other in node.copies if other != copy)))
        rest = node
        while (supports := self._supports(steps, copy)) is not None:
            if not supports or not supports[0][0]:
                # Dropping a limit cannot make y optimal, but for rounding.
                return None if rest is node else [*children, rest]
            _, side, own = supports[0]
            limit = Side(side, int(constraints[own]))
            if limits[side][limit.constraint] == self._root_value(limit):
                children.append(self._held(rest, limit))
            rest = rest.without(limit)
            steps[side][own] = math.inf if side == UPPER else -math.inf
        return children

    def on_support(self, node: Node, limits: Limits, values: Vector) -> list[Node] | None:
        """Split on a limit that proves a y optimal. None if the node holds all of those tight."""
        for index, copy in enumerate(self._relaxation.copies):
            for _, side, own in (
                self._supports(self._steps(node, limits, values, index), index) or []
            ):
                limit = Side(side, int(copy.constraints[own]))
                if limits[1 - side][limit.constraint] != self._root_value(limit):
                    return [self._held(node, limit), node.without(limit)]
        return None

    def on_integer(
        self, node: Node, limits: Limits, values: Vector, tolerance: float
    ) -> list[Node] | None:
        """Children that cut off a fractional x, the nearer one first. None if x is whole."""
        distances = {
            j: abs(values[j] - round(values[j]))
            for j in self._integers
            if limits.lower[j] < values[j] < limits.upper[j]
        }
        if max(distances.values(), default=0) <= tolerance:
            return None
        j = max(distances, key=distances.__getitem__)
        open_sides = [side for side in (LOWER, UPPER) if abs(limits[side][j]) == math.inf]
        if len(open_sides) == 1 and node.open_splits >= _OPEN_SPLITS_PER_PERIOD:
            period = self._period(limits, Side(open_sides[0], j))
            if period is not None:
                # A step back may end on a dropped limit, and that point must stay in the node.
                node = node._replace(open_splits=0, strict=False)
                return list(_within_a_period(node, limits, period))
        node = node._replace(open_splits=node.open_splits + bool(open_sides))
        below = math.floor(values[j])
        children = [node.limited(UPPER, j, below), node.limited(LOWER, j, below + 1)]
        return children if round(values[j]) == below else children[::-1]

    def is_repeated(self, node: Node, limits: Limits, values: Vector) -> bool:
        """Whether a dropped limit is tight all over the node, whose points another then has too.

        Without this test, a wall that n scenarios share would be searched 2ⁿ times.
        """
        if not node.strict or len(node.copies) < 2:
            return False
        relaxation = self._relaxation
        slack = self._arithmetic.slack
        tight = [
            limit
            for limit in node.dropped
            if abs(values[limit.constraint] - self._root_value(limit)) <= slack
        ]
        if not tight:
            return False
        cone = limits.cone()
        cone.lower[values > limits.lower + slack] = -math.inf
        cone.upper[values < limits.upper - slack] = math.inf
        for side, constraint in tight:
            inwards = relaxation.coefficients(constraint) * (1 if side == UPPER else -1)
            if relaxation.program.minimise(inwards, *cone).verdict is Verdict.OPTIMAL:
                return True
        return False

    def _root_value(self, limit: Side) -> Number:
        return self._relaxation.limits[limit.side][limit.constraint]

    def _held(self, node: Node, limit: Side) -> Node:
        return node.limited(1 - limit.side, limit.constraint, self._root_value(limit))

    def _steps(self, node: Node, limits: Limits, values: Vector, copy: int) -> Limits:
        """How far each of the copy's variables and rows may move, in the follower's eyes."""
        constraints = self._relaxation.copies[copy].constraints
        root = Limits(*(side[constraints] for side in self._relaxation.limits))
        steps = Limits(root.lower - values[constraints], root.upper - values[constraints])
        if slack := self._arithmetic.slack:
            steps.lower[(steps.lower > -slack) | (limits.upper[constraints] <= root.lower)] = 0
            steps.upper[(steps.upper < slack) | (limits.lower[constraints] >= root.upper)] = 0
            # Only which steps are zero decides whether y is optimal, and HiGHS fails on long ones.
            for lengths in steps:
                finite = np.isfinite(lengths)
                lengths[finite] = lengths[finite].clip(-_LONGEST_FLOAT_STEP, _LONGEST_FLOAT_STEP)
        own = {constraint: k for k, constraint in enumerate(constraints.tolist())}
        for side, constraint in node.dropped:
            if constraint in own:
                steps[side][own[constraint]] = math.inf if side == UPPER else -math.inf
        return steps

    def _supports(self, steps: Limits, copy: int) -> list[tuple[Number, int, int]] | None:
        """Slack times multiplier, side and position of the limits with a multiplier, largest first.

        A later cost is only looked at if y is optimal for the earlier ones. None if the follower
        has no optimum.
        """
        if copy not in self._programs:
            self._programs[copy] = self._arithmetic.program(self._own_rows)
        supports: list[tuple[Number, int, int]] = []
        for cost in self._relaxation.copies[copy].costs:
            vertex = self._programs[copy].minimise(cost, *steps)
            if vertex.verdict is Verdict.UNBOUNDED:
                return None
            if vertex.verdict is not Verdict.OPTIMAL:
                raise NumericalError("HiGHS calls a feasible LP infeasible. Rescale the problem.")
            free: Bool[np.ndarray, " own"] = steps.lower != steps.upper
            for own in np.flatnonzero((vertex.multipliers != 0) & free).tolist():
                side = LOWER if vertex.multipliers[own] > 0 else UPPER
                supports.append((abs(vertex.multipliers[own] * steps[side][own]), side, own))
            if any(product for product, _, _ in supports):
                break
            steps = optimal_face(steps, vertex)
        return sorted(supports, reverse=True)

    def _period(self, limits: Limits, open_side: Side) -> Vector | None:
        """A direction, whole in the integers, in which this variable can go on for ever."""
        cone = limits.cone()
        for side in cone:
            side[open_side.constraint] = 1 if open_side.side == UPPER else -1
        direction = self._relaxation.some_point(cone)
        if direction is None:
            return None
        rates = [Fraction(direction[j]) for j in self._integers]
        if slack := self._arithmetic.slack:
            direction[abs(direction) <= slack] = 0
            simple = [rate.limit_denominator(_LARGEST_FLOAT_DENOMINATOR) for rate in rates]
            if any(abs(a - b) > tolerances.ZERO for a, b in zip(rates, simple, strict=True)):
                return None
            rates = simple
        return direction * math.lcm(*(rate.denominator for rate in rates))


def _within_a_period(node: Node, limits: Limits, period: Vector) -> Iterator[Node]:
    for constraint in np.flatnonzero(period).tolist():
        behind = LOWER if period[constraint] > 0 else UPPER
        if abs(limits[behind][constraint]) != math.inf:
            one_step_in = limits[behind][constraint] + period[constraint]
            yield node.limited(1 - behind, constraint, one_step_in)
            node = node.limited(behind, constraint, one_step_in)
