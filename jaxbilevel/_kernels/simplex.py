"""The dual simplex as a whole: its start, its rounds of pivots, and the check of its answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels import pivoting
from jaxbilevel._kernels.chunks import chunk_size
from jaxbilevel._kernels.pivoting import Programs, ResponseStatus, Tableau, contract, pick
from jaxbilevel._model.arrays import Array, namespace
from jaxbilevel._model.tolerances import simplex_tolerances

_MAX_ROUNDS = 8

PivotLoop = Callable[[Programs, Tableau, int], Tableau]


class Vertices(NamedTuple):
    """Where the simplex ended in each lane."""

    y: Float[Array, "lanes n"]
    basis: Int[Array, "lanes n"]
    duals: Float[Array, "lanes n"]
    status: Int[Array, " lanes"]
    steps: Int[Array, " lanes"]


class Start(NamedTuple):
    """A basis to begin from, in the lanes where it is dual feasible."""

    basis: Int[Array, "lanes n"]
    edges: Float[Array, "lanes n n"]
    usable: Bool[Array, " lanes"]


class _Round(NamedTuple):
    tableau: Tableau
    y: Float[Array, "lanes n"]
    accurate: Bool[Array, " lanes"]
    reusable: Bool[Array, " lanes"]
    infeasible: Bool[Array, " lanes"]
    unbounded: Bool[Array, " lanes"]
    forgiven: Float[Array, " lanes"]
    number: Any


def lanes_per_chunk(m: int, n: int) -> int:
    """How many LPs of this size to pivot together. All wait for the slowest."""
    return chunk_size(min(128, max(4, 60 // n * 8)), 8 * (n * n + 4 * (m + 2 * n)))


def pivot_on_device(lp: Programs, tableau: Tableau, max_steps: int) -> Tableau:
    """Pivot until every lane is idle."""
    return jax.lax.while_loop(
        lambda tableau: tableau.active.any(),
        lambda tableau: pivoting.pivot(lp, tableau, max_steps),
        tableau,
    )


def dual_simplex(
    lp: Programs,
    size: Float[Array, "lanes #m+2*n"],
    start: Start | None = None,
    max_steps: int | None = None,
    pivot_loop: PivotLoop = pivot_on_device,
) -> tuple[Vertices, Start]:
    """Solve each lane, and say where another LP with the same costs could start.

    `size` is that of the terms that made `lp.rhs`, whose rounding errors the answer inherits.
    Each round pivots on updated numbers and then judges the result on fresh ones.
    """
    xp = namespace(lp)
    m, n = lp.rows.shape[-2:]
    limit = 50 + 5 * (m + 2 * n) if max_steps is None else max_steps
    basis, edges = pivoting.corner(lp)
    if start is not None:
        basis = xp.where(start.usable[:, None], start.basis, basis)
        edges = xp.where(start.usable[:, None, None], start.edges, edges)
    # A lane that starts on a missing bound first solves for its recession cone in a unit box,
    # which ends in a dual feasible basis without any large constant.
    missing = xp.isinf(lp.rhs)
    on_missing = pick(missing, basis).any(1, keepdims=True)
    cone = lp._replace(rhs=xp.where(on_missing, missing.astype(lp.rhs.dtype), lp.rhs))
    zero = 0 * size[:, 0]  # which varies as the lanes do, should `shard_map` ask
    no = zero.astype(bool)
    tableau, y, *_ = _fresh_tableau(cone, basis, edges, size, zero, no.astype("int32"))
    state = _Round(
        tableau._replace(active=tableau.active & (limit > 0)), y, no, no, no, no, zero, 0
    )

    def unfinished(state: _Round) -> Any:
        return (state.number == 0) | (state.tableau.active.any() & (state.number < _MAX_ROUNDS))

    def advance(state: _Round) -> _Round:
        return _judge(lp, state._replace(tableau=pivot_loop(lp, state.tableau, limit)), size, limit)

    if xp is jnp:
        state = jax.lax.while_loop(unfinished, advance, state)
    else:
        while unfinished(state):
            state = advance(state)
    tableau = state.tableau
    feasible = (tableau.violation <= xp.maximum(tableau.tolerance, state.forgiven)[:, None]).all(1)
    status = xp.where(feasible & state.accurate, ResponseStatus.OPTIMAL.value, 1)
    status = xp.where(feasible & state.unbounded, ResponseStatus.UNBOUNDED.value, status)
    status = xp.where(state.infeasible, ResponseStatus.INFEASIBLE.value, status)
    found = Vertices(state.y, tableau.basis, tableau.duals, status.astype("int32"), tableau.steps)
    return found, Start(tableau.basis, tableau.edges, state.reusable)


def _fresh_tableau(
    lp: Programs, basis: Any, edges: Any, size: Any, forgiven: Any, steps: Any, refine: bool = False
) -> tuple[Tableau, Float[Array, "lanes n"], Float[Array, "lanes n"], Any, Any]:
    """The tableau of a basis from the LP's own numbers, its vertex, and its unclipped duals.

    Then come the size of the numbers at the vertex and, with `refine`, the residual that was
    corrected: the error of the edges.
    """
    xp = namespace(lp)
    active_rhs = pick(lp.rhs, basis)
    loose = xp.isinf(active_rhs)
    active_rhs = xp.where(loose, 0, active_rhs)
    y = -contract("lqn,lq->ln", edges, active_rhs)
    residual = None
    if refine:
        residual = pick(pivoting.left_sides(lp.rows, y), basis) - active_rhs
        y = y + contract("lqn,lq->ln", edges, residual)
    violation = pivoting.left_sides(lp.rows, y) - lp.rhs
    if refine:  # a row that is far from tight, as under a big M, adds no error
        size = xp.where(2 * violation > -size, size, 0)
    scale = size.max(1) + abs(y).max(1)
    tolerance = xp.maximum(simplex_tolerances(y.dtype).primal * scale, forgiven)
    duals = contract("lqn,ln->lq", edges, lp.cost)
    usable = xp.where(loose, 0, xp.maximum(duals, 0))
    entering, active = pivoting.price(violation, tolerance)
    tableau = Tableau(basis, edges, usable, loose, violation, tolerance, entering, active, steps)
    return tableau, y, duals, scale, residual


def _judge(lp: Programs, state: _Round, size: Any, max_steps: int) -> _Round:
    """Refresh the numbers after a round of pivots, and decide which lanes are finished."""
    xp, old = namespace(lp), state.tableau
    limits = simplex_tolerances(lp.cost.dtype)
    tableau, y, duals, scale, drift = _fresh_tableau(
        lp, old.basis, old.edges, size, state.forgiven, old.steps, refine=True
    )

    def obstacles() -> tuple[Any, Any, Any, Any]:
        rate = pivoting.rates(lp.rows, tableau)
        stuck = tableau.active & ~(pivoting.mending_rates(rate, tableau.loose) > 0).any(1)
        # The certificate of infeasibility adds up rows, and so their errors; below that it is void.
        excess = pick(tableau.violation, tableau.entering[:, None])[:, 0]
        doubt = 4 * limits.primal * scale * (1 + abs(rate).sum(1))
        unbounded = (tableau.loose & _gains(lp, tableau, duals)).any(1)
        forgiven = xp.where(stuck, 2 * excess, state.forgiven)
        return (
            stuck,
            state.infeasible | (stuck & (excess > doubt)),
            state.unbounded | unbounded,
            forgiven,
        )

    open_ended = tableau.loose.any(1)
    stuck, infeasible, unbounded, forgiven = pivoting.if_any(
        tableau.active | open_ended,
        obstacles,
        (tableau.active, state.infeasible, state.unbounded, state.forgiven),
    )
    residual = xp.where(tableau.loose, 0, abs(pick(tableau.violation, tableau.basis))).max(1)
    accurate = (residual <= limits.check * scale) & (duals.min(1) >= -limits.check)
    exact = (abs(drift).max(1) <= limits.reuse * scale) & (duals.min(1) >= -limits.dual)
    reusable = exact & ~open_ended & ~unbounded
    active = tableau.active & ~stuck & ~infeasible & (tableau.steps < max_steps)
    tableau = tableau._replace(active=active)
    return _Round(tableau, y, accurate, reusable, infeasible, unbounded, forgiven, state.number + 1)


def _gains(lp: Programs, tableau: Tableau, duals: Any) -> Bool[Array, "lanes n"]:
    """Where pushing a constraint outwards lowers a cost that matters: any but the generic one."""
    tolerance = simplex_tolerances(duals.dtype).dual
    gains = duals > tolerance
    for level in range(lp.tie_costs.shape[-2] - 1):
        tie_cost = namespace(lp).broadcast_to(lp.tie_costs[..., level, :], duals.shape)
        gains = gains | (contract("lqn,ln->lq", tableau.edges, tie_cost) > tolerance)
    return gains


def start_from(lp: Programs, start: Int[Array, "lanes n"]) -> Start:
    """A start from any numbers, which is usable where they are a dual feasible basis."""
    xp = namespace(lp)
    limits = simplex_tolerances(lp.cost.dtype)
    start = xp.clip(start.astype("int32"), 0, lp.rhs.shape[1] - 1)
    matrix = pivoting.normals(lp.rows, start)
    identity = xp.eye(start.shape[1], dtype=matrix.dtype)[None]
    warm = -xp.linalg.inv(matrix).swapaxes(1, 2)
    inverts = abs(contract("lqn,lpn->lqp", warm, matrix) + identity).max((1, 2)) <= limits.pivot
    signs = pivoting.lexicographic_sign(contract("lqn,lkn->lkq", warm, pivoting.all_costs(lp)))
    usable = inverts & ((signs >= -limits.dual) & (pick(lp.rhs, start) < np.inf)).all(1)
    return Start(start, warm, usable)
