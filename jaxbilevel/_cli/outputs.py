"""Refusing, before the work, an output that cannot be written or would destroy an input."""

import errno
import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

from jaxbilevel._cli.costs import cost_file
from jaxbilevel._cli.options import Options
from jaxbilevel._files.problem_file import ProblemFile
from jaxbilevel._files.problems import written_paths
from jaxbilevel._files.text import PathLike, as_path, plain_name
from jaxbilevel._model.errors import InputError

_COMPANIONS = (".aux", ".tim", ".sto")
_OTHER_PARTS = (".mps", ".lp", ".cor", ".txt")

Identity = tuple[int, int] | str


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Each output must be writable, and be neither an input nor another output by any name."""
    read = {_identity(Path(path)): path for path in inputs if path}
    written: dict[Identity, PathLike] = {}
    for path in (path for path in outputs if path is not None):
        target = as_path(path)
        _check_writable(target, str(path))
        if target.exists() and not target.is_file():
            continue  # a device or a pipe keeps nothing that could be lost
        identity = _identity(target)
        if identity in read:
            alias = "" if Path(read[identity]) == target else f" (as {read[identity]})"
            raise InputError(
                f"This would overwrite {path}, which belongs to the input of this command{alias}. "
                "Give the output another name or folder."
            )
        if identity in written:
            raise InputError(
                f"Two outputs, {written[identity]} and {path}, are one file. Name them apart."
            )
        written[identity] = path


def check_problem_output(path: str, inputs: Iterable[PathLike | None]) -> None:
    """The same for a problem, which as MPS takes a second file."""
    _check_writable(as_path(path), path)
    check_outputs(written_paths(path), inputs)


def named_inputs(options: Options) -> list[PathLike | None]:
    """The files that the options name, apart from the problem."""
    return [cost_file(options), *(options.get(name) for name in ("aux", "points", "held_out"))]


def problem_inputs(file: ProblemFile, options: Options) -> list[Path]:
    """The files that a problem was read from, and those beside a model that belong to it."""
    if file.kind in ("json", "julia"):
        return list(file.sources)
    model = file.sources[0]
    # A new .aux file would be read in place of a .txt or .aux.gz file from now on.
    preferred = [] if options["aux"] else [plain_name(model).with_suffix(".aux")]
    return [*file.sources, *_siblings(model, _COMPANIONS), *preferred]


def possible_inputs(path: Path) -> list[Path]:
    """Whatever may belong to a problem that could not be read."""
    return [path, *_siblings(path, _COMPANIONS + _OTHER_PARTS)]


def _siblings(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    stem = path.parent / plain_name(path).stem
    endings = (*suffixes, *(suffix.upper() for suffix in suffixes))
    names = (f"{stem}{ending}{packing}" for ending in endings for packing in ("", ".gz"))
    return [Path(name) for name in names if os.path.lexists(name)]


def _identity(path: Path) -> Identity:
    """What all names of one file share, through symbolic and hard links, even before it exists."""
    try:
        status = path.stat()
    except OSError:
        status = None
    if status is not None and status.st_ino:  # some network drives number no files
        return status.st_dev, status.st_ino
    name = os.path.realpath(path)
    return name.casefold() if sys.platform in ("win32", "darwin") else name


def _check_writable(target: Path, name: str) -> None:
    try:
        if target.is_dir() or name.endswith(("/", os.sep)):
            raise OSError(errno.EISDIR, "It is a folder")
        if target.is_file():
            target.open("ab").close()
        if target.is_file() or not target.exists():
            tempfile.TemporaryFile(dir=Path(os.path.realpath(target)).parent).close()
    except OSError as error:
        raise InputError(
            f"Cannot write {name}: {error.strerror}. Name a writable file in a folder that exists."
        ) from None
