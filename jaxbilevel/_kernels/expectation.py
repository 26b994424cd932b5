"""The leader's objective under a distribution of costs, as a callable pytree."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.chunks import chunked
from jaxbilevel._kernels.labels import Frame, Polytopes, product, values_at
from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import Array, ArrayLike, as_point, in_precision_of
from jaxbilevel._model.risk import CVaR

_STATIC = {"static": True}
_STEP_GROWTH = 7


class Belief(NamedTuple):
    """The follower's possible answers at one x. Rows with probability zero are padding."""

    vertices: Float[Array, "pieces ny"]
    probabilities: Float[Array, " pieces"]


class WeightedPieces(NamedTuple):
    """The vertex maps with their probabilities, in the reduced x. They share few polytopes."""

    polytopes: Polytopes
    polytope: Int[Array, " pieces"]
    probabilities: Float[Array, " pieces"]
    losses: Float[Array, "pieces nx+1"]
    """The leader's whole loss, `d_x·x` and the offset included."""
    sums: Float[Array, "polytopes nx+2"]
    """Over the pieces of each polytope: the weighted losses, then the probabilities."""
    interior: Float[Array, " nx"]
    """A point of the leader's set on no wall."""
    outwards: Float[Array, " planes"]
    """±1 for a plane that bounds the leader's set: the sign of a shift that widens it. Else 0."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Expectation:
    """The leader's true objective: call it with one x, and use `jax.vmap` for many.

    It is +inf outside the feasible set (−inf when maximising), with gradient zero there.
    """

    _pieces: WeightedPieces
    _maps: Float[Array, "pieces user_ny user_nx+1"]
    _frame: Frame
    _error: Float[Array, ""]
    _sign: float = dataclasses.field(metadata=_STATIC)
    _risk: CVaR | None = dataclasses.field(metadata=_STATIC)
    _integer: tuple[bool, ...] = dataclasses.field(metadata=_STATIC)

    @property
    def error(self) -> float:
        """An estimated bound on the error of a value: 0 from closed forms, else quasi-random."""
        return float(self._error)

    def __call__(self, x: ArrayLike) -> Float[Array, ""]:
        """θ(x), in the precision of `x`."""
        return _value(self, as_point("x", x, len(self._integer)))

    def belief(self, x: ArrayLike) -> Belief:
        """The vertices of the follower's set at x, and the probability that each is chosen.

        The shapes do not depend on x, so select with `probabilities > 0`. On a wall, vertices
        that meet are listed apart. Outside the leader's set, all probabilities are zero.
        """
        return _belief(self, as_point("x", x, len(self._integer)))

    def centroid(self, x: ArrayLike) -> Float[Array, " ny"]:
        """The follower's expected answer at x, or NaN outside the leader's set."""
        vertices, probabilities = self.belief(x)
        return jnp.where(probabilities.sum() > 0, product(probabilities, vertices), jnp.nan)

    def __repr__(self) -> str:
        return f"Expectation({len(self._maps)} pieces)"

    __hash__ = object.__hash__  # `jax.jit(theta)` needs a hash, and arrays have none
    __eq__ = object.__eq__


def pieces_of(theta: Expectation) -> WeightedPieces:
    """The pieces behind θ, for the methods. They are no part of its public face."""
    return theta._pieces


def _chamber(
    pieces: WeightedPieces, points: Float[Array, "points nx"], allowed: Float[Array, " points"]
) -> tuple[Bool[Array, "polytopes points"], Bool[Array, " points"], Bool[Array, " points"]]:
    """The label of one chamber at each point; whether it is inside; and whether that label is sure.

    On a wall the pieces of both sides hold a point, so it takes a tiny step inwards. The step
    grows until the probabilities sum to one, which rounding at a corner can prevent at first.
    """
    inside = (pieces.polytopes.excess(points) <= allowed[None]).any(0)
    tolerance = tolerances.simplex_tolerances(points.dtype).boundary
    # In a sliver, no short step would bring back a point that rounding has put outside.
    widening = 2 * pieces.outwards[:, None] * allowed[None]

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, held, done = state
        moved = points + step * (pieces.interior[None] - points)
        trial = pieces.polytopes.excess(moved, widening) < 0
        total = product(pieces.sums[:, -1], trial.astype(points.dtype))
        held = jnp.where(done[None], held, trial)
        return step * _STEP_GROWTH, held, done | (abs(total - 1) <= tolerance)

    step = jnp.asarray(tolerances.FIRST_INWARD_STEP[points.dtype.itemsize], points.dtype)
    # Made from the points, it varies as they do, should `shard_map` ask.
    nowhere = jnp.zeros_like(inside, shape=(len(pieces.sums), len(points)))
    start = step, nowhere, ~inside
    _, held, sure = jax.lax.while_loop(
        lambda s: ~s[2].all() & (s[0] < tolerances.LAST_INWARD_STEP), attempt, start
    )
    return held, inside, sure


def _values_and_slopes(
    theta: Expectation, x: Float[Array, "points user_nx"]
) -> tuple[Float[Array, " points"], Float[Array, "points user_nx"]]:
    """The loss and its gradient at each point: infinity and zero outside the feasible set."""
    pieces = theta._pieces
    points, allowed, in_frame = jax.vmap(theta._frame.enter)(x)
    held, inside, sure = _chamber(pieces, points, allowed)

    def at_risk(point: Array, label: Array) -> Array:
        weights = jnp.where(label[pieces.polytope], pieces.probabilities, 0)
        shares = risk_weights(values_at(pieces.losses, point)[:, None], weights, theta._risk)
        return product(shares[:, 0], pieces.losses)

    if theta._risk is None:
        maps = product(held.T.astype(points.dtype), pieces.sums[:, :-1])
    else:
        maps = jax.vmap(at_risk)(points, held.T)
    maps = jnp.where(sure[:, None], maps, jnp.nan)
    inside &= in_frame
    if any(theta._integer):
        whole = x[:, np.flatnonzero(theta._integer)]
        inside &= (abs(whole - jnp.round(whole)) <= tolerances.INTEGRALITY).all(1)
    values = jnp.where(inside, (maps[:, :-1] * points).sum(1) + maps[:, -1], jnp.inf)
    slopes = product(maps[:, :-1], theta._frame.x_inverse[:, :-1])
    return jnp.where(jnp.isnan(x).any(1), jnp.nan, values), jnp.where(inside[:, None], slopes, 0)


def _labels(
    theta: Expectation, x: Float[Array, "points user_nx"]
) -> tuple[Bool[Array, "points pieces"], Float[Array, "points pieces"]]:
    """Which pieces give a vertex at each point, and their probabilities."""
    pieces = theta._pieces
    points, allowed, inside = jax.vmap(theta._frame.enter)(x)
    held, _, sure = _chamber(pieces, points, allowed)
    labels = inside[:, None] & held[pieces.polytope].T
    probabilities = jnp.where(sure[:, None], pieces.probabilities[None], jnp.nan)
    return labels, jnp.where(labels, probabilities, 0)


def _points_per_chunk(theta: Expectation) -> int:
    size = theta._pieces.polytopes.points_per_chunk()
    return (
        size if theta._risk is None else max(1, size * len(theta._pieces.sums) // len(theta._maps))
    )


# All that gathers or loops runs in these, where each device sees just its own share of the points.
_values_in_chunks = chunked(_values_and_slopes, _points_per_chunk)
_labels_in_chunks = chunked(_labels, _points_per_chunk)


@jax.jit
def _value(theta: Expectation, x: Float[Array, " nx"]) -> Float[Array, ""]:
    x, theta = in_precision_of(x, theta)
    fixed = jax.lax.stop_gradient(x)
    values, slopes = _values_in_chunks(jax.lax.stop_gradient(theta), fixed[None])
    change = jnp.where(jnp.isfinite(fixed), x - fixed, 0)  # zero, but for its derivative
    return theta._sign * (values[0] + (slopes[0] * change).sum())


@jax.jit
def _belief(theta: Expectation, x: Float[Array, " nx"]) -> Belief:
    x, theta = in_precision_of(x, theta)
    labels, probabilities = _labels_in_chunks(*jax.lax.stop_gradient((theta, x[None])))
    return Belief(jnp.where(labels[0, :, None], values_at(theta._maps, x), 0), probabilities[0])
