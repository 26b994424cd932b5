"""The leader's outcomes from solving every follower: nothing is prepared, all may be traced."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbilevel._kernels.chunks import chunk_size
from jaxbilevel._kernels.pivoting import ResponseStatus, contract
from jaxbilevel._kernels.respond import Follower, respond_lanes, scaled_follower
from jaxbilevel._linear.scaling import unit_max
from jaxbilevel._model.arrays import concatenated, namespace
from jaxbilevel._model.problem import Problem, leader_sign
from jaxbilevel._model.ties import Ties, tie_sign
from jaxbilevel._model.tolerances import simplex_tolerances


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solved:
    """The data for one LP per point and scenario."""

    follower: Follower
    costs: Float[Any, "scenarios ny"]
    loss: Float[Any, " nx+ny+1"]
    """The leader's loss as an affine map of x and y."""
    coupling: Float[Any, "rows nx+ny+1"]
    """The excess of each coupling row, likewise."""
    ties: Ties = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, costs: Float[Any, "scenarios ny"], ties: Ties) -> "Solved":
        """Gather the data of a problem."""
        p, xp = problem, namespace(problem)
        loss = leader_sign(p) * concatenated([p.d_x, p.d_y, p.offset[None]], axis=0)
        coupling = xp.zeros((0, p.nx + p.ny + 1))
        if p.B_leader is not None:
            coupling = concatenated([p.A_leader, p.B_leader, -p.b_leader[:, None]], axis=1)
            coupling = coupling[p.B_leader.any(1)] if xp is not jnp else coupling
        return cls(scaled_follower(p, ties), costs, loss, coupling, ties)

    def points_per_chunk(self) -> int:
        """How many points to evaluate together."""
        per_point = self.costs.size * self.costs.shape[1]
        return chunk_size(min((1 << 17) // len(self.costs), (1 << 23) // per_point), 64 * per_point)

    def column_weights(self, weights: Float[Array, " scenarios"]) -> Float[Array, " scenarios"]:
        """The weights of the rows of `losses`."""
        return weights

    def losses(
        self, points: Float[Array, "points nx"]
    ) -> tuple[Float[Array, "scenarios points"], Int[Array, "scenarios points"]]:
        """The loss in each scenario at each point, and its status."""
        shape = (len(self.costs), len(points))
        x = jnp.tile(points, (shape[0], 1))
        c = jnp.repeat(self.costs, shape[1], axis=0)
        response = respond_lanes(self.follower, x, c)
        z = jnp.concatenate([x, response.y, jnp.ones_like(x[:, :1])], axis=1)
        status = jnp.asarray(response.status)
        if len(self.coupling):
            coupling = self._coupling_status(*jax.lax.stop_gradient((x, c, z)))
            status = jnp.where(status == 0, coupling, status)
        return (z * self.loss[None]).sum(1).reshape(shape), status.reshape(shape)

    def _coupling_status(self, x: Any, c: Any, z: Any) -> Any:
        """Infeasible where a row fails, and not converged where only a tie decides that."""
        follower, rows = jax.lax.stop_gradient((self.follower, self.coupling))
        nx, tolerance = x.shape[1], simplex_tolerances(x.dtype).boundary

        def fails(rows: Any, z: Any) -> Any:
            floor = (abs(rows[:, nx:-1]) * follower.y_scale[None]).sum(1)[None]
            size = contract("lmn,ln->lm", abs(rows), abs(z)) + floor
            return (contract("lmn,ln->lm", rows, z) > tolerance * size).any(1)

        def fails_with_ties(row: Any) -> Any:
            tie_cost = tie_sign(self.ties) * unit_max(row[nx:-1] * follower.y_scale)
            tilted = follower._replace(tie_costs=jnp.stack([tie_cost, follower.tie_costs[1]]))
            found = respond_lanes(tilted, x, c)
            endless = (found.status != 0) & (self.ties == "pessimistic")
            return endless | ((found.status == 0) & fails(row[None], z.at[:, nx:-1].set(found.y)))

        infeasible = jax.lax.map(fails_with_ties, rows).any(0)
        undecided = jnp.where(fails(rows, z), ResponseStatus.NOT_CONVERGED.value, 0)
        return jnp.where(infeasible, ResponseStatus.INFEASIBLE.value, undecided).astype(jnp.int32)
