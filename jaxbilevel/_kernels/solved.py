"""The leader's outcomes from solving every follower: no table is built, and all may be traced.

Ties may decide a coupling row. An optimistic follower has those rows in its LP, relaxed by a slack
that it minimises after its cost and before the leader's. For a pessimistic one, each row is
maximised over the follower's optima, in an LP of its own.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.chunks import chunk_size
from jaxbilevel._kernels.followers import Followers, coupling_rows
from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._kernels.responses import Responses, respond_at, y_scales
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import Array, alike, without_gradient
from jaxbilevel._model.matrices import to_dense
from jaxbilevel._model.problem import Problem, leader_sign, stored
from jaxbilevel._model.sample import Sample


class Forms(NamedTuple):
    """Affine functions of x and y, measured from the followers' origins."""

    of_x: Float[Array, "rows nx"]
    of_y: Float[Array, "#scenarios rows ny"]
    at_origin: Float[Array, "#scenarios rows"]

    @classmethod
    def of(cls, of_x: Array, of_y: Array, constant: Array, followers: Followers) -> "Forms":
        """The functions `of_x·x + of_y·y + constant`."""
        of_x, of_y, constant, x_origin, y_origin = alike(
            of_x, of_y, constant, followers.x_origin, followers.y_origin
        )
        constant = constant + (of_x * x_origin[None]).sum(1)
        return cls(of_x, of_y, constant[None] + (of_y * y_origin[:, None]).sum(2))

    def __call__(
        self, x: Float[Array, "points nx"], y: Float[Array, "scenarios points ny"]
    ) -> Float[Array, "scenarios points rows"]:
        """The values, at offsets from the origins."""
        in_x = (x[:, None] * self.of_x[None]).sum(2)
        in_y = (y[:, :, None] * self.of_y[:, None]).sum(3)
        return in_x[None] + in_y + self.at_origin[:, None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solved:
    """The data for one LP per point, scenario and block."""

    followers: Followers
    loss: Forms
    coupling: Forms | None
    """The excess of each coupling row."""
    n_scenarios: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, sample: Sample, followers: Followers) -> "Solved":
        """Join the leader's data to the followers of a sample."""
        sign = leader_sign(problem)
        terms = (problem.d_x[None], sample.d_y[:, None], problem.offset[None])
        loss = Forms.of(*(sign * term for term in terms), followers)
        coupling = None
        if len(rows := coupling_rows(problem)):
            A, B = (to_dense(stored(problem, f)[rows], f) for f in ("A_leader", "B_leader"))
            coupling = without_gradient(Forms.of(A, B[None], -problem.b_leader[rows], followers))
        return cls(followers, loss, coupling, sample.size)

    def points_per_chunk(self) -> int:
        """How many points to evaluate together."""
        shapes = (stack.limits.A.shape[1:] + stack.B.shape[2:] for stack in self.followers.stacks)
        own_matrix = not self.followers.own.isdisjoint(("A", "A_eq"))
        per_lane = sum(blocks * (n * n + own_matrix * m * nx) for blocks, m, nx, n in shapes)
        per_point = self.n_scenarios * per_lane
        on_cpu = min((1 << 17) // self.n_scenarios, (1 << 23) // per_point)
        return chunk_size(on_cpu, 64 * per_point)

    def column_weights(self, weights: Float[Array, " scenarios"]) -> Float[Array, " scenarios"]:
        """The weights of the rows of `losses`."""
        return weights

    def losses(
        self, points: Float[Array, "points nx"]
    ) -> tuple[Float[Array, "scenarios points"], Int[Array, "scenarios points"]]:
        """The loss in each scenario at each point, and its status."""
        found = respond_at(self.followers, points)
        losses = self.loss(points - self.followers.x_origin[None], found.offset)[..., 0]
        status = found.status
        if self.coupling is not None:
            broken = _breaks_coupling(
                *without_gradient((self.followers, self.coupling, points, found))
            )
            status = jnp.where((status == 0) & (broken != 0), broken, status)
        shape = (self.n_scenarios, len(points))
        return jnp.broadcast_to(losses, shape), jnp.broadcast_to(status, shape)


def _breaks_coupling(
    followers: Followers, coupling: Forms, points: Float[Array, "points nx"], found: Responses
) -> Int[Array, "scenarios points"]:
    """Infeasible where a coupling row fails under the tie rule, and optimal where all hold."""
    x = points - followers.x_origin[None]
    unit = y_scales(followers)[None, None]

    def fails(rows: Forms, y: Float[Array, "scenarios points ny"]) -> Bool[Array, "..."]:
        sizes = Forms(abs(rows.of_x), abs(rows.of_y), jnp.zeros_like(rows.at_origin))
        in_y = sizes(0 * x, abs(y) + unit)
        # Terms in x that dwarf those in y, as under a big M, count only with their rounding.
        near = jnp.minimum(sizes(abs(x), abs(y) + unit), in_y / tolerances.DWARFED)
        far = sizes(abs(points), abs(followers.y_origin)[:, None])
        allowed = tolerances.simplex_tolerances(x.dtype).boundary * near
        allowed += tolerances.CANCELLATION[x.dtype.itemsize] * far
        return ((rows(x, y) > allowed) & (in_y > 0)).any(2)

    def worst_case(row: Int[Array, ""]) -> Int[Array, "scenarios points"]:
        of_x, of_y, at_origin = coupling
        one = Forms(of_x[row][None], of_y[:, row][:, None], at_origin[:, row][:, None])
        against = dataclasses.replace(
            followers, tie_cost=-one.of_y[:, 0], own=followers.own - {"d_y"}
        )
        worst = respond_at(against, points)
        endless = worst.status == ResponseStatus.UNBOUNDED.value
        broken = endless | ((worst.status == 0) & fails(one, worst.offset))
        return jnp.where(broken, ResponseStatus.INFEASIBLE.value, worst.status)

    if followers.n_coupling:
        return fails(coupling, found.offset).astype(jnp.int32) * ResponseStatus.INFEASIBLE.value
    statuses = jax.lax.map(worst_case, jnp.arange(len(coupling.of_x)))
    return statuses.max(0)
