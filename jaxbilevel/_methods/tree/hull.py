"""The best multipliers for the Lagrangian bound, from one LP per node.

The best bound is the least sum of the terms' convex envelopes. Balas's formulation gives it with a
share μ_j ≥ 0 and a scaled copy z_j of x for each candidate j:

    minimise Σ_j w_s(j) f_j(z_j, μ_j)   subject to   z_j ∈ μ_j · (piece j within the node),
    and for each term s   Σ_{j in s} μ_j = 1,   Σ_{j in s} z_j = x.

The duals of the last rows are the multipliers. A term copies only the variables in which it is not
affine, which in a network are few. The bound itself still comes from `lagrangian`'s certificates.

This takes HiGHS about a tenth of a second for some hundred candidates, and far longer for many
thousands. It pays where terms have few pieces but steep ones, as when load is shed at a penalty.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._lp import highs
from jaxbilevel._methods.tree import lagrangian
from jaxbilevel._methods.tree.bound import Tightened
from jaxbilevel._methods.tree.lagrangian import MULTIPLIERS, WEIGHTS
from jaxbilevel._methods.tree.nodes import Nodes
from jaxbilevel._methods.tree.tiling import Tiling
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._model.matrices import Sparse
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
            outliers[i] = optimum.outliers
        lower, relaxation = evaluation.minimise(nodes)
        nodes, kept = evaluation.prune(nodes, lower, relaxation)
        return evaluation.result(nodes, relaxation._replace(minimisers=outliers).take(kept))

    def _optimum(self, node: Nodes) -> "_Optimum | None":
        try:
            return _HullProgram(self._tiling, node).solve()
        except NumericalError:  # the parent's multipliers still give a bound
            return None


class _Optimum(NamedTuple):
    weights: Float[np.ndarray, " terms"]
    multipliers: Float[np.ndarray, "terms nx"]
    x: Float[np.ndarray, " nx"]
    outliers: Float[np.ndarray, "terms nx"]
    """Of the points that each term mixes, the one that pulls hardest away from the piece at x."""


class _HullProgram:
    """The LP of one node, whose box is scaled to [0, 1]. Its variables are x, then μ, then z."""

    def __init__(self, tiling: Tiling, node: Nodes) -> None:
        self._tiling = tiling
        self._node = node
        self._low = node.low[0]
        self._width = node.high[0] - node.low[0]
        self._term = np.arange(node.counts.shape[1]).repeat(node.counts[0])
        self._starts = node.starts[0]
        count = len(self._term)
        nx = len(self._low)

        rows = tiling.row_table.rows[tiling.row_index(node.piece, node.cuts.repeat(count, axis=0))]
        self._normals = rows[..., :-1] * self._width
        self._normals[abs(self._normals) < tolerances.ZERO] = 0
        self._limits = rows[..., -1] - rows[..., :-1] @ self._low
        self._binding = np.maximum(self._normals, 0).sum(2) > self._limits + tolerances.ZERO
        self._binding &= ~node.is_affine[0, self._term, None]

        losses = tiling.losses[node.piece]
        self._slopes = losses[:, :-1]
        self._constants = losses[:, -1] + self._slopes @ self._low
        self._size = abs(self._slopes * self._width).max() or 1.0
        differs = abs(self._slopes - self._slopes[self._starts][self._term]) * self._width
        bends = differs > tolerances.ZERO * self._size
        bends |= ((self._normals != 0) & self._binding[..., None]).any(1)
        self._copied: Bool[np.ndarray, "terms nx"] = np.logical_or.reduceat(bends, self._starts)
        self._own = self._copied[self._term]
        self._share = nx + np.arange(count)
        self._copy = nx + count + np.cumsum(self._own).reshape(self._own.shape) - 1
        self._n_variables = nx + count + int(self._own.sum())

    def solve(self) -> _Optimum | None:
        """The optimum, or None if HiGHS finds none."""
        from scipy import sparse

        tiling = self._tiling
        links = self._links()
        inequalities = self._inequalities()
        n_links = int(self._copied.sum())
        sums = np.arange(links.shape[0]) >= n_links
        weights = tiling.weights[0]
        losses = self._losses()
        cost = weights @ losses
        lower = np.zeros(self._n_variables)
        upper = np.ones(self._n_variables)
        size = tiling.terms_per_scenario
        if (risk := tiling.risk) is not None:
            # The threshold and the excesses of CVaR, whose rows' duals are the risk weights.
            excess_cost = weights[::size] / (1 - risk.level) if risk.level < 1 else np.zeros(0)
            cost = np.append(
                risk.mean_weight * cost, (1 - risk.mean_weight) * np.append(1, excess_cost)
            )
            lower = np.concatenate([lower, [-np.inf], np.zeros(len(excess_cost))])
            upper = np.append(upper, np.full(1 + len(excess_cost), np.inf))
        model = highs.Model(_widened(links, len(cost)), sums, lower, upper, row_lower=sums)
        model.add_rows(inequalities, 0)
        if risk is not None:
            count = len(weights) // size
            of_scenarios = sparse.kron(sparse.eye_array(count), np.ones((1, size))) @ losses
            tail = [
                -sparse.csr_array(np.ones((count, 1))),
                -sparse.eye_array(count, len(excess_cost)),
            ]
            model.add_rows(sparse.hstack([of_scenarios, *tail]), 0)
        answer = model.minimise(cost)
        if answer.verdict is not highs.Verdict.OPTIMAL:
            return None
        if risk is not None:
            tail_weights = np.maximum(answer.multipliers[-count:], 0)
            tail_weights *= (1 - risk.mean_weight) / tail_weights.sum()
            weights = risk.mean_weight * weights + tail_weights.repeat(size)
        multipliers = self._slopes[self._starts] * weights[:, None]
        widths = np.broadcast_to(self._width, multipliers.shape)[self._copied]
        multipliers[self._copied] = -answer.multipliers[:n_links] * self._size / widths
        x = self._low + self._width * answer.x[: len(self._low)].clip(0, 1)
        return _Optimum(weights, multipliers, x, self._outliers(answer.x, x))

    def _links(self) -> Sparse:
        """`Σ z_j − x` for each term and copied variable, then `Σ μ_j` for each term."""
        link = np.cumsum(self._copied).reshape(self._copied.shape) - 1
        candidate, variable = np.nonzero(self._own)
        n_links = int(self._copied.sum())
        return self._matrix(
            n_links + len(self._starts),
            (link[self._term[candidate], variable], self._copy[self._own], 1),
            (np.arange(n_links), np.nonzero(self._copied)[1], -1),
            (n_links + self._term, self._share, 1),
        )

    def _inequalities(self) -> Sparse:
        """`a·z_j − b μ_j` for each wall that cuts the box, then `z_j − μ_j` for the box."""
        candidate = np.nonzero(self._binding)[0]
        normals = self._normals[self._binding]
        wall, variable = np.nonzero(normals)
        box = len(candidate) + np.arange(self._own.sum())
        return self._matrix(
            len(candidate) + len(box),
            (wall, self._copy[candidate[wall], variable], normals[wall, variable]),
            (np.arange(len(candidate)), self._share[candidate], -self._limits[self._binding]),
            (box, self._copy[self._own], 1),
            (box, self._share[np.nonzero(self._own)[0]], -1),
        )

    def _losses(self) -> Sparse:
        """The loss of each term, less a constant that all share, in units of its largest slope."""
        slopes = self._slopes * self._width / self._size
        term, variable = np.nonzero(~self._copied)
        constants = (self._constants - self._constants.mean()) / self._size
        return self._matrix(
            len(self._starts),
            (term, variable, slopes[self._starts[term], variable]),
            (self._term, self._share, constants),
            (self._term[np.nonzero(self._own)[0]], self._copy[self._own], slopes[self._own]),
        )

    def _matrix(
        self, n_rows: int, *entries: tuple[Int[np.ndarray, " k"], np.ndarray, np.ndarray | int]
    ) -> Sparse:
        from scipy import sparse

        parts = (np.broadcast_arrays(*part) for part in entries)
        row, column, value = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((value * 1.0, (row, column)), shape=(n_rows, self._n_variables))

    def _outliers(
        self, solution: Float[np.ndarray, " variables"], x: Float[np.ndarray, " nx"]
    ) -> Float[np.ndarray, "terms nx"]:
        share = solution[self._share]
        points = np.tile(solution[: len(x)], (len(share), 1))
        scaled = solution[self._copy] / np.maximum(share, tolerances.FEASIBILITY)[:, None]
        points[self._own] = scaled[self._own].clip(0, 1)
        elsewhere = self._node.piece != self._node.locate(self._tiling, x[None])[0, self._term]
        pull = share * elsewhere * abs(points - solution[: len(x)]).sum(1)
        pull[share <= tolerances.SAME_POINT] = -1
        return self._low + self._width * points[self._node.where_least(-pull)[0]]


def _widened(matrix: Sparse, n_columns: int) -> Sparse:
    matrix.resize((matrix.shape[0], n_columns))
    return matrix
