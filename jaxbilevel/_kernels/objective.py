"""The sample objective θ as a callable pytree."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxbilevel._kernels.chunks import chunked
from jaxbilevel._kernels.pivoting import ResponseStatus, contract
from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._kernels.solved import Solved
from jaxbilevel._kernels.table import Table
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import as_point, in_precision_of
from jaxbilevel._model.risk import CVaR

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The leader's objective: call it with one x, and use `jax.vmap` for many.

    It is +inf outside the feasible set (−inf when maximising), with gradient zero there. It is
    NaN where a follower is unbounded or unsolved, or its tie decides a coupling row.
    """

    _source: Table | Solved
    _weights: Float[Any, " scenarios"]
    _domain: Float[Any, "rows nx+2"]
    """`[a, b, size]` for `a·x ≤ b`, where `size` is that of the row's terms at a typical x."""
    _sign: float = dataclasses.field(metadata=_STATIC)
    _risk: CVaR | None = dataclasses.field(metadata=_STATIC)
    _integer: tuple[bool, ...] = dataclasses.field(metadata=_STATIC)

    @property
    def uses_table(self) -> bool:
        """Whether it looks pieces up, rather than solving an LP per point and scenario."""
        return isinstance(self._source, Table)

    def __call__(self, x: Any) -> Float[Array, ""]:
        """θ(x), in the precision of `x`."""
        return _evaluate(self, as_point("x", x, len(self._integer)))

    def __repr__(self) -> str:
        return f"Objective({len(self._weights)} scenarios, uses_table={self.uses_table})"

    __hash__ = object.__hash__  # `jax.jit(theta)` needs a hash, and arrays have none
    __eq__ = object.__eq__


def _values(theta: Objective, points: Float[Array, "points nx"]) -> Float[Array, " points"]:
    inside = _inside(*jax.lax.stop_gradient((theta, points)))
    losses, status = theta._source.losses(jnp.where(inside[:, None], points, 0))
    weights = theta._source.column_weights(theta._weights)
    shares = risk_weights(jax.lax.stop_gradient(losses), weights, theta._risk)
    if theta._risk is None:
        values = jnp.matmul(weights, losses, precision="highest")
    else:
        values = (shares * losses).sum(0)
    if status is not None:
        status = jnp.where(weights[:, None] != 0, status, 0)
        inside &= (status != ResponseStatus.INFEASIBLE.value).all(0)
        values = jnp.where((status == 0).all(0), values, jnp.nan)
    values = jnp.where(inside, values, jnp.inf)
    return theta._sign * jnp.where(jnp.isnan(points).any(1), jnp.nan, values)


def _inside(theta: Objective, points: Float[Array, "points nx"]) -> Bool[Array, " points"]:
    boundary = tolerances.simplex_tolerances(points.dtype).boundary
    a, b, size = theta._domain[:, :-2], theta._domain[:, -2], theta._domain[:, -1]
    both = jnp.concatenate([points, abs(points)], axis=1)
    used = contract("lmn,ln->lm", jnp.concatenate([a, -boundary * abs(a)], axis=1), both)
    inside = (used <= (b + boundary * size)[None]).all(1) & jnp.isfinite(points).all(1)
    if any(theta._integer):
        whole = points[:, np.flatnonzero(theta._integer)]
        inside &= (abs(whole - jnp.round(whole)) <= tolerances.INTEGRALITY).all(1)
    return inside


def _values_and_slopes(theta: Objective, points: Any) -> tuple[Any, Any]:
    values, pull_back = jax.vjp(lambda points: _values(theta, points), points)
    return values, pull_back(jnp.ones_like(values))[0]


def _for_one_point(block: Any, differentiate: Any) -> Any:
    """`block` at one point, run in chunks under `vmap`, with the derivative rule given."""
    many = chunked(block, lambda theta: theta._source.points_per_chunk())

    @jax.custom_jvp
    def function(theta: Objective, x: Any) -> Any:
        return jax.tree.map(lambda array: array[0], many(theta, x[None]))

    function.defjvp(lambda *arguments: differentiate(block, *arguments), symbolic_zeros=True)
    return function


def _general_jvp(block: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiate the block itself, in those arguments that move."""
    leaves, tree = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def function(*moved: Any) -> Any:
        current = dict(zip(moving, moved, strict=True))
        theta, x = jax.tree.unflatten(tree, [current.get(i, a) for i, a in enumerate(leaves)])
        return jax.tree.map(lambda array: array[0], block(theta, x[None]))

    return jax.jvp(function, [leaves[i] for i in moving], [changes[i] for i in moving])


def _value_jvp(block: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """With respect to x alone the slope is found chunk by chunk, so that memory stays flat."""
    if all(isinstance(change, SymbolicZero) for change in jax.tree.leaves(tangents[0])):
        value, slope = _value_and_slope(*primals)
        return value, (slope * tangents[1]).sum()
    return _general_jvp(block, primals, tangents)


_value = _for_one_point(_values, _value_jvp)
_value_and_slope = _for_one_point(_values_and_slopes, _general_jvp)


@jax.jit
def _evaluate(theta: Objective, x: Any) -> Float[Array, ""]:
    x, theta = in_precision_of(x, theta)
    return _value(theta, x)
