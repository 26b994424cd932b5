"""The validation that `solve` adds to its report."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jaxbilevel as jb
from jaxbilevel._cli import inputs
from jaxbilevel._cli.costs import CostSource, scenario_file
from jaxbilevel._cli.options import Options, refuse
from jaxbilevel._cli.report import Line, count, number
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem
from jaxbilevel._model.solution import Solution

if TYPE_CHECKING:
    from jaxbilevel._solving.validation import Validation

Validator = Callable[[Solution], tuple[dict[str, object], list[Line]]]
"""Gives the JSON fields and the lines for a solution."""


def is_asked_for(options: Options) -> bool:
    """Naming held-out scenarios is enough."""
    return options["validate"] or options["held_out"] is not None


def prepared(
    problem: Problem, source: CostSource, costs: CostSource, options: Options
) -> Validator | None:
    """The validation of a solve with `costs` from `source`, checked before that solve."""
    if not is_asked_for(options):
        return None
    from jaxbilevel._solving import held_out
    from jaxbilevel._solving.validation import DEFAULT_FRESH, check_tail

    refuse(options, "exact", "leaves no sampling error for --validate. Leave one of them out.")
    risk = inputs.objective_settings(options)["risk"]
    if options["held_out"] is not None:
        refuse(options, "fresh", "counts drawn costs, but --held-out lists them. Leave it out.")
        check_tail(risk, None)
        listed = scenario_file(options["held_out"], problem)
        fresh = listed.costs
        if not isinstance(fresh, jb.Scenarios):
            fresh = jb.Scenarios(c=fresh, weights=listed.weights)
        held_out.listed(problem, fresh)  # which refuses too few
        noun = "held-out scenario"
    elif source.is_random:
        check_tail(risk, options["fresh"] or DEFAULT_FRESH)
        fresh = source.costs
        noun = "fresh cost"
    else:
        raise InputError(
            f"--validate draws fresh costs, but the costs are {source.description}. Name a "
            "distribution with --costs, or other scenarios with --held-out FILE."
        )
    settings = {
        "key": inputs.derived_key(options, inputs.VALIDATION_STREAM),
        "n_scenarios": costs.sample(problem).size,
        "n_fresh": options["fresh"],
        "replications": options["replications"],
        "time_limit": options["time_limit"],
    }
    keywords = {key: value for key, value in settings.items() if value is not None}

    def validate(solution: Solution) -> tuple[dict[str, object], list[Line]]:
        found = jb.validate(problem, solution, fresh, **keywords)
        return {"validation": found.as_dict()}, _lines(found, noun)

    return validate


def _lines(found: "Validation", noun: str) -> list[Line]:
    low, high = (number(end, 6) for end in found.interval)
    sure = f"{100 * found.confidence:g} % confidence"
    fresh = count(found.n_fresh, noun)
    lines = [
        ("True value", f"{number(found.value, 6)}, within [{low}, {high}] ({sure}, {fresh})"),
        (
            "True gap",
            f"at most {number(found.gap_bound, 3)} ({sure}, {found.replications} replications, "
            f"{found.proved} proved)",
        ),
    ]
    if found.violation_share is not None:
        share = _share(found.violation_share, found.violation_bound, noun)
        lines.append(("Coupling rows", f"broken by {share}"))
    if found.unanswered_share:
        share = _share(found.unanswered_share, found.unanswered_bound, noun)
        lines.append(("No answer", f"in {share}; the figures above are those of the others"))
    return [*lines, ("Advice", found.advice)]


def _share(share: float, bound: float | None, noun: str) -> str:
    limit = "" if bound is None else f", at most {number(100 * bound, 3)} %"
    return f"{number(100 * share, 3)} % of {noun}s{limit}"
