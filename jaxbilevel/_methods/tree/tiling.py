"""The pieces of a batch of tasks, laid out for the search."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._lp.polytopes import empty_rows
from jaxbilevel._methods.common.cells import Batch, Cell
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._parametric.bases import mixed
from jaxbilevel._parametric.pieces import (
    Pieces,
    joined,
    locating_scores,
    merged,
    scenario_pieces,
)

NO_WALL = -1


class Tiling:
    """Every task has the same number of terms: its distinct scenarios, then padding.

    The pieces of a term tile the leader's set. The last piece, which is the whole box and costs
    nothing, serves the padding.
    """

    def __init__(self, batch: Batch, max_pieces: int, check: Callable[[float], None]) -> None:
        owner, scenario = np.nonzero(batch.weights)
        costs = batch.costs[owner, scenario]
        pieces = scenario_pieces(batch.problems, owner, costs, batch.ties, max_pieces, check)
        pieces, group = merged(pieces, len(owner))
        weights = np.bincount(group, batch.weights[owner, scenario])
        first = np.unique(group, return_index=True)[1]
        owner, costs = owner[first], costs[first]
        scores = locating_scores(pieces, batch.d_y[owner], batch.ties)
        self.tied = bool(pieces.tied.any())
        """Whether a follower's tie changes a coupling row somewhere."""
        if self.tied:
            pieces, scores = _with_extreme_ties(batch, pieces, scores, costs, max_pieces, check)
            weights = np.pad(weights, (0, pieces.scenario[-1] + 1 - len(weights)))
            owner = np.zeros(len(weights), int)

        term = np.arange(len(owner)) - np.searchsorted(owner, owner)
        shape = (len(batch.tasks), term.max() + 1)
        self.weights: Float[np.ndarray, "tasks terms"] = np.zeros(shape)
        self.counts: Int[np.ndarray, "tasks terms"] = np.ones(shape, int)
        self.starts: Int[np.ndarray, "tasks terms"] = np.full(shape, len(scores))
        counts = np.bincount(pieces.scenario)
        self.weights[owner, term], self.counts[owner, term] = weights, counts
        self.starts[owner, term] = np.cumsum(counts) - counts

        self.losses = _and(pieces.outcome + batch.own_loss[owner[pieces.scenario]], 0)
        self.scores = _and(scores, 0)
        self.walls = _and(pieces.walls, empty_rows(batch.nx + 1))
        self.coupling = _and(pieces.coupling, empty_rows(batch.nx + 1))
        self.certain_coupling = self.coupling
        """The coupling rows that no other choice among the follower's optima could mend."""
        if self.tied and batch.ties == "optimistic":
            doubtful = _and(pieces.tied, False)[..., None]
            self.certain_coupling = np.where(doubtful, empty_rows(batch.nx + 1), self.coupling)
        self.wall_ids, self.wall_rows = _numbered(self.walls, ~_and(pieces.outer, True))
        """Each inner wall has an id, and `id ^ 1` is its other side. The rest have `NO_WALL`."""

    def rows(self, piece: Int[np.ndarray, " k"]) -> Float[np.ndarray, "k rows nx+1"]:
        """What x must satisfy to use each of these pieces."""
        if not self.coupling.shape[1]:
            return self.walls[piece]
        return np.concatenate([self.walls[piece], self.certain_coupling[piece]], axis=1)

    def cells(self, choice: Int[np.ndarray, "cells terms"], coupling: np.ndarray) -> Cell:
        """The cells in which each term has the chosen piece."""
        rows = [
            array[choice].reshape(len(choice), choice.shape[1] * array.shape[1], array.shape[2])
            for array in (self.walls, coupling)
        ]
        return Cell(rows[0], self.losses[choice], rows[1])


def _and(array: np.ndarray, last: Any) -> np.ndarray:
    return np.concatenate([array, np.broadcast_to(last, (1, *array.shape[1:]))], dtype=array.dtype)


def _numbered(walls: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The id of each wall, and the row of each id, with 0 ≤ 1 last for `NO_WALL`."""
    rows, width = walls[inner], walls.shape[2]
    flipped = rows[:, :-1] @ np.sqrt(np.arange(1, width) + np.pi) < 0
    rows[flipped] *= -1
    key = np.zeros(len(rows), np.uint64)
    for column in np.round(rows.T / tolerances.THICKNESS).astype(np.int64):
        key = mixed(key + column.view(np.uint64))
    _, first, same = np.unique(key, return_index=True, return_inverse=True)
    ids = np.full(inner.shape, NO_WALL, np.int32)
    ids[inner] = 2 * same + flipped
    both_sides = np.stack([rows[first], -rows[first]], axis=1).reshape(-1, width)
    return ids, _and(both_sides, empty_rows(width))


def _with_extreme_ties(
    batch: Batch, pieces: Pieces, scores: Any, costs: Any, max_pieces: int, check: Any
) -> tuple[Pieces, np.ndarray]:
    """Add a term of no weight for each scenario and tied row, whose follower ties on that row.

    A pessimistic leader needs the row to hold for the follower's worst optimum. An optimistic one
    needs at least that it holds for the best.
    """
    (reduced,), parts, all_scores = batch.problems, [pieces], [scores]
    for index, row in enumerate(reduced.coupling_rows):
        scenarios = np.unique(pieces.scenario[pieces.tied[:, index]])
        if not len(scenarios):
            continue
        problem = dataclasses.replace(reduced, d_y=row[batch.nx : -1])
        owner, room = np.zeros(len(scenarios), int), max_pieces - sum(map(len, all_scores))
        try:
            more = scenario_pieces([problem], owner, costs[scenarios], batch.ties, room, check)
        except NumericalError:  # the row is unbounded over the ties; leaving it out only relaxes
            continue
        all_scores.append(locating_scores(more, problem.d_y[None][owner], batch.ties))
        more.coupling[:, np.arange(more.coupling.shape[1]) != index] = empty_rows(batch.nx + 1)
        scenario = more.scenario + parts[-1].scenario[-1] + 1
        parts.append(more._replace(scenario=scenario, tied=np.zeros_like(more.tied)))
    return joined(parts), np.concatenate(all_scores)
