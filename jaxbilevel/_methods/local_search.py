"""Local search from many starts at once. It holds no table, so its memory is polynomial."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.chunks import slices
from jaxbilevel._linear.scaling import unit_max
from jaxbilevel._lp.polytopes import cuts_box
from jaxbilevel._methods.common.cells import Batch, Cell, Evaluation, at, best_in_cell
from jaxbilevel._methods.common.monitor import TimeUp
from jaxbilevel._methods.common.task import Method, Task
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import check_count
from jaxbilevel._model.risk import CVaR
from jaxbilevel._parametric.bases import Bases
from jaxbilevel._parametric.pieces import coupling_in_x, settle
from jaxbilevel._presolve.leader_set import extreme_points, nearest_integer_x

_ENTRIES_AT_ONCE = 1 << 23
_SCREENED = 6
_FEWEST_STARTS = 4
_LONG_STEP_ROUNDS = 30
_SHORTEST_STEP = 0.02
_ROUNDING_SECONDS = 2.0
_FAR = 1e30


@dataclasses.dataclass(frozen=True, kw_only=True)
class LocalSearch(Method):
    """A good answer without a proof, for leaders too large for `BranchAndBound`.

    Each start takes long steps downhill, solves the LP of the cell that it lands in, and then
    pivots across the active walls while θ improves. The starts follow the key, and are a fixed set
    without one.

    Args:
        starts: The number of starting points.
        max_steps: The most cells that one start visits.
    """

    starts: int = 96
    max_steps: int = 200

    _name = "local-search"
    _features = frozenset({"risk", "coupling", "integers"})

    def __post_init__(self) -> None:
        check_count("starts", self.starts)
        check_count("max_steps", self.max_steps)

    def _run(self, task: Task) -> None:
        task.monitor.message = (
            "This is the best local answer. More starts may improve it, and BranchAndBound may "
            "prove it."
        )
        search(Batch([task]), self.starts, self.max_steps)


def search(batch: Batch, starts: int, max_steps: int) -> None:
    """Search a batch of one task from `starts` points, offering what is found to its monitor.

    The first two thirds explore, and the rest start around the best point that those reach.
    """
    (task,), near = batch.tasks, starts // 3
    seed = 0 if task.key is None else int(jax.random.bits(task.key, dtype="uint32"))
    rng, owner = np.random.default_rng(seed), np.zeros(starts - near, int)
    # On a large problem, a few starts at a time give an answer long before all are screened.
    for part in slices(len(owner), max(_FEWEST_STARTS, _points_at_once(batch))):
        points = _spread_starts(batch, rng, len(owner[part]))
        if part.start == 0:
            points[0] = task.reduced.high_point_x.clip(-1, 1)
        search_from(batch, owner[part], points, max_steps)
    if near and task.monitor.x is not None:
        ends = extreme_points(task.reduced, rng.normal(size=(near, batch.nx)))
        points = task.monitor.x + rng.uniform(size=(near, 1)) ** 2 * (ends - task.monitor.x)
        search_from(batch, owner[:near], points, max_steps)


def search_from(
    batch: Batch, owner: Int[np.ndarray, " k"], points: Float[np.ndarray, "k nx"], max_steps: int
) -> None:
    """Take long steps downhill from each point, and then descend."""
    for part in _parts(batch, len(owner)):
        own, x, values = owner[part], points[part].copy(), np.full(len(owner[part]), np.inf)
        try:
            _take_long_steps(batch, own, x, values)
            descend(batch, own, x, max_steps)
        except (TimeUp, KeyboardInterrupt):
            # No vertex is reached yet. Long steps may end a rounding error outside the set.
            centres = np.stack([batch.problems[i].centre[: batch.nx] for i in own])
            offer(batch, own, x + tolerances.ACCEPTANCE * (centres - x), values)
            raise


def descend(
    batch: Batch, owner: Int[np.ndarray, " k"], points: Float[np.ndarray, "k nx"], max_steps: int
) -> None:
    """From the cell of each point, go from cell to cell while θ improves."""
    for part in _parts(batch, len(owner)):
        found = batch.evaluate(owner[part], points[part])
        usable = np.isfinite(found.relaxed)
        _walk(batch, owner[part][usable], found.bases[usable], max_steps)


def offer(
    batch: Batch,
    owner: Int[np.ndarray, " k"],
    points: Float[np.ndarray, "k nx"],
    values: Float[np.ndarray, " k"],
) -> None:
    """Hand each task its best point, once fresh solves have confirmed it."""
    current = np.array([batch.tasks[i].monitor.value for i in owner])
    better = np.flatnonzero(values < current)
    if batch.plain:
        better = better[np.lexsort((values[better], owner[better]))]
        better = better[np.unique(owner[better], return_index=True)[1]]
    if len(better):
        confirmed = batch.evaluate(owner[better], points[better]).values
        for i, value in zip(better, confirmed, strict=True):
            batch.tasks[owner[i]].monitor.offer(points[i], value)


def _noise(values: Any) -> Any:
    return tolerances.FEASIBILITY * (1 + abs(values))


def _parts(batch: Batch, count: int) -> list[slice]:
    return slices(count, _points_at_once(batch))


def _points_at_once(batch: Batch) -> int:
    m, ny = batch.followers.B.shape[1:]
    return _ENTRIES_AT_ONCE // (batch.n_scenarios * (m + ny) * (min(m, ny) + batch.nx))


def _spread_starts(batch: Batch, rng: Any, count: int) -> Float[np.ndarray, "count nx"]:
    """In turn, mixtures of extreme points of the leader's set, and the best of many."""
    reduced, tried = batch.problems[0], _SCREENED * count
    ends = extreme_points(reduced, rng.standard_cauchy((tried, reduced.nx)))
    mix = rng.dirichlet([1.0, 0.5, 0.3], count)[..., None]
    points = mix[:, 0] * ends[:count] + mix[:, 1] * ends[-count:]
    points += mix[:, 2] * reduced.centre[: reduced.nx]
    ends = ends[np.unique(np.round(ends / tolerances.SAME_POINT), axis=0, return_index=True)[1]]
    merit = np.zeros(len(ends))
    for part in _parts(batch, len(ends)):
        batch.tasks[0].monitor.check()
        merit[part] = _merit(batch.evaluate(np.zeros(len(ends[part]), int), ends[part]))
    best = ends[np.argsort(merit)[: count // 2]]
    points[1 : 2 * len(best) : 2] = best
    return points


def _take_long_steps(batch: Batch, owner: Any, points: Any, values: Any) -> None:
    """Follow the slope across many cells at a time, updating `points` and `values` in place."""
    found = batch.evaluate(owner, points)
    values[:], bases, step = _merit(found), found.bases, np.ones(len(points))
    busy = np.flatnonzero(np.isfinite(values))
    for _ in range(_LONG_STEP_ROUNDS):
        busy = busy[step[busy] >= _SHORTEST_STEP]
        if not len(busy):
            break
        batch.tasks[0].monitor.check()
        x, own = points[busy], owner[busy]
        slope = unit_max(_slopes(batch, own, x, bases[busy], values[busy] >= _FAR))
        # Sliding along the box suits an optimum in its faces; a step to a vertex stays feasible.
        vertex = np.zeros_like(x)
        for i in np.unique(own):
            vertex[own == i] = extreme_points(batch.problems[i], slope[own == i])
        length = step[busy, None]
        trials = np.stack([(x - length * slope).clip(-1, 1), x + length / 2 * (vertex - x)], axis=1)
        tried = batch.evaluate(own.repeat(2), trials.reshape(-1, batch.nx))
        score = _merit(tried).reshape(-1, 2)
        best = 2 * np.arange(len(busy)) + score.argmin(1)
        better = score.min(1) < values[busy] - _noise(values[busy])
        moved, chosen = busy[better], best[better]
        points[moved] = trials.reshape(-1, batch.nx)[chosen]
        values[moved], bases[moved] = score.ravel()[chosen], tried.bases[chosen]
        step[busy[~better]] /= 3


def _merit(found: Evaluation) -> Float[np.ndarray, " k"]:
    """The value, or where a coupling row fails its excess, which ranks above any value."""
    failing = np.isfinite(found.relaxed) & (found.excess > tolerances.ACCEPTANCE)
    return np.where(failing, _FAR * (1 + found.excess), found.relaxed)


def _slopes(
    batch: Batch, owner: Any, x: Any, basis: Any, failing: Any
) -> Float[np.ndarray, "k nx"]:
    """The slope of the merit at each point."""
    bases = batch.bases(owner, basis)
    outcomes = batch.outcomes(owner, bases)
    shares = batch.shares(batch.weights[owner], at(outcomes, x))
    slopes = np.einsum("ks,ksx->kx", shares, outcomes[..., :-1])
    if failing.any():
        rows = coupling_in_x(batch.coupling_rows[bases.owner], bases).reshape(
            len(x), -1, batch.nx + 1
        )
        excess = np.maximum(at(rows, x) - 2 * rows[..., -1], 0)
        slopes[failing] = np.einsum("kr,krx->kx", excess, rows[..., :-1])[failing]
    return slopes


def _walk(batch: Batch, owner: Any, basis: Any, max_steps: int) -> None:
    values, stalled = np.full(len(owner), np.inf), np.zeros(len(owner), int)
    rng = np.random.default_rng(0)
    for _ in range(max_steps):
        if not len(owner):
            break
        batch.tasks[0].monitor.check()
        bases = batch.bases(owner, basis)
        cells = batch.cells(owner, bases)
        points, reached = batch.best_in_cells(owner, cells, batch.weights[owner])
        offer(batch, owner, points, reached)
        if not batch.plain:
            points, reached = _with_fallbacks(batch, owner, cells, points, reached)
        gain = reached < values - _noise(np.nan_to_num(reached))
        values, stalled = np.minimum(values, reached), np.where(gain, 0, stalled + 1)
        # Starts that have met go on as one.
        same = np.column_stack([owner, stalled, np.round(points / tolerances.SAME_POINT)])
        going = np.unique(same, axis=0, return_index=True)[1]
        going = going[(stalled[going] < 2) & np.isfinite(reached[going])]
        basis = _cross(batch, owner, bases, points, going, stalled, rng)
        owner, values, stalled = owner[going], values[going], stalled[going]


def _with_fallbacks(batch: Batch, owner: Any, cells: Cell, points: Any, values: Any) -> Any:
    """Where a cell has no admissible point, aim for one; its distance ranks above any value."""
    for i in np.flatnonzero(np.isinf(values)):
        task = batch.tasks[owner[i]]
        task.monitor.check()
        continuous = dataclasses.replace(
            task.reduced, problem=task.reduced.problem.replace(x_integer=None)
        )
        task = dataclasses.replace(task, reduced=continuous)
        cell = Cell(*(part[i] for part in cells))
        best = best_in_cell(task, cell, batch.weights[owner[i]])
        if best is not None:
            points[i], values[i] = best
            _try_rounding(batch, owner[i], points[i])
        elif len(cell.coupling):
            excess = cell.coupling * np.append(np.ones(batch.nx), -1)
            nearest = Cell(cell.rows, excess, cell.coupling[:0])
            worst_case = dataclasses.replace(task, risk=CVaR(1))
            if best := best_in_cell(worst_case, nearest, np.full(len(excess), 1 / len(excess))):
                points[i], values[i] = best[0], _FAR * (1 + best[1])
    return points, values


def _try_rounding(batch: Batch, owner: int, x: Any) -> None:
    """Solve the cell of the nearest integer point of the high-point relaxation."""
    task, r = batch.tasks[owner], batch.problems[owner]
    rounded = nearest_integer_x(r, x, min(task.monitor.seconds_left, _ROUNDING_SECONDS))
    if rounded is None:
        return
    own = np.array([owner])
    found = batch.evaluate(own, rounded[None])
    task.monitor.offer(rounded, found.values[0])
    if np.isfinite(found.relaxed[0]):
        cells = batch.cells(own, batch.bases(own, found.bases))
        offer(batch, own, *batch.best_in_cells(own, cells, batch.weights[own]))


def _cross(
    batch: Batch, owner: Any, bases: Bases, points: Any, going: Any, stalled: Any, rng: Any
) -> Any:
    """The bases of the cells `going` after each scenario has crossed one wall that its point is on.

    Every such cell holds the point, so its LP can only improve on it. Walls of different scenarios
    act independently, which lets one LP try them all; after a stall a random half is crossed.
    """
    n = batch.n_scenarios
    lanes = (going[:, None] * n + np.arange(n)).ravel()
    rows, x = bases.slacks.rows[lanes], points[going].repeat(n, axis=0)
    on_wall = (abs(at(rows, x) - 2 * rows[..., -1]) <= tolerances.ACCEPTANCE) & cuts_box(rows)
    # One random order of the walls serves all scenarios, so that they cross a shared wall together.
    rank = 2 + np.sin(rows[..., :-1] @ rng.normal(scale=9, size=batch.nx))
    on_wall &= (rank > 2) | (stalled[going].repeat(n) == 0)[:, None]
    moving = np.flatnonzero(on_wall.any(1))
    wall = rows[moving, (on_wall * rank)[moving].argmax(1)]
    basis, costs = bases.basis[lanes], batch.costs[owner[going]].reshape(-1, batch.ny)
    own = owner[going].repeat(n)[moving]
    after, exists = settle(batch.followers, own, costs[moving], basis[moving], wall)
    basis[moving[exists]] = after[exists]
    return basis.reshape(len(going), n, batch.ny)
