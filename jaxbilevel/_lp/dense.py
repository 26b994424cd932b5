"""Batches of LPs from the host: compiled where that pays, and never left unconverged."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.chunks import chunk_size, map_chunks, power_of_two_below, slices
from jaxbilevel._kernels.pivoting import Programs, ResponseStatus, Tableau, generic_cost, pivot
from jaxbilevel._kernels.simplex import Vertices, dual_simplex, lanes_per_chunk
from jaxbilevel._linear.scaling import cost_sizes
from jaxbilevel._lp import highs
from jaxbilevel._lp.engine import Lanes
from jaxbilevel._model.arrays import Array
from jaxbilevel._model.clock import check_time, seconds_left
from jaxbilevel._runtime import policy
from jaxbilevel._runtime.devices import run_blocks

_EAGER_ENTRIES = 1 << 19
_GATHERED_ENTRIES = 1 << 23
_FEW_PROGRAMS = 12
_SMALL_TABLEAU = 4000
STATUS_OF = {
    highs.Verdict.OPTIMAL: ResponseStatus.OPTIMAL,
    highs.Verdict.INFEASIBLE: ResponseStatus.INFEASIBLE,
    highs.Verdict.UNBOUNDED: ResponseStatus.UNBOUNDED,
}


class Optima(NamedTuple):
    """Solutions of several LPs, each under several costs."""

    status: Int[np.ndarray, "programs costs"]
    point: Float[np.ndarray, "programs costs n"]
    multipliers: Float[np.ndarray, "programs costs m"]


class DenseEngine:
    """The batched dual simplex, on a stack of matrices with rows of length about one."""

    def __init__(self, matrices: Float[np.ndarray, "matrices m n"]) -> None:
        self._matrices = matrices

    def solve(self, lanes: Lanes, *, expected: float = 0) -> Vertices:
        """The optimal vertex of each LP. One that does not converge says so in its status."""
        count, m, n = self._matrices.shape
        compiled = _worth_compiling(max(expected, len(lanes.rhs)), m, n)
        step = _GATHERED_ENTRIES // ((m + 2 * n) * (1 if count == 1 else n))
        parts = []
        for part in slices(max(len(lanes.rhs), 1), step):
            rows = self._matrices[0 if count == 1 else lanes.matrix[part]]
            lp = Programs(rows, lanes.rhs[part], lanes.costs[part, 0], lanes.costs[part, 1:])
            parts.append(run_simplex(lp, lanes.size[part], compiled=compiled))
        return _joined(parts)


def _worth_compiling(lanes: float, m: int, n: int) -> bool:
    return policy.simplex_work(lanes, m, n) > 1 and seconds_left() > policy.SECONDS_TO_COMPILE


def run_simplex(
    lp: Programs,
    size: Array | float = 1.0,
    *,
    compiled: bool | None = None,
) -> Vertices:
    """The dual simplex on host arrays. By default only a batch that repays it is compiled."""
    lanes, (m, n) = len(lp.cost), lp.rows.shape[-2:]
    size = np.asarray(size) if np.ndim(size) == 2 else np.full(lanes, size, dtype=float)[:, None]
    if compiled is None:
        compiled = _worth_compiling(lanes, m, n)
    chunk = lanes_per_chunk(m, n)
    if compiled and lanes >= min(chunk, _FEW_PROGRAMS):
        # An array without the lane axis goes to the device once, and the others block by block.
        lane_ranks = Programs(3, 2, 2, 3)
        arrays = list(zip(lp, lane_ranks, strict=True))
        shared = Programs(*(None if array.ndim == rank else array for array, rank in arrays))
        own = Programs(*(array if array.ndim == rank else None for array, rank in arrays))
        chunks = min(16, power_of_two_below(1 / 4 / policy.simplex_work(chunk, m, n)))
        block = chunk_size(chunks * chunk, 8 * (m + 2 * n) * (n + 4))
        return run_blocks(_simplex_kernel, shared, (own, size), block)
    step = max(8, _EAGER_ENTRIES // ((n + 2) * (m + n)))
    with np.errstate(all="ignore"):
        parts = [
            dual_simplex(_lanes(lp, part), size[part], pivot_loop=_pivot_eagerly)[0]
            for part in slices(max(lanes, 1), step)
        ]
    return _joined(parts)


def optimise(
    rows: Float[np.ndarray, "programs m n"],
    rhs: Float[np.ndarray, "programs m+2*n"],
    costs: Float[np.ndarray, "programs costs n"],
) -> Optima:
    """Minimise each cost under the constraints of its program, ordered as in `Programs`.

    Many small programs go to the kernel; the rest, and any that it leaves open, go to HiGHS.
    """
    programs, per_program, n = costs.shape
    m = rows.shape[1]
    status = np.full((programs, per_program), ResponseStatus.NOT_CONVERGED.value)
    point: np.ndarray = np.zeros(costs.shape)
    multipliers: np.ndarray = np.zeros((programs, per_program, m))
    if programs > _FEW_PROGRAMS and n <= 40:
        flat = costs.reshape(-1, n)
        arrays = (rows, rhs, generic_cost(rows, rhs)[:, None])
        each_rows, each_rhs, ties = (np.repeat(array, per_program, axis=0) for array in arrays)
        found = run_simplex(Programs(each_rows, each_rhs, flat / cost_sizes(flat), ties))
        status, point = found.status.reshape(status.shape), found.y.reshape(point.shape)
        every = np.zeros(each_rhs.shape)
        np.put_along_axis(every, found.basis, found.duals * cost_sizes(flat), axis=1)
        multipliers = every[:, :m].reshape(multipliers.shape)
    is_open = status == ResponseStatus.NOT_CONVERGED.value
    for p in np.flatnonzero(is_open.any(1)):
        model = highs_model(rows[p], rhs[p])
        for k in np.flatnonzero(is_open[p]):
            verdict, _, point[p, k], multipliers[p, k] = model.minimise(costs[p, k])
            status[p, k] = STATUS_OF[verdict]
    return Optima(status, point, multipliers)


def fall_back_to_highs(lp: Programs, found: Vertices) -> Vertices:
    """Replace `y` and `status` in the lanes that did not converge. Their bases stay void."""
    for lane in np.flatnonzero(found.status == ResponseStatus.NOT_CONVERGED):
        one = _lanes(lp, lane)
        model = highs_model(one.rows, one.rhs)
        for cost in (one.cost, *one.tie_costs[:-1]):
            answer = model.minimise(cost)
            if answer.verdict is not highs.Verdict.OPTIMAL:
                break
            model.add_rows(cost[None], answer.value)
        found.status[lane], found.y[lane] = STATUS_OF[answer.verdict], answer.x
    return found


def highs_model(rows: Float[np.ndarray, "m n"], rhs: Float[np.ndarray, " m+2*n"]) -> highs.Model:
    """A HiGHS model of constraints ordered as in `Programs`."""
    m, n = rows.shape
    return highs.Model(rows, rhs[:m], -rhs[m : m + n], rhs[m + n :])


def _simplex_kernel(shared: Programs, lanes: tuple[Programs, Array]) -> Vertices:
    def solve(chunk: tuple[Programs, Array]) -> Vertices:
        own, size = chunk
        lp = Programs(*(a if b is None else b for a, b in zip(shared, own, strict=True)))
        return dual_simplex(lp, size)[0]

    rows = lanes[0].rows if shared.rows is None else shared.rows
    return map_chunks(solve, lanes, lanes_per_chunk(*rows.shape[-2:]))


def _joined(parts: list[Vertices]) -> Vertices:
    if len(parts) == 1:
        return parts[0]
    return Vertices(*map(np.concatenate, zip(*parts, strict=True)))


def _lanes(lp: Programs, index: np.integer | slice) -> Programs:
    rows, ties = (array[index] if array.ndim == 3 else array for array in (lp.rows, lp.tie_costs))
    return Programs(rows, lp.rhs[index], lp.cost[index], ties)


def _pivot_eagerly(lp: Programs, tableau: Tableau, max_steps: int) -> Tableau:
    """Pivot until every lane is idle, and drop the idle ones whenever they are half."""
    lanes = len(tableau.active)
    # In a small batch, dropping lanes costs more than it saves.
    few = 0 if tableau.edges.size + tableau.violation.size <= _SMALL_TABLEAU else lanes // 2
    while np.count_nonzero(tableau.active) > few:
        check_time()
        tableau = pivot(lp, tableau, max_steps)
    (busy,) = tableau.active.nonzero()
    if len(busy):
        rest = Tableau(*(array[busy] for array in tableau))
        for whole, part in zip(
            tableau, _pivot_eagerly(_lanes(lp, busy), rest, max_steps), strict=True
        ):
            whole[busy] = part
    return tableau
