"""What lies outside a box around the origin `a`, as a bilevel problem with a bounded leader.

Write x = a + u / t with u on one face of the box and t in (0, 1], and multiply every row by t. The
follower's answer becomes t·y, so the loss becomes t·(θ(x) − level), which is again the objective
of a linear bilevel problem, in (u, t). It is nowhere negative just if no x beyond that face beats
the level. At t = 0 it is the slope of θ along the ray u.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._model import tolerances
from jaxbilevel._model.matrices import to_dense, to_sparse
from jaxbilevel._model.prices import refuse_price_terms
from jaxbilevel._model.problem import Problem, leader_sign, stored
from jaxbilevel._model.sample import Sample
from jaxbilevel._presolve.scaling import far_shift

Side = tuple[int, int]
"""A leader variable, and 0 for its lower limit or 1 for its upper."""


class Exterior(NamedTuple):
    """The problem in (u, t). Integrality, and the bounds that lie beyond the box, are dropped."""

    problem: Problem
    sample: Sample


def has_exterior(sample: Sample) -> bool:
    """Whether the bounds of y can be written as rows that floating point can bear."""
    finite = np.isfinite(sample.y_bounds)
    return bool((finite == finite[0]).all()) and not far_shift(sample.y_bounds[0]).any()


def has_far_limits(sample: Sample) -> bool:
    """Whether a bound or a right-hand side of the follower dwarfs its small ones."""
    sizes = abs(np.concatenate([sample.b.ravel(), sample.b_eq.ravel(), sample.y_bounds.ravel()]))
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    return bool(sizes.max(initial=0) > tolerances.WIDE_LEADER * max(1, sizes.min(initial=np.inf)))


def exterior(
    problem: Problem,
    sample: Sample,
    origin: Float[np.ndarray, " nx"],
    box: Float[np.ndarray, "nx 2"],
    side: Side,
    level: float,
    lift: float,
) -> Exterior:
    """The part beyond one side of the box, with the loss `lift` + t·(loss − `level`)."""
    from scipy import sparse

    refuse_price_terms(problem, sample, "A search beyond a trial box", "Give x_bounds.")

    def with_t(field: str, limits: Float[np.ndarray, "#scenarios m"]) -> np.ndarray:
        """A x ≤ b as rows in (u, t), whose limit is zero."""
        rows = getattr(sample, field, None)
        rows = to_dense(stored(problem, field))[None] if rows is None else rows
        column = rows @ origin - limits
        rows = np.broadcast_to(rows, (*column.shape, problem.nx))
        return np.concatenate([rows, column[..., None]], axis=2)

    # A bound of y that is neither zero nor missing now moves with t, so it becomes a row.
    moves = np.isfinite(sample.y_bounds[0]) & sample.y_bounds.any(0)
    variables, ends = np.nonzero(moves)
    signs = 2.0 * ends - 1
    bounds_in_y = sparse.csr_array(
        (signs, (np.arange(len(signs)), variables)), shape=(len(signs), problem.ny)
    )
    bounds_in_x = np.zeros((len(sample.y_bounds), len(signs), problem.nx + 1))
    bounds_in_x[..., -1] = -signs * sample.y_bounds[:, variables, ends]
    A = _joined(with_t("A", sample.b), bounds_in_x)
    A_eq = with_t("A_eq", sample.b_eq)
    y_bounds = np.where(moves, [-np.inf, np.inf], sample.y_bounds[0])

    # So do the bounds of x that are sides of the box.
    reach = box - origin[:, None]
    variables, ends = np.nonzero((box == problem.x_bounds) & (reach != 0))
    signs = 2.0 * ends - 1
    own_bounds = signs[:, None] * np.column_stack(
        [np.eye(problem.nx)[variables], -reach[variables, ends]]
    )
    A_leader = np.concatenate([with_t("A_leader", problem.b_leader[None])[0], own_bounds])
    B_leader = stored(problem, "B_leader")
    if B_leader is not None:
        B_leader = sparse.vstack([to_sparse(B_leader), sparse.csr_array((len(signs), problem.ny))])
    reach[side[0]] = reach[side]

    sign = leader_sign(problem)
    projected = Problem(
        d_x=np.append(problem.d_x, problem.offset + problem.d_x @ origin - sign * level),
        d_y=problem.d_y,
        offset=sign * lift,
        A=A[0],
        B=sparse.vstack([to_sparse(stored(problem, "B")), bounds_in_y]),
        b=np.zeros(A.shape[1]),
        A_eq=A_eq[0],
        B_eq=stored(problem, "B_eq"),
        b_eq=np.zeros(A_eq.shape[1]),
        A_leader=A_leader,
        B_leader=B_leader,
        b_leader=np.zeros(len(A_leader)),
        A_leader_eq=with_t("A_leader_eq", problem.b_leader_eq[None])[0],
        b_leader_eq=np.zeros(len(problem.b_leader_eq)),
        x_bounds=np.vstack([reach, [0, 1]]),
        y_bounds=y_bounds,
        sense=problem.sense,
        follower_sense=problem.follower_sense,
    )
    scenarios = sample._replace(
        A=A, A_eq=A_eq, b=projected.b[None], b_eq=projected.b_eq[None], y_bounds=y_bounds[None]
    )
    return Exterior(projected, scenarios)


def _joined(*parts: Float[np.ndarray, "#scenarios _ n"]) -> Float[np.ndarray, "#scenarios m n"]:
    count = max(map(len, parts))
    return np.concatenate([np.broadcast_to(p, (count, *p.shape[1:])) for p in parts], axis=1)
