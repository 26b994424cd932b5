"""The pieces of a batch of tasks, laid out for the search."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._linear.affine import generic_vector
from jaxbilevel._linear.keys import row_keys
from jaxbilevel._lp.boxes import RowTable
from jaxbilevel._lp.polytopes import empty_rows
from jaxbilevel._methods.common.batch import Batch, Cell, Owners, flattened_rows
from jaxbilevel._model import tolerances
from jaxbilevel._parametric.pieces import locating_scores, merged

NO_WALL = -1


class Tiling:
    """The loss of a task is a weighted sum of *terms*, each one block in one scenario.

    Terms with the same pieces are merged, unless a risk measure has to see whole scenarios. Every
    task gets the same number of terms, by padding. The last piece, which is the whole box and
    costs nothing, serves that padding.
    """

    def __init__(self, batch: Batch, max_pieces: int, on_progress: Callable[[float], None]) -> None:
        self._batch = batch
        self.risk = batch.risk
        pieces = batch.pieces(
            batch.weights > 0,
            batch.leader_rows,
            np.stack([task.instance.interior for task in batch.tasks]),
            max_pieces,
            watch_ties=batch.watches_ties,
            on_progress=on_progress,
        )
        task_and_scenario = pieces.term[pieces.starts] // batch.n_programs
        weights = batch.weights.ravel()[task_and_scenario]
        owner = task_and_scenario // batch.n_scenarios
        self.terms_per_scenario = 1 if batch.risk is None else batch.n_programs
        if self.terms_per_scenario == 1:
            pieces, group = merged(pieces)
            weights = np.bincount(group, weights)
            owner = owner[np.unique(group, return_index=True)[1]]

        place = owner, np.arange(len(owner)) - np.searchsorted(owner, owner)
        shape = (len(batch.tasks), place[1].max() + 1)
        self.weights: Float[np.ndarray, "tasks terms"] = np.zeros(shape)
        self.weights[place] = weights
        self.counts: Int[np.ndarray, "tasks terms"] = np.ones(shape, int)
        self.counts[place] = pieces.counts
        self.starts: Int[np.ndarray, "tasks terms"] = np.full(shape, len(pieces.term))
        self.starts[place] = pieces.starts

        # The blocks of a scenario share the part of the loss that needs no follower.
        own_loss = batch.own_loss[owner.repeat(pieces.counts)] / batch.n_programs
        nowhere = empty_rows(batch.nx + 1)
        self.losses = _with_last(pieces.loss + own_loss, 0)
        self.scores = _with_last(locating_scores(pieces), 0)
        self.walls = _with_last(pieces.walls, nowhere)
        self.coupling = _with_last(pieces.coupling, nowhere)
        self.wall_ids, self.wall_rows = _numbered(self.walls, ~_with_last(pieces.outer, True))
        """Each inner wall has an id, and `id ^ 1` is its other side. The rest have `NO_WALL`."""
        self._share_a_domain = batch.n_programs == 1 and all(
            "polyhedra" not in task.features for task in batch.tasks
        )
        self.has_own_limits = bool(self.coupling.shape[1]) or not self._share_a_domain
        """Whether a term may rule out an x that the others allow."""
        self._make_row_table()

    def _make_row_table(self) -> None:
        """One table holds the rows of every piece, and then the rows of the walls' ids."""
        rows = np.concatenate([self.walls, self.coupling], axis=1)
        real = rows[..., :-1].any(2) | (rows[..., -1] < 0)
        self._n_rows = real.sum(1).astype(np.int32)
        self._first_row = np.cumsum(self._n_rows, dtype=np.int32) - self._n_rows
        self._first_wall_row = int(self._n_rows.sum())
        self.row_table = RowTable(np.concatenate([rows[real], self.wall_rows]))

    def row_index(
        self, piece: Int[np.ndarray, " k"], cuts: Int[np.ndarray, "k cuts"]
    ) -> Int[np.ndarray, "k rows"]:
        """Where `row_table` has what x must satisfy to use each piece, within some cuts."""
        count = self._n_rows[piece]
        n_cuts = (cuts != NO_WALL).sum(1)
        column = np.arange(max(1, (count + n_cuts).max()), dtype=np.int32)
        no_row = self._first_wall_row + len(self.wall_rows) - 1
        index = np.where(column < count[:, None], self._first_row[piece, None] + column, no_row)
        lane, cut = np.nonzero(cuts != NO_WALL)  # a node's cuts come before its padding
        index[lane, count[lane] + cut] = self._first_wall_row + cuts[lane, cut]
        return index

    def own_limits(self, piece: Int[np.ndarray, " k"]) -> Float[np.ndarray, "k rows nx+1"]:
        """The rows of some pieces beyond which their term is infeasible, and others may not be."""
        if self._share_a_domain:
            return self.coupling[piece]
        outer = (self.wall_ids[piece] == NO_WALL)[..., None]
        walls = np.where(outer, self.walls[piece], empty_rows(self.walls.shape[2]))
        return np.concatenate([walls, self.coupling[piece]], axis=1)

    def risk_weights(
        self, owner: Owners, losses: Float[np.ndarray, "nodes terms"]
    ) -> Float[np.ndarray, "nodes terms"]:
        """The weights with which the risk measure adds up these losses of the terms."""
        size = self.terms_per_scenario
        if size == 1:
            return self._batch.risk_weights(self.weights[owner], losses)
        totals = losses.reshape(len(losses), losses.shape[1] // size, size).sum(2)
        return self._batch.risk_weights(self.weights[owner, ::size], totals).repeat(size, axis=1)

    def cells(
        self, owner: Owners, choice: Int[np.ndarray, "cells terms"]
    ) -> tuple[Cell, Float[np.ndarray, "cells scenarios"]]:
        """The cells in which each term has the chosen piece, and the weights of their losses."""
        size = self.terms_per_scenario
        losses = self.losses[choice].reshape(len(choice), -1, size, self.losses.shape[1]).sum(2)
        cells = Cell(
            flattened_rows(self.walls[choice]), losses, flattened_rows(self.coupling[choice])
        )
        return cells, self.weights[owner, ::size]


def _with_last(array: np.ndarray, last: np.ndarray | float) -> np.ndarray:
    return np.concatenate([array, np.broadcast_to(last, (1, *array.shape[1:]))], dtype=array.dtype)


def _numbered(
    walls: Float[np.ndarray, "pieces walls nx+1"], inner: Bool[np.ndarray, "pieces walls"]
) -> tuple[Int[np.ndarray, "pieces walls"], Float[np.ndarray, "ids nx+1"]]:
    """The id of each wall, and the row of each id, with 0 ≤ 1 last for `NO_WALL`."""
    rows = walls[inner]
    width = walls.shape[2]
    flipped = rows[:, :-1] @ generic_vector(width - 1) < 0
    rows[flipped] *= -1
    key = row_keys(rows, tolerances.THICKNESS)
    _, first, same = np.unique(key, return_index=True, return_inverse=True)
    ids = np.full(inner.shape, NO_WALL, np.int32)
    ids[inner] = 2 * same + flipped
    both_sides = np.stack([rows[first], -rows[first]], axis=1).reshape(-1, width)
    return ids, _with_last(both_sides, empty_rows(width))
