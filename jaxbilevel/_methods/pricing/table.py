"""The closed pieces of all terms, laid out for the search."""

import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._linear.affine import generic_vector, values_at
from jaxbilevel._linear.keys import row_keys
from jaxbilevel._linear.runs import ranges
from jaxbilevel._lp.boxes import RowTable
from jaxbilevel._lp.polytopes import cuts_box, empty_rows
from jaxbilevel._methods.common.batch import Cell
from jaxbilevel._methods.common.cells import Best, best_in_cell
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._model import tolerances
from jaxbilevel._parametric.closed.pieces import ClosedPieces

Pieces = Int[np.ndarray, " candidates"]


class Table:
    """A term's loss at x is the least among its pieces that hold x, and +inf if none does.

    Terms are numbered by scenario, and then by program. Every term must have a piece.
    """

    def __init__(self, setting: Setting, pieces: ClosedPieces) -> None:
        self.setting = setting
        self.pieces = pieces
        self.term = pieces.term
        self.terms_per_scenario = len(setting.programs)
        self.weights: Float[np.ndarray, " terms"] = setting.weights.repeat(self.terms_per_scenario)
        self.leader_rows = setting.territory.leader_rows
        # The blocks of a scenario share the part of the loss that needs no follower.
        self.losses = pieces.loss + setting.instance.loss / self.terms_per_scenario
        self.is_curved = bool(pieces.curvature.size)

        walls = pieces.kept_off(tolerances.OFF_A_JUMP)
        is_real = cuts_box(walls)
        self.n_rows = is_real.sum(1).astype(np.int32)
        self.first_row = np.cumsum(self.n_rows, dtype=np.int32) - self.n_rows
        self.first_leader_row = int(self.n_rows.sum())
        nowhere = empty_rows(1, setting.nx + 1)
        self.row_table = RowTable(np.concatenate([walls[is_real], self.leader_rows, nowhere]))
        self.rows = self.row_table.rows
        """Those of every piece, then the leader's, and last 0 ≤ 1."""

    @functools.cached_property
    def directions(self) -> Int[np.ndarray, " rows"]:
        """A number for each row's normal. That of the opposite normal differs in its last bit."""
        normals = self.rows[:, :-1]
        is_flipped = normals @ generic_vector(normals.shape[1]) < 0
        key = row_keys(np.where(is_flipped[:, None], -normals, normals), tolerances.ZERO)
        return 2 * np.unique(key, return_inverse=True)[1] + is_flipped

    def rows_of(self, piece: Pieces) -> tuple[Int[np.ndarray, " k"], Int[np.ndarray, " k"]]:
        """For each row of some pieces: its piece's place among those, and its own in `rows`."""
        counts = self.n_rows[piece]
        return np.arange(len(piece)).repeat(counts), ranges(self.first_row[piece], counts)

    def hold(self, piece: Pieces, x: Float[np.ndarray, " nx"]) -> Bool[np.ndarray, " candidates"]:
        """Whether each piece holds the point."""
        place, row = self.rows_of(piece)
        fails = self.rows[row] @ np.append(x, -1) > tolerances.FEASIBILITY
        return np.bincount(place[fails], minlength=len(piece)) == 0

    def losses_at(
        self, piece: Pieces, x: Float[np.ndarray, "#candidates nx"]
    ) -> Float[np.ndarray, " candidates"]:
        """The loss of each piece at a point, whether or not it holds it."""
        x = np.broadcast_to(x, (len(piece), self.setting.nx))
        return values_at(self.tangents(piece, x)[:, None], x)[:, 0]

    def tangents(
        self, piece: Pieces, x: Float[np.ndarray, "#candidates nx"]
    ) -> Float[np.ndarray, "candidates nx+1"]:
        """The map that touches each piece's loss at a point."""
        maps = self.losses.take(piece, 0)
        if self.is_curved:
            bent = (self.pieces.curvature[piece] @ x[..., None])[..., 0]
            maps[:, :-1] += 2 * bent
            maps[:, -1] -= (bent * x).sum(1)
        return maps

    def minorants(
        self,
        piece: Pieces,
        low: Float[np.ndarray, "#candidates nx"],
        high: Float[np.ndarray, "#candidates nx"],
    ) -> Float[np.ndarray, "candidates nx+1"]:
        """A map below each piece's loss in a box: the tangent, less what curvature can take off."""
        maps = self.tangents(piece, (low + high) / 2)
        if self.is_curved:
            half = (high - low) / 2
            curvature = self.pieces.curvature[piece]
            falls = abs(curvature) - np.eye(self.setting.nx) * np.maximum(curvature, 0)
            maps[:, -1] -= ((falls @ half[..., None])[..., 0] * half).sum(1)
        return maps

    def locate(self, x: Float[np.ndarray, " nx"]) -> Int[np.ndarray, " terms"] | None:
        """The best piece of each term that holds x, or None if some term has none."""
        fails = self.rows[: self.first_leader_row] @ np.append(x, -1) > tolerances.FEASIBILITY
        failures = np.append(0, np.cumsum(fails))
        piece = np.flatnonzero(failures[self.first_row + self.n_rows] == failures[self.first_row])
        piece = piece[np.lexsort((self.losses_at(piece, x[None]), self.term[piece]))]
        piece = piece[np.diff(self.term[piece], prepend=-1) != 0]
        return piece if len(piece) == len(self.weights) else None

    def value(self, choice: Int[np.ndarray, " terms"], x: Float[np.ndarray, " nx"]) -> float:
        """The leader's loss at x if each term has the chosen piece."""
        losses = self.losses_at(choice, x[None]).reshape(1, -1, self.terms_per_scenario)
        return float(self.setting.risk_of(losses.sum(2))[0])

    def best_in_cell(
        self,
        choice: Int[np.ndarray, " terms"],
        near: Float[np.ndarray, " nx"],
        distance: float | None = None,
    ) -> Best | None:
        """The best point in all the chosen pieces.

        With a `distance` from their strict walls, it is the best with the integers of `near`.
        A curved loss is replaced by its tangent at `near`, so the point is then only a guess.
        """
        setting = self.setting
        width = setting.nx + 1
        maps = setting.instance.integer_maps
        walls = self.pieces.take(choice).kept_off(
            tolerances.OFF_A_JUMP if distance is None else distance
        )
        rows = walls.reshape(-1, width)
        if distance is not None:
            held = np.column_stack([maps[:, :-1], maps[:, :-1] @ near])
            rows = np.concatenate([rows, held, -held])
        losses = self.tangents(choice, near[None]).reshape(-1, self.terms_per_scenario, width)
        cell = Cell(np.concatenate([self.leader_rows, rows]), losses.sum(1), rows[:0])
        best = best_in_cell(cell, setting.weights, setting.job.risk, maps)
        return None if best is None else Best(best.x, self.value(choice, best.x))
