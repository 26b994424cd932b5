"""The best multipliers for the Lagrangian bound, from one LP per node.

The LP of `common/hull_program` gives the multipliers. The bound itself still comes from
`lagrangian`'s certificates.

This takes HiGHS about a tenth of a second for some hundred candidates, and far longer for many
thousands. It pays where terms have few pieces but steep ones, as when load is shed at a penalty.
"""

import numpy as np
from jaxtyping import Float

from jaxbilevel._methods.common.hull_program import HullOptimum, HullProgram
from jaxbilevel._methods.tree import lagrangian
from jaxbilevel._methods.tree.bound import Tightened
from jaxbilevel._methods.tree.lagrangian import MULTIPLIERS, WEIGHTS
from jaxbilevel._methods.tree.nodes import Nodes
from jaxbilevel._methods.tree.tiling import Tiling
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._runtime.devices import map_threads


class HullBound:
    """The `Bound` with optimal multipliers. It serves a single task."""

    candidates_per_round = 2000
    """Few, since every node is dear, and the best should go first."""

    def __init__(self, tiling: Tiling) -> None:
        self._tiling = tiling

    def start(self, roots: Nodes) -> None:
        """Fill the memories of the root nodes."""
        lagrangian.start(roots, self._tiling)

    def tighten(self, nodes: Nodes, cutoff: Float[np.ndarray, " tasks"], work: int) -> Tightened:
        """Prune with the parent's multipliers first, which shrinks the LP or spares it."""
        # A search that needs this bound is long enough to repay a compilation.
        evaluation = lagrangian.Pass(self._tiling, cutoff, compiled=True)
        evaluation.forget_what_is_outdated(nodes)
        lower, relaxation = evaluation.minimise(nodes)
        nodes, kept = evaluation.prune(nodes, lower, relaxation)
        relaxation = relaxation.take(kept)
        if not len(nodes):
            return evaluation.result(nodes, relaxation)
        each = [nodes.take(np.array([i])) for i in range(len(nodes))]
        outliers = relaxation.minimisers
        for i, optimum in enumerate(map_threads(self._optimum, each)):
            if optimum is None:
                nodes.centre[i] = outliers[i].mean(0).clip(nodes.low[i], nodes.high[i])
                continue
            nodes.node_memory[WEIGHTS][i] = optimum.weights
            nodes.node_memory[MULTIPLIERS][i] = optimum.multipliers
            nodes.centre[i] = optimum.x
            outliers[i] = self._outliers(each[i], optimum)
        lower, relaxation = evaluation.minimise(nodes)
        nodes, kept = evaluation.prune(nodes, lower, relaxation)
        return evaluation.result(nodes, relaxation._replace(minimisers=outliers).take(kept))

    def _optimum(self, node: Nodes) -> HullOptimum | None:
        tiling = self._tiling
        cuts = node.cuts.repeat(len(node.piece), axis=0)
        rows = tiling.row_table.rows[tiling.row_index(node.piece, cuts)]
        rows[node.of_terms(node.is_affine)] = tiling.row_table.rows[-1]
        losses = tiling.losses[node.piece]
        program = HullProgram(node.low[0], node.high[0], node.counts[0], rows, losses)
        try:
            return program.solve(tiling.weights[0], tiling.risk, tiling.terms_per_scenario)
        except NumericalError:  # the parent's multipliers still give a bound
            return None

    def _outliers(self, node: Nodes, optimum: HullOptimum) -> Float[np.ndarray, "terms nx"]:
        """Of the points that each term mixes, the one that pulls hardest from the piece at x."""
        elsewhere = node.piece != node.of_terms(node.locate(self._tiling, optimum.x[None]))
        width = np.maximum(node.high[0] - node.low[0], tolerances.ZERO)
        pull = optimum.shares * elsewhere * (abs(optimum.points - optimum.x) / width).sum(1)
        pull[optimum.shares <= tolerances.SAME_POINT] = -1
        return optimum.points[node.where_least(-pull)[0]]
