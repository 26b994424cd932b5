"""A large sparse follower under JAX: HiGHS answers in a callback, and the basis gives derivatives.

With N the normals of the constraints in a basis, a change of their limits and of the cost gives

    N dy = d(b − A x) on the basis,        Nᵀ dp = dc.

Both are solved on the host with sparse factors of N. No matrix is made dense.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.domain import Entries, times
from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._linear.sparse_basis import SparseBasis
from jaxbilevel._model.arrays import Array, PyTree, is_traced
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._model.matrices import Sparse, is_sparse, to_sparse
from jaxbilevel._model.problem import ARRAY_FIELDS, Problem, leader_sign, on_host, stored
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.scenarios import RANKS
from jaxbilevel._model.ties import Ties
from jaxbilevel._objectives.answers import Answers, answers

_ENTRIES_AT_ONCE = 1 << 20
_ROWS_OF_THE_PROBLEM = ("A", "A_eq", "A_leader", "B_leader", "b_leader")


class _Data(NamedTuple):
    """What the derivatives need, on the device."""

    sample: Sample
    problem: dict[str, Entries | Array]
    """The fields in `_ROWS_OF_THE_PROBLEM`, and the leader's costs."""
    normals: Entries


class _System(NamedTuple):
    """The matrix N of each scenario that has an optimum."""

    normals: Entries
    basis: Int[Array, "scenarios ny"]
    solved: Bool[Array, " scenarios"]


class _Host:
    """The part of the work that runs on the host, with the data that were not traced.

    Those keep their float64: rounded to float32, the demands of a network would not add up.
    """

    def __init__(self, problem: Problem, sample: Sample, ties: Ties) -> None:
        traced = [field for field in ARRAY_FIELDS if is_traced(stored(problem, field))]
        placeholders = {field: np.ones(stored(problem, field).shape) for field in traced}
        self.problem = on_host(problem.replace(**placeholders) if traced else problem)
        self._problem_fields = [field for field in traced if field in _ROWS_OF_THE_PROBLEM]
        self._sample_fields = [field for field in RANKS if is_traced(getattr(sample, field))]
        self._sample = sample._replace(
            **dict.fromkeys(self._sample_fields), weights=np.full(sample.size, 1 / sample.size)
        )
        self._ties = ties
        self.size = sample.size

    def traced_part(self, data: _Data) -> tuple[dict[str, Array], dict[str, Array]]:
        """What the callback has to be given."""
        return (
            {field: data.problem[field] for field in self._problem_fields},
            {field: getattr(data.sample, field) for field in self._sample_fields},
        )

    def answer(
        self, x: np.ndarray, of_problem: dict[str, np.ndarray], of_sample: dict[str, np.ndarray]
    ) -> Answers:
        """The answers, with zeros for what a scenario lacks. Bad numbers only set a status."""
        shapes = self.shapes(x.dtype)
        found = Answers(*(np.zeros(like.shape, like.dtype) for like in shapes))
        found.status[:] = ResponseStatus.NOT_CONVERGED
        sound = np.full(self.size, all(np.isfinite(a).all() for a in (x, *of_problem.values())))
        for field, array in of_sample.items():
            numbers = ~np.isnan(array) if field == "y_bounds" else np.isfinite(array)
            sound &= numbers.all(tuple(range(1, array.ndim)))
        if not sound.any():
            return found
        problem = self.problem.replace(**of_problem) if of_problem else self.problem
        sample = self._sample._replace(**of_sample).take(np.flatnonzero(sound))
        try:
            parts = answers(problem, sample, x, self._ties)
        except NumericalError:
            return found
        for whole, part in zip(found, parts, strict=True):
            whole[sound] = np.nan_to_num(part)
        return found

    def shapes(self, dtype: np.dtype) -> Answers:
        """The shapes and types of the answers."""
        rows = len(self.problem.b) + len(self.problem.b_eq)
        return Answers(
            y=jax.ShapeDtypeStruct((self.size, self.problem.ny), dtype),
            prices=jax.ShapeDtypeStruct((self.size, rows), dtype),
            basis=jax.ShapeDtypeStruct((self.size, self.problem.ny), np.int32),
            status=jax.ShapeDtypeStruct((self.size,), np.int32),
            keeps_coupling=jax.ShapeDtypeStruct((self.size,), bool),
        )

    @functools.cached_property
    def normals(self) -> Sparse:
        """Those of all constraints, numbered as in a `Response` and then the leader's rows."""
        from scipy.sparse import eye_array, vstack

        B, B_eq = (to_sparse(stored(self.problem, field)) for field in ("B", "B_eq"))
        identity = eye_array(self.problem.ny)
        parts = [B, B_eq, -B_eq, -identity, identity]
        if (coupling := stored(self.problem, "B_leader")) is not None:
            parts.append(to_sparse(coupling))
        return vstack(parts, format="csr")

    def solve(
        self, bases: np.ndarray, solved: np.ndarray, vectors: np.ndarray, *, transposed: bool
    ) -> Float[np.ndarray, "scenarios ny"]:
        """`N⁻¹ v` or `N⁻ᵀ v` for each scenario. Equal bases are factorised once."""
        solutions = np.zeros(vectors.shape)
        users: dict[bytes, list[int]] = {}
        for scenario in np.flatnonzero(solved):
            users.setdefault(bases[scenario].tobytes(), []).append(scenario)
        for scenarios in users.values():
            factors = SparseBasis(self.normals[bases[scenarios[0]]])
            solve = factors.solve_transposed if transposed else factors.solve
            solutions[scenarios] = solve(vectors[scenarios].T).T
        return solutions


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hosted:
    """The followers of all scenarios, solved on the host. It is also a source for θ."""

    data: _Data
    host: _Host = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, sample: Sample, ties: Ties, *, coupled: bool) -> "Hosted":
        """With `coupled` false, the leader's rows play no part."""
        if not coupled and len(problem.b_leader):
            problem = problem.replace(A_leader=None, B_leader=None, b_leader=None)
        arrays = {f: stored(problem, f) for f in (*_ROWS_OF_THE_PROBLEM, "d_x", "offset")}
        arrays = {field: Entries.of(a) if is_sparse(a) else a for field, a in arrays.items()}
        host = _Host(problem, sample, ties)
        return cls(jax.device_put(_Data(sample, arrays, Entries.of(host.normals))), host)

    def answers(self, x: Float[Array, " nx"]) -> Answers:
        """The differentiable answers at one point, with zeros for what a scenario lacks."""
        arguments = jax.lax.stop_gradient((x, *self.host.traced_part(self.data)))
        found = _call(self.host.answer, self.host.shapes(x.dtype), *arguments)
        solved = found.status == ResponseStatus.OPTIMAL.value
        active = jnp.take_along_axis(self._limits(x), found.basis, axis=1, mode="clip")
        system = _System(jax.lax.stop_gradient(self.data.normals), found.basis, solved)
        y = _solution(self.host, False, found.y, active, system)

        # Only the derivatives of the basis's multipliers are used, so their values may be zero.
        cost = jnp.broadcast_to(self.data.sample.c, y.shape)
        changes = _solution(self.host, True, jnp.zeros_like(y), cost, system)
        m = self.data.sample.b.shape[1]
        m_eq = self.data.sample.b_eq.shape[1]
        by_row = jnp.zeros((len(y), m + 2 * m_eq), y.dtype)
        by_row = by_row.at[jnp.arange(len(y))[:, None], found.basis].add(changes, mode="drop")
        own, at_most, at_least = jnp.split(by_row, [m, m + m_eq], axis=1)
        prices = found.prices + jnp.concatenate([own, at_most - at_least], axis=1)
        return found._replace(y=y, prices=prices)

    def points_per_chunk(self) -> int:
        """How many points to evaluate together."""
        return max(1, _ENTRIES_AT_ONCE // (self.host.size * self.host.problem.ny))

    def column_weights(self, weights: Float[Array, " scenarios"]) -> Float[Array, " scenarios"]:
        """The weights of the rows of `losses`."""
        return weights

    def losses(
        self, points: Float[Array, "points nx"]
    ) -> tuple[Float[Array, "scenarios points"], Int[Array, "scenarios points"]]:
        """The loss in each scenario at each point, and its status."""

        def at(x: Float[Array, " nx"]) -> tuple[Array, Array]:
            found = self.answers(x)
            own = self.data.problem["offset"] + (self.data.problem["d_x"] * x).sum()
            loss = leader_sign(self.host.problem) * (own + (self.data.sample.d_y * found.y).sum(1))
            broken = (found.status == ResponseStatus.OPTIMAL.value) & ~found.keeps_coupling
            return loss, jnp.where(broken, ResponseStatus.INFEASIBLE.value, found.status)

        return jax.vmap(at, out_axes=1)(points)

    def _limits(self, x: Float[Array, " nx"]) -> Float[Array, "scenarios constraints"]:
        """The right-hand side of every constraint at x, in the order of the normals."""
        sample, problem, _ = self.data

        def moved(field: str) -> Float[Array, "#scenarios rows"]:
            random = getattr(sample, field, None)
            if random is None:
                return times(problem[field], x[None])
            return times(random, jnp.broadcast_to(x, (len(random), len(x))))

        equalities = sample.b_eq - moved("A_eq")
        parts = [
            sample.b - moved("A"),
            equalities,
            -equalities,
            -sample.y_bounds[..., 0],
            sample.y_bounds[..., 1],
            jnp.asarray(problem["b_leader"])[None] - moved("A_leader"),
        ]
        return jnp.concatenate(
            [jnp.broadcast_to(part, (self.host.size, part.shape[1])) for part in parts], axis=1
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    host: _Host,
    transposed: bool,
    solution: Float[Array, "scenarios ny"],
    rhs: Float[Array, "scenarios ny"],
    system: _System,
) -> Float[Array, "scenarios ny"]:
    """`solution` itself, with the derivatives of `N⁻¹ rhs`, or of `N⁻ᵀ rhs`."""
    return solution


@_solution.defjvp
def _solution_jvp(
    host: _Host, transposed: bool, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    solution, _, (normals, basis, solved) = primals
    like = jax.ShapeDtypeStruct(solution.shape, solution.dtype)

    def forward(vectors: Array) -> Array:
        return jnp.take_along_axis(times(normals, vectors), basis, axis=1, mode="clip")

    def backward(vectors: Array) -> Array:
        return jax.linear_transpose(forward, like)(vectors)[0]

    def solve(transposed: bool, vectors: Array) -> Array:
        on_host = functools.partial(host.solve, transposed=transposed)
        return _call(on_host, like, basis, solved, vectors)

    change = jax.lax.custom_linear_solve(
        backward if transposed else forward,
        tangents[1],
        solve=lambda _, vectors: solve(transposed, vectors),
        transpose_solve=lambda _, vectors: solve(not transposed, vectors),
    )
    return _solution(host, transposed, *primals), change


def _call(function: Callable[..., PyTree], results: PyTree, *arguments: PyTree) -> PyTree:
    """`jax.pure_callback`, with float64 NumPy arrays on the host's side.

    Floats cross as their bits. The callback may run in a thread that a `jax.enable_x64` block does
    not reach, and JAX would round them to float32 there.
    """
    leaves, tree = jax.tree.flatten(arguments)
    types = [leaf.dtype for leaf in leaves]

    def is_float(dtype: np.dtype) -> bool:
        return jnp.issubdtype(dtype, jnp.floating)

    def as_bits(array: Array) -> Array:
        return array.view(np.uint32) if is_float(array.dtype) else array

    def run(*bits: Array) -> PyTree:
        arrays = (np.array(array).view(dtype) for array, dtype in zip(bits, types, strict=True))
        arrays = (array.astype(float) if is_float(array.dtype) else array for array in arrays)
        found = function(*jax.tree.unflatten(tree, arrays))
        return jax.tree.map(
            lambda array, like: as_bits(np.ascontiguousarray(array, like.dtype)), found, results
        )

    shapes = jax.eval_shape(lambda results: jax.tree.map(as_bits, results), results)
    bits = jax.pure_callback(run, shapes, *map(as_bits, leaves), vmap_method="sequential")
    return jax.tree.map(lambda array, like: array.view(like.dtype), bits, results)
