"""The results file of a study: one JSON line per finished run, safe against a kill at any time."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from jaxbilevel._files.text import line_error, reading
from jaxbilevel._model.errors import InputError

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

Record = dict[str, Any]
"""One run, as the JSON object of its line."""

HEADER = {"format": "jaxbilevel-run", "version": 1}
"""How every line begins."""

_START = json.dumps(HEADER).encode()[: -len("1}")]


class Journal:
    """An open results file. `records` holds the latest line of each key."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path = path
        self._file = file
        self.records: dict[str, Record] = {}
        file.seek(0)
        end = 0
        for number, line in enumerate(file, 1):
            try:
                self._keep(json.loads(line), number)
            except (json.JSONDecodeError, UnicodeDecodeError, RecursionError):
                if _is_torn(line):
                    file.truncate(end)
                    return
                if line.strip():
                    raise _foreign(number) from None
            end += len(line)
            if not line.endswith(b"\n"):
                file.write(b"\n")
                file.flush()
                return

    def append(self, line: str) -> None:
        """Add one run, and return once it is on the disk."""
        try:
            self._file.write(line.encode() + b"\n")
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError as error:
            with contextlib.suppress(OSError):  # closing tries to write the rest, and fails again
                self._file.close()
            raise InputError(
                f"Cannot write {self._path}: {error.strerror}. The same command goes on from here."
            ) from None
        self._keep(json.loads(line), 0)

    def _keep(self, record: object, number: int) -> None:
        if not isinstance(record, dict) or record.get("format") != HEADER["format"]:
            raise _foreign(number)
        if record.get("version") != HEADER["version"]:
            raise line_error(
                number,
                f"the run has format version {record.get('version')!r}, but this jaxbilevel reads "
                f"version {HEADER['version']}. Upgrade jaxbilevel, or name another file.",
            )
        if not all(isinstance(record.get(field), str) for field in ("key", "status")):
            raise _foreign(number)
        self.records[record["key"]] = record


@contextlib.contextmanager
def open_journal(path: Path) -> Iterator[Journal]:
    """Open or create a results file, drop a line that a kill has torn, and lock out other runs."""
    with contextlib.ExitStack() as stack:
        with reading(path):
            if path.exists() and not path.is_file():
                raise InputError("A study reads its results back, so name an ordinary file.")
            file = stack.enter_context(path.open("a+b"))
            stack.enter_context(_locked(path, file))
            journal = Journal(path, file)
        yield journal


def _is_torn(line: bytes) -> bool:
    start = line.rstrip(b"\0")[: len(_START)]  # a power cut can leave zeros
    return not line.endswith(b"\n") and _START.startswith(start)


def _foreign(number: int) -> InputError:
    return line_error(number, "this is no run of a study. Remove the line, or name another file.")


@contextlib.contextmanager
def _locked(path: Path, file: BinaryIO) -> Iterator[None]:
    """Keep other studies out. The system releases either kind of lock when its process dies."""
    with contextlib.ExitStack() as stack:
        try:
            if fcntl is not None:
                # A lock on the file itself holds under each of its names, and leaves nothing.
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            else:
                # On Windows that would shut out readers as well, so a second file is locked.
                from filelock import FileLock

                target = path.resolve()
                stack.enter_context(FileLock(target.with_name(f".{target.name}.lock"), timeout=0))
        except (BlockingIOError, TimeoutError):
            raise InputError("Another study is writing here. Wait, or name another file.") from None
        except OSError:  # some network file systems have no locks
            pass
        yield
