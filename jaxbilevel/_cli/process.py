"""What belongs to the process as a whole: Ctrl-C, the compilation cache and the exit status."""

import _thread
import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import NoReturn

from jaxbilevel._cli.failures import Exit

_RETRY_SECONDS = 0.02
_OBJECTS_PER_COLLECTION = 10_000  # at the default, the collector keeps searching what JAX imports
_skips_shutdown = threading.Event()


@contextlib.contextmanager
def owned() -> Iterator[None]:
    """The settings that only a program may change, and a library never."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    _use_compilation_cache()
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # the caller has closed it
            setattr(sys, name, Path(os.devnull).open("w", encoding="utf-8"))  # noqa: SIM115
        elif hasattr(stream, "reconfigure"):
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


def skip_shutdown() -> None:
    """Have `leave` wait for nothing. JAX would wait for the lost processes of a cluster."""
    _skips_shutdown.set()


def leave(status: int) -> NoReturn:
    """End the process. Every file is closed by now, so Python's orderly shutdown may be skipped."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            # This was reported. Python would try again, complain, and change the exit status.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    jax = sys.modules.get("jax")
    is_awaited = jax is not None and jax.distributed.is_initialized()
    # After Ctrl-C, XLA may still be compiling in a thread, and the shutdown can crash or hang.
    if _skips_shutdown.is_set() or (status == Exit.INTERRUPTED and not is_awaited):
        os._exit(status)
    gc.freeze()  # or the shutdown would search every object for cycles, several times
    sys.exit(status)


def reserve_standard_output() -> None:
    """From now on, what native libraries print goes to standard error."""
    if sys.stdout is sys.__stdout__ and sys.stdout is not None:
        sys.stdout.flush()
        sys.stdout = os.fdopen(
            os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors
        )
        os.dup2(2, 1)


def _interrupt(_signal: int, frame: FrameType | None) -> None:
    """Raise `KeyboardInterrupt`, but not inside an import, which it can leave half done."""
    while frame is not None:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            _interrupt_soon()
            return
        frame = frame.f_back
    raise KeyboardInterrupt


def _unraisable(event: "sys.UnraisableHookArgs") -> None:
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
