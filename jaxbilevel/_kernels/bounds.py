"""Small LPs over a box, each with a certificate that holds whether or not it converged."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxbilevel._kernels import pivoting
from jaxbilevel._kernels.pivoting import Programs, contract, pick
from jaxbilevel._kernels.simplex import PivotLoop, fresh_tableau, pivot_on_device
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import Array, namespace


class Minima(NamedTuple):
    """The least cost over a polytope within a box, in each lane."""

    point: Float[Array, "lanes n"]
    implied: Float[Array, "lanes n+1"]
    """A row `[a, b]` that the polytope implies. `cost·x + a·x − b` is therefore nowhere above the
    cost on it, and its least value over the box is the optimum if the LP converged."""
    empty: Bool[Array, " lanes"]
    """Whether an implied row cuts off the whole box."""


def box_minima(
    rows: Float[Array, "lanes m n+1"],
    low: Float[Array, "lanes n"],
    high: Float[Array, "lanes n"],
    cost: Float[Array, "lanes n"],
    pivot_loop: PivotLoop = pivot_on_device,
) -> Minima:
    """Minimise `cost·x` under `a·x ≤ b` for the rows `[a, b]`, with x from `low` to `high`."""
    xp = namespace(rows, cost)
    m, n = rows.shape[1], cost.shape[1]
    size = abs(cost).max(1, keepdims=True)
    rhs = xp.concatenate([rows[..., -1], -low, high], axis=1)
    unit_cost = cost / xp.where(size > 0, size, 1)
    lp = Programs(rows[..., :-1], rhs, unit_cost, xp.zeros((0, n), cost.dtype))
    zero = 0 * size[:, 0]
    tableau = fresh_tableau(lp, *pivoting.corner(lp), zero + 1, zero, zero.astype("int32"))[0]
    tableau = pivot_loop(lp, tableau, 10 + 2 * (m + n))

    # The box is left out of both certificates, so that they also serve its parts.
    used = xp.concatenate([tableau.basis, tableau.entering[:, None]], axis=1)
    active = xp.where((used < m)[..., None], pick(rows, xp.minimum(used, m - 1)), 0)
    ray = xp.maximum(-pivoting.rates(lp.rows, tableau), 0)
    proof = contract("lqn,lq->ln", active[:, :n], ray) + active[:, n]
    least = xp.minimum(proof[:, :n] * low, proof[:, :n] * high).sum(1)
    return Minima(
        point=-contract("lqn,lq->ln", tableau.edges, pick(rhs, tableau.basis)),
        implied=contract("lqn,lq->ln", active[:, :n], tableau.duals * size),
        empty=least - proof[:, n] > tolerances.FEASIBILITY * (1 + ray.sum(1)),
    )
