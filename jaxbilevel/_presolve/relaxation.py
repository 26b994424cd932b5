"""The high-point relaxation of a problem as the user wrote it."""

import numpy as np

from jaxbilevel._linear.scaling import column_scales, unit_rows
from jaxbilevel._lp import highs
from jaxbilevel._model.errors import InfeasibleError
from jaxbilevel._model.problem import Problem, coupling_matrix, leader_sign
from jaxbilevel._presolve.elimination import INFEASIBLE


def high_point_value(p: Problem) -> float:
    """The leader's optimum over all rows, coupling rows too, if it chose y and ignored integers.

    Unlike presolve, this takes an unbounded leader. The value may be infinite.
    """
    own = [p.A_leader_eq, np.zeros((len(p.b_leader_eq), p.ny))]
    rows = np.block([[p.A, p.B], [p.A_leader, coupling_matrix(p)], [p.A_eq, p.B_eq], own])
    upper = np.concatenate([p.b, p.b_leader, p.b_eq, p.b_leader_eq])
    lower = np.where(np.arange(len(upper)) < len(p.b) + len(p.b_leader), -np.inf, upper)
    bounds = np.vstack([p.x_bounds, p.y_bounds])
    columns = column_scales(rows, upper, bounds)
    scale = np.asarray(unit_rows(rows * columns))
    model = highs.Model(
        scale[:, None] * rows * columns, scale * upper, *bounds.T / columns, row_lower=scale * lower
    )
    answer = model.minimise(leader_sign(p) * np.concatenate([p.d_x, p.d_y]) * columns)
    if answer.verdict is highs.Verdict.INFEASIBLE:
        raise InfeasibleError(INFEASIBLE)
    return leader_sign(p) * answer.value + float(p.offset)
