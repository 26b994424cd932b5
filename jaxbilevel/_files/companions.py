"""Finding the files that belong with a model: its auxiliary file, or its time and stoch files."""

import re
from pathlib import Path, PureWindowsPath

from jaxbilevel._files.text import plain_name

MODEL = (".mps", ".lp")
AUXILIARY = (".aux", ".txt")
CORE = (".mps", ".cor", ".core")
TIME = (".tim", ".time")
STOCH = (".sto", ".stoch")


def siblings(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """The other files that have the name of `path` and one of these endings, best first.

    Each ending may be in capitals, and may be followed by `.gz`.
    """
    name = plain_name(path).name
    stem = re.sub(r"\.txt\.\d+$|\.[^.]*$", "", name)
    stems = (stem, name, stem.removesuffix(".mps").removesuffix(".lp"))
    if suffixes == AUXILIARY:  # MibS reads these only unpacked, so those come first
        endings = [suffix + packed for packed in ("", ".gz") for suffix in suffixes]
    else:
        endings = [suffix + packed for suffix in suffixes for packed in ("", ".gz")]
    endings += [ending.upper() for ending in endings]
    candidates = dict.fromkeys(path.with_name(s + ending) for s in stems for ending in endings)
    return [other for other in candidates if other != path and _is_file(other)]


def hinted_models(aux: Path, hint: str) -> list[Path]:
    """The models beside an auxiliary file that its `@MPS` entry names."""
    name = PureWindowsPath(hint).name  # splits at either kind of slash
    hinted = [aux.parent / name, aux.parent / f"{name}.gz"] if name else []
    return [model for model in hinted if _is_file(model)]


def is_stochastic(model: Path) -> bool:
    """Whether a model is the core of an SMPS instance."""
    return bool(siblings(model, TIME) and siblings(model, STOCH))


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # the name is too long
        return False
