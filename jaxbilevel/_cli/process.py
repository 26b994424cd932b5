"""What belongs to the process as a whole: Ctrl-C, the compilation cache and the exit status."""

import _thread
import contextlib
import enum
import os
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from jaxbilevel._model.errors import InfeasibleError, InputError, MissingExtraError, UnboundedError

_RETRY_SECONDS = 0.02


class Exit(enum.IntEnum):
    """The program's exit status."""

    ANSWER = 0
    NO_ANSWER = 1
    BAD_INPUT = 2
    NO_OPTIMUM = 3
    INTERRUPTED = 130


def classified(error: BaseException) -> tuple[str, Exit]:
    """The `status` that reports give to an error, and its exit status."""
    if isinstance(error, InfeasibleError):
        return "infeasible", Exit.NO_OPTIMUM
    if isinstance(error, UnboundedError):
        return "unbounded", Exit.NO_OPTIMUM
    if isinstance(error, InputError | MissingExtraError):
        return "bad_input", Exit.BAD_INPUT
    return "failed", Exit.NO_ANSWER


@contextlib.contextmanager
def owned() -> Iterator[None]:
    """The settings that only a program may change, and a library never."""
    _use_compilation_cache()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, _interrupt)
    sys.unraisablehook = _unraisable
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # all is said; shutting down is brief


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Let a short step finish, such as saving a result, before Ctrl-C takes effect."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    pending = []
    previous = signal.signal(signal.SIGINT, lambda *_: pending.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if pending:
        signal.raise_signal(signal.SIGINT)


def leave(status: int) -> NoReturn:
    """End the process.

    After Ctrl-C, XLA may still be compiling in a thread, and Python's orderly shutdown can then
    crash or hang. Every file is closed by now, so it is skipped, unless a cluster waits for it.
    """
    jax = sys.modules.get("jax")
    if status == Exit.INTERRUPTED and not (jax and jax.distributed.is_initialized()):
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)
    sys.exit(status)


def reserve_standard_output() -> None:
    """From now on, what native libraries print goes to standard error."""
    if sys.stdout is sys.__stdout__ and sys.stdout is not None:
        sys.stdout.flush()
        sys.stdout = os.fdopen(
            os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors
        )
        os.dup2(2, 1)


def _interrupt(_signal: int, frame: Any) -> None:
    """Raise `KeyboardInterrupt`, but not inside an import, which it can leave half done."""
    while frame is not None:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            _interrupt_soon()
            return
        frame = frame.f_back
    raise KeyboardInterrupt


def _unraisable(event: Any) -> None:
    """Python drops an exception in a garbage-collector callback, and JAX has one."""
    if issubclass(event.exc_type, KeyboardInterrupt):
        _interrupt_soon()
    else:
        sys.__unraisablehook__(event)


def _interrupt_soon() -> None:
    timer = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main)
    timer.daemon = True
    timer.start()


def _use_compilation_cache() -> None:
    """Keep compiled kernels between runs, unless the user has set JAX's cache up, or off."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            home = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
            base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or home
            folder = Path(base, "jaxbilevel")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # no home, or a read-only one
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        # JAX's default keeps only kernels that took a second, and most of ours take less.
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
