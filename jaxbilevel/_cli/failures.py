"""How the program tells of an error: a status, one line for people, and the exit status."""

import enum
import errno
from typing import NamedTuple

from jaxbilevel._model.errors import (
    BilevelError,
    InfeasibleError,
    InputError,
    MissingExtraError,
    OpenSetError,
    UnboundedError,
)

_OUT_OF_MEMORY = "The memory ran out. Use fewer scenarios or points, or a smaller problem."
# XLA, C++, Python's threads and the loader of shared libraries each have their own words for it.
_SIGNS_OF_NO_MEMORY = (
    "resource_exhausted",
    "out of memory",
    "bad_alloc",
    "cannot allocate memory",
    "can't start new thread",
    "failed to map segment",
)


class Exit(enum.IntEnum):
    """The program's exit status."""

    ANSWER = 0
    NO_ANSWER = 1
    BAD_INPUT = 2
    NO_OPTIMUM = 3
    INTERRUPTED = 130


class Failure(NamedTuple):
    """Why a command, or one step of it, has no result."""

    status: str
    message: str
    exit_status: Exit


def explained(error: BaseException) -> Failure | None:
    """The failure that an error stands for. None means a bug, which keeps its traceback."""
    if isinstance(error, KeyboardInterrupt):
        return Failure("interrupted", "Interrupted.", Exit.INTERRUPTED)
    if isinstance(error, InfeasibleError):
        return Failure("infeasible", str(error), Exit.NO_OPTIMUM)
    if isinstance(error, UnboundedError) and not isinstance(error, OpenSetError):
        return Failure("unbounded", str(error), Exit.NO_OPTIMUM)
    if isinstance(error, InputError | MissingExtraError):
        return Failure("bad_input", str(error), Exit.BAD_INPUT)
    if isinstance(error, BilevelError):
        return Failure("failed", str(error), Exit.NO_ANSWER)
    if _is_lack_of_memory(error):
        return Failure("failed", _OUT_OF_MEMORY, Exit.NO_ANSWER)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        message = f"Cannot write the output: {error.strerror}. Make room, or send it elsewhere."
        return Failure("bad_input", message, Exit.BAD_INPUT)
    return None


def _is_lack_of_memory(error: BaseException) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or any(sign in text for sign in _SIGNS_OF_NO_MEMORY)
