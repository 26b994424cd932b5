"""Splitting work over the processes of `jax.distributed`. With one process, nothing is sent.

A call that gathers must be made by every process. Code that hands each process jobs of its own
runs them inside `alone()`, or a `MonteCarlo` job would wait for the others for ever.
"""

import base64
import contextlib
import contextvars
import io
import json
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any, TypeVar

import jax
import numpy as np

from jaxbilevel._kernels.chunks import bucket
from jaxbilevel._runtime.errors import ClusterError

Item = TypeVar("Item")
Sent = Any
"""JSON values, which may hold NumPy arrays. Tuples may arrive as lists."""

_ALONE = contextvars.ContextVar("alone", default=False)
_ARRAY = "__npy__"


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Within this block, the process works as if there were no others."""
    token = _ALONE.set(True)
    try:
        yield
    finally:
        _ALONE.reset(token)


def process_count() -> int:
    """The number of processes that share the work."""
    return 1 if _ALONE.get() else jax.process_count()


def process_index() -> int:
    """The place of this process among them."""
    return 0 if _ALONE.get() else jax.process_index()


def process_share(n: int) -> range:
    """Which of `n` jobs fall to this process. They are dealt in turn."""
    return range(process_index(), n, process_count())


def gather(data: Sent) -> list[Sent]:
    """The `data` of every process, in their order. Numbers arrive exactly, even NaN."""
    if process_count() == 1:
        return [data]
    payload = np.frombuffer(json.dumps(data, default=_encoded).encode(), np.uint8)
    sizes = np.ravel(_from_all(np.array([len(payload)], np.int32)))
    padded = np.zeros(bucket(int(sizes.max()), 1 << 14, 4), np.uint8)  # each length compiles once
    padded[: len(payload)] = payload
    rows = np.reshape(_from_all(padded), (len(sizes), -1))
    return [
        json.loads(row[:size].tobytes(), object_hook=_decoded)
        for row, size in zip(rows, sizes, strict=True)
    ]


class Team:
    """The processes at work on one job. What stops one of them stops all, at the same point.

    Args:
        errors: The classes that reach the other processes as themselves, most specific first.
    """

    def __init__(self, errors: Sequence[type[BaseException]]) -> None:
        self._errors = (*errors, MemoryError, KeyboardInterrupt, RuntimeError)
        self._interrupted = False
        self._stopped = False
        self._handler: Callable[[int, FrameType | None], object] | int | None = None

    def __enter__(self) -> "Team":
        # Ctrl-C during an exchange would leave the others waiting, so it waits for the next.
        if process_count() > 1 and threading.current_thread() is threading.main_thread():
            self._handler = signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        try:
            if error is None:
                self._exchange([])
            elif not (self._stopped or isinstance(error, ClusterError)):
                # The others meet this at their next exchange.
                kinds = (i for i, kind in enumerate(self._errors) if isinstance(error, kind))
                gather({"error": next(kinds, -1), "message": str(error)})
        finally:
            if self._handler is not None:
                signal.signal(signal.SIGINT, self._handler)

    def map(self, function: Callable[[Item], Sent], items: Sequence[Item]) -> Iterator[Sent]:
        """`function` of each item, in order and on every process, each computed by just one."""
        for start in range(0, len(items), process_count()):
            own = start + process_index()
            yield from self._exchange([function(items[own])] if own < len(items) else [])

    def _exchange(self, results: list[Sent]) -> list[Sent]:
        """The results of all processes, or the error that has stopped one."""
        stop = {"error": self._errors.index(KeyboardInterrupt), "message": ""}
        reports = gather(stop if self._interrupted else {"results": results})
        for report in (report for report in reports if "error" in report):
            self._stopped = True
            raise self._errors[report["error"]](report["message"])
        return [result for report in reports for result in report["results"]]

    def _interrupt(self, *_: object) -> None:
        if self._interrupted:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self._interrupted = True


def _from_all(array: np.ndarray) -> np.ndarray:
    from jax.experimental.multihost_utils import process_allgather

    try:
        return process_allgather(array)
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either for a lost peer
        cause = str(error).partition("\n")[0]
        raise ClusterError(
            f"The contact with another process was lost ({cause}). See what that one printed, and "
            "start all of them again."
        ) from error


def _encoded(value: object) -> Sent:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray | jax.Array):
        raise TypeError(f"Only JSON values and arrays can be sent, not {type(value).__name__}.")
    file = io.BytesIO()
    np.save(file, np.asarray(value), allow_pickle=False)
    return {_ARRAY: base64.b64encode(file.getvalue()).decode()}


def _decoded(fields: dict[str, Sent]) -> Sent:
    if list(fields) != [_ARRAY]:
        return fields
    return np.load(io.BytesIO(base64.b64decode(fields[_ARRAY])), allow_pickle=False)
