"""Writing a file so that it is either complete or as it was before."""

import contextlib
import gzip
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxbilevel._files.text import PathLike, as_path, plain_name
from jaxbilevel._model.errors import InputError


@contextlib.contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block ends without an error."""
    path = as_path(path)
    try:
        if path.exists() and not path.is_file():  # a pipe or device cannot be replaced
            with path.open("wb") as file:
                yield file
        else:
            with _replacement(Path(os.path.realpath(path))) as file:
                yield file
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Name a writable file in a folder that exists and has space."
        ) from error


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace the file at `path` in one step. Text is written as UTF-8."""
    with atomic_file(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def packed_for(path: Path, text: str) -> bytes:
    """The text as UTF-8, gzipped if the name of `path` asks for it."""
    return text.encode() if plain_name(path) == path else gzip.compress(text.encode(), mtime=0)


@contextlib.contextmanager
def _replacement(target: Path) -> Iterator[BinaryIO]:
    draft = target.with_name(f".jaxbilevel-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                target.open("ab").close()  # renaming would get past a read-only flag
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
