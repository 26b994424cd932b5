"""The checked answers in a host callback, for lanes in which `R` multiplies two open choices.

The problem travels with θ as arrays, so that another one of the same shapes compiles nothing.
Numbers that are not traced travel as their bits, which keeps their float64 in any precision.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._model.arrays import Array, PyTree, is_traced
from jaxbilevel._model.errors import BilevelError
from jaxbilevel._model.matrices import Matrix, is_sparse
from jaxbilevel._model.problem import Problem, Sense, stored
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.ties import Ties
from jaxbilevel._objectives.answers import answers
from jaxbilevel._objectives.host_side import call_host, decision_error

_FOLLOWER_FIELDS = ("A", "B", "b", "A_eq", "B_eq", "b_eq", "C", "Q", "R", "x_bounds")
_COUPLING_FIELDS = ("A_leader", "B_leader", "b_leader")


class _Settings(NamedTuple):
    ties: Ties
    sense: Sense
    follower_sense: Sense
    x_integer: tuple[bool, ...]
    ny: int
    sparse_shapes: tuple[tuple[str, tuple[int, int]], ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HostReferee:
    """A `Referee` that asks the checked answers."""

    problem: dict[str, PyTree]
    sample: Sample
    settings: _Settings = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls, problem: Problem, sample: Sample, ties: Ties, *, coupled: bool
    ) -> "HostReferee | None":
        """None for a problem without `R`. With `coupled` false, the leader's rows play no part."""
        if stored(problem, "R") is None:
            return None
        names = _FOLLOWER_FIELDS + (_COUPLING_FIELDS if coupled else ())
        arrays = {field: stored(problem, field) for field in names}
        shapes = tuple((field, array.shape) for field, array in arrays.items() if is_sparse(array))
        senses = (problem.sense, problem.follower_sense)
        return cls(
            {field: _packed(array) for field, array in arrays.items()},
            Sample(*map(_packed, sample._replace(weights=None))),
            _Settings(ties, *senses, problem.x_integer, problem.ny, shapes),
        )

    def prices(
        self, points: Float[Array, "points nx"], asked: Bool[Array, "scenarios points"]
    ) -> tuple[Float[Array, "scenarios points rows"], Int[Array, "scenarios points"]]:
        """The prices that the tie rule chooses where they are asked for, and a status."""
        rows = len(self.problem["b"]) + len(self.problem["b_eq"])
        results = (
            jax.ShapeDtypeStruct((*asked.shape, rows), points.dtype),
            jax.ShapeDtypeStruct(asked.shape, np.int32),
        )
        on_host = functools.partial(_prices, self.settings, decision_error(points.dtype))
        return call_host(on_host, results, self.problem, self.sample, points, asked)


def _prices(
    settings: _Settings,
    x_error: float,
    packed_problem: dict[str, PyTree],
    packed_sample: Sample,
    points: Float[np.ndarray, "points nx"],
    asked: Bool[np.ndarray, "scenarios points"],
) -> tuple[Float[np.ndarray, "scenarios points rows"], Int[np.ndarray, "scenarios points"]]:
    prices = np.zeros((*asked.shape, len(packed_problem["b"]) + len(packed_problem["b_eq"])))
    status = np.where(asked, ResponseStatus.NOT_CONVERGED, ResponseStatus.OPTIMAL)
    if not asked.any():
        return prices, status
    shapes = dict(settings.sparse_shapes)
    sample = Sample(*map(_unpacked, packed_sample))._replace(weights=np.ones(len(asked)))
    try:
        problem = Problem(
            d_x=np.zeros(points.shape[1]),
            d_y=np.zeros(settings.ny),
            sense=settings.sense,
            follower_sense=settings.follower_sense,
            x_integer=settings.x_integer,
            **{field: _unpacked(a, shapes.get(field)) for field, a in packed_problem.items()},
        )
        for point in np.flatnonzero(asked.any(0)):
            chosen = np.flatnonzero(asked[:, point])
            some = sample.take(chosen)
            found = answers(problem, some, points[point], settings.ties, x_error=x_error)
            prices[chosen, point] = np.nan_to_num(found.prices)
            status[chosen, point] = found.status
    except BilevelError:
        pass  # a callback must not raise, and what is left has not converged
    return prices, status


def _packed(array: "Matrix | None") -> PyTree:
    if array is None or is_traced(array):
        return array
    if is_sparse(array):
        return _packed(array.data), array.indices.astype(np.int32), array.indptr.astype(np.int32)
    return np.array(array, np.float64, order="C")[..., None].view(np.uint32)


def _unpacked(packed: PyTree, sparse_shape: tuple[int, int] | None = None) -> "Matrix | None":
    if sparse_shape is not None:
        from scipy.sparse import csr_array

        return csr_array((_unpacked(packed[0]), *packed[1:]), shape=sparse_shape)
    if packed is None or packed.dtype != np.uint32:
        return packed
    return np.ascontiguousarray(packed).view(np.float64)[..., 0]
