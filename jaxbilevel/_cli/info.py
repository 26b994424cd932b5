"""`jaxbilevel info`."""

import math
from pathlib import Path
from typing import Any

import click

import jaxbilevel as jb
from jaxbilevel._cli import options as shared
from jaxbilevel._cli import report
from jaxbilevel._cli.options import Count, Options, option, refuse, switch
from jaxbilevel._cli.report import Line, count, number


@click.command()
@shared.problem_argument
@switch("--faces", "Count the faces of the joint polytope up to dimension nx.")
@option("--max-faces", "N", Count(), "With --faces: refuse past this many.")
@switch("--chambers", "Count the chambers and their vertices.")
@option("--max-chambers", "N", Count(), "With --chambers: refuse past this many.")
@option("--max-pieces", "N", Count(), "With --chambers: the most follower bases to hold.")
@shared.reading_options
@shared.json_option
def info(path: str, **options: Any) -> None:
    """Show a problem's sizes, its high-point bound and its geometry."""
    for kind, limits in (("faces", "max_faces"), ("chambers", "max_chambers max_pieces")):
        if not options[kind]:
            refuse(options, limits, f"limits a count that is not made. Add --{kind}.")
    from jaxbilevel._cli import inputs
    from jaxbilevel._model.problem import is_coupling
    from jaxbilevel._presolve.relaxation import high_point_value

    file = inputs.problem_file(path, options)
    p, costs = file.problem, inputs.cost_source(file, {"costs": None}).description
    fields = {
        "problem": p.name or Path(path).name,
        "sense": p.sense,
        "nx": p.nx,
        "ny": p.ny,
        "x_names": p.x_names,
        "y_names": p.y_names,
        "n_integer_variables": sum(p.x_integer),
        "n_follower_rows": len(p.b) + len(p.b_eq),
        "n_leader_rows": len(p.b_leader) + len(p.b_leader_eq),
        "n_equality_rows": len(p.b_eq) + len(p.b_leader_eq),
        "n_coupling_rows": int(is_coupling(p).sum()),
        "costs": costs,
        "high_point_value": high_point_value(p),
    }
    lines = _size_lines(p, fields)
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


def _size_lines(p: "jb.Problem", fields: dict[str, Any]) -> list[Line]:
    value = fields["high_point_value"]
    leader = (
        f"{count(p.nx, 'variable')} ({fields['n_integer_variables']:,} integer), "
        f"{count(fields['n_leader_rows'], 'row')} ({len(p.b_leader_eq):,} equality, "
        f"{fields['n_coupling_rows']:,} coupling); {p.sense}imises"
    )
    follower = (
        f"{count(p.ny, 'variable')}, {count(fields['n_follower_rows'], 'row')} "
        f"({len(p.b_eq):,} equality); {'no' if p.c is None else 'has a'} nominal cost"
    )
    bound = f"{number(value)} (the leader's optimum if it also chose y)"
    return [
        ("Problem", fields["problem"]),
        ("Leader", leader),
        ("Follower", follower),
        ("Default costs", fields["costs"]),
        ("High-point value", bound if math.isfinite(value) else "unbounded"),
    ]
