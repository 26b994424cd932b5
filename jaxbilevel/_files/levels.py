"""Splitting one LP that holds both levels into a leader and a follower."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._lp.highs import LinearProgram
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem


def split_levels(
    program: LinearProgram,
    is_follower_column: Bool[np.ndarray, " n"],
    is_follower_row: Bool[np.ndarray, " m"],
    follower_cost: Float[np.ndarray, " n"] | None,
) -> Problem:
    """The bilevel problem in which the marked columns and rows are the follower's."""
    x, y = ~is_follower_column, is_follower_column
    names = np.array(program.column_names, dtype=object)
    for level, columns in (("leader", x), ("follower", y)):
        if not columns.any():
            raise InputError(f"The {level} has no variables. Give each level at least one.")
    for name in names[y & program.integer][:1]:
        raise InputError(
            f"The follower must be an LP, but {(y & program.integer).sum()} of its variables, such "
            f"as {name!r}, are integer. To relax both levels, pass --relax-integers "
            "(relax_integers=True in Python)."
        )
    for j in np.flatnonzero(program.lower > program.upper)[:1]:
        raise InputError(
            f"The bounds of {names[j]!r} cross: {program.lower[j]:g} > {program.upper[j]:g}. "
            "Correct one of them."
        )
    # A problem has no coupling equalities, so these become two inequalities.
    is_coupling = ~is_follower_row & program.matrix[:, y].any(axis=1)
    is_equality = (program.row_lower == program.row_upper) & ~is_coupling
    rows, b = _inequalities(program, is_follower_row & ~is_equality)
    leader_rows, b_leader = _inequalities(program, ~is_follower_row & ~is_equality)
    equal, leader_equal = is_follower_row & is_equality, ~is_follower_row & is_equality
    bounds = np.column_stack([program.lower, program.upper])
    return Problem(
        name=program.name,
        sense="max" if program.maximise else "min",
        offset=program.offset,
        d_x=program.cost[x],
        d_y=program.cost[y],
        c=None if follower_cost is None else follower_cost[y],
        A=rows[:, x],
        B=rows[:, y],
        b=b,
        A_eq=program.matrix[equal][:, x],
        B_eq=program.matrix[equal][:, y],
        b_eq=program.row_upper[equal],
        A_leader=leader_rows[:, x],
        B_leader=leader_rows[:, y],
        b_leader=b_leader,
        A_leader_eq=program.matrix[leader_equal][:, x],
        b_leader_eq=program.row_upper[leader_equal],
        x_bounds=bounds[x],
        y_bounds=bounds[y],
        x_names=list(names[x]),
        y_names=list(names[y]),
        x_integer=program.integer[x],
    )


def relaxed(program: LinearProgram, columns: list[int]) -> LinearProgram:
    """The same program with continuous variables."""
    integer = program.integer.copy()
    integer[columns] = False
    return program._replace(integer=integer)


def with_coupling_in_follower(problem: Problem) -> Problem:
    """The problem in which the follower obeys the leader's coupling rows."""
    if problem.B_leader is None:
        return problem
    moved = problem.B_leader.any(axis=1)
    return problem.replace(
        A=np.vstack([problem.A, problem.A_leader[moved]]),
        B=np.vstack([problem.B, problem.B_leader[moved]]),
        b=np.concatenate([problem.b, problem.b_leader[moved]]),
        A_leader=problem.A_leader[~moved],
        B_leader=None,
        b_leader=problem.b_leader[~moved],
    )


def _inequalities(program: LinearProgram, chosen: Bool[np.ndarray, " m"]) -> tuple[Any, Any]:
    """One `≤` row per limit of the chosen rows, in their order."""
    sides = np.column_stack([program.row_upper, -program.row_lower])
    row, side = np.nonzero(chosen[:, None] & (sides != np.inf))
    return program.matrix[row] * (1 - 2 * side)[:, None] + 0.0, sides[row, side] + 0.0
