"""Closing a box that splitting no longer simplifies, by branching on the choice of pieces.

Where walls meet, or many scenarios share one, every box around them has the same candidates. Here a
node's bound is the LP over the terms' convex hulls. If each term's loss at its optimum is what the
LP took it for, the node is solved. Otherwise the term that differs most either takes the piece that
the LP leant on, or does without it. There are finitely many such choices, so the search ends.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._methods.common.cells import Best
from jaxbilevel._methods.common.hull_program import HullOptimum, HullProgram
from jaxbilevel._methods.pricing.table import Table
from jaxbilevel._model import tolerances
from jaxbilevel._parametric.closed.regions import are_empty, gathered, reach

_CUTS_PER_VARIABLE = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """A box, with some rows that hold in it and the candidates of its open terms."""

    bound: float
    box: Float[np.ndarray, "2 nx"]
    settled: Float[np.ndarray, " nx+1"]
    piece: Int[np.ndarray, " candidates"]
    cuts: Float[np.ndarray, "cuts nx+1"]
    """The newest come first."""


@dataclasses.dataclass(frozen=True)
class Explored:
    """What the LP of a node has shown."""

    bound: float
    point: Best | None = None
    """The LP's optimum, with its loss by the node's pieces, if it is feasible."""
    children: tuple[Choice, ...] = ()


def explore(table: Table, node: Choice, cutoff: float) -> Explored:
    """Bound a node, and branch unless that closes it."""
    cuts = node.cuts[reach(node.cuts, node.box) > tolerances.ZERO]
    rows = _rows(table, node, cuts[: _CUTS_PER_VARIABLE * (table.setting.nx + 1)])
    meets = ~are_empty(rows, node.box)
    piece = node.piece[meets]
    terms, counts = np.unique(table.term[piece], return_counts=True)
    if len(terms) < len(np.unique(table.term[node.piece])):
        return Explored(math.inf)
    losses = table.minorants(piece, *node.box[:, None])
    optimum = _hull(table, node, terms, counts, rows[meets], losses, cuts)
    if optimum is None:
        return Explored(math.inf)
    bound = max(node.bound, optimum.value)
    if bound >= cutoff:
        return Explored(bound)
    node = dataclasses.replace(node, bound=bound, piece=piece, cuts=cuts)
    x = optimum.x

    maps = table.setting.instance.integer_maps
    numbers = maps @ np.append(x, 1)
    # A box holds a single variable exactly, so that even the step off a strict wall is a fraction.
    is_single = np.count_nonzero(maps[:, :-1], axis=1) == 1
    noise = np.where(is_single, tolerances.ZERO * abs(maps).sum(1), tolerances.ACCEPTANCE)
    fractions = abs(numbers - numbers.round()) - noise
    if fractions.max(initial=0) > 0:
        return Explored(bound, None, _either_side(node, maps[fractions.argmax()], x))

    starts = np.cumsum(counts) - counts
    shares = optimum.shares[: len(piece)]
    holds = table.hold(piece, x)
    actual = np.minimum.reduceat(np.where(holds, table.losses_at(piece, x[None]), np.inf), starts)
    point = None
    if np.isfinite(actual).all():
        point = Best(x, _loss(table, node, terms, actual, x))
        if point.value <= bound + tolerances.FEASIBILITY * max(1, abs(bound)):
            return Explored(bound, point)
    # The minorants stand in for the losses here, since only a split helps against curvature.
    flat = np.minimum.reduceat(np.where(holds, losses @ np.append(x, 1), np.inf), starts)
    points = optimum.points[: len(piece)]
    assumed = np.add.reduceat(shares * ((losses[:, :-1] * points).sum(1) + losses[:, -1]), starts)
    weights = optimum.weights[: len(terms)] + tolerances.ZERO
    regret = np.where(counts > 1, weights * (flat - assumed), -np.inf)
    if table.is_curved and point is not None and 2 * regret.clip(0).sum() < point.value - bound:
        return Explored(bound, point, _halves(table, node))
    if (counts == 1).all():
        return Explored(bound, point)
    term = regret.argmax()
    own = np.arange(starts[term], starts[term] + counts[term])
    distance = abs(points[own] - x).sum(1)
    chosen = own[(shares[own] * (~holds[own] + distance + tolerances.SAME_POINT)).argmax()]
    walls = table.rows[table.rows_of(piece[chosen, None])[1]]
    with_it = dataclasses.replace(
        node, piece=np.delete(piece, own[own != chosen]), cuts=np.concatenate([walls, cuts])
    )
    return Explored(
        bound, point, (with_it, dataclasses.replace(node, piece=np.delete(piece, chosen)))
    )


def _rows(
    table: Table, node: Choice, cuts: Float[np.ndarray, "cuts nx+1"]
) -> Float[np.ndarray, "candidates rows nx+1"]:
    place, row = table.rows_of(node.piece)
    cutting = reach(table.rows[row], node.box) > tolerances.ZERO
    own = gathered(place[cutting], table.rows[row[cutting]], len(node.piece))
    return np.concatenate([own, np.broadcast_to(cuts, (len(own), *cuts.shape))], axis=1)


def _hull(
    table: Table,
    node: Choice,
    terms: Int[np.ndarray, " terms"],
    counts: Int[np.ndarray, " terms"],
    rows: Float[np.ndarray, "candidates rows nx+1"],
    losses: Float[np.ndarray, "candidates nx+1"],
    cuts: Float[np.ndarray, "cuts nx+1"],
) -> HullOptimum | None:
    """The hull's optimum, under all the cuts."""
    program = HullProgram(node.box[0], node.box[1], counts, rows, losses)
    risk = table.setting.job.risk
    return program.solve(table.weights[terms], risk, table.terms_per_scenario, node.settled, cuts)


def _loss(
    table: Table,
    node: Choice,
    terms: Int[np.ndarray, " terms"],
    losses: Float[np.ndarray, " terms"],
    x: Float[np.ndarray, " nx"],
) -> float:
    if table.setting.job.risk is None:
        return float(table.weights[terms] @ losses + node.settled @ np.append(x, 1))
    return float(table.setting.risk_of(losses.reshape(1, -1, table.terms_per_scenario).sum(2))[0])


def _either_side(
    node: Choice, whole: Float[np.ndarray, " nx+1"], x: Float[np.ndarray, " nx"]
) -> tuple[Choice, ...]:
    """The parts of a node below and above the fractional value of an integer."""
    below = math.floor(whole @ np.append(x, 1))
    slope = whole[:-1]
    children = []
    for sign, limit in ((1, below), (-1, below + 1)):
        row = sign * np.append(slope, limit - whole[-1]) / np.linalg.norm(slope)
        box = node.box.copy()
        if np.count_nonzero(slope) == 1:
            axis = int(abs(slope).argmax())
            box[int(row[axis] > 0), axis] = row[-1] / row[axis]
        if (box[0] <= box[1] + tolerances.ZERO).all():
            box[1] = np.maximum(box[0], box[1])
            cuts = np.concatenate([row[None], node.cuts])
            children.append(dataclasses.replace(node, box=box, cuts=cuts))
    return tuple(children)


def _halves(table: Table, node: Choice) -> tuple[Choice, ...]:
    """Split the box where that does most against the curvature."""
    width = node.box[1] - node.box[0]
    axis = (width * (abs(table.pieces.curvature[node.piece]).sum(0) @ width)).argmax()
    if width[axis] <= tolerances.SAME_POINT:
        return ()
    lower, upper = node.box.copy(), node.box.copy()
    lower[1, axis] = upper[0, axis] = node.box[:, axis].mean()
    return dataclasses.replace(node, box=lower), dataclasses.replace(node, box=upper)
