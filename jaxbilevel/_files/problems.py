"""Loading and saving problems, in the format that a file's name or content shows."""

from pathlib import Path
from typing import Any, Literal

from jaxbilevel._files.atomic import packed_for, write_atomically
from jaxbilevel._files.json_format import ProblemFile, format_json, parse_json
from jaxbilevel._files.julia import parse_julia
from jaxbilevel._files.levels import with_coupling_in_follower
from jaxbilevel._files.mps_writer import auxiliary_path, write_pair
from jaxbilevel._files.pairs import read_pair
from jaxbilevel._files.text import PathLike, as_path, plain_name, read_text, reading, warn
from jaxbilevel._model.arrays import check_choice, is_traced
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem, check_problem

Coupling = Literal["keep", "follower"]


def load(
    path: PathLike,
    *,
    box: float | None = None,
    aux: PathLike | None = None,
    relax_integers: bool = False,
    relax_follower: bool = False,
    coupling: Coupling = "keep",
) -> Problem:
    """Read a problem from JSON, from MPS or LP with an auxiliary file, or from a `.jl` file.

    Args:
        path: The file, which may be gzipped. Of a model and its auxiliary file, name either.
        box: Replaces every missing bound by ±`box`.
        aux: The auxiliary file, if it is not named like the model.
        relax_integers: Makes the variables of both levels continuous.
        relax_follower: Makes the follower's variables continuous, and keeps the leader's integers.
            Without one of the two, integer follower variables are refused.
        coupling: `"keep"` leaves the leader's rows that hold follower variables with the leader.
            `"follower"` makes them rows of the follower, which is a different problem.
    """
    file = read_problem(
        path,
        box=box,
        aux=aux,
        relax_integers=relax_integers,
        relax_follower=relax_follower,
        coupling=coupling,
    )
    return file.problem


def read_problem(
    path: PathLike,
    *,
    box: float | None = None,
    aux: PathLike | None = None,
    relax_integers: bool = False,
    relax_follower: bool = False,
    coupling: Coupling = "keep",
) -> ProblemFile:
    """Like `load`, but with the costs that the file names."""
    check_choice("coupling", coupling, ("keep", "follower"))
    path = as_path(path)
    suffix = plain_name(path).suffix.lower()
    with reading(path):
        text = read_text(path)
        if not text.strip():
            raise InputError("The file is empty. Name one that holds a problem.")
    if suffix in (".json", ".jl") or text.lstrip().startswith("{"):
        with reading(path):
            if aux is not None:
                raise InputError("Only MPS and LP files take an auxiliary file. Leave out --aux.")
            name = plain_name(path).stem
            found = ProblemFile(parse_julia(text, name)) if suffix == ".jl" else parse_json(text)
        found = found._replace(sources=(path,), kind="julia" if suffix == ".jl" else "json")
    else:
        aux = None if aux is None else as_path(aux)
        found = read_pair(path, text, aux, relax_integers or relax_follower)
    problem = found.problem
    if relax_integers:
        problem = problem.replace(x_integer=None)
    if coupling == "follower":
        problem = with_coupling_in_follower(problem)
    return found._replace(problem=problem if box is None else problem.with_box(box))


def written_paths(path: PathLike) -> tuple[Path, ...]:
    """Every file that `save` writes when it is given this path."""
    path = as_path(path)
    return (path, auxiliary_path(path)) if plain_name(path).suffix.lower() == ".mps" else (path,)


def save(problem: Problem, path: PathLike, *, costs: Any = None, weights: Any = None) -> None:
    """Write a problem as `.json`, or as `.mps` with an `.aux` file beside it.

    A further `.gz` packs the file. What the format cannot hold is reported by a `BilevelWarning`.

    Args:
        problem: The problem.
        path: The file. One that exists is replaced only once the new one is complete.
        costs: A distribution or an (N, ny) array, which the command line then uses by default.
        weights: One weight per row of `costs`.
    """
    check_problem(problem)
    if is_traced((problem, costs, weights)):
        raise InputError("save needs the numbers themselves. Call it outside jit, vmap and grad.")
    path = as_path(path)
    suffix = plain_name(path).suffix.lower()
    if suffix == ".json":
        write_atomically(path, packed_for(path, format_json(problem, costs, weights)))
    elif suffix == ".mps":
        write_pair(problem, path)
        if costs is not None or weights is not None:
            warn(f"{path} cannot hold cost scenarios or distributions. Save as .json to keep them.")
    else:
        raise InputError(f"Cannot tell the format of {path}. End its name in .json or .mps.")
