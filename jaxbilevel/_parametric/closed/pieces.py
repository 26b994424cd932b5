"""Closed pieces: the loss of a term at x is the least among its pieces that hold x.

Under optimistic ties a piece is the whole set on which its basis is optimal, so pieces meet on
their walls, and some are flat. Under pessimistic ties a piece leaves out each wall on which a
pivot would cost the follower nothing and the leader more. Such a wall is *strict*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.bases import NO_CONSTRAINT
from jaxbilevel._lp.polytopes import empty_rows
from jaxbilevel._model import tolerances
from jaxbilevel._parametric.closed.regions import are_empty, as_rows, minima

NO_PRICE = -1


class ClosedPieces(NamedTuple):
    """Pieces in the order of their terms."""

    term: Int[np.ndarray, " pieces"]
    walls: Float[np.ndarray, "pieces walls nx+1"]
    """The rows that hold besides the box and the leader's own, padded with 0 ≤ 1. Those that keep
    the coupling rows are among them."""
    is_strict: Bool[np.ndarray, "pieces walls"]
    loss: Float[np.ndarray, "pieces nx+1"]
    curvature: Float[np.ndarray, "pieces #nx #nx"]
    """The loss has the further part `xᵀ curvature x`. If no piece has one, the axes are empty."""
    basis: Int[np.ndarray, "pieces #n"]
    """Padded with `NO_CONSTRAINT`. It is kept only for a local search, to start its next walk."""

    def take(self, index: Int[np.ndarray, " k"] | Bool[np.ndarray, " pieces"]) -> "ClosedPieces":
        """Some of the pieces."""
        return ClosedPieces(*(array[index] for array in self))

    def with_walls(self, walls: Float[np.ndarray, "pieces more nx+1"]) -> "ClosedPieces":
        """With further walls, which are not strict."""
        return self._replace(
            walls=np.concatenate([self.walls, walls], axis=1),
            is_strict=np.pad(self.is_strict, ((0, 0), (0, walls.shape[1]))),
        )

    def kept_off(self, distance: float) -> Float[np.ndarray, "pieces walls nx+1"]:
        """The walls, with the strict ones moved inwards."""
        walls = self.walls.copy()
        walls[..., -1] -= distance * self.is_strict
        return walls


class Listing(NamedTuple):
    """All that a walk finds."""

    pieces: ClosedPieces
    rays: ClosedPieces
    """Where the follower's ties let the loss run off without limit, in the way of the tie rule."""
    ray_prices: Int[np.ndarray, " rays"]
    """The user's row whose price has no limit there, or `NO_PRICE` if it is y that has none."""
    domain: Float[np.ndarray, "rows nx+1"]
    """Rows beyond which some term has no feasible answer, or no optimum."""
    is_complete: bool
    """False if y and the prices both have rays, whose products the pieces do not tell."""
    farthest: float = 0.0
    """The distance from the origin to the farthest wall of any basis, within the box or not."""


def joined(parts: Sequence[ClosedPieces]) -> ClosedPieces:
    """Several sets of pieces as one, in the same order."""
    count = sum(len(part.term) for part in parts)
    n_walls = max(part.walls.shape[1] for part in parts)
    curved = max(part.curvature.shape[1] for part in parts)
    walls = empty_rows(count, n_walls, parts[0].loss.shape[1])
    is_strict = np.zeros((count, n_walls), bool)
    curvature = np.zeros((count, curved, curved))
    basis = np.full((count, max(part.basis.shape[1] for part in parts)), NO_CONSTRAINT, np.int32)
    start = 0
    for part in parts:
        own = slice(start, start + len(part.term))
        walls[own, : part.walls.shape[1]] = part.walls
        is_strict[own, : part.walls.shape[1]] = part.is_strict
        basis[own, : part.basis.shape[1]] = part.basis
        if part.curvature.size:
            curvature[own] = part.curvature
        start = own.stop
    term = np.concatenate([part.term for part in parts])
    loss = np.concatenate([part.loss for part in parts])
    return ClosedPieces(term, walls, is_strict, loss, curvature, basis)


def joined_listings(parts: Sequence[Listing]) -> Listing:
    """Several listings as one, with its pieces sorted by term."""
    pieces = joined([part.pieces for part in parts])
    return Listing(
        pieces.take(np.argsort(pieces.term, kind="stable")),
        joined([part.rays for part in parts]),
        np.concatenate([part.ray_prices for part in parts]),
        np.unique(np.concatenate([part.domain for part in parts]), axis=0),
        all(part.is_complete for part in parts),
        max(part.farthest for part in parts),
    )


def without_empty(
    pieces: ClosedPieces,
    leader_rows: Float[np.ndarray, "rows nx+1"],
    box: Float[np.ndarray, "2 nx"],
) -> tuple[ClosedPieces, Bool[np.ndarray, " pieces"]]:
    """The pieces that have a point in the leader's set, and which those are."""
    rows = _with_leader_rows(pieces.kept_off(tolerances.OFF_A_JUMP), leader_rows)
    keep = ~are_empty(rows, box)
    return pieces.take(keep), keep


def with_strict_walls(
    pieces: ClosedPieces,
    harmless: Float[np.ndarray, "pieces walls nx+1"],
    leader_rows: Float[np.ndarray, "rows nx+1"],
    box: Float[np.ndarray, "2 nx"],
) -> ClosedPieces:
    """The pessimistic pieces, given for each wall a map that is negative where its pivot harms.

    If that holds on a part of the wall only, the piece gets a copy that keeps the other part.
    """
    for wall in range(harmless.shape[1]):
        maps = harmless[:, wall]
        is_strict = ~maps[:, :-1].any(1) & (maps[:, -1] < 0)
        is_mixed = np.zeros(len(maps), bool)
        if len(index := np.flatnonzero(maps[:, :-1].any(1))):
            row = as_rows(maps[index])
            face = np.concatenate([pieces.walls[index], -pieces.walls[index, wall, None]], axis=1)
            face = _with_leader_rows(face, leader_rows)
            lanes = np.arange(len(index))
            least = minima(face, lanes, row[:, :-1], box)[0] - row[:, -1]
            most = -minima(face, lanes, -row[:, :-1], box)[0] - row[:, -1]
            is_strict[index] = most > tolerances.TOUCHING
            is_mixed[index] = is_strict[index] & (least <= tolerances.TOUCHING)
        copies = pieces.take(is_mixed)
        pieces.is_strict[:, wall] = is_strict
        if is_mixed.any():
            pieces = joined([pieces, copies.with_walls(as_rows(maps[is_mixed])[:, None])])
            harmless = np.concatenate([harmless, harmless[is_mixed]])
    return pieces


def _with_leader_rows(
    rows: Float[np.ndarray, "pieces walls nx+1"], leader_rows: Float[np.ndarray, "rows nx+1"]
) -> Float[np.ndarray, "pieces walls+rows nx+1"]:
    shared = np.broadcast_to(leader_rows, (len(rows), *leader_rows.shape))
    return np.concatenate([rows, shared], axis=1)
