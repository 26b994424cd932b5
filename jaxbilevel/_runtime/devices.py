"""Feeding host arrays to a kernel, in blocks of one shape, on every local device."""

import functools
import itertools
import os
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbilevel._model import clock
from jaxbilevel._model.arrays import PyTree

Item = TypeVar("Item")
Result = TypeVar("Result")
Devices = tuple["jax.Device", ...]
Kernel = Callable[[PyTree, PyTree], PyTree]
"""A function of what all lanes share, and of arrays with the lanes first."""


def run_blocks(kernel: Kernel, shared: PyTree, lanes: PyTree, block: int) -> PyTree:
    """`kernel(shared, lanes)` in float64, as NumPy arrays.

    Every device gets `block` lanes at a time, so the kernel compiles once whatever the number of
    lanes, and the result does not depend on the number of devices. `kernel` is the key of the
    compilation cache: pass the same function each time, and not a new closure.
    """
    devices = tuple(jax.local_devices())
    compiled = _compiled(kernel, devices)
    split = _placement(devices, PartitionSpec("lanes"))
    n = len(jax.tree.leaves(lanes)[0])
    step = block * len(devices)
    shared = on_devices(shared)

    def run(start: int) -> PyTree:
        clock.check_time()
        count = min(step, n - start)
        index = slice(start, start + step) if count == step else start + np.arange(step) % count
        result = compiled(shared, jax.device_put(jax.tree.map(lambda a: a[index], lanes), split))
        return jax.tree.map(lambda array: array[:count], jax.device_get(result))

    # A small kernel keeps one core busy; several devices already have a thread each.
    starts = range(0, n, step)
    on_one_cpu = len(devices) == 1 and devices[0].platform == "cpu"
    jobs = [[start] for start in starts] if on_one_cpu else [starts]
    results = map_threads(lambda job: [_in_float64(run, start) for start in job], jobs)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *itertools.chain(*results))


def on_devices(tree: PyTree) -> PyTree:
    """A copy in float64 on every local device. What is there already is not moved again."""
    whole = _placement(tuple(jax.local_devices()), PartitionSpec())
    return map_threads(lambda tree: _in_float64(jax.device_put, tree, whole), [tree])[0]


def map_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order, on every core.

    JAX's state belongs to a thread, so the work also escapes any `jit` that the caller is in.
    """
    nested = threading.current_thread().name.startswith(__name__)
    deadline = time.perf_counter() + clock.seconds_left()

    def run(item: Item) -> Result:
        with clock.until(deadline):
            return function(item)

    return list((map if nested else _pool().map)(run, items))


def _in_float64(function: Callable[..., Result], *arguments: object) -> Result:
    with jax.enable_x64(True):
        return function(*arguments)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(min(cores or 1, 8), thread_name_prefix=__name__)


if hasattr(os, "register_at_fork"):  # a forked child would wait for ever on its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.lru_cache(maxsize=64)
def _compiled(kernel: Kernel, devices: Devices) -> Kernel:
    if len(devices) == 1:
        return jax.jit(kernel)
    lanes = PartitionSpec("lanes")
    specs = (PartitionSpec(), lanes)
    return jax.jit(
        jax.shard_map(kernel, mesh=_mesh(devices), in_specs=specs, out_specs=lanes, check_vma=False)
    )


def _placement(devices: Devices, spec: PartitionSpec) -> "jax.Device | NamedSharding":
    return devices[0] if len(devices) == 1 else NamedSharding(_mesh(devices), spec)


@functools.cache
def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("lanes",))
