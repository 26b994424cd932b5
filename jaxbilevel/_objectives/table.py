"""Laying out the pieces of the scenarios for the kernel that locates points in them."""

import numpy as np
from jaxtyping import Float

from jaxbilevel._geometry.corners import box_rows
from jaxbilevel._geometry.fiber_map import frame_of
from jaxbilevel._kernels.chunks import bucket
from jaxbilevel._kernels.table import LEAST_WINNING_SCORE, SCENARIOS_PER_TILE, SLOTS_PER_TILE, Table
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._model.ties import Ties
from jaxbilevel._parametric.followers import check_bounded, solve_followers
from jaxbilevel._parametric.pieces import (
    Pieces,
    locating_scores,
    merged,
    scenario_pieces,
    tilt_ranges,
)
from jaxbilevel._presolve.reduced import Reduced, generic_interior_x


def build_table(
    reduced: Reduced, costs: Float[np.ndarray, "scenarios user_ny"], ties: Ties, max_pieces: int
) -> tuple[Table, Float[np.ndarray, "rows user_nx+1"]]:
    """The table of a cost sample, and the rows that keep x where the follower is feasible."""
    if reduced.widths.max() > tolerances.WIDEST_LEADER:
        raise NumericalError("The leader's range is too wide for a table to hold its details.")
    costs, n = reduced.reduced_costs(costs), len(costs)
    inside = np.tile(generic_interior_x(reduced), (n, 1))
    check_bounded(np.asarray(solve_followers(reduced.follower(ties), None, inside, costs).status))
    pieces, group = merged(scenario_pieces([reduced], np.zeros(n, int), costs, ties, max_pieces), n)
    if pieces.tied.any():
        raise NumericalError("A table cannot hold coupling rows that the follower's ties change.")
    if np.diff(tilt_ranges(pieces), axis=0).min() < tolerances.TILT:
        raise NumericalError("A scenario is too close to a tie for a table to tell its pieces.")
    counts = np.bincount(pieces.scenario)
    starts = np.cumsum(counts) - counts

    # Float32 keeps its digits near the user's origin if the maps start there, and if the scores
    # are measured from that of the piece there.
    origin = np.eye(reduced.nx + 1)
    origin[:-1, -1] = reduced.x_inverse[:, -1].clip(-1, 1)
    scores = locating_scores(pieces, reduced.d_y[None], ties) @ origin
    at_origin = np.lexsort((-scores[:, -1], pieces.scenario))[starts]
    scores -= scores[at_origin][pieces.scenario]
    scores[at_origin, -1] = LEAST_WINNING_SCORE

    # Scenarios with like numbers of pieces share a band of tiles, so that little is padding.
    order = np.argsort(-counts, kind="stable")
    column = np.argsort(order)
    bands = -(-min(n, bucket(len(counts), 128, 4)) // SCENARIOS_PER_TILE)
    tiles = np.zeros(bands, int)
    tallest = counts[order][::SCENARIOS_PER_TILE]
    tiles[: len(tallest)] = -(-tallest // SLOTS_PER_TILE)
    first_tile = np.append(0, np.cumsum(tiles))
    capacity = bucket(first_tile[-1], 32 * bands, 4) * SLOTS_PER_TILE
    band, place = np.divmod(column[pieces.scenario], SCENARIOS_PER_TILE)
    slot = first_tile[band] * SLOTS_PER_TILE + np.arange(len(band)) - starts[pieces.scenario]

    laid_scores = np.zeros((capacity, SCENARIOS_PER_TILE, reduced.nx + 1))
    laid_scores[..., -1] = -np.inf
    laid_scores[slot, place] = scores
    excess = pieces.coupling * np.append(np.ones(reduced.nx), -1)
    outcome = pieces.outcome + np.append(reduced.d_x, reduced.offset)
    outputs = np.zeros((capacity, SCENARIOS_PER_TILE, 1 + excess.shape[1], reduced.nx + 1))
    outputs[slot, place] = np.concatenate([outcome[:, None], excess], axis=1) @ origin
    table = Table(
        x_inverse=np.column_stack(
            [reduced.x_inverse[:, :-1], reduced.x_inverse[:, -1] - origin[:-1, -1]]
        ),
        scores=laid_scores.reshape(-1, SLOTS_PER_TILE, *laid_scores.shape[1:]),
        outputs=outputs.reshape(-1, *outputs.shape[2:]),
        first_tile=first_tile.astype(np.int32),
        column=column[group].astype(np.int32),
    )
    return table, _domain(reduced, pieces)


def _domain(reduced: Reduced, pieces: Pieces) -> Float[np.ndarray, "rows user_nx+1"]:
    """The leader's set in the user's variables: the outer walls of one scenario, and its hull."""
    walls = pieces.walls[pieces.outer & (pieces.scenario == 0)[:, None]]
    walls = walls[np.unique(np.round(walls / tolerances.THICKNESS), axis=0, return_index=True)[1]]
    rows = np.vstack([walls, reduced.leader_rows, box_rows(reduced.nx)])
    excess = rows[:, :-1] @ reduced.x_inverse
    excess[:, -1] -= rows[:, -1]
    hull = frame_of(reduced).hull
    return np.vstack([excess, hull, -hull]) * np.append(np.ones(reduced.problem.nx), -1)
