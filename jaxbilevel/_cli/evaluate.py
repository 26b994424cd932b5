"""`jaxbilevel evaluate`."""

import math
from typing import Any

import click

import jaxbilevel as jb
from jaxbilevel._cli import options as shared
from jaxbilevel._cli import report
from jaxbilevel._cli.options import Options, option
from jaxbilevel._cli.report import number
from jaxbilevel._model.errors import InputError


@click.command()
@shared.problem_argument
@option("--at", "X", str, "A decision, such as 0,1. Repeat it for more.", multiple=True)
@option("--points", "FILE", str, "A table with one decision per row.")
@shared.cost_options
@shared.sample_options
@shared.exact_option
@shared.objective_options
@shared.reading_options
@option("--output -o", "FILE", str, "Save the points and their values as CSV.")
@shared.json_option
def evaluate(path: str, **options: Any) -> None:
    """Compute the leader's objective at given decisions."""
    if bool(options["at"]) == (options["points"] is not None):
        raise InputError("Give the decisions with either --at, such as --at 0,1, or --points FILE.")
    from jaxbilevel._cli import inputs
    from jaxbilevel._files.tables import write_csv
    from jaxbilevel._objectives.decisions import objective_values

    settings, output = inputs.objective_settings(options), options["output"]
    if output is not None:
        inputs.check_output(output, path, options["costs"], options["points"], options["aux"])
    file = inputs.problem_file(path, options)
    problem, costs = file.problem, inputs.drawn(inputs.cost_source(file, options), options)
    points = _points(problem, options)
    with report.busy("evaluating"):
        values = objective_values(problem, costs.costs, points, weights=costs.weights, **settings)
    lines = [("Costs", costs.description)]
    if output is not None:
        cells = (value if math.isfinite(value) else None for value in values.tolist())
        rows = ([*x, cell] for x, cell in zip(points.tolist(), cells, strict=True))
        write_csv(output, [*problem.x_names, "value"], rows)
        lines.append(("Values", f"{report.count(len(values), 'row')} in {output}"))
    elif not options["as_json"]:
        for i, (x, value) in enumerate(zip(points.tolist(), values.tolist(), strict=True)):
            text = number(value) if math.isfinite(value) else "infeasible"
            lines.append(("" if i else "Values", f"{text} at {', '.join(map(number, x))}"))
    fields = {"values": values, "costs": costs.description, "seed": options["seed"] or 0}
    report.show(fields, lines, options["as_json"])


def _points(problem: "jb.Problem", options: Options) -> Any:
    import numpy as np

    from jaxbilevel._cli.inputs import point
    from jaxbilevel._files.tables import read_table

    if options["at"]:
        return np.stack([point(text, problem) for text in options["at"]])
    table = read_table(options["points"], problem.x_names)
    if table.weights is not None:
        report.warn(f"{options['points']}: weights belong to costs, so their column is not used.")
    return table.values
