"""Feeding host arrays to a kernel, in blocks of one shape, on every local device."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Kernel = Callable[[Any, Any], Any]


def run_blocks(kernel: Kernel, shared: Any, lanes: Any, block: int) -> Any:
    """`kernel(shared, lanes)` in float64, as NumPy arrays.

    Every device gets `block` lanes at a time, so the kernel compiles once whatever the number of
    lanes, and the result does not depend on the number of devices. `kernel` is the key of the
    compilation cache: pass the same function each time, and not a new closure.
    """
    devices = tuple(jax.local_devices())
    compiled, whole, split = _on_devices(kernel, devices)
    n, step = len(jax.tree.leaves(lanes)[0]), block * len(devices)
    with jax.enable_x64(True):
        shared = jax.device_put(shared, whole)

    def run(start: int) -> Any:
        count = min(step, n - start)
        index = slice(start, start + step) if count == step else start + np.arange(step) % count
        with jax.enable_x64(True):  # the setting belongs to the thread
            result = compiled(
                shared, jax.device_put(jax.tree.map(lambda a: a[index], lanes), split)
            )
            return jax.tree.map(lambda array: array[:count], jax.device_get(result))

    # A small kernel keeps one core busy; several devices already have a thread each.
    threads = len(devices) == 1 and devices[0].platform == "cpu"
    results = map_threads(run, range(0, n, step)) if threads else map(run, range(0, n, step))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def map_threads(function: Callable[[Any], Any], items: Any) -> list[Any]:
    """`function` of each item, in order, on every core. Calls must not nest."""
    items = list(items)
    return list((_pool().map if len(items) > 1 else map)(function, items))


@functools.cache
def _pool() -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(min(cores or 1, 8))


@functools.lru_cache(maxsize=64)
def _on_devices(kernel: Kernel, devices: tuple[Any, ...]) -> tuple[Kernel, Any, Any]:
    if len(devices) == 1:
        return jax.jit(kernel), devices[0], devices[0]
    mesh = Mesh(np.array(devices), ("lanes",))
    whole, split = PartitionSpec(), PartitionSpec("lanes")
    mapped = jax.shard_map(
        kernel, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(mapped), NamedSharding(mesh, whole), NamedSharding(mesh, split)
