"""The two arithmetics of the search: exact rationals, and float64 on HiGHS.

The search is written once, on NumPy arrays that hold either `Fraction` and `int` objects or floats.
An `Arithmetic` makes those arrays, solves LPs on them, and says what counts as zero.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Shaped

from jaxbilevel._linear.scaling import cost_sizes
from jaxbilevel._lp.highs import Answer, Model, Verdict
from jaxbilevel._lp.rational import Rational, RationalProgram, Vertex
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.arrays import ArrayLike
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._model.matrices import Matrix, Sparse, to_sparse

Number: TypeAlias = float | Fraction
Vector: TypeAlias = Shaped[np.ndarray, " entries"]
Basis: TypeAlias = Any
"""Whatever a program needs to start warm. Only that program looks inside."""

# Any float is within a few ulps of some fraction or decimal of 15 digits, so those prove nothing.
_WRITTEN_DIGITS = 12


class Limits(NamedTuple):
    """The limits of an LP's columns, and then of its rows. A missing one is infinite."""

    lower: Vector
    upper: Vector

    def copy(self) -> "Limits":
        """Limits that may be changed in place."""
        return Limits(self.lower.copy(), self.upper.copy())

    def cone(self) -> "Limits":
        """The limits of the directions in which one can go on for ever."""
        cone = self.copy()
        for side in cone:
            side[abs(side) != math.inf] = 0
        return cone


class Program(Protocol):
    """LPs with the same rows: minimise `cost·z` with `lower ≤ (z, rows·z) ≤ upper`."""

    def minimise(self, cost: Vector, lower: Vector, upper: Vector) -> Vertex:
        """Solve, starting from the last basis. An LP that does not converge raises."""

    def basis(self) -> Basis:
        """Where the last solve ended."""

    def start_from(self, basis: Basis) -> None:
        """Let the next solve start from this basis."""


class Arithmetic(NamedTuple):
    """What the search needs to know of its numbers."""

    read: Callable[[ArrayLike], np.ndarray]
    """Floats as numbers of this arithmetic."""
    matrix: Callable[[Sparse], Matrix]
    """A matrix that multiplies such numbers."""
    program: Callable[[Matrix], Program]
    """The LPs on such a matrix."""
    divide: Callable[[Any, Any], Number]
    slack: float
    """A limit that is this close is tight, and one that is missed by this much holds."""
    integrality: float
    gap: float


class HighsProgram:
    """A `Program` in floats, which checks the optima and rays that HiGHS reports."""

    def __init__(self, rows: Matrix) -> None:
        self._rows = to_sparse(rows)
        self._transposed = self._rows.T.tocsr()
        self._magnitudes = abs(self._rows)
        self._model = Model(self._rows, np.full(rows.shape[0], np.inf))

    def basis(self) -> Basis:
        """Where the last solve ended."""
        return self._model.basis()

    def start_from(self, basis: Basis) -> None:
        """Let the next solve start from this basis."""
        self._model.start_from(basis)

    def minimise(self, cost: Vector, lower: Vector, upper: Vector) -> Vertex:
        """Solve for this cost and these limits."""
        limits = Limits(lower, upper)
        if (lower > upper).any():
            return Vertex(Verdict.INFEASIBLE)
        for _ in range(2):
            try:
                answer = self._solve(cost, limits)
            except NumericalError:
                # HiGHS gives up on some unbounded LPs that have very wide limits too.
                if not self._has_ray(cost, limits):
                    raise
                verdict = self._solve(np.zeros_like(cost), limits).verdict
                return Vertex(Verdict.UNBOUNDED if verdict is Verdict.OPTIMAL else verdict)
            if answer.verdict is Verdict.OPTIMAL:
                if (vertex := self._checked(answer, cost, limits)) is not None:
                    return vertex
            # It may also take a very long edge for a ray.
            elif answer.verdict is Verdict.INFEASIBLE or self._has_ray(cost, limits):
                return Vertex(answer.verdict)
            self._model.start_from(None)
        raise NumericalError(
            "HiGHS's answer to an LP failed its check. "
            "Rescale the problem so that its numbers are of like size."
        )

    def _checked(self, answer: Answer, cost: Vector, limits: Limits) -> Vertex | None:
        """The optimum, unless it misses a limit or has a multiplier on a slack one."""
        values = np.concatenate([answer.x, self._rows @ answer.x])
        sizes = np.concatenate([abs(answer.x), self._magnitudes @ abs(answer.x)])
        allowed = tolerances.ACCEPTANCE + tolerances.SNAP * sizes
        above_lower = values - limits.lower
        below_upper = limits.upper - values
        reduced = cost + self._transposed @ answer.multipliers
        multipliers = np.concatenate([reduced, -answer.multipliers]) / cost_sizes(cost)
        is_slack = np.where(multipliers > 0, above_lower, below_upper) > allowed
        if (np.minimum(above_lower, below_upper) < -allowed).any():
            return None
        if (abs(multipliers[is_slack]) > tolerances.CONFIRMATION).any():
            return None
        multipliers[is_slack | (abs(multipliers) <= tolerances.TIE)] = 0
        return Vertex(Verdict.OPTIMAL, values, multipliers)

    def _solve(self, cost: Vector, limits: Limits) -> Answer:
        n = len(cost)
        self._model.set_bounds(limits.lower[:n], limits.upper[:n])
        self._model.set_row_bounds(limits.lower[n:], limits.upper[n:])
        return self._model.minimise(cost)

    def _has_ray(self, cost: Vector, limits: Limits) -> bool:
        cone = limits.cone()
        for side in cone:
            side[: len(cost)] = side[: len(cost)].clip(-1, 1)
        return self._solve(cost / cost_sizes(cost), cone).value < -tolerances.ACCEPTANCE


@functools.lru_cache(maxsize=4096)
def as_written(number: float) -> Rational:
    """The number that was probably meant: 1/3, or 3/10 for 3 × 0.1, and not a binary fraction."""
    if number.is_integer() and abs(number) < 2**53:
        return int(number)
    clock.check_time()  # a large matrix takes seconds to read
    binary = Fraction(number)
    allowed = Fraction(tolerances.FEW_ULPS) * abs(binary)
    decimal = Fraction(f"{number:.{_WRITTEN_DIGITS}g}")
    if abs(decimal - binary) <= allowed:
        return decimal
    # The numerator and the denominator share the digits.
    largest = math.isqrt(int(10**_WRITTEN_DIGITS / abs(binary)))
    simple = binary.limit_denominator(max(1, min(largest, 10**_WRITTEN_DIGITS)))
    return simple if abs(simple - binary) <= allowed else Fraction(repr(number))


def _rationals(numbers: ArrayLike) -> np.ndarray:
    floats = np.asarray(numbers, float)
    listed = floats.ravel().tolist()
    read = [number if math.isinf(number) else as_written(number) for number in listed]
    return np.array(read, object).reshape(floats.shape)


def _rational_matrix(matrix: Sparse) -> np.ndarray:
    entries = matrix.tocoo()
    dense = np.zeros(matrix.shape, object)
    dense[entries.row, entries.col] = _rationals(entries.data)
    return dense


EXACT = Arithmetic(
    read=_rationals,
    matrix=_rational_matrix,
    program=RationalProgram,
    divide=Fraction,
    slack=0,
    integrality=0,
    gap=0,
)
FLOAT = Arithmetic(
    read=lambda numbers: np.array(numbers, float),
    matrix=to_sparse,
    program=HighsProgram,
    divide=lambda numerator, denominator: numerator / denominator,
    slack=tolerances.FEASIBILITY,
    integrality=tolerances.INTEGRALITY,
    gap=tolerances.SEARCH_GAP,
)
