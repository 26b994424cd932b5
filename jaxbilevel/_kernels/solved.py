"""The leader's outcomes from solving every follower: no table is built, and all may be traced.

Ties may decide a coupling row. An optimistic follower has those rows in its LP, relaxed by a slack
that it minimises after its cost and before the leader's. For a pessimistic one, each row is
maximised over the follower's optima, in an LP of its own.

The optimistic LP joins the blocks that a row touches. If that makes it much larger, the blocks are
first solved apart, and together only at points where ties could mend a row that this breaks.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.chunks import chunk_size
from jaxbilevel._kernels.followers import Followers, coupling_rows
from jaxbilevel._kernels.payments import Referee, respond_with_prices, with_price_status
from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._kernels.responses import Responses, respond_at, y_scales
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import Array, alike, without_gradient
from jaxbilevel._model.matrices import to_dense
from jaxbilevel._model.problem import Problem, leader_sign, stored
from jaxbilevel._model.sample import Sample

_OPTIMAL = ResponseStatus.OPTIMAL.value
_INFEASIBLE = ResponseStatus.INFEASIBLE.value
_UNBOUNDED = ResponseStatus.UNBOUNDED.value

_Answers: TypeAlias = tuple[Float[Array, "scenarios points ny"], Int[Array, "scenarios points"]]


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
    linked: Followers | None
    """The optimistic followers with the coupling rows, if `followers` leaves those out."""
    referee: Referee | None
    sign: float = dataclasses.field(metadata={"static": True})
    """Turns the leader's outcome into a loss."""
    n_scenarios: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        problem: Problem,
        sample: Sample,
        followers: Followers,
        linked: Followers | None = None,
        referee: Referee | None = None,
    ) -> "Solved":
        """Join the leader's data to the followers of a sample."""
        sign = leader_sign(problem)
        d_x, d_y, offset = (sign * term for term in (problem.d_x, sample.d_y, problem.offset))
        loss = Forms.of(d_x[None], d_y[:, None], offset[None], followers)
        coupling = None
        if len(rows := coupling_rows(problem)):
            A, B = (to_dense(stored(problem, f)[rows], f) for f in ("A_leader", "B_leader"))
            coupling = without_gradient(Forms.of(A, B[None], -problem.b_leader[rows], followers))
        return cls(followers, loss, coupling, linked, referee, sign, sample.size)

    def points_per_chunk(self) -> int:
        """How many points to evaluate together."""
        stacks = (self.linked or self.followers).stacks
        shapes = (stack.limits.A.shape[1:] + stack.B.shape[2:] for stack in stacks)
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
        followers = self.followers
        found, of_prices = respond_with_prices(followers, self.referee, points)
        y, status = self._answers(points, found)
        losses = self.loss(points - followers.x_origin[None], y)[..., 0]
        if (terms := followers.terms) is not None:
            y = followers.y_origin[:, None] + y
            losses += self.sign * terms.in_outcome(points, y, terms.prices(found.multipliers))
            status = with_price_status(status, of_prices)
        shape = (self.n_scenarios, len(points))
        return jnp.broadcast_to(losses, shape), jnp.broadcast_to(status, shape)

    def _answers(self, points: Float[Array, "points nx"], found: Responses) -> _Answers:
        followers, coupling, linked = self.followers, self.coupling, self.linked
        if coupling is None:
            return found.offset, found.status
        if followers.n_coupling:
            return _checked(followers, coupling, points, found)
        if linked is None:
            worst = _at_extremes(followers, coupling, points, worst=True)
            return found.offset, jnp.where(found.status == _OPTIMAL, worst, found.status)
        y, status = _checked(followers, coupling, points, found)
        hopeless = _at_extremes(followers, coupling, points, worst=False) == _INFEASIBLE
        # The rows may also be what bounds the leader's cost over the follower's optima.
        undecided = ((status != found.status) & ~hopeless) | (status == _UNBOUNDED)
        return jax.lax.cond(
            undecided.any(),
            lambda: _checked(linked, coupling, points, respond_at(linked, points)),
            lambda: (y, status),
        )


def _checked(
    followers: Followers, rows: Forms, points: Float[Array, "points nx"], found: Responses
) -> _Answers:
    """The answers, which are infeasible where they break a row."""
    broken = _breaks(*without_gradient((followers, rows, points, found.offset)))
    return found.offset, jnp.where((found.status == _OPTIMAL) & broken, _INFEASIBLE, found.status)


def _at_extremes(
    followers: Followers, rows: Forms, points: Float[Array, "points nx"], *, worst: bool
) -> Int[Array, "scenarios points"]:
    """Infeasible where a row fails at the optimum that is worst for it, or at the best."""
    followers, rows, points = without_gradient((followers, rows, points))
    if followers.terms is not None:  # the leader's revenue has no say in these ties
        terms = dataclasses.replace(followers.terms, Q_transposed=None)
        followers = dataclasses.replace(followers, terms=terms)

    def status_of(row: Int[Array, ""]) -> Int[Array, "scenarios points"]:
        one = Forms(rows.of_x[row][None], rows.of_y[:, row, None], rows.at_origin[:, row, None])
        tie_cost = -one.of_y[:, 0] if worst else one.of_y[:, 0]
        tilted = dataclasses.replace(followers, tie_cost=tie_cost, own=followers.own - {"d_y"})
        status = _checked(tilted, one, points, respond_at(tilted, points))[1]
        return jnp.where(status == _UNBOUNDED, _INFEASIBLE if worst else _OPTIMAL, status)

    return jax.lax.map(status_of, jnp.arange(len(rows.of_x))).max(0)


def _breaks(
    followers: Followers,
    rows: Forms,
    points: Float[Array, "points nx"],
    y: Float[Array, "scenarios points ny"],
) -> Bool[Array, "scenarios points"]:
    """Whether any row is positive beyond its tolerance. The domain tests those in x alone."""
    x = points - followers.x_origin[None]
    y_size = abs(y) + y_scales(followers)[None, None]
    sizes = Forms(abs(rows.of_x), abs(rows.of_y), jnp.zeros_like(rows.at_origin))
    in_y = sizes(jnp.zeros_like(x), y_size)
    # Terms in x that dwarf those in y, as under a big M, count only with their rounding.
    near = jnp.minimum(sizes(abs(x), y_size), in_y / tolerances.DWARFED)
    far = sizes(abs(points), abs(followers.y_origin)[:, None])
    allowed = tolerances.simplex_tolerances(x.dtype).boundary * near
    allowed += tolerances.CANCELLATION[x.dtype.itemsize] * far
    return ((rows(x, y) > allowed) & (in_y > 0)).any(2)
