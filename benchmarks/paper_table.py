"""The paper's table of results, for a folder that holds its 26 library instances.

    python -m benchmarks.paper_table FOLDER [--rows NAME ...] [--markdown FILE] [--json FILE]

Each instance is NAME.json or the authors' NAME.jl, anywhere under FOLDER; the four knapsacks are
generated. As in the paper, coupling rows go to the follower, an unbounded problem gets bounds of
±1000, and there are 100 costs on the sphere, 100 training points and 100 test points.
"""

import argparse
import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbilevel as jb
from jaxbilevel._files.atomic import write_atomically
from jaxbilevel._geometry.high_point import inequalities

LIBRARY = (
    *("AnandalinghamWhite1990", "Bard1984a", "Bard1984b", "Bard1991Ex2", "BardFalk1982Ex2"),
    *("BenAyedBlair1990a", "BenAyedBlair1990b", "BialasKarwan1984a", "BialasKarwan1984b"),
    *("CandlerTownsley1982", "ClarkWesterberg1988", "ClarkWesterberg1990b", "GlackinEtal2009"),
    *("HaurieSavardWhite1990", "HuHuangZhang2009", "LanWenShihLee2007", "LiuHart1994"),
    *("MershaDempe2006Ex1", "MershaDempe2006Ex2", "TuyEtal1993", "TuyEtal1994"),
    *("VisweswaranEtal1996", "WangJiaoLi2005", "linderoth", "moore90_2", "moore90"),
)
KNAPSACKS = {f"Knapsack_{items}": items for items in range(6, 10)}
SAMPLES, BOX = 100, 1000

COLUMNS = {
    "Instance": "{instance}",
    "Size": "({variables}, {rows})",
    "Faces ≤ nx": "{faces_up_to_nx}",
    "Faces nx": "{faces_nx}",
    "Obj gap": "{gap:.0%}",
    "Error": "{volume_error:.0%}",
    "Faces (s)": "{faces_seconds:.3f}",
    "Alg. 1 (s)": "{mip_seconds:.2f}{mark}",
    "Alg. 2 (s)": "{monte_carlo_seconds:.3f}",
    "Used, Alg. 1": "{mip_used_faces}",
    "Used, Alg. 2": "{monte_carlo_used_faces}",
    "Walk (s)": "{walk_seconds:.3f}{walk_mark}",
    "Chambers": "{chambers}",
    "Vertices": "{chamber_vertices}",
    "Outside": "{outside:.0%}",
}
LEGEND = (
    "Alg. 1 is the MIP route, with its faces; Alg. 2 and the walk are timed on their second call. "
    "* marks a time limit. Outside is the share of the sampled points that are infeasible."
)


def instance(folder: Path, name: str) -> jb.Problem:
    """A row's problem, prepared as in the paper."""
    if name in KNAPSACKS:
        return jb.instances.knapsack(KNAPSACKS[name])
    paths = [path for suffix in ("json", "jl") for path in sorted(folder.rglob(f"{name}.{suffix}"))]
    if not paths:
        raise jb.InputError(f"There is no {name}.json or {name}.jl under {folder}.")
    problem = jb.load(paths[0], coupling="follower", relax_integers=True)
    try:
        jb.faces(problem)
    except jb.UnboundedError:
        return problem.with_box(BOX)
    return problem


def table_row(name: str, problem: jb.Problem, time_limit: float, seed: int) -> dict[str, Any]:
    """Run the faces, both routes of the enumeration and the Monte-Carlo method."""
    cost_key, key = jax.random.split(jax.random.key(seed))
    costs = np.asarray(jb.Sphere(problem.ny).sample(cost_key, SAMPLES), float)

    def solve(method: Any) -> Callable[[], jb.Solution]:
        return lambda: jb.solve(problem, costs, method, key=key, time_limit=time_limit)

    faces, faces_seconds = _timed(lambda: jb.faces(problem))
    walk, walk_seconds = _timed(solve(jb.Enumeration()), calls=2)
    mip, mip_seconds = _timed(solve(jb.Enumeration(mip=True)))
    sampled, sampled_seconds = _timed(
        solve(jb.MonteCarlo(n_train=SAMPLES, n_test=SAMPLES, sampling="box")), calls=2
    )
    visits, worse = sampled.details, sampled.value - mip.value
    worse *= 1 if problem.sense == "min" else -1
    used = {face for x in getattr(visits, "points", ()) for face in faces.label(x)}
    inside = getattr(visits, "feasible_share", None)
    one, other = walk.details.vertices, mip.details.vertices
    return {
        "instance": name,
        "variables": problem.nx + problem.ny,
        "rows": len(inequalities(problem)[0]),
        "faces_up_to_nx": faces.count,
        "faces_nx": faces.count_nx,
        "gap": round(worse / (abs(mip.value) or 1), 9) + 0.0,
        "volume_error": sampled.volume_error,
        "outside": None if inside is None else 1 - inside,
        "faces_seconds": faces_seconds,
        "mip_seconds": mip_seconds,
        "monte_carlo_seconds": sampled_seconds,
        "walk_seconds": walk_seconds,
        "mip_used_faces": mip.details.used_faces,
        "monte_carlo_used_faces": sum(face.dimension == faces[-1].dimension for face in used),
        "chambers": walk.details.chambers,
        "chamber_vertices": len(one),
        "same_vertices": one.shape == other.shape and bool(np.allclose(one, other)),
        "mip_complete": mip.details.complete,
        "walk_complete": walk.details.complete,
        "mip_value": mip.value,
        "walk_value": walk.value,
        "monte_carlo_value": sampled.value,
    }


def markdown_line(row: dict[str, Any]) -> str:
    """One line of the table; a figure that a time limit left unknown is a dash."""
    if "error" in row:
        return _line(
            [row["instance"], row["error"].replace("|", "\\|"), *[""] * (len(COLUMNS) - 2)]
        )
    return _line(cells(row))


def cells(row: dict[str, Any]) -> list[str]:
    """The text under each of `COLUMNS`."""
    known = {key: value for key, value in row.items() if value is not None}
    known |= {
        "mark": "*" * (not row["mip_complete"]),
        "walk_mark": "*" * (not row["walk_complete"]),
    }
    texts = []
    for template in COLUMNS.values():
        try:
            texts.append(template.format(**known))
        except KeyError:
            texts.append("–")
    return texts


def main(arguments: list[str] | None = None) -> int:
    """Print each row as it finishes. The status is 1 if one failed, or its routes disagree."""
    names = (*LIBRARY, *KNAPSACKS)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the instance files are")
    parser.add_argument("--rows", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--time-limit", type=float, default=900, help="seconds for each solve")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--markdown", type=Path, metavar="FILE", help="rewritten after each row")
    parser.add_argument("--json", type=Path, metavar="FILE", help="rewritten after each row")
    options = parser.parse_args(arguments)
    if not options.folder.is_dir():
        parser.error(f"{options.folder} is not a folder. Name the one that holds the instances.")
    lines, rows = [_line(list(COLUMNS)), _line(["---", *["--:"] * (len(COLUMNS) - 1)])], []

    def save() -> None:
        settings = {"version": 1, "time_limit": options.time_limit, "seed": options.seed}
        try:
            if options.markdown:
                write_atomically(options.markdown, "\n".join([*lines, "", LEGEND, ""]))
            if options.json:
                text = json.dumps(settings | {"rows": rows}, indent=1, allow_nan=False)
                write_atomically(options.json, text)
        except jb.InputError as error:
            parser.error(str(error))

    save()
    print(*lines, sep="\n", flush=True)
    for name in options.rows:
        try:
            row = table_row(name, instance(options.folder, name), options.time_limit, options.seed)
        except jb.BilevelError as error:
            row = {"instance": name, "error": str(error)}
        if row.get("mip_complete") and row["walk_complete"] and not row["same_vertices"]:
            row["error"] = "The walk and the MIP found different vertices."
        rows.append(
            {
                k: None if isinstance(v, float) and not math.isfinite(v) else v
                for k, v in row.items()
            }
        )
        lines.append(markdown_line(rows[-1]))
        print(lines[-1], flush=True)
        save()
    print(f"\n{LEGEND}")
    return int(any("error" in row for row in rows))


def _timed(job: Callable[[], Any], calls: int = 1) -> tuple[Any, float]:
    """The result and the seconds of the last call."""
    for _ in range(calls):
        start = time.perf_counter()
        result = job()
        if getattr(result, "status", None) == "interrupted":
            raise KeyboardInterrupt
    return result, time.perf_counter() - start


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    sys.exit(main())
