"""`jaxbilevel info`."""

from pathlib import Path
from typing import Any

import click

import jaxbilevel as jb
from jaxbilevel._cli import options as shared
from jaxbilevel._cli import report
from jaxbilevel._cli.options import Count, Options, option, refuse, switch


@click.command()
@shared.problem_argument
@switch("--faces", "Count the faces of the joint polytope up to dimension nx.")
@option("--max-faces", "N", Count(), "With --faces: refuse past this many.")
@switch("--chambers", "Count the chambers and their vertices.")
@option("--max-chambers", "N", Count(), "With --chambers: refuse past this many.")
@option("--max-pieces", "N", Count(), "With --chambers: the most follower bases to hold.")
@shared.cost_options
@shared.reading_options
@shared.json_option
def info(path: str, **options: Any) -> None:
    """Show a problem's sizes, what is random, its high-point bound and its geometry."""
    for kind, limits in (("faces", "max_faces"), ("chambers", "max_chambers max_pieces")):
        if not options[kind]:
            refuse(options, limits, f"limits a count that is not made. Add --{kind}.")
    from jaxbilevel._cli import inputs
    from jaxbilevel._cli.costs import cost_source
    from jaxbilevel._cli.description import describe

    file = inputs.problem_file(path, options)
    p = file.problem
    source = cost_source(file, options)
    if source.changes_polyhedron and (options["faces"] or options["chambers"]):
        report.warn("The scenarios change the polyhedron. What is counted is the problem's own.")
    fields, lines = describe(p.name or Path(path).name, p, source, options["costs"] is None)
    if options["faces"]:
        with report.busy("counting faces"):
            faces = jb.faces(p, **_limits(options, "max_faces"))
        fields |= {"faces_up_to_nx": faces.count, "faces_nx": faces.count_nx}
        lines.append(("Faces", f"{faces.count:,} up to dimension nx, {faces.count_nx:,} of it"))
    if options["chambers"]:
        with report.busy("walking the chambers"):
            found = jb.chamber_complex(p, **_limits(options, "max_chambers", "max_pieces"))
        fields |= {"chambers": len(found.chambers), "chamber_vertices": len(found.vertices)}
        lines.append(("Chambers", f"{len(found.chambers):,}"))
        lines.append(("Chamber vertices", f"{len(found.vertices):,}"))
    report.show(fields, lines, options["as_json"])


def _limits(options: Options, *names: str) -> dict[str, int]:
    return {name: options[name] for name in names if options[name] is not None}
