"""Finding and joining the two files of a MibS instance: the model and its auxiliary file."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from jaxbilevel._files.auxiliary import (
    Auxiliary,
    looks_auxiliary,
    parse_auxiliary,
    with_interdiction,
)
from jaxbilevel._files.levels import relaxed, split_levels
from jaxbilevel._files.lp_guard import parse_lp
from jaxbilevel._files.mps_guard import parse_mps
from jaxbilevel._files.problem_file import ProblemFile
from jaxbilevel._files.text import plain_name, read_text, reading, warn
from jaxbilevel._model.errors import InputError

_MODEL_SUFFIXES = (".mps", ".mps.gz", ".lp", ".lp.gz")
_AUXILIARY_SUFFIXES = (".aux", ".txt", ".aux.gz", ".txt.gz")


def read_pair(path: Path, text: str, aux: Path | None, relax_follower: bool) -> ProblemFile:
    """The problem of which `path`, with content `text`, is either file."""
    if _model_format(path, text):
        model, aux = path, aux or _auxiliary_of(path)
        with reading(aux):
            auxiliary = parse_auxiliary(read_text(aux))
    else:
        with reading(path):
            if not looks_auxiliary(text) and plain_name(path).suffix.lower() != ".aux":
                raise InputError(
                    "This is not a problem file. Give JSON, .jl, or MPS or LP with its .aux file."
                )
            if aux is not None:
                raise InputError("This is an auxiliary file. With --aux, name the model instead.")
            auxiliary = parse_auxiliary(text)
            model, aux = _model_of(path, auxiliary), path
        with reading(model):
            text = read_text(model)
    is_lp = _model_format(model, text) == "lp"
    with reading(model):
        program = parse_lp(text) if is_lp else parse_mps(text)
    with reading(aux):
        if auxiliary.lists["IC"] or auxiliary.setting("IB"):
            program = with_interdiction(program, auxiliary)
        columns = auxiliary.positions("LC", program.column_names)
        rows = auxiliary.positions("LR", program.row_names)
        m, n = program.matrix.shape
        cost = np.zeros(n)
        cost[columns] = auxiliary.follower_cost()
    if is_lp and auxiliary.by_index:
        names = ", ".join(program.column_names[j] for j in columns[:10])
        warn(
            f"{aux} counts columns, but an LP file orders them by first mention, unlike its MPS "
            f"twin. Check that the follower's begin with {names}, or list them by name."
        )
    program = program._replace(name=auxiliary.setting("@NAME") or program.name)
    with reading(model):
        problem = split_levels(
            relaxed(program, columns) if relax_follower else program,
            np.isin(np.arange(n), columns),
            np.isin(np.arange(m), rows),
            cost,
        )
    return ProblemFile(problem, sources=(model, aux), kind="lp" if is_lp else "mps")


def _model_format(path: Path, text: str) -> str | None:
    """By name if that is telling, else by content: misnamed models circulate."""
    suffix = plain_name(path).suffix.lower()
    if suffix in (".mps", ".lp"):
        return suffix[1:]
    if looks_auxiliary(text):
        return None
    if re.search(r"^ROWS[ \t]*$", text, re.MULTILINE):
        return "mps"
    return "lp" if re.search(r"^(?:min|max)imi[sz]e\b", text, re.MULTILINE | re.I) else None


def _siblings(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """The other files that have the name of `path` and one of these endings, best first."""
    name = plain_name(path).name
    stem = re.sub(r"\.txt\.\d+$|\.[^.]*$", "", name)
    stems = (stem, name, stem.removesuffix(".mps").removesuffix(".lp"))
    endings = [*suffixes, *(suffix.upper() for suffix in suffixes)]
    candidates = (path.with_name(stem + ending) for stem in stems for ending in endings)
    return [other for other in candidates if other != path and _is_file(other)]


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # the name is too long
        return False


def _auxiliary_of(model: Path) -> Path:
    if _siblings(model, (".tim",)) and _siblings(model, (".sto",)):
        raise InputError(
            f"{model} has .tim and .sto files beside it, so it is a stochastic (SMPS) instance, "
            "which is not supported. To read it without them, name an auxiliary file with --aux."
        )
    for aux in _siblings(model, _AUXILIARY_SUFFIXES):
        return aux
    raise InputError(
        f"{model} needs an auxiliary file that lists the follower's columns and rows. Put "
        f"{plain_name(model).stem}.aux beside it, or name one with --aux (aux= in Python)."
    )


def _model_of(aux: Path, auxiliary: Auxiliary) -> Path:
    hint = PureWindowsPath(auxiliary.setting("@MPS")).name  # splits at either kind of slash
    hinted = [aux.parent / hint, aux.parent / f"{hint}.gz"] if hint else []
    for model in _siblings(aux, _MODEL_SUFFIXES) + hinted:
        if _is_file(model):
            return model
    raise InputError(
        "No model of the same name lies beside this auxiliary file. Name the MPS or LP file, and "
        "pass this one with --aux (aux= in Python)."
    )
