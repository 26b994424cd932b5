"""A bound on one scenario's loss, by branching on its complementary pairs.

A node holds some multipliers at zero and some constraints tight. Its LP is the scenario's
relaxation, and the pair whose product is largest there is split next. The node with the least bound
goes first, so any number of LPs leaves a valid bound.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._lp import highs
from jaxbilevel._methods.pricing.duality.envelopes import envelopes, known_corners
from jaxbilevel._methods.pricing.duality.lifting import Lifted
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import NumericalError

_LEAVES = 8


class Leaves(NamedTuple):
    """The best open nodes, in order. The first bounds the minimum. At −inf, x is NaN."""

    bounds: Float[np.ndarray, " leaves"]
    x: Float[np.ndarray, "leaves nx"]


class _Node(NamedTuple):
    bound: float
    choices: tuple[tuple[int, bool], ...]
    """Pairs, each with whether its constraint is tight. If not, its multiplier is zero."""
    point: Float[np.ndarray, " n"]


class PairSearch:
    """The search of one scenario. Its pairs are the lower bounds, the upper ones, and the rows."""

    def __init__(self, lifted: Lifted, scenario: int, bounds: Float[np.ndarray, "n 2"]) -> None:
        self._nx = lifted.programs.nx
        self._program = program = lifted.programs.alone(scenario)
        self._model = program.model(presolve=False, feasibility=tolerances.NODE_FEASIBILITY)
        known = known_corners(lifted, bounds[None])
        cuts = envelopes(lifted, bounds[None], known, np.arange(len(bounds))[None])
        cuts.add_to(self._model)
        self._row_low = np.append(program.row_low, cuts.low)
        self._row_high = np.append(program.row_high, np.full(len(cuts.low), np.inf))
        lower, upper = lifted.duals.of_bounds
        self._at_low = lifted.y[lower.of_y]
        self._at_high = lifted.y[upper.of_y]
        # The follower's inequalities are the first rows of the program.
        m = np.count_nonzero(~lifted.programs.standard.is_equality)
        self._inequalities = program.rows[:m]
        self._multipliers = np.hstack([lower.variables, upper.variables, lifted.duals.of_rows[:m]])

    def least(self, slopes: Float[np.ndarray, " nx"], most_lps: int) -> Leaves:
        """A bound on the loss plus `slopes·x`."""
        cost = self._program.cost.copy()
        cost[: self._nx] += slopes
        root = _Node(-math.inf, (), np.full(len(cost), np.nan))
        with highs.session():
            nodes = self._children(root, [()], cost)
            for _ in range(most_lps // 2):
                if not nodes or nodes[0].bound == -math.inf:
                    break
                products = self._products(nodes[0].point)
                products[[pair for pair, _ in nodes[0].choices]] = 0
                if products.max(initial=0) <= tolerances.VIOLATED_CUT:
                    break
                parent = heapq.heappop(nodes)
                pair = int(products.argmax())
                sides = [((pair, is_tight),) for is_tight in (False, True)]
                for child in self._children(parent, sides, cost):
                    heapq.heappush(nodes, child)
        # That no node is feasible is left for the other methods to prove.
        best = heapq.nsmallest(_LEAVES, nodes) or [root]
        best += best[-1:] * (_LEAVES - len(best))
        points = [node.point[: self._nx] for node in best]
        return Leaves(np.array([node.bound for node in best]), np.array(points))

    def _children(
        self,
        parent: _Node,
        sides: list[tuple[tuple[int, bool], ...]],
        cost: Float[np.ndarray, " n"],
    ) -> list[_Node]:
        children = []
        for side in sides:
            node = parent._replace(choices=parent.choices + side)
            try:
                found = self._solve(node, cost)
            except NumericalError:  # it keeps its parent's bound, and is split at another pair
                children.append(node)
                continue
            if found is None or found.verdict is highs.Verdict.INFEASIBLE:
                continue
            if found.verdict is highs.Verdict.OPTIMAL:
                node = node._replace(bound=max(found.value, parent.bound), point=found.x)
            children.append(node)
        return children

    def _solve(self, node: _Node, cost: Float[np.ndarray, " n"]) -> highs.Answer | None:
        """The LP of a node, or None if it holds a variable at two different bounds."""
        program = self._program
        low = program.low.copy()
        high = program.high.copy()
        row_low = self._row_low.copy()
        first_upper = len(self._at_low)
        first_row = first_upper + len(self._at_high)
        for pair, is_tight in node.choices:
            if not is_tight:
                high[self._multipliers[pair]] = 0
            elif pair < first_upper:
                high[self._at_low[pair]] = program.low[self._at_low[pair]]
            elif pair < first_row:
                variable = self._at_high[pair - first_upper]
                low[variable] = program.high[variable]
            else:
                row_low[pair - first_row] = self._row_high[pair - first_row]
        if (low > high).any():
            return None
        self._model.set_bounds(low, high)
        self._model.set_row_bounds(row_low, self._row_high)
        return self._model.minimise(cost, size=1.0)

    def _products(self, point: Float[np.ndarray, " n"]) -> Float[np.ndarray, " pairs"]:
        program = self._program
        slacks = np.hstack(
            [
                (point - program.low)[self._at_low],
                (program.high - point)[self._at_high],
                self._row_high[: self._inequalities.shape[0]] - self._inequalities @ point,
            ]
        )
        return point[self._multipliers] * np.where(np.isfinite(slacks), slacks, 0)
