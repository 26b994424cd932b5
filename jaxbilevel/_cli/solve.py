"""`jaxbilevel solve`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxbilevel as jb
from jaxbilevel._cli import cluster, report
from jaxbilevel._cli import options as shared
from jaxbilevel._cli.options import Count, Options, option, refuse, switch
from jaxbilevel._cli.process import Exit, classified, uninterrupted
from jaxbilevel._cli.report import Line, number
from jaxbilevel._model.errors import InputError

if TYPE_CHECKING:
    from jaxbilevel._cli.inputs import CostSource
    from jaxbilevel._solving.validation import Validation


@click.command()
@shared.problem_argument
@option("--method", None, shared.METHODS, "By default a proof where one is within reach.")
@shared.tuning_options
@shared.cost_options
@shared.sample_options
@shared.exact_option
@shared.objective_options
@switch("--validate", "Estimate the decision's true value and optimality gap from fresh costs.")
@option("--fresh", "N", Count(2), "With --validate: the fresh costs (default 10,000).")
@option("--replications", "N", Count(2), "With --validate: the replications (default 20).")
@shared.reading_options
@option("--output -o", "FILE", str, "Also save the JSON object, or the decision as FILE.csv.")
@shared.json_option
@cluster.cluster_options
def solve(path: str, **options: Any) -> Exit:
    """Find the leader's best decision.

    PROBLEM is a JSON file, an MPS or LP model with its auxiliary file, or a .jl instance.
    """
    from jaxbilevel._cli import inputs

    name = options["method"] or "auto"
    inputs.check_tuning([name], options)
    if not options["validate"]:
        refuse(options, "fresh replications", "belongs to the validation. Add --validate.")
    if name != "monte-carlo":
        refuse(options, cluster.NAMES, "splits a sampling run. Add --method monte-carlo.")
    settings = inputs.objective_settings(options)
    speaks = cluster.join(options)
    with cluster.all_or_none(options):
        if speaks and options["output"] is not None:
            inputs.check_output(options["output"], path, options["costs"], options["aux"])
        file = inputs.problem_file(path, options)
        problem, source = file.problem, inputs.cost_source(file, options)
        costs = inputs.drawn(source, options)
    validation = _validation_settings(source, costs, options) if options["validate"] else None

    solution = run_method(problem, costs, name, options, progress=speaks)
    if not speaks:
        return _exit_status(solution)
    fields: dict[str, Any] = {"problem": problem.name or Path(path).name, "sense": problem.sense}
    fields |= {"x_names": problem.x_names, **solution_fields(solution)}
    fields |= {"costs": costs.description, "seed": options["seed"] or 0, "ties": settings["ties"]}
    fields |= {"cvar": options["cvar"], "mean_weight": options["mean_weight"]}
    lines, status = _lines(problem, solution, fields), _exit_status(solution)
    try:
        if validation is not None and status is Exit.ANSWER:
            with report.busy("validating"):
                found = jb.validate(problem, solution, **validation, **settings)
            fields["validation"] = found.as_dict()
            lines += _validation_lines(found)
    except KeyboardInterrupt:
        report.warn("The validation was interrupted.")
        status = Exit.INTERRUPTED
    except jb.BilevelError as error:
        report.warn(f"The validation failed. {error}")
        status = classified(error)[1]
    with uninterrupted():
        for warning in solution.warnings:
            report.warn(warning)
        try:
            if options["output"] is not None:
                _save(options["output"], fields)
        except InputError as error:  # the disk filled up meanwhile
            report.warn(str(error))
            status = Exit.BAD_INPUT
        report.show(fields, lines, options["as_json"])
    return status


def run_method(
    problem: "jb.Problem", costs: "CostSource", name: str, options: Options, progress: bool
) -> "jb.Solution":
    """Solve as the options ask."""
    from jaxbilevel._cli import inputs

    is_random = name in ("monte-carlo", "local-search")
    return jb.solve(
        problem,
        costs.costs,
        inputs.method(name, options),
        key=inputs.derived_key(options, inputs.METHOD_STREAM) if is_random else None,
        weights=costs.weights,
        time_limit=options["time_limit"],
        progress=progress,
        **inputs.objective_settings(options),
    )


def solution_fields(solution: "jb.Solution") -> dict[str, Any]:
    """A solution as JSON values. A proof has missed nothing, so its volume error is 0."""
    names = ("status", "method", "x", "value", "bound", "gap", "seconds", "volume_error", "message")
    fields = {name: getattr(solution, name) for name in names}
    if solution.status == "optimal" and solution.volume_error is None:
        fields["volume_error"] = 0.0
    return fields | {"details": getattr(solution.details, "as_dict", dict)()}


def _validation_settings(
    source: "CostSource", costs: "CostSource", options: Options
) -> dict[str, Any]:
    """The keywords of `validate`, checked before the solve."""
    from jaxbilevel._cli import inputs
    from jaxbilevel._solving.validation import DEFAULT_FRESH, check_tail

    if not source.is_random:
        raise InputError(
            f"--validate draws fresh costs, but the costs are {source.description}. Name a "
            "distribution with --costs, or score the decision on other scenarios with evaluate."
        )
    refuse(options, "exact", "leaves no sampling error for --validate. Leave one of them out.")
    assert not isinstance(costs.costs, jb.Distribution)
    check_tail(inputs.objective_settings(options)["risk"], options["fresh"] or DEFAULT_FRESH)
    settings = {
        "distribution": source.costs,
        "key": inputs.derived_key(options, inputs.VALIDATION_STREAM),
        "n_scenarios": len(costs.costs),
        "n_fresh": options["fresh"],
        "replications": options["replications"],
        "time_limit": options["time_limit"],
    }
    return {key: value for key, value in settings.items() if value is not None}


def _exit_status(solution: "jb.Solution") -> Exit:
    if solution.status == "interrupted":
        return Exit.INTERRUPTED
    return Exit.ANSWER if math.isfinite(solution.value) else Exit.NO_ANSWER


def _lines(problem: "jb.Problem", solution: "jb.Solution", fields: dict[str, Any]) -> list[Line]:
    measure = "mean" if fields["cvar"] is None else f"CVaR at level {fields['cvar']:g}"
    if fields["mean_weight"]:
        measure += f", mixed with {fields['mean_weight']:g} of the mean"
    aim = f"{problem.sense}imise the {measure}, {fields['ties']} ties"
    decision = report.variables("Decision", problem.x_names, solution.x)
    return [
        ("Problem", f"{fields['problem']}: {aim}"),
        ("Costs", fields["costs"]),
        ("Status", f"{solution.status} ({solution.method}, {solution.seconds:.2f} s)"),
        *(decision if math.isfinite(solution.value) else [("Decision", "none was found")]),
        ("Value", number(solution.value)),
        ("Bound", number(solution.bound)),
        ("Gap", report.percent(solution.gap)),
        ("Volume error", _volume_error(solution, fields["volume_error"])),
        *([("Note", report.in_options(solution.message))] if solution.message else []),
    ]


def _volume_error(solution: "jb.Solution", error: float | None) -> str:
    if error is None and solution.method == "monte-carlo":
        return "not estimated, since no test point was labelled"
    if error is None:
        return "not estimated (only --method monte-carlo does); the gap limits what was missed"
    if solution.volume_error is None:
        return "0 (the optimum is proved, so no part of the feasible set was missed)"
    details = solution.details
    return (
        f"{number(error, 3)}, and at most {number(details.clopper_pearson_bound, 3)} with "
        f"{100 * details.confidence:g} % confidence (the share of the "
        f"{'box' if details.measure == 'box' else 'hit-and-run points'} in {details.regions} "
        "that the training points missed)"
    )


def _validation_lines(found: "Validation") -> list[Line]:
    low, high = (number(end, 6) for end in found.interval)
    sure = f"{100 * found.confidence:g} % confidence"
    fresh = report.count(found.n_fresh, "fresh cost")
    lines = [
        ("True value", f"{number(found.value, 6)}, within [{low}, {high}] ({sure}, {fresh})"),
        (
            "True gap",
            f"at most {number(found.gap_bound, 3)} ({sure}, {found.replications} replications, "
            f"{found.proved} proved)",
        ),
    ]
    if found.violation_share is not None and found.violation_bound is not None:
        share, limit = (number(100 * v, 3) for v in (found.violation_share, found.violation_bound))
        lines.append(("Coupling rows", f"broken by {share} % of fresh costs, at most {limit} %"))
    return [*lines, ("Advice", found.advice)]


def _save(path: str, fields: dict[str, Any]) -> None:
    from jaxbilevel._files.atomic import write_atomically
    from jaxbilevel._files.tables import write_csv

    if path.lower().endswith(".csv"):
        if math.isfinite(fields["value"]):
            write_csv(path, fields["x_names"], [fields["x"].tolist()])
        else:
            report.warn(f"There is no decision to save in {path}.")
    else:
        header = {"format": "jaxbilevel-solution", "version": 1}
        saved = header | fields | {"warnings": report.warnings_shown()}
        write_atomically(path, report.json_text(saved) + "\n")
