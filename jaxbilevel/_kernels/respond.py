"""The follower's response: one LP, with derivatives from its optimal basis."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.chains import solve_in_chains
from jaxbilevel._kernels.chunks import flattened, lookup, map_chunks
from jaxbilevel._kernels.pivoting import Programs, ResponseStatus, contract, generic_cost
from jaxbilevel._kernels.simplex import dual_simplex, lanes_per_chunk, start_from
from jaxbilevel._linear.scaling import column_scales, unit_costs, unit_max, unit_rows
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import Array, as_point, check_count, namespace, working_dtype
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem, check_problem, leader_sign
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


def respond(
    problem: Problem,
    x: Any,
    c: Any,
    *,
    ties: Ties = "optimistic",
    basis: Any = None,
    max_steps: int | None = None,
) -> Response:
    """Solve the follower's LP at `x` for the cost `c`.

    It composes with `jit`, `vmap` and differentiation, and follows the precision of `x` and `c`.
    Under `vmap`, elements with equal costs start from each other's bases, which saves most pivots.
    A failed element sets its `status` and never raises. The leader's own constraints play no part.

    Args:
        problem: The problem, which may hold traced arrays.
        x: The leader's decision, of shape `(nx,)`.
        c: The follower's cost, of shape `(ny,)`.
        ties: Among several optima, take the best or the worst for the leader.
        basis: An earlier `Response.basis` to start from. It saves pivots when the cost is the
            same or close, and never changes the answer.
        max_steps: The most pivots to take; by default 50, and five per constraint.
    """
    check_problem(problem)
    x, c = as_point("x", x, problem.nx), as_point("c", c, problem.ny)
    if basis is not None:
        basis = jnp.asarray(basis)
        if basis.shape != (problem.ny,) or not jnp.issubdtype(basis.dtype, jnp.integer):
            raise InputError(f"basis must be {problem.ny} integers, as in an earlier Response.")
    if max_steps is not None:
        check_count("max_steps", max_steps, 0)
    return _respond(scaled_follower(problem, ties), x, c, basis, max_steps)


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


def respond_lanes(
    follower: Follower,
    x: Float[Array, "lanes nx"],
    c: Float[Array, "lanes ny"],
    basis: Int[Array, "lanes ny"] | None = None,
    max_steps: int | None = None,
) -> Response:
    """The responses of a batch, differentiable, with y = 0 in the lanes that failed."""
    solve = _chunked_solver(max_steps)
    response = solve(*jax.lax.stop_gradient((follower, (x, c, basis))))
    solved = response.status == ResponseStatus.OPTIMAL.value
    y = _vertex(follower.A, follower.B, follower.rhs, x, response.y, response.basis, solved)
    return response._replace(y=y * follower.y_scale[None])


@functools.partial(jax.jit, static_argnums=4)
def _respond(follower: Follower, x: Any, c: Any, basis: Any, max_steps: int | None) -> Response:
    dtype = working_dtype(x, c)
    follower, x, c = jax.tree.map(lambda array: array.astype(dtype), (follower, x, c))
    x, c, basis = jax.tree.map(lambda array: array[None], (x, c, basis))
    response = jax.tree.map(lambda array: array[0], respond_lanes(follower, x, c, basis, max_steps))
    solved = response.status == ResponseStatus.OPTIMAL.value
    return response._replace(y=jnp.where(solved, response.y, jnp.nan))


@functools.cache
def _chunked_solver(max_steps: int | None) -> Any:
    def solve_chunk(follower: Follower, x: Any, c: Any, basis: Any, start: Any = None) -> Any:
        finite = jnp.isfinite(x).all(1) & jnp.isfinite(c).all(1)
        lp, size = follower_programs(follower, *(jnp.where(finite[:, None], a, 0) for a in (x, c)))
        start = start if basis is None else start_from(lp, basis)
        found, end = dual_simplex(lp, size, start, max_steps)
        status = jnp.where(finite, found.status, ResponseStatus.NOT_CONVERGED.value)
        response = Response(found.y, found.basis, status, found.steps)
        return response, end._replace(usable=end.usable & finite)

    def solve(follower: Follower, lanes: Any) -> Response:
        chunk, size = functools.partial(solve_chunk, follower), lanes_per_chunk(*follower.B.shape)
        x, c, basis = lanes
        if basis is None and len(x) > size:
            response = solve_in_chains(lambda x, c, start: chunk(x, c, None, start), x, c, size)
        else:
            response = map_chunks(lambda part: chunk(*part)[0], lanes, size)
        sound = ~jnp.isnan(follower.rhs).any()
        for array in (follower.A, follower.B, follower.tie_costs):  # traced data are unchecked
            sound &= jnp.isfinite(array).all()
        status = jnp.where(sound, response.status, ResponseStatus.NOT_CONVERGED.value)
        y = jnp.where((status == ResponseStatus.OPTIMAL.value)[:, None], response.y, 0)
        return response._replace(y=y, status=status)

    return flattened(solve)


@jax.custom_jvp
def _vertex(A: Any, B: Any, rhs: Any, x: Any, y: Any, basis: Any, solved: Any) -> Any:
    """`y` itself, with the derivatives of the solution of its basis's equations."""
    return y


@_vertex.defjvp
def _vertex_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    A, B, rhs, x, _, basis, solved = primals
    y = _vertex(*primals)
    n = y.shape[1]

    def slack(A: Any, B: Any, rhs: Any, x: Any) -> Any:
        x = jnp.where(solved[:, None], x, 0)
        rows = contract("lmn,ln->lm", A, x) + contract("lmn,ln->lm", B, y)
        slack = jnp.where(jnp.isinf(rhs), 0, rhs)[None] - jnp.pad(rows, ((0, 0), (0, 2 * n)))
        return jnp.where(solved[:, None], jnp.take_along_axis(slack, basis, axis=1), 0)

    change = jax.jvp(slack, (A, B, rhs, x), tangents[:4])[1]
    identity = jnp.eye(n, dtype=y.dtype)
    normals = lookup(jnp.concatenate([B, -identity, identity]), basis)
    matrix = jnp.where(solved[:, None, None], normals, identity[None])
    return y, jnp.linalg.solve(matrix, change[..., None])[..., 0]
