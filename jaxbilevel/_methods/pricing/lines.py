"""The moves of the local search, which list only the pieces on one line or at one point."""

import numpy as np
from jaxtyping import Float

from jaxbilevel._methods.common.cells import Best
from jaxbilevel._methods.pricing import sweep
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._methods.pricing.table import Table
from jaxbilevel._model import tolerances
from jaxbilevel._parametric.closed.starts import Territory
from jaxbilevel._parametric.closed.walk import list_closed_pieces

_MOST_PIECES = 2_000_000
_MOST_PIECES_AT_A_POINT = 50  # per term
_SAMPLED_SHARES = (-1, -0.3, -0.1, 0.1, 0.3, 1)
_TRIED_POINTS = 50
_OFF_A_JUMP = 25 * tolerances.OFF_A_JUMP  # a line may meet a wall at a slant


def best_on_line(
    setting: Setting, x: Float[np.ndarray, " nx"], direction: Float[np.ndarray, " nx"], reach: float
) -> Best | None:
    """The best point `x + t·direction` with |t| ≤ reach, by the pieces on that line."""
    low, high = np.clip(sweep.leader_span(setting, x, direction), -reach, reach)
    if not high - low > tolerances.SAME_POINT:
        return None
    line = np.column_stack([direction, x])
    programs = [program.with_x(line) for program in setting.programs]
    start = np.clip([0.0], low, high)
    territory = Territory(np.zeros((0, 2)), np.array([[low], [high]]), start)
    ties = setting.job.ties
    pieces = list_closed_pieces(
        programs, len(setting.weights), territory, ties, _MOST_PIECES
    ).pieces
    ends = np.stack(sweep.span(pieces.kept_off(_OFF_A_JUMP), np.zeros(1), np.ones(1)))
    ends = np.stack([np.maximum(ends[0], low), np.minimum(ends[1], high)])
    own = setting.instance.loss
    loss = np.column_stack([pieces.loss[:, ::-1], pieces.curvature.sum((1, 2))])
    loss[:, :2] += np.array([own @ np.append(x, 1), own[:-1] @ direction]) / len(programs)
    met = ends[0] <= ends[1] + tolerances.INCIDENCE
    intervals = sweep.Intervals(pieces.term[met], *np.sort(ends[:, met], axis=0), loss[met])
    found = sweep.sweep(setting, intervals, sweep.whole_along(setting, x, direction))
    for i in np.argsort(found.losses)[:_TRIED_POINTS]:
        point = (x + found.t[i] * direction).clip(-1, 1)
        if np.isfinite(found.losses[i]) and setting.admits(point):
            return Best(point, float(found.losses[i]))
    return None


def best_in_cell_at(setting: Setting, x: Float[np.ndarray, " nx"]) -> Best | None:
    """The best point of the cell in which every term keeps its best piece at x."""
    territory = setting.territory._replace(
        box=np.stack([x, x]), start=x, extent=setting.territory.box
    )
    count = len(setting.weights)
    limit = _MOST_PIECES_AT_A_POINT * count * len(setting.programs)
    listing = list_closed_pieces(setting.programs, count, territory, setting.job.ties, limit)
    table = Table(setting, listing.pieces)
    choice = table.locate(x)
    return None if choice is None else table.best_in_cell(choice, x)


def best_of_samples(
    setting: Setting, x: Float[np.ndarray, " nx"], direction: Float[np.ndarray, " nx"], reach: float
) -> Best | None:
    """The best of a few points on the line, for a follower whose pieces cannot be listed."""
    t = np.clip(reach * np.array(_SAMPLED_SHARES), *sweep.leader_span(setting, x, direction))
    if (whole := sweep.whole_along(setting, x, direction)) is not None:
        t = ((whole[0] * t + whole[1]).round() - whole[1]) / whole[0]
    points = [x + step * direction for step in np.unique(t) if abs(step) > tolerances.SAME_POINT]
    found = [Best(point, setting.offer(point)) for point in points]
    return min(found, key=lambda best: best.value, default=None)
