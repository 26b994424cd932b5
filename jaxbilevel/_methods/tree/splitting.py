"""Where a node is split, and the children that this gives."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._methods.common.cells import at
from jaxbilevel._methods.tree.bounding import Relaxed
from jaxbilevel._methods.tree.nodes import Nodes
from jaxbilevel._methods.tree.tiling import NO_WALL, Tiling
from jaxbilevel._model import tolerances

_WALL_SHARE = 0.3
_SMALL_BOX = 0.01
_TOWARD_MIDDLE = 0.3


def plan_splits(
    nodes: Nodes, tiling: Tiling, relaxed: Relaxed, located: Int[np.ndarray, "nodes terms"]
) -> Nodes:
    """Decide each node's split, given the pieces at its centre, and settle the terms they cover.

    A term's part of the gap is its regret: what it would pay to leave its minimiser for the centre.
    It votes with that for the wall between the two.
    """
    node, term = np.nonzero(~nodes.settled)
    piece = located[node, term]
    walls, ids = tiling.walls[piece], tiling.wall_ids[piece]
    is_open = (ids != NO_WALL) & _cuts(walls, nodes, node)
    for cut in nodes.cuts[node].T:
        is_open &= ids != cut[:, None]
    covers = ~is_open.any(1)

    priced = tiling.losses[located] * nodes.shares[..., None]
    priced[..., :-1] -= nodes.slopes
    regret = np.maximum(at(priced, nodes.centre) - relaxed.minima, 0) + tolerances.ZERO
    excess = at(walls, relaxed.points[node, term]) - 2 * walls[..., -1]
    wall = ids[np.arange(len(ids)), np.where(is_open, excess, -np.inf).argmax(1)]
    voting = ~covers & (nodes.counts[node, term] > 1)
    _count_votes(nodes, tiling, node[voting], wall[voting], regret[node, term][voting])
    return _settle(nodes, tiling, located, node[covers], term[covers])


def _count_votes(nodes: Nodes, tiling: Tiling, node: Any, wall: Any, regret: Any) -> None:
    """Split at a wall with a large share of the votes, or else across the voted walls."""
    n_ids = len(tiling.wall_rows)
    ballots, same = np.unique(node * n_ids + (wall | 1), return_inverse=True)
    votes, total = np.bincount(same, regret), np.bincount(node, regret, len(nodes))
    node, wall = np.divmod(ballots, n_ids)
    width, crossing = nodes.high - nodes.low, np.full(nodes.low.shape, tolerances.ZERO**2)
    np.add.at(crossing, node, votes[:, None] * abs(tiling.wall_rows[wall, :-1]))
    nodes.axis = (width * np.sqrt(crossing)).argmax(1)
    # Boxes alone never finish where optima are not isolated, so small ones turn to walls.
    needed = _WALL_SHARE * np.minimum(1, width[np.arange(len(nodes)), nodes.axis] / _SMALL_BOX)
    winners = np.flatnonzero(votes >= (needed * total)[node])
    winners = winners[np.lexsort((-votes[winners], node[winners]))]
    winners = winners[np.unique(node[winners], return_index=True)[1]]
    nodes.wall = np.full(len(nodes), NO_WALL)
    nodes.wall[node[winners]] = wall[winners]


def _settle(nodes: Nodes, tiling: Tiling, located: Any, node: Any, term: Any) -> Nodes:
    """In these terms one piece holds the whole node. The others only touch it, and go."""
    covered = np.zeros_like(nodes.settled)
    covered[node, term] = True
    # A term whose coupling rows cut the node still has LPs to solve.
    rows = tiling.certain_coupling[located[node, term]]
    nodes.settled[node, term] = ~_cuts(rows, nodes, node).any(1)
    nodes.implied[nodes.per_pair(nodes.settled, of_terms=True)] = 0
    keep = nodes.piece == nodes.per_pair(located, of_terms=True)
    keep |= ~nodes.per_pair(covered, of_terms=True)
    return nodes if keep.all() else nodes.keeping(keep)[0]


def children(nodes: Nodes, tiling: Tiling) -> Nodes:
    """Both sides of each node's split."""
    both = nodes.take(np.arange(len(nodes)).repeat(2))
    side, boxed = np.arange(len(both)) % 2, both.wall == NO_WALL
    node = np.flatnonzero(boxed)
    place = node, both.axis[node]
    middle = (both.low[place] + both.high[place]) / 2
    where = both.centre[place] + _TOWARD_MIDDLE * (middle - both.centre[place])
    both.high[place] = np.where(side[node] == 0, where, both.high[place])
    both.low[place] = np.where(side[node] == 1, where, both.low[place])
    if boxed.all() and not both.cuts.size:
        return both
    cut = np.where(boxed, NO_WALL, both.wall ^ side)
    cuts = np.column_stack([both.cuts, cut])
    cuts = -np.sort(-np.where(_cuts(tiling.wall_rows[cuts], both, slice(None)), cuts, NO_WALL))
    both.cuts = cuts[:, (cuts != NO_WALL).any(0)]
    row, own_cut = both.per_pair(tiling.wall_rows[cut]), both.per_pair(cut)
    moved = np.einsum("px,px->p", row[:, :-1], both.point) > row[:, -1] + tolerances.ZERO
    both.point[moved & ~both.per_pair(both.settled, of_terms=True)] = np.nan
    # A piece with the wall's other side as a facet only touches the child. It goes, unless it
    # has already replaced its rivals.
    index = np.flatnonzero((own_cut != NO_WALL) & both.per_pair(both.counts > 1, of_terms=True))
    keep = np.ones(len(both.piece), bool)
    keep[index] = (tiling.wall_ids[both.piece[index]] != own_cut[index, None] ^ 1).all(1)
    return both.keeping(keep)[0]


def forget_outside_points(nodes: Nodes) -> None:
    """Mark the minimisers that the boxes no longer hold."""
    low, high = (
        nodes.per_pair(nodes.low - tolerances.ZERO),
        nodes.per_pair(nodes.high + tolerances.ZERO),
    )
    outside = ((nodes.point < low) | (nodes.point > high)).any(1)
    nodes.point[outside & ~nodes.per_pair(nodes.settled, of_terms=True)] = np.nan


def _cuts(
    rows: Float[np.ndarray, "k rows nx+1"], nodes: Nodes, node: Any
) -> Bool[np.ndarray, "k rows"]:
    """Whether each row cuts anything off the box of its node."""
    low, high = nodes.low[node], nodes.high[node]
    reach = np.einsum("krx,kx->kr", rows[..., :-1], high + low)
    reach += np.einsum("krx,kx->kr", abs(rows[..., :-1]), high - low)
    return reach / 2 > rows[..., -1] + tolerances.ZERO
