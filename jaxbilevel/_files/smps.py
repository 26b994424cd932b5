"""SMPS as MibS reads it: a core model, a time file and a stoch file.

The time file names the first column and row of the second period. These and all after them are the
follower's, whose costs it lists on `LO` lines, with their sense on an `OS` line.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Bool

from jaxbilevel._files import companions
from jaxbilevel._files.auxiliary import Auxiliary, Entry
from jaxbilevel._files.levels import Levels, relaxed, split_levels
from jaxbilevel._files.linear_program import LinearProgram
from jaxbilevel._files.mps_reader import parse_mps
from jaxbilevel._files.problem_file import ProblemFile
from jaxbilevel._files.smps_scenarios import to_scenarios
from jaxbilevel._files.smps_stoch import parse_stoch, smps_lines
from jaxbilevel._files.text import line_error, plain_name, quoted, read_text, reading, warn
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import leader_sign


def read_smps(path: Path, relax_follower: bool) -> ProblemFile:
    """The problem and scenarios of which `path` is any of the three files."""
    core_path, time_path, stoch_path = (
        _part(path, suffixes) for suffixes in (companions.CORE, companions.TIME, companions.STOCH)
    )
    with reading(core_path):
        core = parse_mps(read_text(core_path))
    with reading(time_path):
        follower = _parse_time(read_text(time_path), core.program)
    program = relaxed(core.program, follower.columns) if relax_follower else core.program
    with reading(core_path):
        problem = split_levels(program, follower)
    with reading(stoch_path):
        scenarios = to_scenarios(problem, core, follower, parse_stoch(read_text(stoch_path), core))
    if follower.cost is None:
        warn(
            f"{time_path} has no LO lines with the follower's costs, so the follower shares the "
            "leader's objective, as in an ordinary two-stage program."
        )
        sign = leader_sign(problem)
        problem = problem.replace(c=sign * problem.d_y + 0.0)
        if scenarios.d_y is not None:
            scenarios = scenarios.replace(c=sign * scenarios.d_y + 0.0)
    return ProblemFile(problem, scenarios, sources=(core_path, time_path, stoch_path), kind="smps")


def _part(path: Path, suffixes: tuple[str, ...]) -> Path:
    if plain_name(path).suffix.lower() in suffixes:
        return path
    for part in companions.siblings(path, suffixes):
        return part
    raise InputError(
        f"{path} is one of the three files of an SMPS instance. Put "
        f"{plain_name(path).stem}{suffixes[0]} beside it."
    )


def _parse_time(text: str, program: LinearProgram) -> Levels:
    periods: list[tuple[int, list[str]]] = []
    objective = Auxiliary({}, {"LO": []})
    for line, words in smps_lines(text):
        keyword = words[0].upper()
        if keyword == "LO" and len(words) == 2:
            objective.lists["LO"].append(Entry(words[1], line))
        elif keyword == "OS" and len(words) == 2:
            if objective.settings.setdefault("OS", Entry(words[1], line)).text != words[1]:
                raise line_error(line, "this OS contradicts an earlier one. Keep one.")
        elif len(words) == 3 and (words[0] in program.column_names or periods):
            periods.append((line, words))
        elif keyword not in ("TIME", "NAME", "PERIODS") or words[-1].upper() == "EXPLICIT":
            raise line_error(
                line,
                f"expected a period's first column, first row and name, or LO or OS with a value, "
                f"not {quoted(' '.join(words))}. Check the names against the model.",
            )
    if len(periods) != 2:
        raise InputError(
            f"The file lists {len(periods)} periods. An SMPS instance needs two: the leader's, "
            "then the follower's."
        )
    line, (column, row, _) = periods[1]
    columns = _from_name_on("column", column, program.column_names, line)
    rows = _from_name_on("row", row, program.row_names, line)
    if not objective.lists["LO"] and not objective.settings:
        return Levels(columns, rows, None)
    if len(objective.lists["LO"]) != columns.sum():
        raise InputError(
            f"The file has {len(objective.lists['LO'])} LO lines, but the follower has "
            f"{columns.sum()} columns, from {quoted(column)} on. Give each its cost."
        )
    cost = np.zeros(len(columns))
    cost[columns] = objective.follower_cost()
    return Levels(columns, rows, cost)


def _from_name_on(kind: str, name: str, names: list[str], line: int) -> Bool[np.ndarray, " names"]:
    if name not in names:
        raise line_error(
            line, f"the model has no {kind} {quoted(name)}. Name the follower's first {kind}."
        )
    return np.arange(len(names)) >= names.index(name)
