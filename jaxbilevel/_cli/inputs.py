"""From options to the library's objects: the problem, its costs, the risk and the method."""

import errno
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import jaxbilevel as jb
from jaxbilevel._cli.options import DEFAULT_SAMPLES, DEFAULT_SPREAD, TUNING, Options, given, refuse
from jaxbilevel._cli.report import count
from jaxbilevel._files.json_format import ProblemFile
from jaxbilevel._files.problems import read_problem
from jaxbilevel._files.text import as_path, quoted, suggestion
from jaxbilevel._model.distributions import Distribution, LogNormal, Normal, Sphere, Uniform
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem
from jaxbilevel._model.risk import CVaR
from jaxbilevel._model.text import abridged

METHOD_STREAM, VALIDATION_STREAM = 1, 2

_SCATTERED = {
    "normal": lambda c, spread: Normal(c, spread * abs(c)),
    "uniform": lambda c, spread: Uniform(c - spread * abs(c), c + spread * abs(c)),
    "lognormal": LogNormal,
}
_COST_WORDS = ("sphere", "nominal", *_SCATTERED)
_FIELDS = {"train": "n_train", "test": "n_test"}  # the others are named like their options


class CostSource(NamedTuple):
    """A distribution to draw from, or listed scenarios."""

    costs: Distribution | Float[np.ndarray, "scenarios ny"]
    weights: Float[np.ndarray, " scenarios"] | None
    description: str

    @property
    def is_random(self) -> bool:
        """Whether fresh costs can be drawn."""
        return isinstance(self.costs, Distribution)


def problem_file(path: Any, options: Options) -> ProblemFile:
    """Read a problem as the reading options ask."""
    return read_problem(
        path,
        box=options["box"],
        aux=options["aux"],
        relax_integers=options["relax_integers"],
        coupling=options["coupling"] or "keep",
    )


def check_costs(options: Options) -> str | None:
    """Refuse cost options that fit no problem. Returns the word or file that `--costs` names."""
    text = options["costs"]
    word = text if text is None or text.lower() not in _COST_WORDS else text.lower()
    if word not in _SCATTERED:
        refuse(options, "spread", "needs --costs normal, uniform or lognormal.")
    if word not in (None, *_COST_WORDS) and not os.path.lexists(text):
        raise InputError(
            f"--costs takes a file or one of {', '.join(_COST_WORDS)}, and there is no file "
            f"{text!r}.{suggestion(text, _COST_WORDS)}"
        )
    if word not in (None, "sphere", *_SCATTERED):
        refuse(options, "samples exact", f"needs a distribution, which --costs {text} is not.")
    return word


def cost_source(file: ProblemFile, options: Options) -> CostSource:
    """What `--costs` names, else the file's own costs, else the sphere."""
    problem, word = file.problem, check_costs(options)
    if word is None and isinstance(file.costs, Distribution):
        kind = type(file.costs).__name__.lower()
        return CostSource(file.costs, None, f"the problem file's {kind} distribution")
    if word is None and file.costs is not None:
        return _listed(file.costs, file.weights, "the problem file")
    if word in (None, "sphere"):
        return CostSource(Sphere(problem.ny), None, "the unit sphere")
    if word not in _COST_WORDS:
        from jaxbilevel._files.tables import read_table

        return _listed(*read_table(str(word), problem.y_names), str(word))
    if problem.c is None:
        raise InputError(
            f"--costs {word} needs the nominal cost c, and the problem has none. "
            "Add c to the problem, or use --costs sphere or a file of scenarios."
        )
    if word == "nominal":
        return CostSource(problem.c[None], None, "the nominal cost c")
    spread = DEFAULT_SPREAD if options["spread"] is None else options["spread"]
    description = f"a {word} distribution around c with spread {spread:g}"
    return CostSource(_SCATTERED[word](problem.c, spread), None, description)


def drawn(source: CostSource, options: Options) -> CostSource:
    """The scenarios to work with, or with `--exact` the distribution itself."""
    if not isinstance(source.costs, Distribution):
        reason = f"needs a distribution, but the costs are {source.description}."
        refuse(options, "samples exact", f"{reason} Leave it out, or name one with --costs.")
        return source
    if options.get("exact"):
        refuse(options, "samples", "has no effect with --exact. Leave one of them out.")
        return source._replace(description=f"the true expectation over {source.description}")
    n, seed = options["samples"] or DEFAULT_SAMPLES, options["seed"] or 0
    with jax.enable_x64(True):
        sample = np.asarray(source.costs.sample(jax.random.key(seed), n))
    return CostSource(sample, None, f"{count(n, 'sample')} of {source.description}, seed {seed}")


def derived_key(options: Options, stream: int) -> Any:
    """A key that is independent of the sampled costs, and of the other stream's."""
    with jax.enable_x64(True):
        return jax.random.fold_in(jax.random.key(options["seed"] or 0), stream)


def objective_settings(options: Options) -> dict[str, Any]:
    """The `ties` and `risk` keywords."""
    risk = None
    if options["cvar"] is None:
        refuse(options, "mean_weight", "mixes the mean with a CVaR. Add --cvar LEVEL.")
    else:
        risk = CVaR(options["cvar"], mean_weight=options["mean_weight"] or 0.0)
    return {"ties": options["ties"] or "optimistic", "risk": risk}


def check_tuning(methods: Sequence[str], options: Options) -> None:
    """Refuse the options of any method that is not among these."""
    usable = {option for name in methods for option in TUNING.get(name, ())}
    for name, own in TUNING.items():
        others = " ".join(option for option in own if option not in usable)
        refuse(options, others, f"belongs to another method. Add --method {name}.")
    if options["mip"]:
        refuse(options, "max_chambers", "limits the walk, which --mip replaces. Use --max-faces.")
    else:
        refuse(options, "max_faces", "limits the MIP. Add --mip, or use --max-chambers.")


def tuning(name: str, options: Options) -> dict[str, Any]:
    """The options that were given for this method."""
    return {option: options[option] for option in TUNING.get(name, ()) if given(options, option)}


def method(name: str, options: Options) -> Any:
    """The method object, or None for the default."""
    fields = {_FIELDS.get(key, key): value for key, value in tuning(name, options).items()}
    return None if name == "auto" else getattr(jb, name.title().replace("-", ""))(**fields)


def point(text: str, problem: Problem) -> Float[np.ndarray, " nx"]:
    """The decision that `--at` spells."""
    try:
        x = np.array([float(word) for word in text.strip("[]() ").split(",")])
    except ValueError:
        x = np.array([np.nan])
    if not np.isfinite(x).all() or len(x) != problem.nx:
        names = abridged(problem.x_names, 10)
        raise InputError(
            f"--at needs {count(problem.nx, 'finite number')} with commas between, one per leader "
            f"variable ({names}), not {quoted(text)}."
        )
    return x


def check_output(path: str, *inputs: Any) -> None:
    """Refuse now, before the work, a file that could not be written or that is an input."""
    target = as_path(path)
    try:
        if target.is_dir() or path.endswith(("/", os.sep)):
            raise OSError(errno.EISDIR, "It is a folder")
        if target.is_file():
            if any(name and Path(name).exists() and target.samefile(name) for name in inputs):
                raise InputError(f"{path} is an input of this command. Name another output file.")
            target.open("ab").close()
        if target.is_file() or not target.exists():
            tempfile.TemporaryFile(dir=Path(os.path.realpath(target)).parent).close()
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Name a writable file in a folder that exists."
        ) from None


def _listed(costs: Any, weights: Any, origin: str) -> CostSource:
    noun = "scenario" if weights is None else "weighted scenario"
    return CostSource(costs, weights, f"{count(len(costs), noun)} from {origin}")
