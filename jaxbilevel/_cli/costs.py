"""The random data that a command works with: what `--costs` names, or what the file holds."""

import os
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import jaxbilevel as jb
from jaxbilevel._cli.options import DEFAULT_SAMPLES, DEFAULT_SPREAD, Options, refuse
from jaxbilevel._cli.report import Line, count
from jaxbilevel._data.samples import as_sample
from jaxbilevel._files.problem_file import ProblemFile, with_scenarios
from jaxbilevel._files.text import suggestion, warn
from jaxbilevel._model.distributions import Distribution, LogNormal, Normal, Sphere, Uniform
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.prices import price_terms
from jaxbilevel._model.problem import Problem
from jaxbilevel._model.sample import POLYHEDRON_FIELDS, Sample
from jaxbilevel._model.scenarios import RANKS, Scenarios

_SCATTERED = {
    "normal": lambda c, spread: Normal(c, spread * abs(c)),
    "uniform": lambda c, spread: Uniform(c - spread * abs(c), c + spread * abs(c)),
    "lognormal": LogNormal,
}
_COST_WORDS = ("sphere", "nominal", *_SCATTERED)
_OWN_COST_UNUSED = (
    "The follower's costs are random, from the unit sphere, and the file's own cost is not used. "
    "For that one, add --costs nominal."
)


class CostSource(NamedTuple):
    """A distribution to draw from, or listed scenarios."""

    costs: Distribution | Scenarios | Float[np.ndarray, "scenarios ny"]
    weights: Float[np.ndarray, " scenarios"] | None
    """Those of an array of costs. `Scenarios` have their own."""
    description: str
    caveat: str | None = None
    """What the problem file says, and these costs pass over."""

    @property
    def is_random(self) -> bool:
        """Whether fresh costs can be drawn."""
        return isinstance(self.costs, Distribution)

    @property
    def changes_polyhedron(self) -> bool:
        """Whether the follower's feasible set may be another than the problem's own."""
        return any(field in POLYHEDRON_FIELDS for field in _given(self.costs))

    def price_terms(self, problem: Problem) -> list[str]:
        """The names of those that the problem or these scenarios have."""
        own = price_terms(problem)
        return [*own, "d_price"] if "d_price" in set(_given(self.costs)) - set(own) else own

    def sample(self, problem: Problem) -> Sample:
        """The listed scenarios, joined with their problem."""
        return as_sample(problem, self.costs, self.weights)

    def lines(self, label: str = "Costs") -> list[Line]:
        """What a report says of them."""
        label = "Scenarios" if isinstance(self.costs, Scenarios) else label
        return [(label, self.description), *([("", self.caveat)] if self.caveat else [])]


_NO_COSTS = CostSource(Scenarios(), None, "none, since the problem has no c")


def check_costs(options: Options) -> str | None:
    """Refuse cost options that fit no problem. Returns the word or file that `--costs` names."""
    text = options["costs"]
    word = cost_file(options) or (text and text.lower())
    if word not in _SCATTERED:
        refuse(options, "spread", "needs --costs normal, uniform or lognormal.")
    if word not in (None, *_COST_WORDS) and not os.path.lexists(text):
        raise InputError(
            f"--costs or --scenarios takes a file or one of {', '.join(_COST_WORDS)}, and there is "
            f"no file {text!r}.{suggestion(text, _COST_WORDS)}"
        )
    if word not in (None, "sphere", *_SCATTERED):
        refuse(options, "samples exact", f"needs a distribution, which --costs {text} is not.")
    return word


def cost_file(options: Options) -> str | None:
    """The file that `--costs` names, if it names one."""
    text = options["costs"]
    return None if text is None or text.lower() in _COST_WORDS else text


def cost_source(file: ProblemFile, options: Options) -> CostSource:
    """What `--costs` names, else the file's own costs, else the sphere or, with prices, its c."""
    word = check_costs(options)
    if word is None:
        return _default(file)
    source = _named(file.problem, word, options["spread"])
    # Replacing the costs is what the option is for. That it drops the rest as well may surprise.
    lost = [field for field in _given(file.costs) if field not in ("c", *_given(source.costs))]
    if lost:
        return source._replace(
            caveat=f"The problem file's scenarios of {', '.join(lost)} are not used, since "
            f"{word} takes their place. Leave out --costs to keep them."
        )
    return source


def scenario_file(path: str, problem: Problem) -> CostSource:
    """The scenarios in a table."""
    return _listed(with_scenarios(problem, jb.load_scenarios(path, problem)), path)


def drawn(source: CostSource, options: Options) -> CostSource:
    """The scenarios to work with, or with `--exact` the distribution itself."""
    if source is _NO_COSTS:
        raise InputError(
            "The problem has price terms, but no cost c for the follower. Name a table of costs "
            "with --scenarios, or add c to the problem, as zeros if C x is the whole cost."
        )
    if source.caveat is not None:
        warn(source.caveat)
    if not isinstance(source.costs, Distribution):
        reason = f"needs a distribution, but the costs are {source.description}."
        refuse(options, "samples exact", f"{reason} Leave it out, or name one with --costs.")
        return source
    if options.get("exact"):
        refuse(options, "samples", "has no effect with --exact. Leave one of them out.")
        return source._replace(description=f"the true expectation over {source.description}")
    n = options["samples"] or DEFAULT_SAMPLES
    seed = options["seed"] or 0
    with jax.enable_x64(True):
        sample = np.asarray(source.costs.sample(jax.random.key(seed), n))
    description = f"{count(n, 'sample')} of {source.description}, seed {seed}"
    return source._replace(costs=sample, description=description)


def _default(file: ProblemFile) -> CostSource:
    if isinstance(file.costs, Distribution):
        kind = type(file.costs).__name__.lower()
        return CostSource(file.costs, None, f"the problem file's {kind} distribution")
    if file.costs is not None:
        return _listed(file, "the problem file")
    # Prices are in the units of the problem's own costs, and mean nothing beside the sphere's.
    if price_terms(file.problem):
        return _NO_COSTS if file.problem.c is None else _named(file.problem, "nominal", None)
    caveat = None if file.problem.c is None else _OWN_COST_UNUSED
    return CostSource(Sphere(file.problem.ny), None, "the unit sphere", caveat)


def _named(problem: Problem, word: str, spread: float | None) -> CostSource:
    if word == "sphere":
        return CostSource(Sphere(problem.ny), None, "the unit sphere")
    if word not in _COST_WORDS:
        return scenario_file(word, problem)
    if problem.c is None:
        raise InputError(
            f"--costs {word} needs the nominal cost c, and the problem has none. "
            "Add c to the problem, or use --costs sphere or a file of scenarios."
        )
    if word == "nominal":
        return CostSource(np.asarray(problem.c)[None], None, "the nominal cost c")
    spread = DEFAULT_SPREAD if spread is None else spread
    description = f"a {word} distribution around c with spread {spread:g}"
    return CostSource(_SCATTERED[word](problem.c, spread), None, description)


def _listed(file: ProblemFile, origin: str) -> CostSource:
    assert file.costs is not None and not isinstance(file.costs, Distribution)
    weights = file.costs.weights if isinstance(file.costs, Scenarios) else file.weights
    noun = "scenario" if weights is None else "weighted scenario"
    return CostSource(file.costs, file.weights, f"{count(len(file.costs), noun)} from {origin}")


def _given(costs: object) -> list[str]:
    """The fields that `Scenarios` give. Anything else gives at most the costs."""
    if not isinstance(costs, Scenarios):
        return []
    return [field for field in RANKS if getattr(costs, field) is not None]
