"""`jaxbilevel plot`."""

from pathlib import Path
from typing import Any

import click

import jaxbilevel as jb
from jaxbilevel._cli import options as shared
from jaxbilevel._cli import report
from jaxbilevel._cli.options import Options, option, refuse
from jaxbilevel._cli.process import Exit
from jaxbilevel._cli.solve import run_method
from jaxbilevel._model.errors import InputError, import_extra

_KINDS = ("objective", "chambers", "slice", "belief", "outcomes", "progress")
_SOLVING = "method time_limit"  # and so the options of any method
_DOTS_PER_INCH = 150


@click.command()
@shared.problem_argument
@option("--kind", None, _KINDS, "By default objective for nx = 1, chambers for 2, else slice.")
@option("--at", "X", str, "The decision to show, such as 0,1. By default the problem is solved.")
@option("--variables", "NAME[,NAME]", str, "slice: the one or two leader variables that move.")
@option("--method", None, shared.METHODS, "How to solve the problem.")
@shared.tuning_options
@shared.cost_options
@shared.sample_options
@shared.objective_options
@shared.reading_options
@option("--output -o", "FILE", str, "A .png, .svg or .pdf file (default PROBLEM-KIND.png, here).")
@shared.json_option
def plot(path: str, **options: Any) -> Exit:
    """Draw a picture of the objective, a decision or a solve."""
    from jaxbilevel._cli import inputs
    from jaxbilevel._files.atomic import atomic_file

    figure = import_extra("matplotlib.figure", "plot", "Plotting").Figure(layout="constrained")
    name = options["method"] or "auto"
    inputs.check_tuning([name], options)
    settings, file = inputs.objective_settings(options), inputs.problem_file(path, options)
    problem = file.problem
    kind = options["kind"] or {1: "objective", 2: "chambers"}.get(problem.nx, "slice")
    variables = _check(kind, problem, options)
    output = f"{Path(path).stem}-{kind}.png" if options["output"] is None else options["output"]
    inputs.check_output(output, path, options["costs"])
    suffix = Path(output).suffix.lower().removeprefix(".")
    if suffix not in figure.canvas.get_supported_filetypes().keys() - {"pgf"}:  # pgf runs LaTeX
        raise InputError(f"Cannot tell the format of {output}. End its name in .png, .svg or .pdf.")
    costs = inputs.drawn(inputs.cost_source(file, options), options)
    solution = run_method(problem, costs, name, options, True) if options["at"] is None else None
    for warning in solution.warnings if solution else ():
        report.warn(warning)
    if solution and kind != "progress" and not abs(solution.value) < float("inf"):
        raise jb.BilevelError("No feasible decision was found to show. Allow more time.")
    x = solution.x if solution else inputs.point(options["at"], problem)

    ax, settings["weights"] = figure.add_subplot(), costs.weights
    with report.busy("drawing"):
        arguments = problem, costs.costs, solution or x
        try:
            _draw(kind, arguments, variables, ax=ax, **settings)
        except (jb.SizeLimitError, jb.UnboundedError):
            if kind != "chambers" or options["kind"]:
                raise
            _draw(kind := "slice", arguments, None, ax=ax, **settings)
            report.warn("The chambers are too many or the follower is unbounded: θ alone is drawn.")
        with atomic_file(output) as picture:
            figure.savefig(picture, format=suffix, dpi=_DOTS_PER_INCH)
    fields = {"output": output, "kind": kind, "x": x, "costs": costs.description}
    lines = [("Costs", costs.description), *report.variables("Decision", problem.x_names, x)]
    report.show(fields, [*lines, ("Wrote", output)], options["as_json"])
    return Exit.INTERRUPTED if solution and solution.status == "interrupted" else Exit.ANSWER


def _draw(kind: str, arguments: tuple[Any, ...], variables: Any, **settings: Any) -> None:
    if kind == "progress":
        jb.plot.progress(arguments[-1], ax=settings["ax"])
    elif kind == "slice":
        problem, costs, x = arguments
        jb.plot.slice_through(problem, costs, x, variables, **settings)
    else:
        if kind == "belief":
            del settings["risk"]
        getattr(jb.plot, kind)(*arguments, **settings)


def _check(kind: str, problem: "jb.Problem", options: Options) -> Any:
    """Refuse before the solve what could not be drawn. Returns the variables of a slice."""
    from jaxbilevel.plot._axes import check_fits, variable_indices

    check_fits(kind, problem)
    if kind == "progress":
        refuse(options, "at", "gives a decision, but progress shows a solve. Leave it out.")
    if options["at"] is not None:
        refuse(options, _SOLVING, "has no effect with --at, since nothing is solved.")
        if kind == "belief":
            refuse(options, "cvar", "has no effect on the follower. Leave it out.")
    if kind != "slice":
        refuse(options, "variables", "belongs to a slice. Add --kind slice.")
    if options["variables"] is None:
        return None
    return variable_indices(problem, [name.strip() for name in options["variables"].split(",")])
