"""The constraints as one scaled system, from which equalities are eliminated."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._linear.scaling import column_scales, unit_rows
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import InfeasibleError
from jaxbilevel._model.problem import Problem

INFEASIBLE = (
    "The problem is infeasible: no x within the leader's constraints leaves the follower a "
    "feasible y. Check the signs of the rows (each reads ≤) and the bounds."
)


@dataclasses.dataclass(frozen=True)
class System:
    """The polyhedron D in variables z, of which the first `nx` are the leader's.

    The variables are some of the user's own, scaled, so that their bounds stay bounds.
    """

    nx: int
    rows: Float[np.ndarray, "m n+1"]
    """`[a, b]` for `a·z ≤ b`, with `a` of length one. Rows without y are the leader's."""
    bounds: Float[np.ndarray, "n 2"]
    to_user: Float[np.ndarray, "user n+1"]
    """The user's x and y are `to_user @ [z, 1]`."""
    kept: np.ndarray
    """Which of the user's variables each z is a multiple of."""


def scaled_systems(problems: Sequence[Problem]) -> list[tuple[System, Float[np.ndarray, "k n+1"]]]:
    """For problems of one layout, each system without its coupling rows, and its equalities."""
    p = jax.tree.map(lambda *arrays: np.stack(arrays), *problems)
    n = p.nx + p.ny
    own = np.ones(p.b_leader.shape, bool) if p.B_leader is None else ~p.B_leader.any(2)
    blocks = [
        (p.A, p.B, p.b),
        (p.A_leader * own[..., None], 0, p.b_leader * own),
        (p.A_eq, p.B_eq, p.b_eq),
        (p.A_leader_eq, 0, p.b_leader_eq),
    ]
    ends = np.cumsum([b.shape[1] for _, _, b in blocks])
    rows = np.empty((len(problems), ends[-1], n + 1))
    for end, (A, B, b) in zip(ends, blocks, strict=True):
        block = rows[:, end - b.shape[1] : end]
        block[..., : p.nx], block[..., p.nx : n], block[..., n] = A, B, b
    bounds = np.concatenate([p.x_bounds, p.y_bounds], axis=1)
    scale = column_scales(rows[..., :n], rows[..., n], bounds)[..., None]
    rows[..., :n] *= scale.mT
    rows *= unit_rows(rows[..., :n])[..., None]
    return [
        (
            System(p.nx, own[: ends[1]], limits, size * np.eye(n, n + 1), np.arange(n)),
            own[ends[1] :],
        )
        for own, limits, size in zip(rows, bounds / scale, scale, strict=True)
    ]


def eliminate(system: System, equalities: Float[np.ndarray, "k n+1"]) -> System:
    """Substitute `a·z = b` away, along with fixed variables. The leader's never depend on y."""
    n = len(system.bounds)
    low, high = system.bounds.T
    fixed = low >= high
    if fixed.any():
        equalities = np.concatenate([equalities, np.column_stack([np.eye(n), low])[fixed]])
    if not len(equalities):
        return _tidy(system)
    solved, gone = _echelon(equalities, system.nx)
    # z = substitution @ [remaining z, 1]
    substitution = np.eye(n + 1)
    substitution[:n][gone] = solved * np.append(-np.ones(n), 1)
    substitution = substitution[:, np.append(~gone, True)]
    inequalities = np.concatenate([system.rows, bound_rows(system.bounds, gone)])
    rows = inequalities[:, :n] @ substitution[:n]
    rows[:, -1] = inequalities[:, n] - rows[:, -1]
    rows[:, :-1][abs(rows[:, :-1]) < tolerances.ZERO] = 0
    nx = int((~gone[: system.nx]).sum())
    to_user = system.to_user @ substitution
    return _tidy(System(nx, rows, system.bounds[~gone], to_user, system.kept[~gone]))


def bound_rows(
    bounds: Float[np.ndarray, "n 2"], chosen: Bool[np.ndarray, " n"] | bool = True
) -> Float[np.ndarray, "k n+1"]:
    """The finite bounds of the chosen variables as rows `[a, b]`."""
    side, variable = np.nonzero(np.isfinite(bounds.T) & chosen)
    rows = np.zeros((len(side), len(bounds) + 1))
    rows[np.arange(len(side)), variable] = 2 * side - 1
    rows[:, -1] = (2 * side - 1) * bounds[variable, side]
    return rows


def _echelon(equalities: np.ndarray, nx: int) -> tuple[np.ndarray, Bool[np.ndarray, " n"]]:
    """Gauss–Jordan with complete pivoting, on y first: the pivot variables and their rows."""
    rows, n = equalities.copy(), equalities.shape[1] - 1
    unused, row_of = np.ones(len(rows), bool), np.full(n, -1)
    for columns in (slice(nx, n), slice(0, nx)):
        while (sizes := abs(rows[:, columns]) * unused[:, None]).max(initial=0) > tolerances.RANK:
            i, j = np.unravel_index(sizes.argmax(), sizes.shape)
            j += columns.start
            pivot_row = rows[i] / rows[i, j]
            touched = np.flatnonzero(rows[:, j])
            rows[touched] -= rows[touched, j, None] * pivot_row
            rows[i], unused[i], row_of[j] = pivot_row, False, i
        rows[unused, columns] = 0
    allowed = tolerances.SAME_POINT * (1 + abs(equalities[:, n]).max())
    if (abs(rows[unused, n]) > allowed).any():
        raise InfeasibleError(INFEASIBLE)
    rows[:, :n][abs(rows[:, :n]) < tolerances.ZERO] = 0
    return rows[row_of[row_of >= 0]], row_of >= 0


def _tidy(system: System) -> System:
    """Drop empty rows, turn rows of one variable into bounds, and give the rest length one."""
    rows, bounds = system.rows, system.bounds
    entries = (rows[:, :-1] != 0).sum(1)
    if (entries < 2).any():
        allowed = tolerances.FEASIBILITY * (1 + abs(rows[:, -1]))
        if (rows[:, -1] < -allowed)[entries == 0].any():
            raise InfeasibleError(INFEASIBLE)
        single, bounds = rows[entries == 1], bounds.copy()
        variable, factor = abs(single[:, :-1]) @ np.arange(len(bounds)), single[:, :-1].sum(1)
        variable = np.rint(variable / abs(factor)).astype(int)
        limit = single[:, -1] / factor
        np.maximum.at(bounds[:, 0], variable[factor < 0], limit[factor < 0])
        np.minimum.at(bounds[:, 1], variable[factor > 0], limit[factor > 0])
        rows = rows[entries > 1]
    rows = rows * unit_rows(rows[:, :-1])[:, None]
    return System(system.nx, rows, bounds, system.to_user, system.kept)
