"""The deadline of the running solve, which every phase can ask for without being handed it."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_DEADLINE = contextvars.ContextVar("deadline", default=math.inf)


class TimeUp(Exception):
    """Unwinds whatever is running once its time has run out."""


def seconds_left() -> float:
    """The time until the deadline, which may be infinite or negative."""
    return _DEADLINE.get() - time.perf_counter()


def check_time() -> None:
    """Raise `TimeUp` past the deadline. Long loops call this several times a second."""
    if seconds_left() <= 0:
        raise TimeUp


@contextlib.contextmanager
def until(deadline: float) -> Iterator[None]:
    """Within this block the deadline is this reading of `time.perf_counter`, even if later."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


@contextlib.contextmanager
def at_most(seconds: float) -> Iterator[None]:
    """End the block quietly after this long. The deadline around it still raises."""
    try:
        with until(min(_DEADLINE.get(), time.perf_counter() + seconds)):
            yield
    except TimeUp:
        check_time()
