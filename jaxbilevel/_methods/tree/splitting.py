"""Where a node is split, and the children that this gives."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._methods.cells import at
from jaxbilevel._methods.tree.bounding import Best, E
from jaxbilevel._methods.tree.nodes import Nodes
from jaxbilevel._methods.tree.tiling import NO_WALL, Tiling
from jaxbilevel._model import tolerances

_WALL_SHARE = E("WS", 0.3)
_SMALL_BOX = 0.01
_FEW_PIECES = 2


def settle_covered(nodes: Nodes, tiling: Tiling, *, flat: bool) -> Nodes:
    """Where one piece holds a whole node, drop its term's other pieces, which only touch it.

    Unless boxes may be `flat`, or a wall has been split on, few pieces can touch.
    """
    thorough = flat | (nodes.cuts != NO_WALL).any(1, keepdims=True)
    tested = ~nodes.settled & (thorough | (nodes.counts <= _FEW_PIECES))
    index = np.flatnonzero(nodes.per_pair(tested, of_terms=True))
    node = nodes.per_pair(np.arange(len(nodes)))[index]
    outside = np.ones(len(nodes.piece))
    outside[index] = _open_walls(nodes, tiling, node, nodes.piece[index]).any(1)
    covered, cover = nodes.least(outside) == 0, nodes.where_least(outside)
    node, term = np.nonzero(covered)
    # A term whose coupling rows cut the node still has LPs to solve.
    inert = ~_cuts(tiling.certain_coupling[nodes.piece[cover[node, term]]], nodes, node).any(1)
    nodes.settled[node[inert], term[inert]] = True
    nodes.implied[cover[node[inert], term[inert]]] = 0
    keep = ~nodes.per_pair(covered, of_terms=True)
    keep[cover[covered]] = True
    return nodes if keep.all() else nodes.keeping(keep)[0]


def locate(nodes: Nodes, tiling: Tiling, x: Float[np.ndarray, "nodes nx"]) -> Int[np.ndarray, "nodes terms"]:
    """The piece of each term that holds x, or a near one if that piece has been dropped."""
    scores = tiling.scores.take(nodes.piece, 0)
    values = np.einsum("px,px->p", scores[:, :-1], nodes.per_pair(x)) + scores[:, -1]
    return nodes.piece[nodes.where_least(-values)]


def plan_splits(nodes: Nodes, tiling: Tiling, best: Best, located: Int[np.ndarray, "nodes terms"]) -> None:
    """Split at a wall that explains much of the gap, or else along the axis that explains most.

    A term's part of the gap is what it would pay to leave its minimiser for the node's centre.
    """
    maps = tiling.losses[located] * nodes.shares[..., None]
    maps[..., :-1] -= nodes.slopes
    regret = np.maximum(at(maps, nodes.centre) - best.minima, 0)
    regret = np.where(nodes.counts > 1, regret + tolerances.ZERO, 0)
    width = nodes.high - nodes.low
    away = abs(best.points - nodes.centre[:, None])
    mode = E("AXIS", 0)
    if mode == 0:
        blame = np.einsum("nt,ntx->nx", regret, away)
    elif mode == 1:
        blame = np.einsum("nt,ntx,ntx->nx", nodes.shares * ~nodes.settled, away, abs(tiling.losses[located] - tiling.losses[best.piece])[..., :-1])
    elif mode == 2:
        blame = width
    elif mode == 3:
        blame = np.einsum("nt,ntx->nx", nodes.shares * ~nodes.settled, away**2)
    elif mode == 4:
        blame = np.einsum("nt,ntx,ntx->nx", nodes.shares * ~nodes.settled, away, abs(tiling.losses[located] - tiling.losses[best.piece])[..., :-1]) * width
    elif mode == 5:
        blame = np.einsum("nt,ntx->nx", regret, away**2)
    nodes.axis = (blame + tolerances.ZERO * width).argmax(1)

    node, term = np.nonzero(nodes.counts > 1)
    piece = located[node, term]
    walls = tiling.walls[piece]
    excess = at(walls, best.points[node, term]) - 2 * walls[..., -1]
    is_open = _open_walls(nodes, tiling, node, piece)
    wall = tiling.wall_ids[piece, np.where(is_open, excess, -np.inf).argmax(1)]
    voting = is_open.any(1)
    ballots, same = np.unique(node[voting] * len(tiling.wall_rows) + (wall[voting] | 1), return_inverse=True)
    votes = np.bincount(same, regret[node, term][voting])
    voter, wall = np.divmod(ballots, len(tiling.wall_rows))
    # Boxes alone never finish where optima are not isolated, so small ones turn to walls.
    needed = _WALL_SHARE * np.minimum(1, width.max(1) / _SMALL_BOX) * regret.sum(1)
    winners = np.flatnonzero(votes >= needed[voter])
    winners = winners[np.argsort(votes[winners], kind="stable")]
    nodes.wall = np.full(len(nodes), NO_WALL)
    nodes.wall[voter[winners]] = wall[winners]


def children(nodes: Nodes, tiling: Tiling) -> Nodes:
    """Both sides of each node's split."""
    both = nodes.take(np.arange(len(nodes)).repeat(2))
    side, boxed = np.arange(len(both)) % 2, both.wall == NO_WALL
    node = np.flatnonzero(boxed)
    place = node, both.axis[node]
    t = E("MID", 0.5)
    where = t * (both.low[place] + both.high[place]) / 2 + (1 - t) * both.centre[place]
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
    low, high = nodes.per_pair(nodes.low - tolerances.ZERO), nodes.per_pair(nodes.high + tolerances.ZERO)
    outside = ((nodes.point < low) | (nodes.point > high)).any(1)
    nodes.point[outside & ~nodes.per_pair(nodes.settled, of_terms=True)] = np.nan


def _open_walls(nodes: Nodes, tiling: Tiling, node: Any, piece: Any) -> Bool[np.ndarray, "k walls"]:
    """The inner walls of each piece that may pass through its node."""
    ids = tiling.wall_ids[piece]
    is_open = (ids != NO_WALL) & _cuts(tiling.walls[piece], nodes, node)
    for cut in nodes.cuts[node].T:
        is_open &= ids != cut[:, None]
    return is_open


def _cuts(rows: Float[np.ndarray, "k rows nx+1"], nodes: Nodes, node: Any) -> Bool[np.ndarray, "k rows"]:
    """Whether each row cuts anything off the box of its node."""
    low, high = nodes.low[node], nodes.high[node]
    reach = np.einsum("krx,kx->kr", rows[..., :-1], high + low)
    reach += np.einsum("krx,kx->kr", abs(rows[..., :-1]), high - low)
    return reach / 2 > rows[..., -1] + tolerances.ZERO
