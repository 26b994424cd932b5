"""Batches of small LPs over boxes, from the host: compiled where that pays."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels import box_programs
from jaxbilevel._kernels.bounding import Candidates, candidate_minima
from jaxbilevel._kernels.box_programs import Boxed, Minima, State
from jaxbilevel._kernels.chunks import chunk_size, map_chunks, slices
from jaxbilevel._model import clock
from jaxbilevel._model.arrays import Array
from jaxbilevel._runtime import policy
from jaxbilevel._runtime.devices import map_threads, on_devices, run_blocks

_FEW_LANES = 200
_ROW_STEP = 8  # each number of rows is compiled anew


def worth_compiling(lanes: float) -> bool:
    """Whether this many LPs in all repay a compilation."""
    return policy.box_work(lanes) > 1


def box_minima(
    rows: Float[np.ndarray, "lanes m n+1"],
    low: Float[np.ndarray, "lanes n"],
    high: Float[np.ndarray, "lanes n"],
    cost: Float[np.ndarray, "lanes n"],
    *,
    compiled: bool,
) -> Minima:
    """The least `cost·x` under the rows, with x from `low` to `high`."""
    lanes, m, width = rows.shape
    if compiled and lanes > _FEW_LANES:
        padded = np.zeros((lanes, _padded(m), width))
        padded[:, :m] = rows
        return run_blocks(_kernel, (), (padded, low, high, cost), _block(padded[0].size))

    def solve(part: slice) -> Minima:
        return box_programs.box_minima(
            rows[part], low[part], high[part], cost[part], _pivot_eagerly
        )

    return _eagerly(solve, lanes, rows.size)


class RowTable:
    """Rows that many LPs choose theirs from. The last one must hold everywhere."""

    def __init__(self, rows: Float[np.ndarray, "rows n+1"]) -> None:
        self.rows = rows

    @functools.cached_property
    def _on_devices(self) -> Float[Array, "rows n+1"]:
        return on_devices(self.rows)

    def minima(
        self,
        index: Int[np.ndarray, "lanes m"],
        low: Float[np.ndarray, "lanes n"],
        high: Float[np.ndarray, "lanes n"],
        cost: Float[np.ndarray, "lanes n"],
        *,
        compiled: bool,
    ) -> Minima:
        """`box_minima` under the rows that `index` names."""
        lanes, m = index.shape
        width = self.rows.shape[1]
        if compiled and lanes > _FEW_LANES:
            padded = np.full((lanes, _padded(m)), len(self.rows) - 1, np.int32)
            padded[:, :m] = index
            block = _block(padded.shape[1] * width)
            return run_blocks(_table_kernel, self._on_devices, (padded, low, high, cost), block)

        def solve(part: slice) -> Minima:
            candidates = index[part], low[part], high[part], cost[part]
            return candidate_minima(self.rows, candidates, _pivot_eagerly)

        return _eagerly(solve, lanes, index.size * width)


def _padded(m: int) -> int:
    return _ROW_STEP * -(-m // _ROW_STEP)


def _block(entries: int) -> int:
    return chunk_size(1024, 64 * entries)


def _kernel(_: tuple[()], lanes: tuple[Array, Array, Array, Array]) -> Minima:
    size = chunk_size(32, 64 * lanes[0][0].size)
    return map_chunks(lambda chunk: box_programs.box_minima(*chunk), lanes, size)


def _table_kernel(table: Float[Array, "rows n+1"], lanes: Candidates) -> Minima:
    size = chunk_size(32, 64 * lanes[0].shape[1] * table.shape[1])
    return map_chunks(functools.partial(candidate_minima, table), lanes, size)


def _eagerly(solve: Callable[[slice], Minima], lanes: int, entries: int) -> Minima:
    def quietly(part: slice) -> Minima:
        clock.check_time()
        with np.errstate(all="ignore"):
            return solve(part)

    n_parts = -(-entries // policy.ENTRIES_IN_CACHE)
    if n_parts <= 1:
        return quietly(slice(None))
    parts = map_threads(quietly, slices(lanes, -(-lanes // n_parts)))
    return Minima(*map(np.concatenate, zip(*parts, strict=True)))


def _pivot_eagerly(lp: Boxed, state: State, max_steps: int) -> State:
    """Pivot until every lane is idle, dropping the idle ones whenever they are half."""
    lanes = len(state.active)
    while max_steps and state.active.sum() > (lanes // 2 if lanes > _FEW_LANES else 0):
        state = box_programs.pivot(lp, state)
        max_steps -= 1
    busy = np.flatnonzero(state.active)
    if len(busy) and max_steps:
        lp, rest = jax.tree.map(lambda array: array.take(busy, -1), (lp, state))
        for whole, part in zip(state, _pivot_eagerly(lp, rest, max_steps), strict=True):
            whole[..., busy] = part
    return state
