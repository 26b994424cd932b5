"""The Lagrangian bound of a node X.

Each term s gets its own copy of x, priced by multipliers λ_s that sum to zero. With risk weights
w_s that the risk measure admits, every x in X has a loss of at least

    Σ_s  min { w_s f_s(u) − λ_s·u : u ∈ X }.

The term f_s is affine on each of its pieces, so its minimum takes one small LP per candidate. The
bound rests on the dual certificates of those LPs alone: one that does not converge weakens it, and
cannot falsify it. A certificate also holds for any multipliers and in any part of X, so most LPs
need not be solved again. `polyak` and `hull` are two ways to find good multipliers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._linear.affine import dots, values_at
from jaxbilevel._methods.tree.bound import Disagreement, Tightened
from jaxbilevel._methods.tree.nodes import Nodes
from jaxbilevel._methods.tree.tiling import NO_WALL, Tiling
from jaxbilevel._model import tolerances

# What is kept for each node: w and λ.
WEIGHTS = "risk weights"
MULTIPLIERS = "multipliers"
# And from each candidate's last LP: its minimiser, or NaN if that is not in the node; and a row
# that the piece implies.
_MINIMISER = "minimiser"
_CERTIFICATE = "certificate"


class Relaxation(NamedTuple):
    """Weights and multipliers, what the terms choose under them, and the bound that this gives."""

    bound: Float[np.ndarray, " nodes"]
    weights: Float[np.ndarray, "nodes terms"]
    multipliers: Float[np.ndarray, "nodes terms nx"]
    minima: Float[np.ndarray, "nodes terms"]
    minimisers: Float[np.ndarray, "nodes terms nx"]

    def take(self, index: Int[np.ndarray, " k"]) -> "Relaxation":
        return Relaxation(*(array[index] for array in self))


def start(roots: Nodes, tiling: Tiling) -> None:
    """Begin with each term's mean slope over its pieces."""
    nx = roots.low.shape[1]
    at_centre = values_at(tiling.losses[roots.locate(tiling, roots.centre)], roots.centre)
    weights = tiling.risk_weights(roots.owner, at_centre)
    sums = np.add.reduceat(tiling.losses[roots.piece, :-1], roots.starts.ravel())
    roots.node_memory = {
        WEIGHTS: weights,
        MULTIPLIERS: sums.reshape(*weights.shape, nx) * (weights / roots.counts)[..., None],
    }
    roots.candidate_memory = {
        _MINIMISER: np.full((len(roots.piece), nx), np.nan),
        _CERTIFICATE: np.zeros((len(roots.piece), nx + 1)),
    }


class Pass:
    """Evaluates the bound on a batch of nodes, under the multipliers in their memory."""

    def __init__(self, tiling: Tiling, cutoff: Float[np.ndarray, " tasks"], compiled: bool) -> None:
        self._tiling = tiling
        self._cutoff = cutoff
        self._compiled = compiled
        self._least_pruned = np.full(len(cutoff), np.inf)
        self._n_programs = 0

    def forget_what_is_outdated(self, nodes: Nodes) -> None:
        """Mark the minimisers that a split has cut off. An affine term needs no certificate."""
        points = nodes.candidate_memory[_MINIMISER]
        outside = (points < nodes.of_nodes(nodes.low - tolerances.ZERO)).any(1)
        outside |= (points > nodes.of_nodes(nodes.high + tolerances.ZERO)).any(1)
        if (nodes.wall != NO_WALL).any():
            cut = nodes.of_nodes(self._tiling.wall_rows[nodes.wall])
            outside |= dots(cut[:, :-1], points) > cut[:, -1] + tolerances.ZERO
        is_affine = nodes.of_terms(nodes.is_affine)
        points[outside & ~is_affine] = np.nan
        nodes.candidate_memory[_CERTIFICATE][is_affine] = 0

    def minimise(
        self, nodes: Nodes, slack: Float[np.ndarray, "nodes terms"] | float = 0.0
    ) -> tuple[Float[np.ndarray, " candidates"], Relaxation]:
        """A bound for each candidate. Those are solved that might be their term's least.

        `slack` is what each term may lose by LPs that are left unsolved.
        """
        weights = nodes.node_memory[WEIGHTS]
        multipliers = nodes.node_memory[MULTIPLIERS]
        minimisers = nodes.candidate_memory[_MINIMISER]
        weighted = self._tiling.losses.take(nodes.piece, 0)
        weighted *= nodes.of_terms(weights)[:, None]
        cost = weighted[:, :-1] - nodes.of_terms(multipliers)
        box = np.stack([nodes.high + nodes.low, nodes.high - nodes.low], axis=1) / 2
        node = nodes.of_nodes(np.arange(len(nodes)))

        def bracket(index: Int[np.ndarray, " k"] | slice) -> tuple[np.ndarray, np.ndarray]:
            """What the certificates and the minimisers say of the least priced loss."""
            certificate = nodes.candidate_memory[_CERTIFICATE][index]
            least = _least_in_box(cost[index] + certificate[:, :-1], box.take(node[index], 0))
            constant = weighted[index, -1]
            attained = dots(cost[index], minimisers[index])
            return constant + least - certificate[:, -1], constant + attained

        lower, upper = bracket(slice(None))
        unknown = np.isnan(upper)
        upper[unknown] = np.inf
        enough = nodes.of_terms(nodes.least(upper) - slack - tolerances.ZERO)
        index = np.flatnonzero((unknown | (lower < enough)) & ~nodes.of_terms(nodes.is_affine))
        if len(index):
            empty = index[self._solve(nodes, index, node[index], cost[index])]
            lower[index], upper[index] = bracket(index)
            lower[empty] = upper[empty] = np.inf
        minima = nodes.least(lower)
        # The multipliers sum to zero only up to rounding, and not at all if every term is affine.
        bound = minima.sum(1) + _least_in_box(multipliers.sum(1), box)
        chosen = minimisers[nodes.where_least(upper)]
        return lower, Relaxation(bound, weights, multipliers, minima, chosen)

    def _solve(
        self,
        nodes: Nodes,
        index: Int[np.ndarray, " k"],
        node: Int[np.ndarray, " k"],
        cost: Float[np.ndarray, "k nx"],
    ) -> Bool[np.ndarray, " k"]:
        """Solve the LPs of some candidates, and say which are empty."""
        rows = self._tiling.row_index(nodes.piece[index], nodes.cuts[node])
        low = nodes.low[node]
        found = self._tiling.row_table.minima(
            rows, low, nodes.high[node], cost, compiled=self._compiled
        )
        # Bounds rest on the certificates alone, so any point can stand in for a missing one.
        nodes.candidate_memory[_MINIMISER][index] = np.where(
            np.isnan(found.point), low, found.point
        )
        nodes.candidate_memory[_CERTIFICATE][index] = found.certificate
        self._n_programs += len(index)
        return found.empty

    def prune(
        self, nodes: Nodes, lower: Float[np.ndarray, " candidates"], relaxation: Relaxation
    ) -> tuple[Nodes, Int[np.ndarray, " kept"]]:
        """Drop each candidate whose choice alone would lift the bound to the cutoff."""
        nodes.bound = np.maximum(nodes.bound, relaxation.bound)
        own = np.where(np.isinf(relaxation.minima), 0, relaxation.minima)
        if_chosen = lower + nodes.of_terms(relaxation.bound[:, None] - own)
        if_chosen = np.maximum(if_chosen, nodes.of_nodes(nodes.bound))
        keep = if_chosen < nodes.of_nodes(self._cutoff[nodes.owner])
        dropped = nodes.least(np.where(keep, np.inf, if_chosen)).min(1)
        np.minimum.at(self._least_pruned, nodes.owner, dropped)
        return nodes.keeping(keep)

    def result(self, nodes: Nodes, relaxation: Relaxation) -> Tightened:
        """The outcome of the pass, once the nodes have their centres."""
        if not len(nodes):
            return Tightened(nodes, None, self._least_pruned, self._n_programs)
        located = nodes.locate(self._tiling, nodes.centre)
        priced = self._tiling.losses[located] * relaxation.weights[..., None]
        priced[..., :-1] -= relaxation.multipliers
        regret = np.maximum(values_at(priced, nodes.centre) - relaxation.minima, 0)
        disagreement = Disagreement(located, relaxation.minimisers, regret)
        return Tightened(nodes, disagreement, self._least_pruned, self._n_programs)


def _least_in_box(
    cost: Float[np.ndarray, "k nx"], box: Float[np.ndarray, "k 2 nx"]
) -> Float[np.ndarray, " k"]:
    """The least cost over boxes that are given by their middles and half widths."""
    return dots(cost, box[:, 0]) - dots(abs(cost), box[:, 1])
