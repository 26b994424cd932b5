"""Small LPs over a box, each with a certificate that holds whether or not it converged.

With a handful of variables only the lanes are worth vectorising, so here they are the last axis.
The box makes every start dual feasible, and the certificates make tie-breaking unnecessary.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import Array, namespace

_LIMITS = tolerances.simplex_tolerances(np.float64)


class Minima(NamedTuple):
    """The least cost over a polytope within a box, in each lane."""

    point: Float[Array, "lanes n"]
    """The minimiser, or NaN if the pivots found no feasible point."""
    certificate: Float[Array, "lanes n+1"]
    """A row `[a, b]` that the polytope implies. `cost·x + a·x − b` is therefore nowhere above the
    cost on it, and its least value over the box is the optimum if the LP converged."""
    empty: Bool[Array, " lanes"]
    """Whether an implied row cuts off the whole box."""


class Boxed(NamedTuple):
    """The constraints, numbered through the m rows, the lower bounds and the upper bounds."""

    rows: Float[Array, "n+1 m lanes"]
    low: Float[Array, "n lanes"]
    high: Float[Array, "n lanes"]


class State(NamedTuple):
    """A dual feasible basis in each lane."""

    x: Float[Array, "n lanes"]
    basis: Int[Array, "n lanes"]
    edges: Float[Array, "n n lanes"]
    """Row q is the direction that leaves constraint `basis[q]` and stays on the others."""
    duals: Float[Array, "n lanes"]
    entering: Int[Array, " lanes"]
    violation: Float[Array, " lanes"]
    active: Bool[Array, " lanes"]


PivotLoop = Callable[[Boxed, State, int], State]


def pivot_on_device(lp: Boxed, state: State, max_steps: int) -> State:
    """Pivot until every lane is idle."""
    return jax.lax.while_loop(
        lambda loop: loop[0].active.any() & (loop[1] < max_steps),
        lambda loop: (pivot(lp, loop[0]), loop[1] + 1),
        (state, 0),
    )[0]


def box_minima(
    rows: Float[Array, "lanes m n+1"],
    low: Float[Array, "lanes n"],
    high: Float[Array, "lanes n"],
    cost: Float[Array, "lanes n"],
    pivot_loop: PivotLoop = pivot_on_device,
) -> Minima:
    """Minimise `cost·x` under `a·x ≤ b` for the rows `[a, b]`, in float64."""
    xp = namespace(rows, cost)
    m, n = rows.shape[1], cost.shape[1]
    *constraints, cost = (
        xp.array(array.T, order="K" if xp is not np else "C") for array in (rows, low, high, cost)
    )
    lp, at_upper = Boxed(*constraints), cost < 0
    x, size = xp.where(at_upper, lp.high, lp.low), abs(cost).max(0, keepdims=True)
    entering, violation = _most_violated(lp, x)
    start = State(
        x=x,
        basis=m + xp.arange(n)[:, None] + xp.where(at_upper, n, 0),
        edges=xp.eye(n)[..., None] * xp.where(at_upper, -1.0, 1.0)[None],
        duals=abs(cost) / xp.where(size > 0, size, 1),
        entering=entering,
        violation=violation,
        active=violation > _LIMITS.primal,
    )
    end = pivot_loop(lp, start, 10 + 2 * (m + n))

    # The box is left out of both certificates, so that they also serve its parts.
    entering_row, rate = _entering(lp, end)
    active_rows = _rows(lp, end.basis)
    ray = xp.maximum(-rate, 0)
    proof = _weighted(active_rows, ray) + entering_row
    least = xp.minimum(proof[:n] * lp.low, proof[:n] * lp.high).sum(0)
    return Minima(
        point=xp.where(end.violation[None] <= _LIMITS.primal, end.x, np.nan).T,
        certificate=_weighted(active_rows, end.duals * size).T,
        empty=least - proof[n] > tolerances.FEASIBILITY * (1 + ray.sum(0)),
    )


def pivot(lp: Boxed, state: State) -> State:
    """One dual simplex step in every active lane. A lane that no edge can mend goes idle."""
    xp = namespace(lp, state)
    rate = _entering(lp, state)[1]
    # The small addition prefers the largest pivot among ties.
    leaving, speed = _largest(
        xp.where(rate > _LIMITS.pivot, rate, 0) / (state.duals + tolerances.SNAP)
    )
    moving = state.active & (speed > 0)
    replaced = (xp.arange(len(rate))[:, None] == leaving[None]) & moving[None]
    chosen = replaced.astype(rate.dtype)
    shift, share = rate - chosen, chosen / xp.maximum(rate, _LIMITS.pivot)
    edge = _weighted(state.edges.swapaxes(0, 1), share)
    x = state.x + state.violation[None] * edge
    entering, violation = _most_violated(lp, x)
    return State(
        x=x,
        basis=xp.where(replaced, state.entering[None], state.basis),
        edges=state.edges - shift[:, None] * edge[None],
        duals=xp.maximum(state.duals - _weighted(state.duals[None], share) * shift, 0),
        entering=entering,
        violation=violation,
        active=moving & (violation > _LIMITS.primal),
    )


def _most_violated(
    lp: Boxed, x: Float[Array, "n lanes"]
) -> tuple[Int[Array, " lanes"], Float[Array, " lanes"]]:
    used = _weighted(lp.rows[:-1].swapaxes(0, 1), x)
    return _largest(namespace(x).concatenate([used - lp.rows[-1], lp.low - x, x - lp.high]))


def _entering(lp: Boxed, state: State) -> tuple[Float[Array, "n+1 lanes"], Float[Array, "n lanes"]]:
    """The entering row, zero for a bound, and how fast each edge mends that constraint."""
    xp, n = namespace(lp, state), len(state.x)
    row = _rows(lp, state.entering[None])[:, 0]
    bound = state.entering[None] - lp.rows.shape[1] - xp.arange(n)[:, None]
    inward = (bound == 0).astype(row.dtype) - (bound == n).astype(row.dtype) - row[:n]
    return row, _weighted(state.edges, inward)


def _rows(lp: Boxed, constraints: Int[Array, "k lanes"]) -> Float[Array, "n+1 k lanes"]:
    """The rows among some constraints of each lane, with zeros for the bounds."""
    xp, (width, m, lanes) = namespace(lp), lp.rows.shape
    place = xp.minimum(constraints, m - 1) * lanes + xp.arange(lanes)[None]
    rows = xp.take(lp.rows.reshape(width, -1), place, axis=1, mode="clip")
    return rows * (constraints < m).astype(rows.dtype)[None]


def _weighted(
    arrays: Float[Array, "k j lanes"], weights: Float[Array, "j lanes"]
) -> Float[Array, "k lanes"]:
    """The weighted sum over the middle axis. Written out, it fuses with its neighbours."""
    if namespace(arrays, weights) is np:
        return np.einsum("kjl,jl->kl", arrays, weights)
    return sum(arrays[:, j] * weights[j : j + 1] for j in range(len(weights)))


def _largest(
    scores: Float[Array, "k lanes"],
) -> tuple[Int[Array, " lanes"], Float[Array, " lanes"]]:
    """The position and value of the largest score, if it is positive.

    Positive floats order as their bits do, so the position can ride in the last bits.
    """
    xp, mask = namespace(scores), (1 << len(scores).bit_length()) - 1
    best = ((scores.view("int64") & ~mask) | xp.arange(len(scores))[:, None]).max(0)
    return best & mask, (best & ~mask).view("float64")
