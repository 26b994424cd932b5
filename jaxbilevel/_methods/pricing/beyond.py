"""What lies beyond a trial box, told from the closed pieces of a leader's set that is open.

A side of the box loses nothing in two cases. Either every piece that reaches beyond it still holds
x once that variable is put back on the side, at no higher loss: a toll so high that nobody pays it
may as well be a little lower. Or the terms' least losses beyond it add up to no less than a known
value. The pieces are listed out to a thousand times as far as the farthest wall of any of them.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._linear import affine
from jaxbilevel._methods.common.batch import Cell
from jaxbilevel._methods.common.cells import best_in_cell
from jaxbilevel._methods.common.task import Job
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._model.matrices import to_dense
from jaxbilevel._model.problem import is_coupling, leader_sign, stored
from jaxbilevel._parametric.closed.pieces import joined
from jaxbilevel._parametric.closed.regions import as_rows, minima
from jaxbilevel._parametric.closed.starts import Territory
from jaxbilevel._parametric.closed.walk import list_closed_pieces
from jaxbilevel._presolve.exterior import Side
from jaxbilevel._presolve.pricing import priced_programs

_LEAST_REACH = 1e6
_MOST_REACH = 1e11
_PAST_THE_WALLS = 1e3
_MOST_PIECES = 200_000


def data_units(job: Job) -> Float[np.ndarray, " nx"]:
    """About how far each variable must move to outweigh the usual cost or limit that it meets."""
    problem, sample = job.problem, job.sample
    limits = _typical(np.append(sample.b, sample.b_eq)) or _typical(sample.y_bounds)
    pairs = [(stored(problem, "C"), _typical(sample.c))]
    for field in ("A", "A_eq"):
        random = getattr(sample, field)
        pairs.append((stored(problem, field) if random is None else abs(random).max(0), limits))
    units = np.zeros(problem.nx)
    for matrix, size in pairs:
        if matrix is not None and matrix.shape[0]:
            largest = abs(to_dense(matrix)).max(0)
            units = np.maximum(units, size / np.where(largest > 0, largest, np.inf))
    units = np.where(units > 0, units, 1)
    return np.where(problem.x_integer, np.ceil(units), units)


def _typical(numbers: np.ndarray) -> float:
    """The lower median of the sizes, on which a penalty has no effect."""
    sizes = abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    return float(np.quantile(sizes, 0.5, method="lower")) if sizes.size else 0.0


class Beyond:
    """The pieces in the variables u of `x = origin + units · u`."""

    def __init__(
        self,
        job: Job,
        origin: Float[np.ndarray, " nx"],
        units: Float[np.ndarray, " nx"],
        sides: Sequence[Side],
    ) -> None:
        """The pieces are listed as if these sides had no bound, however far away theirs is."""
        problem = job.problem
        self._job = job
        self._origin = origin
        self._units = units
        x_map = np.column_stack([np.diag(units), origin])
        self._bounds = ((problem.x_bounds - origin[:, None]) / units[:, None]).T
        own = np.column_stack([to_dense(stored(problem, "A_leader")), -problem.b_leader])
        equal = np.column_stack([to_dense(stored(problem, "A_leader_eq")), -problem.b_leader_eq])
        maps = np.concatenate([own[~is_coupling(problem)], equal, -equal])
        leader_rows = as_rows(-affine.compose(maps, x_map))
        programs = priced_programs(problem, job.sample, x_map, job.ties)
        self._n_programs = len(programs)
        opened = self._bounds.copy()
        for variable, end in sides:
            opened[end, variable] = math.inf if end else -math.inf
        self._reach = _LEAST_REACH
        while True:
            self._box = opened.clip(-self._reach, self._reach)
            start = np.clip(1 / np.pi, *self._box)
            territory = Territory(leader_rows, self._box, start, is_cut_off=True)
            count = job.sample.size
            listing = list_closed_pieces(programs, count, territory, job.ties, _MOST_PIECES)
            if _PAST_THE_WALLS * listing.farthest <= self._reach:
                break
            self._reach = 2 * _PAST_THE_WALLS * listing.farthest
            if self._reach > _MOST_REACH:
                raise NumericalError("A wall is too far away for floating point.")
        self._is_complete = listing.is_complete
        self._n_pieces = len(listing.pieces.term)
        pieces = listing.pieces
        if job.ties == "optimistic":  # a place of a ray is a piece with no limit to its gain
            pieces = joined([pieces, listing.rays._replace(loss=0 * listing.rays.loss)])
        self._pieces = pieces.with_walls(np.tile(leader_rows, (len(pieces.term), 1, 1)))
        objective = np.append(problem.d_x, problem.offset)
        self._loss = leader_sign(problem) * affine.compose(objective, x_map)

    def harmless_limit(self, side: Side) -> float | None:
        """A value of the variable beyond which nothing is gained, or None if none is seen."""
        variable, end = side
        pieces = self._pieces
        if not len(pieces.term):
            return float(self._origin[variable])
        outwards = (2 * end - 1) * np.eye(len(self._units))[variable]
        every = np.arange(len(pieces.term))
        farthest = self._greatest(every, np.tile(outwards, (len(every), 1)))
        endless = np.flatnonzero(np.isinf(farthest))
        is_curved = pieces.curvature.size and pieces.curvature[endless, variable].any()
        if is_curved or not self._is_complete:
            return None
        if len(endless) and not self._never_falls(endless, outwards):
            return None
        # A wall that the variable must stay beyond asks for so much of it, given the others.
        rates = pieces.walls[endless, :, :-1] @ outwards
        piece, wall = np.nonzero(rates < -tolerances.ZERO)
        rows = pieces.walls[endless[piece], wall] / -rates[piece, wall, None]
        needed = self._greatest(endless[piece], rows[:, :-1] + outwards) - rows[:, -1]
        limit = max(farthest[np.isfinite(farthest)].max(initial=0), needed.max(initial=0))
        if math.isinf(limit):
            return None
        return float(
            self._origin[variable] + (2 * end - 1) * self._units[variable] * (1.25 * limit + 0.25)
        )

    def _never_falls(
        self, endless: Int[np.ndarray, " k"], outwards: Float[np.ndarray, " nx"]
    ) -> bool:
        slopes = self._pieces.loss[endless, :-1] @ outwards
        least = self._least_of_terms(endless, slopes)
        if np.isinf(least).any():
            return True  # some term has no answer that far out
        size = max(abs(self._pieces.loss[:, :-1]).max(), abs(self._loss[:-1]).max())
        rates = least.reshape(-1, self._n_programs).sum(1) + self._loss[:-1] @ outwards
        # Whatever weights a risk measure takes, it rises by at least this.
        return -self._risk_of(-rates) >= -tolerances.ZERO * size

    def least_loss(self, side: Side, limit: float) -> float:
        """A bound on the loss where the variable is beyond a limit."""
        variable, end = side
        pieces = self._pieces
        box = self._bounds.clip(-self._reach, self._reach)
        box[1 - end, variable] = (limit - self._origin[variable]) / self._units[variable]
        if box[0, variable] > box[1, variable] or not len(pieces.term):
            return math.inf
        loss = pieces.loss + self._loss / self._n_programs
        every = np.arange(len(loss))
        least = loss[:, -1] - self._greatest(every, -loss[:, :-1], box)
        is_unknown = pieces.curvature.any((1, 2)) | (every >= self._n_pieces)
        least = self._least_of_terms(every, np.where(is_unknown & (least < np.inf), -np.inf, least))
        if (least == np.inf).any():
            return math.inf
        if (least == -np.inf).any() or not self._is_complete:
            return -math.inf
        return self._risk_of(least.reshape(-1, self._n_programs).sum(1))

    def ray_from(self, x: Float[np.ndarray, " nx"]) -> Float[np.ndarray, " nx"] | None:
        """A direction in which the cell of a feasible x has no end, and its loss falls."""
        u = (x - self._origin) / self._units
        pieces = self._pieces.take(np.arange(self._n_pieces))
        excess = pieces.walls @ np.append(u, -1) / max(1, abs(u).max())
        limit = np.where(pieces.is_strict, 0, tolerances.FEASIBILITY)
        pieces = pieces.take((excess < limit).all(1))
        order = np.lexsort((pieces.loss @ np.append(u, 1), pieces.term))
        pieces = pieces.take(order[np.diff(pieces.term[order], prepend=-1) != 0])
        weights = self._job.sample.weights
        if len(pieces.term) < len(weights) * self._n_programs or pieces.curvature.any():
            return None
        width = len(u) + 1
        rows = np.concatenate([pieces.walls.reshape(-1, width), affine.bound_rows(self._bounds.T)])
        rows[:, -1] = 0
        losses = pieces.loss.reshape(len(weights), -1, width).sum(1) + self._loss
        losses[:, -1] = 0
        found = best_in_cell(Cell(rows, losses, rows[:0]), weights, self._job.risk)
        if found is None or found.value >= -tolerances.EXTERIOR * abs(losses).max():
            return None
        # A variable that moves and gains nothing is not to blame, unless the others need it to.
        direction = found.x
        for variable in np.flatnonzero(direction):
            without = np.where(np.arange(len(u)) == variable, 0, direction)
            is_ray = (rows[:, :-1] @ without <= tolerances.ZERO).all()
            if is_ray and self._risk_of(losses[:, :-1] @ without) <= found.value * (
                1 - tolerances.GAP
            ):
                direction = without
        return np.where(abs(direction) > tolerances.ACCEPTANCE, direction, 0)

    def _greatest(
        self,
        piece: Int[np.ndarray, " k"],
        slopes: Float[np.ndarray, "k nx"],
        box: Float[np.ndarray, "2 nx"] | None = None,
    ) -> Float[np.ndarray, " k"]:
        """The greatest value on each piece. It has no limit if it grows with the reach."""
        if not len(piece):
            return np.zeros(0)
        box = self._box if box is None else box
        nearer = np.where(abs(box) >= self._reach, box / 8, box)
        far, near = (-minima(self._pieces.walls, piece, -slopes, each)[0] for each in (box, nearer))
        with np.errstate(invalid="ignore"):
            grows = far - near > tolerances.GAP * (
                abs(slopes).max(1) + abs(near.clip(-self._reach, self._reach))
            )
        return np.where(grows, np.inf, far)

    def _least_of_terms(
        self, piece: Int[np.ndarray, " k"], values: Float[np.ndarray, " k"]
    ) -> Float[np.ndarray, " terms"]:
        least = np.full(self._job.sample.size * self._n_programs, np.inf)
        np.minimum.at(least, self._pieces.term[piece], values)
        return least

    def _risk_of(self, losses: Float[np.ndarray, " scenarios"]) -> float:
        weights = risk_weights(losses[:, None], self._job.sample.weights, self._job.risk)
        return float(weights[:, 0] @ losses)
