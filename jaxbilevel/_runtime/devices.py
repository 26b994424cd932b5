"""Feeding host arrays to a kernel, in blocks of one shape, on every local device."""

import functools
import itertools
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbilevel._model import clock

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
    (shared,) = map_threads(lambda tree: _in_float64(jax.device_put, tree, whole), [shared])

    def run(start: int) -> Any:
        clock.check_time()
        count = min(step, n - start)
        index = slice(start, start + step) if count == step else start + np.arange(step) % count
        result = compiled(shared, jax.device_put(jax.tree.map(lambda a: a[index], lanes), split))
        return jax.tree.map(lambda array: array[:count], jax.device_get(result))

    # A small kernel keeps one core busy; several devices already have a thread each.
    starts, on_one_cpu = range(0, n, step), len(devices) == 1 and devices[0].platform == "cpu"
    jobs = [[start] for start in starts] if on_one_cpu else [starts]
    results = map_threads(lambda job: [_in_float64(run, start) for start in job], jobs)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *itertools.chain(*results))


def map_threads(function: Callable[[Any], Any], items: Any) -> list[Any]:
    """`function` of each item, in order, on every core.

    JAX's state belongs to a thread, so the work also escapes any `jit` that the caller is in.
    """
    nested = threading.current_thread().name.startswith(__name__)
    deadline = time.perf_counter() + clock.seconds_left()

    def run(item: Any) -> Any:
        with clock.until(deadline):
            return function(item)

    return list((map if nested else _pool().map)(run, items))


def _in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.enable_x64(True):
        return function(*arguments)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(min(cores or 1, 8), thread_name_prefix=__name__)


if hasattr(os, "register_at_fork"):  # a forked child would wait for ever on its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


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
