"""`jaxbilevel plot`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxbilevel as jb
from jaxbilevel._cli import options as shared
from jaxbilevel._cli import report
from jaxbilevel._cli.failures import Exit
from jaxbilevel._cli.options import Options, option, refuse
from jaxbilevel._cli.solve import run_method
from jaxbilevel._model.errors import InputError, import_extra

if TYPE_CHECKING:
    from jaxbilevel._cli.costs import CostSource

_KINDS = ("objective", "chambers", "slice", "belief", "outcomes", "progress")
_SOLVING = "method time_limit"  # and so the options of any method
_DOTS_PER_INCH = 150
_COARSE_GRID = 50
"""With price terms θ has no table, so each point of a map costs an LP per scenario."""


@click.command()
@shared.problem_argument
@option(
    "--kind",
    None,
    _KINDS,
    "By default objective for nx = 1, chambers for 2 without price terms, else slice.",
)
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
    from jaxbilevel._cli import inputs, outputs
    from jaxbilevel._cli.costs import cost_source, drawn
    from jaxbilevel._files.atomic import atomic_file

    figure = import_extra("matplotlib.figure", "plot", "Plotting").Figure(layout="constrained")
    name = options["method"] or "auto"
    inputs.check_tuning([name], options)
    settings = inputs.objective_settings(options)
    file = inputs.problem_file(path, options)
    problem = file.problem
    source = cost_source(file, options)
    kind = options["kind"] or _default_kind(problem, source)
    variables = _check(kind, problem, options)
    if kind == "chambers" and source.price_terms(problem):
        raise InputError(
            "With price terms θ jumps, which 'chambers' cannot show. Use --kind slice."
        )
    output = f"{Path(path).stem}-{kind}.png" if options["output"] is None else options["output"]
    read = [*outputs.problem_inputs(file, options), *outputs.named_inputs(options)]
    outputs.check_outputs([output], read)
    suffix = Path(output).suffix.lower().removeprefix(".")
    if suffix not in figure.canvas.get_supported_filetypes().keys() - {"pgf"}:  # pgf runs LaTeX
        raise InputError(f"Cannot tell the format of {output}. End its name in .png, .svg or .pdf.")
    costs = drawn(source, options)
    solution = run_method(problem, costs, name, options, True) if options["at"] is None else None
    for warning in solution.warnings if solution else ():
        report.warn(warning)
    if solution and kind != "progress" and not math.isfinite(solution.value):
        raise jb.BilevelError("No feasible decision was found to show. Allow more time.")
    x = solution.x if solution else inputs.point(options["at"], problem)
    ax = figure.add_subplot()

    def draw(kind: str) -> None:
        keywords: dict[str, Any] = {**settings, "weights": costs.weights, "ax": ax}
        if kind == "belief":
            del keywords["risk"]
        if kind == "progress":
            assert solution is not None
            jb.plot.progress(solution, ax=ax)
        elif kind == "slice":
            if costs.price_terms(problem) and len(variables or ()) == 2:
                keywords["resolution"] = _COARSE_GRID
            jb.plot.slice_through(problem, costs.costs, solution or x, variables, **keywords)
        else:
            getattr(jb.plot, kind)(problem, costs.costs, solution or x, **keywords)

    with report.busy("drawing"):
        try:
            draw(kind)
        except (jb.SizeLimitError, jb.UnboundedError):
            if kind != "chambers" or options["kind"]:
                raise
            kind = "slice"
            draw(kind)
            report.warn("The chambers are too many or the follower is unbounded: θ alone is drawn.")
        with atomic_file(output) as picture:
            figure.savefig(picture, format=suffix, dpi=_DOTS_PER_INCH)
    fields = {"output": output, "kind": kind, "x": x, "costs": costs.description}
    lines = [*costs.lines(), *report.decision(problem.x_names, x), ("Wrote", output)]
    report.show(fields, lines, options["as_json"])
    return Exit.INTERRUPTED if solution and solution.status == "interrupted" else Exit.ANSWER


def _default_kind(problem: "jb.Problem", costs: "CostSource") -> str:
    if problem.nx == 2 and not costs.price_terms(problem) and not costs.changes_polyhedron:
        return "chambers"
    return {0: "outcomes", 1: "objective"}.get(problem.nx, "slice")


def _check(kind: str, problem: "jb.Problem", options: Options) -> list[int] | None:
    """Refuse before the solve what could not be drawn. Returns the variables of a slice."""
    from jaxbilevel.plot._axes import check_fits, variable_indices

    if problem.nx == 0 and kind in ("objective", "chambers", "slice"):
        raise InputError(f"The leader has no variable to draw '{kind}' over. Use --kind outcomes.")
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
