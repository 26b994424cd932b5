"""A bound on one scenario's loss, by branching on its complementary pairs.

A node holds some multipliers at zero and some constraints tight. Its LP is the scenario's
relaxation, and the pair whose product is largest there is split next. The node with the least bound
goes first, so any number of LPs leaves a valid bound.
"""

import contextlib
import functools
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

_KEPT_PAIRS = 4

_Choices = tuple[tuple[int, bool], ...]
"""Pairs, each with whether its constraint is tight. If not, its multiplier is zero."""


class _Node(NamedTuple):
    bound: float
    choices: _Choices
    pairs: list[int]
    """Those that its LP breaks, the worst first."""


class PairSearch:
    """The open nodes of one scenario. Its LP is in memory only while it advances."""

    def __init__(self, lifted: Lifted, scenario: int, bounds: Float[np.ndarray, "n 2"]) -> None:
        self._build = functools.partial(_NodePrograms, lifted, scenario, bounds)
        self._nodes: list[_Node] = []
        self.bound = -math.inf
        self.is_closed = False

    def advance(self, splits: int) -> float:
        """Split at most this many nodes, and return how far the bound has risen."""
        programs = self._build()
        with highs.session():
            nodes = self._nodes or programs.nodes(_Node(-math.inf, (), []), [()])
            before = nodes[0].bound if nodes else -math.inf
            for _ in range(splits):
                if not nodes or not nodes[0].pairs:
                    break
                pair = nodes[0].pairs[0]
                children = programs.nodes(nodes[0], [((pair, False),), ((pair, True),)])
                heapq.heappop(nodes)
                for child in children:
                    heapq.heappush(nodes, child)
        self._nodes = nodes
        self.is_closed = not nodes or not nodes[0].pairs
        # That no node is feasible is left for the other methods to prove.
        self.bound = nodes[0].bound if nodes else -math.inf
        return self.bound - before if math.isfinite(self.bound) else 0.0


class _NodePrograms:
    """The LPs of a scenario's nodes. The pairs are lower bounds, upper bounds and then rows."""

    def __init__(self, lifted: Lifted, scenario: int, bounds: Float[np.ndarray, "n 2"]) -> None:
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

    def nodes(self, parent: _Node, sides: list[_Choices]) -> list[_Node]:
        """The feasible ones of the nodes that add these choices to their parent's."""
        children = []
        for side in sides:
            # Unless its LP says more, a node keeps its parent's bound and further pairs.
            node = _Node(parent.bound, parent.choices + side, parent.pairs[1:])
            with contextlib.suppress(NumericalError):
                found = self._solve(node)
                if found is None or found.verdict is highs.Verdict.INFEASIBLE:
                    continue
                if found.verdict is highs.Verdict.OPTIMAL:
                    products = self._products(found.x)
                    products[[pair for pair, _ in node.choices]] = 0
                    worst = np.argsort(-products)[:_KEPT_PAIRS]
                    pairs = worst[products[worst] > tolerances.VIOLATED_CUT].tolist()
                    node = _Node(max(found.value, parent.bound), node.choices, pairs)
            children.append(node)
        return children

    def _solve(self, node: _Node) -> highs.Answer | None:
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
        return self._model.minimise(program.cost, size=1.0)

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
