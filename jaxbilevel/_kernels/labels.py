"""Label tests: which of many polytopes hold a point. Each test is a product and a comparison."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt

from jaxbilevel._kernels.chunks import chunk_size, chunked, map_chunks, slices
from jaxbilevel._model.arrays import Array, ArrayLike, as_point, in_precision_of, namespace
from jaxbilevel._model.tolerances import simplex_tolerances

_ENTRIES_AT_ONCE = 1 << 20


class Polytopes(NamedTuple):
    """Polytopes that share their hyperplanes, so that a point is on one side of each for all."""

    planes: Float[Array, "planes nx+1"]
    """Rows `[a, b]` for `a·x ≤ b`. The first is 0 ≤ 1, which pads `sides`."""
    sides: Int[Array, "polytopes walls"]
    """`2 · plane` for a row of `planes`, and `2 · plane + 1` for its opposite."""

    def excess(
        self, points: Float[Array, "points nx"], shift: Array | float = 0.0
    ) -> Float[Array, "polytopes points"]:
        """How far each point is beyond the worst wall of each polytope; negative inside.

        `shift` is added to the `b` of each plane, and may differ from point to point.
        """
        xp = namespace(self, points)
        beyond = product(self.planes[:, :-1], points.T) - (self.planes[:, -1:] + shift)
        # A point exactly on a plane goes to one side, or a strict test would lose it on both.
        beyond = xp.where(beyond == 0, -float(np.finfo(np.float32).tiny), beyond)
        both = xp.stack([beyond, -beyond], axis=1).reshape(-1, len(points))
        return both[self.sides].max(1)

    def points_per_chunk(self) -> int:
        """How many points to test together."""
        entries = self.sides.size + 2 * len(self.planes)
        return chunk_size(min(1024, max(8, _ENTRIES_AT_ONCE // entries)), 8 * entries)


class Frame(NamedTuple):
    """The way from the user's x to the reduced one, which lies in the box [−1, 1]."""

    x_inverse: Float[Array, "nx user_nx+1"]
    hull: Float[Array, "equalities user_nx+1"]
    """Affine maps that vanish on the leader's set."""

    def enter(self, x: Float[Array, " user_nx"]) -> tuple[Array, Array, Bool[Array, ""]]:
        """The reduced point, how far it may miss a wall, and whether it is in the box and hull."""
        boundary = simplex_tolerances(x.dtype).boundary
        x = jnp.append(x, jnp.ones(1, x.dtype))
        point, size = product(self.x_inverse, x), product(abs(self.x_inverse), abs(x))
        # A box far from the origin leaves fewer digits for the place within it.
        allowed = boundary + 4 * jnp.finfo(x.dtype).eps * size.max()
        span = 1 / jnp.maximum(abs(self.x_inverse[:, :-1]).max(0), jnp.finfo(x.dtype).tiny)
        span = jnp.append(jnp.where(self.x_inverse[:, :-1].any(0), span, 0), jnp.zeros(1, x.dtype))
        on_hull = abs(product(self.hull, x)) <= boundary * product(abs(self.hull), abs(x) + span)
        inside = on_hull.all() & (abs(point) <= 1 + allowed).all() & jnp.isfinite(x).all()
        return jnp.where(inside, point, 0), allowed, inside


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FiberMap:
    """The vertices of the follower's feasible set as affine maps of x, and a pytree.

    Each map is a *piece*: it gives a vertex on one polytope of the leader's set. The methods take
    one x, and work under `jit` and `vmap`.

    Attributes:
        maps: `(pieces, ny, nx + 1)`. Piece `i` gives `maps[i, :, :-1] @ x + maps[i, :, -1]`.
    """

    maps: Float[Array, "pieces ny nx+1"]
    _polytopes: Polytopes
    _frame: Frame

    @property
    def n_pieces(self) -> int:
        """The number of pieces, which is the length of a label."""
        return len(self.maps)

    def label(self, x: ArrayLike) -> Bool[Array, " pieces"]:
        """Which pieces give a vertex at x.

        Two points inside full-dimensional chambers have equal labels if they share the chamber.
        On a wall the pieces of both sides are true, and outside the leader's set none is.
        """
        return _label(self, as_point("x", x, self.maps.shape[-1] - 1))

    def vertices(self, x: ArrayLike) -> Float[Array, "pieces ny"]:
        """The vertex that each piece gives at x, and NaN where `label(x)` is false.

        `vertices(x)[label(x)]` lists them. On a wall, pieces that meet give the same vertex.
        """
        return _vertices(self, as_point("x", x, self.maps.shape[-1] - 1))

    def __repr__(self) -> str:
        return f"FiberMap({self.n_pieces} pieces)"

    __hash__ = object.__hash__  # `jax.jit(fibers.label)` needs a hash, and arrays have none
    __eq__ = object.__eq__


def label_keys(
    shared: tuple[Polytopes, UInt[Array, " polytopes"]], points: Float[Array, "points nx"]
) -> UInt[Array, " points"]:
    """A hash of each point's label: the sum of the keys of the polytopes that hold it."""
    polytopes, keys = shared
    xp, size = namespace(points), polytopes.points_per_chunk()

    def hashed(chunk: Array) -> Array:
        return xp.where(polytopes.excess(chunk) < 0, keys[:, None], keys.dtype.type(0)).sum(0)

    if xp is np:
        return np.concatenate([hashed(points[part]) for part in slices(len(points), size)])
    return map_chunks(hashed, points, size)


def product(matrix: Array, other: Array) -> Array:
    """A matrix product in full precision, which is not the default for float32 on a GPU."""
    if namespace(matrix, other) is np:
        return matrix @ other
    return jnp.matmul(matrix, other, precision="highest")


def values_at(maps: Float[Array, "*batch n+1"], x: Float[Array, " n"]) -> Float[Array, "*batch"]:
    """The values of affine maps at one point."""
    return product(maps[..., :-1], x) + maps[..., -1]


def _label_chunk(
    fibers: FiberMap, x: Float[Array, "points user_nx"]
) -> Bool[Array, "points pieces"]:
    points, allowed, inside = jax.vmap(fibers._frame.enter)(x)
    return (inside[None] & (fibers._polytopes.excess(points) <= allowed[None])).T


_labels = chunked(_label_chunk, lambda fibers: fibers._polytopes.points_per_chunk())


@jax.jit
def _label(fibers: FiberMap, x: Array) -> Bool[Array, " pieces"]:
    x, fibers = jax.lax.stop_gradient(in_precision_of(x, fibers))
    return _labels(fibers, x[None])[0]


@jax.jit
def _vertices(fibers: FiberMap, x: Array) -> Float[Array, "pieces ny"]:
    x, maps = in_precision_of(x, fibers.maps)
    return jnp.where(_label(fibers, x)[:, None], values_at(maps, x), jnp.nan)
