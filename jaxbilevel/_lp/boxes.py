"""Batches of small LPs over boxes, from the host: compiled where that pays."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbilevel._kernels import box_programs
from jaxbilevel._kernels.box_programs import Boxed, Minima, State
from jaxbilevel._kernels.chunks import bucket, chunk_size, map_chunks, slices
from jaxbilevel._runtime.devices import map_threads, run_blocks

_COMPILE_LANES = 600_000  # about what NumPy solves while one kernel compiles, on a CPU
_ACCELERATOR_ADVANTAGE = 10
_FEW_LANES = 200
_EAGER_ENTRIES = 1 << 20


def worth_compiling(lanes: float) -> bool:
    """Whether this many LPs in all repay a compilation."""
    return (
        lanes * (1 if jax.default_backend() == "cpu" else _ACCELERATOR_ADVANTAGE) > _COMPILE_LANES
    )


def box_minima(
    rows: Float[np.ndarray, "lanes m n+1"],
    low: Float[np.ndarray, "lanes n"],
    high: Float[np.ndarray, "lanes n"],
    cost: Float[np.ndarray, "lanes n"],
    *,
    compiled: bool,
) -> Any:
    """The `Minima` of `cost·x` under the rows, with x from `low` to `high`."""
    lanes, m, _ = rows.shape
    if compiled and lanes > _FEW_LANES:
        rows = np.pad(rows, ((0, 0), (0, bucket(m, 8) - m), (0, 0)))
        block = chunk_size(1024, 64 * rows[0].size)
        return run_blocks(_kernel, (), (rows, low, high, cost), block)

    def solve(part: slice) -> Minima:
        with np.errstate(all="ignore"):
            return box_programs.box_minima(
                rows[part], low[part], high[part], cost[part], _pivot_eagerly
            )

    step = -(-lanes // -(-rows.size // _EAGER_ENTRIES))
    if step == lanes:
        return solve(slice(None))
    parts = map_threads(solve, slices(lanes, step))
    return Minima(*map(np.concatenate, zip(*parts, strict=True)))


def _kernel(_: Any, lanes: Any) -> Minima:
    size = chunk_size(32, 64 * lanes[0][0].size)
    return map_chunks(lambda chunk: box_programs.box_minima(*chunk), lanes, size)


def _pivot_eagerly(lp: Boxed, state: State, max_steps: int) -> State:
    """Pivot until every lane is idle, dropping the idle ones whenever they are half."""
    while max_steps and state.active.sum() > (len(state.active) // 2) * (
        len(state.active) > _FEW_LANES
    ):
        state, max_steps = box_programs.pivot(lp, state), max_steps - 1
    busy = np.flatnonzero(state.active)
    if len(busy) and max_steps:
        lp, rest = jax.tree.map(lambda array: array.take(busy, -1), (lp, state))
        for whole, part in zip(state, _pivot_eagerly(lp, rest, max_steps), strict=True):
            whole[..., busy] = part
    return state
