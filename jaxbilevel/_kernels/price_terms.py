"""`C`, `Q`, `R` and `d_price` on the device, and the errors that a rounded x brings into them."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxbilevel._kernels.domain import Entries, times
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import Array, namespace, without_gradient
from jaxbilevel._model.matrices import Matrix, is_sparse
from jaxbilevel._model.prices import price_terms
from jaxbilevel._model.problem import Problem, follower_sign, leader_sign, stored
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.ties import Ties, tie_sign

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PriceTerms:
    """The terms in the user's variables and senses. Each is None if the problem lacks it."""

    C: Entries | Float[Array, "ny nx"] | None
    Q_transposed: Entries | Float[Array, "ny nx"] | None
    R: Entries | Float[Array, "rows ny"] | None
    R_transposed: Entries | Float[Array, "ny rows"] | None
    d_price: Float[Array, "#scenarios rows"] | None
    leeway_range: Float[Array, "2 nx"]
    """The least and the most by which each variable may be off a wall, and count as on it."""
    n_inequalities: int = dataclasses.field(metadata=_STATIC)
    n_equalities: int = dataclasses.field(metadata=_STATIC)
    cost_sign: float = dataclasses.field(metadata=_STATIC)
    """Turns the follower's objective into one to minimise."""
    tie_sign: float = dataclasses.field(metadata=_STATIC)
    """Turns the leader's outcome into what the tie rule minimises."""

    @classmethod
    def of(cls, problem: Problem, sample: Sample, ties: Ties) -> "PriceTerms | None":
        """None if there are no such terms."""
        if not price_terms(problem, sample):
            return None
        C, Q, R = (stored(problem, field) for field in ("C", "Q", "R"))
        return cls(
            C=_for_device(C),
            Q_transposed=None if Q is None else _for_device(Q.T),
            R=_for_device(R),
            R_transposed=None if R is None else _for_device(R.T),
            d_price=sample.d_price,
            leeway_range=_leeway_range(problem, ties),
            n_inequalities=len(problem.b),
            n_equalities=len(problem.b_eq),
            cost_sign=follower_sign(problem),
            tie_sign=tie_sign(ties) * leader_sign(problem),
        )

    @property
    def holds_prices(self) -> bool:
        """Whether the leader's outcome holds the follower's prices."""
        return self.R is not None or self.d_price is not None

    def leeway(self, x: Float[Array, "*batch nx"]) -> Float[Array, "*batch nx"]:
        """How far each variable may be from its exact value."""
        least, most = (jnp.broadcast_to(end, x.shape) for end in self.leeway_range)
        return jnp.clip(tolerances.TYPED_DECISION * abs(x), least, most)

    def prices(self, multipliers: Float[Array, "*batch all_rows"]) -> Float[Array, "*batch rows"]:
        """The prices that belong to multipliers of the rows of `follower_matrix`."""
        return self.cost_sign * as_prices(multipliers, self.n_inequalities, self.n_equalities)

    def in_cost(self, x: Float[Array, " nx"], y: Float[Array, "scenarios ny"]) -> Array | float:
        """`(C x)·y` in each scenario."""
        return 0.0 if self.C is None else (applied(self.C, x[None]) * y).sum(1)

    def in_outcome(
        self,
        points: Float[Array, "points nx"],
        y: Float[Array, "scenarios points ny"],
        prices: Float[Array, "scenarios points rows"],
    ) -> Float[Array, "scenarios points"]:
        """`xᵀQ y + d_price·p + pᵀR y`."""
        value = jnp.zeros_like(y[..., 0])
        if self.Q_transposed is not None:
            value += (applied(self.Q_transposed, points)[None] * y).sum(2)
        if self.d_price is not None:
            value += (self.d_price[:, None] * prices).sum(2)
        if self.R is not None:
            value += (applied(self.R, y) * prices).sum(2)
        return value


def as_prices(
    multipliers: Float[Array, "*batch all_rows"], m: int, m_eq: int
) -> Float[Array, "*batch m+m_eq"]:
    """The prices of a cost that is minimised, from multipliers that list each equality twice."""
    own, at_most, at_least, _ = jnp.split(multipliers, [m, m + m_eq, m + 2 * m_eq], axis=-1)
    return jnp.concatenate([0 - own, at_least - at_most], axis=-1)


def applied(
    matrix: Entries | Float[Array, "m n"], vectors: Float[Array, "*batch n"]
) -> Float[Array, "*batch m"]:
    """The product of a matrix with each vector."""
    flat = times(matrix, jax.lax.collapse(vectors, 0, vectors.ndim - 1))
    return flat.reshape(*vectors.shape[:-1], flat.shape[1])


def moved(
    start: Float[Array, "*batch m"],
    matrix: Entries | Float[Array, "m n"],
    vectors: Float[Array, "*batch n"],
    leeway: Float[Array, "*batch n"],
) -> tuple[Float[Array, "*batch m"], Float[Array, "*batch m"]]:
    """`start + matrix·v`, and the error that rounding and the leeway of v may cause in it."""
    rounding = tolerances.MOVED_COST[vectors.dtype.itemsize]
    error = rounding * abs(start) + applied(abs(matrix), rounding * abs(vectors) + leeway)
    return start + applied(matrix, vectors), jax.lax.stop_gradient(error)


def moved_exactly(
    start: Float[Array, "*batch m"],
    matrix: Entries | Float[Array, "m n"],
    vectors: Float[Array, "*batch n"],
    leeway: Float[Array, "*batch n"],
) -> Float[Array, "*batch m"]:
    """The same sum with zero for mere errors, which along a ray would pass for endless gain."""
    value, error = moved(start, matrix, vectors, leeway)
    return jax.lax.stop_gradient(jnp.where(abs(value) <= error, 0, value))


def _for_device(matrix: "Matrix | None") -> Entries | Array | None:
    return Entries.of(matrix) if is_sparse(matrix) else matrix


def _leeway_range(problem: Problem, ties: Ties) -> Float[Array, "2 nx"]:
    """As for the checked answers: a pessimistic solution lies too near a wall to be rounded."""
    bounds = without_gradient(problem.x_bounds)
    xp = namespace(bounds)
    width = xp.where(xp.asarray(problem.x_integer, bool), 0, bounds[:, 1] - bounds[:, 0])
    least = tolerances.DECISION_NEAR_ZERO * xp.minimum(width, 1)
    typed = tolerances.TYPED_DECISION if ties == "optimistic" else 0.0
    sizes = (1, tolerances.LARGEST_TYPED_SIZE)
    return xp.stack([least + typed * xp.minimum(width, size) for size in sizes])
