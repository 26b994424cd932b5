"""Warm starts within a batch of follower LPs.

A basis that is optimal for a cost stays dual feasible at every x, and nearly optimal at a near one.
So the LPs are sorted by cost and position, and each lane works through one stretch of that order.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxbilevel._kernels.chunks import take_rows
from jaxbilevel._kernels.simplex import Start
from jaxbilevel._model.arrays import PyTree

_CURVE_BITS = 16


def solve_in_chains(
    solve: Callable[[PyTree, Start], tuple[PyTree, Start]],
    programs: PyTree,
    x: Float[Array, "programs nx"],
    costs: Float[Array, "programs k"],
    lanes: int,
    ny: int,
) -> PyTree:
    """The results of `solve(programs, start)` on `lanes` LPs at a time, in the order of the input.

    An LP starts from the basis of the one before it only if their `costs` are equal.
    """
    n = len(costs)
    length = -(-n // lanes)
    order = _neighbourly_order(x, costs)
    chains = jnp.pad(order, (0, length * lanes - n), mode="edge").reshape(lanes, length).T

    def advance(last: tuple[Start, Array], current: PyTree) -> tuple[PyTree, PyTree]:
        start, last_cost = last
        program, cost = current
        usable = start.usable & (cost == last_cost).all(1)
        result, end = solve(program, start._replace(usable=usable))
        return (end, cost), result

    def zeros(dtype: DTypeLike, *shape: int) -> Array:
        """Zeros that vary as the programs do, should `shard_map` ask."""
        return jnp.zeros_like(x.sum(1) + costs[:, 0], dtype, shape=(lanes, *shape))

    cold = Start(zeros(jnp.int32, ny), zeros(x.dtype, ny, ny), zeros(bool))
    chained = jax.tree.map(lambda array: take_rows(array, chains), (programs, costs))
    results = jax.lax.scan(advance, (cold, zeros(x.dtype, costs.shape[1])), chained)[1]
    rank = (
        jnp.zeros_like(order).at[order].set(jnp.arange(n, dtype=order.dtype), unique_indices=True)
    )
    place = rank % length * lanes + rank // length
    return jax.tree.map(
        lambda array: take_rows(array.reshape(-1, *array.shape[2:]), place), results
    )


def _neighbourly_order(
    x: Float[Array, "programs nx"], c: Float[Array, "programs k"]
) -> Int[Array, " programs"]:
    """Equal costs together, and among them near points together."""
    generic = np.sqrt(np.arange(c.shape[1]) + np.pi).astype(c.dtype)
    # Values that differ in any bit end up far apart, whatever is later cut off the hash.
    cost = (c * generic[None]).sum(1).astype(jnp.float32).view(jnp.uint32) * np.uint32(0x9E3779B1)
    index = jnp.arange(len(x), dtype=jnp.int32)
    position = _z_order(x) if x.shape[1] else jnp.zeros_like(index)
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
    nx = x.shape[1]
    low = x.min(0, keepdims=True)
    high = x.max(0, keepdims=True)
    depth = -(-_CURVE_BITS // nx)
    cell = ((x - low) / jnp.where(high > low, high - low, 1) * (2**depth - 0.5)).astype(jnp.int32)
    code = jnp.zeros_like(cell[:, 0])
    for bit in range(_CURVE_BITS):
        code = code << 1 | cell[:, bit % nx] >> (depth - 1 - bit // nx) & 1
    return code
