"""Warm starts within a batch of follower LPs.

A basis that is optimal for a cost stays dual feasible at every x, and nearly optimal at a near one.
So the LPs are sorted by cost and position, and each lane works through one stretch of that order.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbilevel._kernels.chunks import take_rows
from jaxbilevel._kernels.simplex import Start

_CURVE_BITS = 16


def solve_in_chains(
    solve: Callable[[Any, Any, Start], tuple[Any, Start]],
    x: Float[Array, "programs nx"],
    c: Float[Array, "programs ny"],
    lanes: int,
) -> Any:
    """The results of `solve(x, c, start)` on `lanes` LPs at a time, in the order of the input."""
    n, ny = c.shape
    length = -(-n // lanes)
    order = _neighbourly_order(x, c)
    chains = jnp.pad(order, (0, length * lanes - n), mode="edge").reshape(lanes, length).T

    def advance(last: tuple[Start, Any], program: Any) -> tuple[Any, Any]:
        (start, last_cost), (point, cost) = last, program
        usable = start.usable & (cost == last_cost).all(1)
        result, end = solve(point, cost, start._replace(usable=usable))
        return (end, cost), result

    def zeros(dtype: Any, *shape: int) -> Any:
        return jnp.zeros_like(x[:, :1] + c[:, :1], dtype, shape=(lanes, *shape))

    cold = Start(zeros(jnp.int32, ny), zeros(c.dtype, ny, ny), zeros(bool))
    results = jax.lax.scan(
        advance, (cold, zeros(c.dtype, ny)), (take_rows(x, chains), take_rows(c, chains))
    )[1]
    rank = (
        jnp.zeros_like(order).at[order].set(jnp.arange(n, dtype=order.dtype), unique_indices=True)
    )
    place = rank % length * lanes + rank // length
    return jax.tree.map(
        lambda array: take_rows(array.reshape(-1, *array.shape[2:]), place), results
    )


def _neighbourly_order(x: Any, c: Any) -> Int[Array, " programs"]:
    """Equal costs together, and among them near points together."""
    generic = np.sqrt(np.arange(c.shape[1]) + np.pi).astype(c.dtype)
    # Values that differ in any bit end up far apart, whatever is later cut off the hash.
    cost = (c * generic[None]).sum(1).astype(jnp.float32).view(jnp.uint32) * np.uint32(0x9E3779B1)
    position, index = _z_order(x), jnp.arange(len(x), dtype=jnp.int32)
    if x.dtype != jnp.float64:
        return jax.lax.sort((cost, position, index), num_keys=2, is_stable=False)[2]
    # With 64 bits one integer holds all three, and sorts several times faster.
    bits = len(x).bit_length()
    cost, position, index = (part.astype(jnp.int64) for part in (cost, position, index))
    key = (cost << 32) >> (bits + _CURVE_BITS) << (bits + _CURVE_BITS) | position << bits | index
    return (jax.lax.sort(key, is_stable=False) & ((1 << bits) - 1)).astype(jnp.int32)


def _z_order(x: Float[Array, "programs nx"]) -> Int[Array, " programs"]:
    """The place of each point along a Morton curve through the points' bounding box."""
    x = jnp.where(jnp.isfinite(x), x, 0)[:, :_CURVE_BITS]
    nx, low, high = x.shape[1], x.min(0, keepdims=True), x.max(0, keepdims=True)
    depth = -(-_CURVE_BITS // nx)
    cell = ((x - low) / jnp.where(high > low, high - low, 1) * (2**depth - 0.5)).astype(jnp.int32)
    code = jnp.zeros_like(cell[:, 0])
    for bit in range(_CURVE_BITS):
        code = code << 1 | cell[:, bit % nx] >> (depth - 1 - bit // nx) & 1
    return code
