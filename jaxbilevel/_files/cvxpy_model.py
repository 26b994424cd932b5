"""Turning a leader's and a follower's CVXPY model into a `Problem`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._files.cvxpy_affine import LARGE_STEP, Columns, cp, numbers_of
from jaxbilevel._files.cvxpy_problem import CvxpyProblem, Origin
from jaxbilevel._files.entries import Entries, empty, entries_of, stacked
from jaxbilevel._files.levels import Levels, split_levels
from jaxbilevel._files.linear_program import LinearProgram
from jaxbilevel._files.text import quoted
from jaxbilevel._model import limits
from jaxbilevel._model.arrays import ArrayLike
from jaxbilevel._model.errors import InputError, SizeLimitError

if TYPE_CHECKING:
    import cvxpy

_SUPPORTED_ATTRIBUTES = ("nonneg", "nonpos", "pos", "neg", "bounds", "boolean", "integer")
# The range in which each kind of constraint keeps its expression.
_RANGES = {
    cp.constraints.Inequality: (-np.inf, 0.0),
    cp.constraints.NonPos: (-np.inf, 0.0),
    cp.constraints.NonNeg: (0.0, np.inf),
    cp.constraints.Equality: (0.0, 0.0),
    cp.constraints.Zero: (0.0, 0.0),
}


def from_cvxpy(
    leader: "cvxpy.Problem",
    follower: "cvxpy.Problem",
    *,
    leader_variables: Sequence["cvxpy.Variable"],
    cost: "cvxpy.Parameter | None" = None,
) -> CvxpyProblem:
    """The bilevel problem given by two linear `cvxpy.Problem`s.

    The result is a `Problem` with two more methods. **Pass samples of `cost` through
    `problem.follower_costs(samples)`** before you solve: a `Problem`'s follower minimises c·y, so
    `Maximize` changes their sign. `problem.assign(solution)` fills in your variables.

    Args:
        leader: The leader's objective and constraints. Those that hold follower variables become
            coupling rows, unless the same constraint object is also the follower's.
        follower: The follower's objective and constraints.
        leader_variables: The variables that the leader sets. Every other variable of `follower`
            is the follower's.
        cost: The random `cvxpy.Parameter`, which may enter the follower's objective in any affine
            way. By default it is the only parameter there. Its value gives the nominal cost `c`.
            Other parameters are fixed at their values.
    """
    for level, model in (("leader", leader), ("follower", follower)):
        if not isinstance(model, cp.Problem):
            raise InputError(f"{level} must be a cvxpy.Problem, not {type(model).__name__}.")
    xs, ys = _variables(leader, follower, leader_variables)
    cost = _random_parameter(leader, follower, cost)
    shared = {constraint.id for constraint in follower.constraints}
    constraints = follower.constraints + [c for c in leader.constraints if c.id not in shared]
    nx = sum(x.size for x in xs)
    n = nx + sum(y.size for y in ys)
    n_rows = sum(constraint.size for constraint in constraints)
    limits.check_sparse_size(n, n_rows)
    columns = Columns(xs + ys)
    lower, upper, integer = np.hstack([_domain(variable) for variable in xs + ys])
    for y in ys:
        if y.attributes["boolean"] or y.attributes["integer"]:
            raise InputError(f"The follower must be an LP, but {y.name()} is integer. Relax it.")
    blocks = [(empty(0, n), np.zeros((0, 2))), *(_rows(c, columns) for c in constraints)]
    row_limits = np.vstack([sides for _, sides in blocks])
    objective, offset = columns.affine(leader.objective.expr)
    program = LinearProgram(
        stacked([matrix for matrix, _ in blocks]),
        row_lower=row_limits[:, 0],
        row_upper=row_limits[:, 1],
        lower=lower,
        upper=upper,
        integer=integer.astype(bool),
        cost=objective.toarray()[0],
        offset=offset[0],
        maximise=isinstance(leader.objective, cp.Maximize),
        column_names=_names(xs + ys),
        row_names=[],
    )
    slope, constant = _cost_map(follower.objective, cost, columns)
    nominal = constant if cost is None else None
    if cost is not None and cost.value is not None:
        nominal = constant + np.ravel(cost.value) @ slope
    is_follower_row = np.arange(n_rows) < sum(c.size for c in follower.constraints)
    problem = split_levels(program, Levels(np.arange(n) >= nx, is_follower_row, nominal))
    return CvxpyProblem._linked(problem, Origin(xs, ys, cost, slope[:, nx:], constant[nx:]))


def _variables(
    leader: "cvxpy.Problem", follower: "cvxpy.Problem", declared: ArrayLike
) -> tuple[list["cvxpy.Variable"], list["cvxpy.Variable"]]:
    listed: list[cvxpy.Variable] = (
        list(declared) if isinstance(declared, list | tuple) else [declared]
    )
    in_follower = {variable.id: variable for variable in follower.variables()}
    in_leader = {variable.id: variable for variable in leader.variables()}
    for variable in listed:
        if not isinstance(variable, cp.Variable) or variable.id not in in_leader | in_follower:
            raise InputError(
                f"leader_variables holds {quoted(str(variable))}, which is not a variable of "
                "either problem. List whole cvxpy.Variable objects."
            )
    xs = {variable.id: variable for variable in listed}
    xs |= {key: variable for key, variable in in_leader.items() if key not in in_follower}
    ys = [variable for key, variable in in_follower.items() if key not in xs]
    if not ys:
        raise InputError("The follower needs at least one variable. Check leader_variables.")
    return list(xs.values()), ys


def _random_parameter(
    leader: "cvxpy.Problem", follower: "cvxpy.Problem", cost: "cvxpy.Parameter | None"
) -> "cvxpy.Parameter | None":
    candidates = {parameter.id: parameter for parameter in follower.objective.parameters()}
    if cost is None and len(candidates) > 1:
        names = ", ".join(parameter.name() for parameter in candidates.values())
        raise InputError(f"The follower's objective holds {names}. Name the random one with cost=.")
    if cost is None:
        cost = next(iter(candidates.values()), None)
    elif not isinstance(cost, cp.Parameter) or cost.id not in candidates:
        raise InputError("cost must be a cvxpy.Parameter that is in the follower's objective.")
    bounds = [
        side
        for variable in leader.variables() + follower.variables()
        for side in _bounds(variable)
        if isinstance(side, cp.Expression)
    ]
    for part in (leader.objective, *leader.constraints, *follower.constraints, *bounds):
        if cost is not None and cost.id in {parameter.id for parameter in part.parameters()}:
            raise InputError(
                f"The random cost {cost.name()} is also in {quoted(str(part))}. Only the "
                "follower's objective may be random: use a constant there."
            )
    return cost


def _domain(variable: "cvxpy.Variable") -> Float[np.ndarray, "3 size"]:
    """Three rows: the lower bounds, the upper bounds and the integer flags."""
    attributes = variable.attributes
    for name, value in attributes.items():
        if name not in _SUPPORTED_ATTRIBUTES and value is not None and value is not False:
            raise InputError(
                f"The attribute {name} of {variable.name()} is not supported. "
                "Use a plain variable with linear constraints."
            )
    lower, upper = (
        numbers_of(default if side is None else side, variable.shape)
        for side, default in zip(_bounds(variable), (-np.inf, np.inf), strict=True)
    )
    boolean, integer = (_flags(variable, name) for name in ("boolean", "integer"))
    lower = np.where(boolean | attributes["nonneg"] | attributes["pos"], lower.clip(0), lower)
    upper = np.where(boolean, upper.clip(max=1), upper)
    upper = upper.clip(max=0) if attributes["nonpos"] or attributes["neg"] else upper
    return np.array([lower, upper, boolean | integer])


def _bounds(variable: "cvxpy.Variable") -> list[ArrayLike]:
    """The two sides as the user gave them, with None for no limit."""
    sides = variable.attributes["bounds"]
    return list(sides) if isinstance(sides, Iterable) else [None, None]


def _flags(variable: "cvxpy.Variable", attribute: str) -> Bool[np.ndarray, " size"]:
    value = variable.attributes[attribute]
    if not isinstance(value, bool):  # CVXPY's versions disagree on what a list of indices means
        raise InputError(
            f"Only part of {variable.name()} is {attribute}. Make that part a variable of its own."
        )
    return np.full(variable.size, value)


def _rows(
    constraint: "cvxpy.Constraint", columns: Columns
) -> tuple[Entries, Float[np.ndarray, "rows 2"]]:
    """The constraint's coefficients, and its lower and upper limits."""
    if type(constraint) not in _RANGES:
        raise InputError(
            f"The {type(constraint).__name__} constraint {quoted(str(constraint))} is not linear. "
            "Both levels must be LPs: use <=, >= and ==."
        )
    matrix, constant = columns.affine(constraint.expr)
    low, high = (
        np.full_like(constant, side) if np.isinf(side) else side - constant
        for side in _RANGES[type(constraint)]
    )
    return entries_of(matrix), np.column_stack([low, high])


def _cost_map(
    objective: "cvxpy.Objective", cost: "cvxpy.Parameter | None", columns: Columns
) -> tuple[Float[np.ndarray, "parameter n"], Float[np.ndarray, " n"]]:
    """The slope and constant that turn the flattened parameter into costs to minimise."""
    sign = -1.0 if isinstance(objective, cp.Maximize) else 1.0

    def coefficients(value: np.ndarray) -> Float[np.ndarray, " n"]:
        values = {} if cost is None else {cost.id: value.reshape(cost.shape)}
        return sign * columns.affine(objective.expr, values)[0].toarray()[0] + 0.0

    size = 0 if cost is None else cost.size
    if size * columns.size > limits.MAX_DENSE_ENTRIES:
        raise SizeLimitError(
            f"The cost parameter has {size:,} entries and the model {columns.size:,} variables, "
            f"but their product may be at most {limits.MAX_DENSE_ENTRIES:,}. Use constant costs "
            "in the model, and pass the random ones as Scenarios(c=...)."
        )
    if (
        cost is not None
        and objective.expr.is_affine()
        and not columns.is_affine_in(objective.expr, cost)
    ):
        raise InputError(
            f"{quoted(str(objective.expr))} is not affine in {cost.name()}. "
            "Make the transformed cost the parameter."
        )
    constant = coefficients(np.zeros(size))
    steps = [coefficients(LARGE_STEP * np.eye(1, size, k)) - constant for k in range(size)]
    return np.reshape(steps, (size, columns.size)) / LARGE_STEP, constant


def _names(variables: list["cvxpy.Variable"]) -> list[str]:
    counts = Counter(variable.name() for variable in variables)
    names = []
    for k, variable in enumerate(variables):
        name = variable.name() if counts[variable.name()] == 1 else f"{variable.name()}_{k + 1}"
        for index in np.ndindex(variable.shape):
            names.append(f"{name}[{','.join(map(str, index))}]" if index else name)
    return names
