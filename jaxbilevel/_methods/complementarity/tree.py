"""Branch and bound over the relaxation, best bound first, with a dive now and then.

The x of each node is evaluated, which gives the incumbents. A node whose LP is unbounded is split
at a point on its ray, since the same limits are tight all along it. If the follower is optimal
there, the ray is one of the bilevel problem.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np

from jaxbilevel._lp.highs import Verdict
from jaxbilevel._methods.complementarity.arithmetic import Arithmetic, Limits, Number, Vector
from jaxbilevel._methods.complementarity.branching import LOWER, UPPER, Brancher, Node
from jaxbilevel._methods.complementarity.evaluation import Evaluation, Evaluator
from jaxbilevel._methods.complementarity.levels import Levels
from jaxbilevel._methods.complementarity.relaxation import Relaxation
from jaxbilevel._model import clock
from jaxbilevel._model.errors import NumericalError

_NODES_PER_ROUND = 400
_DIVING_NODES_PER_ROUND = 60
_NODES_PER_ROUNDING = 16
_MOST_STORED_BASES = 4000
_MOST_STORED_EVALUATIONS = 256


class RayFound(Exception):
    """The loss falls for ever as x moves in this direction from a feasible point."""

    def __init__(self, direction: Vector) -> None:
        self.direction = direction


class Tree:
    """One search. No follower may be unbounded, nor the loss among its tied optima."""

    def __init__(self, levels: Levels, arithmetic: Arithmetic, least_scale: float = 1.0) -> None:
        """The gap is relative to the loss, or to `least_scale` if that is larger."""
        self._arithmetic = arithmetic
        self._least_scale = least_scale
        self._integer = levels.integer
        self._nx = len(levels.d_x)
        self._relaxation = Relaxation(levels, arithmetic)
        self._brancher = Brancher(levels, self._relaxation, arithmetic)
        self._evaluations: dict[tuple[Number, ...], Evaluation] = {}
        self._least_pruned: Number = math.inf
        self._cutoff: Number = math.inf
        self.evaluator = Evaluator(levels, self._relaxation.weights, arithmetic)
        self.on_point: Callable[[Evaluation], object] = lambda evaluation: None
        self.on_bound: Callable[[Number], object] = lambda bound: None
        self.best: Evaluation | None = None
        self.bound: Number = -math.inf
        self.nodes = 0

    def run(self, fixed: Mapping[int, Number] | None = None) -> Evaluation | None:
        """The optimum, or None if no x is feasible. Raises `RayFound` if there is no limit.

        `fixed` gives some of the leader's variables a value.
        """
        waiting: list[tuple[Number, int, Node]] = []
        newest_first = itertools.count(0, -1)
        root = Node()
        for variable, value in (fixed or {}).items():
            root = root.limited(LOWER, variable, value).limited(UPPER, variable, value)
        node: Node | None = root
        while node is not None:
            clock.check_time()
            children = self._split(node, keep_basis=len(waiting) < _MOST_STORED_BASES)
            diving = children and self.nodes % _NODES_PER_ROUND < _DIVING_NODES_PER_ROUND
            node = children.pop(0) if diving else None
            for child in reversed(children):
                heapq.heappush(waiting, (child.bound, next(newest_first), child))
            if node is None and waiting:
                node = heapq.heappop(waiting)[-1]
            if node is not None:
                self._raise_bound(min(node.bound, waiting[0][0]) if waiting else node.bound)
        self._raise_bound(math.inf)
        if self._least_pruned < self._cutoff:
            raise NumericalError(
                "The search met a point that it can neither confirm nor cut off. "
                "Rescale the problem so that its numbers are of like size."
            )
        return self.best

    def try_point(self, x: Vector) -> Evaluation:
        """Evaluate x, with its integers rounded, and keep it if it is the best so far."""
        x = x.copy()
        x[self._integer] = [round(value) for value in x[self._integer]]
        key = tuple(x.tolist())
        if key in self._evaluations:
            return self._evaluations[key]
        if len(self._evaluations) >= _MOST_STORED_EVALUATIONS:
            self._evaluations.clear()
        evaluation = self.evaluator(x)
        self._evaluations[key] = evaluation
        if evaluation.loss < (math.inf if self.best is None else self.best.loss):
            self.best = evaluation
            self._cutoff = evaluation.loss
            if gap := self._arithmetic.gap:
                self._cutoff -= gap * max(self._least_scale, abs(float(evaluation.loss)))
            self.on_point(evaluation)
        return evaluation

    def _raise_bound(self, least_open: Number) -> None:
        bound = min(least_open, self._least_pruned, self.best.loss if self.best else math.inf)
        if self.bound < bound < math.inf:
            self.bound = bound
            self.on_bound(bound)

    def _prune(self, node: Node) -> list[Node]:
        self._least_pruned = min(self._least_pruned, node.bound)
        return []

    def _split(self, node: Node, keep_basis: bool) -> list[Node]:
        """Solve the node's LP. The children hold all its feasible points that may be better."""
        if node.bound >= self._cutoff:
            return self._prune(node)
        self.nodes += 1
        relaxation = self._relaxation
        limits = node.limits(relaxation.limits)
        if node.ray is not None:
            return self._split_for_a_whole_point(node, limits, node.ray)
        if node.basis is not None:
            relaxation.program.start_from(node.basis)
        vertex = relaxation.program.minimise(relaxation.cost, *limits)
        if vertex.verdict is Verdict.INFEASIBLE:
            return []
        if vertex.verdict is Verdict.UNBOUNDED:
            return self._split_unbounded(node._replace(basis=None), limits)
        bound = relaxation.constant + relaxation.cost @ vertex.values[: relaxation.n_columns]
        node = node._replace(bound=bound, basis=relaxation.program.basis() if keep_basis else None)
        if bound >= self._cutoff:
            return self._prune(node)
        if self._brancher.is_repeated(node, limits, vertex.values):
            return []
        return self._split_bounded(node, limits, vertex.values)

    def _split_bounded(self, node: Node, limits: Limits, values: Vector) -> list[Node]:
        x = values[: self._nx]
        on_integer = self._brancher.on_integer(node, limits, values, self._arithmetic.integrality)
        copies = list(range(len(self._relaxation.copies)))
        if on_integer is None or self.nodes % _NODES_PER_ROUNDING == 1:
            evaluation = self.try_point(x)
            if node.bound >= self._cutoff:
                return self._prune(node)
            if (limits.lower[: self._nx] == limits.upper[: self._nx]).all():
                return []  # the evaluation has settled the only x of the node
            copies = self._suspects(evaluation, values)
        # The follower comes before the integers, as that raises the bound far sooner.
        children = self._split_on_followers(node, limits, values, copies)
        if children is None:
            # Beside a big M, a fraction within the tolerance may be all that makes x look good.
            children = on_integer or self._brancher.on_integer(node, limits, values, tolerance=0)
        return self._prune(node) if children is None else children

    def _suspects(self, evaluation: Evaluation, values: Vector) -> list[int]:
        """The copies, first those of the scenarios whose loss the relaxation understates most."""
        understated = np.zeros(len(self.evaluator.followers))
        for copy in self._relaxation.copies:
            s = copy.scenario
            if copy.coupling_row is None and s < len(evaluation.scenario_losses):
                d_y = self.evaluator.followers[s].d_y
                excess = evaluation.scenario_losses[s] - d_y @ values[copy.constraints[: len(d_y)]]
                understated[s] = self._relaxation.weights[s] * excess
        ranks = []
        for index, copy in enumerate(self._relaxation.copies):
            excess = understated[copy.scenario]
            is_to_blame = (copy.coupling_row is not None) == (excess == math.inf)
            ranks.append((not is_to_blame, -excess, index))
        return [index for _, _, index in sorted(ranks)]

    def _split_on_followers(
        self, node: Node, limits: Limits, values: Vector, copies: list[int]
    ) -> list[Node] | None:
        # A copy is finished before the next is begun, or their dead ends would multiply.
        for copy in dict.fromkeys([*node.copies, *copies]):
            children = self._brancher.on_follower(node, limits, values, copy)
            if children is not None:
                return children
        return None

    def _split_unbounded(self, node: Node, limits: Limits) -> list[Node]:
        point = self._relaxation.some_point(limits)
        if point is None:
            return []
        ray = self._relaxation.descent_ray(limits)
        # Without an incumbent, a search that is stopped among unbounded nodes has nothing to show.
        if self.best is None:
            self.try_point(point[: self._nx])
        copies = list(range(len(self._relaxation.copies)))
        children = self._split_on_followers(node, limits, point + ray, copies)
        if children is not None:
            return children
        if self._brancher.on_integer(node, limits, point, self._arithmetic.slack) is None:
            raise RayFound(ray[: self._nx])
        # The ray needs a whole point to start from. It serves for all points of the node, once the
        # limits that the node holds tight are enough to make the follower optimal.
        children = self._brancher.on_support(node, limits, point + ray)
        return [node._replace(ray=ray)] if children is None else children

    def _split_for_a_whole_point(self, node: Node, limits: Limits, ray: Vector) -> list[Node]:
        point = self._relaxation.some_point(limits)
        if point is None:
            return []
        children = self._brancher.on_integer(node, limits, point, self._arithmetic.slack)
        if children is None:
            raise RayFound(ray[: self._nx])
        return children
