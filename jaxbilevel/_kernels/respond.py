"""The follower's response, and one whole follower as the host's simplex takes it."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.pivoting import Programs, contract, generic_cost
from jaxbilevel._linear.scaling import column_scales, unit_costs, unit_max, unit_rows
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import Array, namespace, working_dtype
from jaxbilevel._model.problem import Problem, leader_sign
from jaxbilevel._model.ties import Ties, tie_sign


class Response(NamedTuple):
    """The follower's answer to one x and one cost."""

    y: Float[Array, " ny"]
    """The optimal vertex, or NaN if `status` is not optimal."""
    basis: Int[Array, " ny"]
    """The active constraints, numbered through the rows of `B`, those of `B_eq` as ≤ and again as
    ≥, the lower bounds and the upper bounds."""
    status: Int[Array, ""]
    """A `ResponseStatus`."""
    steps: Int[Array, ""]
    """The number of pivots."""


class Follower(NamedTuple):
    """The follower's constraints `A x + B (y / y_scale) ≤ rhs`, scaled for the simplex."""

    A: Float[Array, "*batch m nx"]
    B: Float[Array, "*batch m ny"]
    rhs: Float[Array, "*batch m+2*ny"]
    """The rows' limits, then the bounds, as `Programs` orders them."""
    y_scale: Float[Array, "*batch ny"]
    tie_costs: Float[Array, "*batch 2 ny"]


def scaled_follower(problem: Problem, ties: Ties) -> Follower:
    """The follower of a problem, or of a stack of them, with each equality as two rows."""
    xp = namespace(problem)
    dtype = np.float64 if xp is np else working_dtype(*jax.tree.leaves(problem))
    p = jax.tree.map(lambda array: xp.asarray(array, dtype), problem)
    A, B, b = (
        xp.concatenate([inequality, equality, -equality], axis=p.b.ndim - 1)
        for inequality, equality in ((p.A, p.A_eq), (p.B, p.B_eq), (p.b, p.b_eq))
    )
    fixed = (lambda tree: tree) if xp is np else jax.lax.stop_gradient
    matrix = fixed(xp.concatenate([A, B], axis=-1))
    scale = column_scales(matrix, *fixed((b, xp.concatenate([p.x_bounds, p.y_bounds], axis=-2))))
    y_scale, row_scale = scale[..., problem.nx :], unit_rows(matrix * scale[..., None, :])
    B, bounds = row_scale[..., None] * B * y_scale[..., None, :], p.y_bounds / y_scale[..., None]
    rhs = xp.concatenate([row_scale * b, -bounds[..., 0], bounds[..., 1]], axis=-1)
    leader_cost = unit_max(tie_sign(ties) * leader_sign(problem) * fixed(p.d_y) * y_scale)
    tie_costs = xp.stack([leader_cost, generic_cost(*fixed((B, rhs)))], axis=-2)
    return Follower(row_scale[..., None] * A, B, rhs, y_scale, tie_costs)


def follower_programs(
    follower: Follower, x: Float[Array, "lanes nx"], c: Float[Array, "lanes ny"]
) -> tuple[Programs, Float[Array, "lanes m+2*ny"]]:
    """The LP of each lane, and the size of the terms in its right-hand side."""
    xp = namespace(follower, x, c)
    n = c.shape[1]
    moved, size = (
        xp.pad(contract("lmn,ln->lm", *factors), ((0, 0), (0, 2 * n)))
        for factors in ((follower.A, x), (abs(follower.A), abs(x)))
    )
    y_scale = follower.y_scale.reshape(-1, n)
    size += xp.clip(1 / y_scale.min(1, keepdims=True), tolerances.NEAR_ORIGIN, 1)
    cost = unit_costs(c * y_scale)
    return Programs(follower.B, xp.atleast_2d(follower.rhs) - moved, cost, follower.tie_costs), size
