"""One scenario's outcome on a face, as a cost of the leader.

The optimal y and the optimal prices p are two polyhedra, and any y goes with any p. The outcome
is bilinear on their product. It therefore has no limit if it moves the wrong way along a ray of
one, at a vertex or along a ray of the other. Otherwise it is extreme at a pair of vertices.
"""

import enum
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from benchmarks.differential.case import Case
from benchmarks.differential.exact_data import ExactData, Scenario, exact
from benchmarks.differential.follower import Basis
from benchmarks.differential.polyhedra import Rational, common_denominator, dot, whole
from benchmarks.differential.prices.faces import Face
from benchmarks.differential.prices.optima import Generator, Optima

Form = tuple[Rational, ...]


class NoValue(enum.Enum):
    """Why a scenario has no finite outcome."""

    INFEASIBLE = enum.auto()
    UNBOUNDED_FOLLOWER = enum.auto()
    ENDLESS_LOSS = enum.auto()
    ENDLESS_GAIN = enum.auto()


class Outcome:
    """The outcome of the scenario that has this index in the case."""

    def __init__(
        self, case: Case, data: ExactData, bases: list[Basis], scenario: Scenario, index: int
    ) -> None:
        problem = case.problem
        own = data.first_coupling_row
        rows = problem.b.size + problem.b_eq.size

        def given(field: str, *shape: int) -> np.ndarray:
            random = getattr(case.scenarios, field, None)
            array = getattr(problem, field) if random is None else random[index]
            array = np.zeros(shape) if array is None else np.asarray(array)
            return np.array([exact(a) for a in array.ravel().tolist()], object).reshape(shape)

        follower_sign = 1 if problem.follower_sense == "min" else -1
        cost = np.column_stack([given("C", problem.ny, problem.nx), given("c", problem.ny)])
        scale = common_denominator(cost.flat)
        cost = [whole(follower_sign * form, scale) for form in cost]
        self._optimistic = case.ties == "optimistic"
        kept_rows = scenario.rows if self._optimistic else scenario.rows[:own]
        self._optima = Optima(data.normals, bases, kept_rows, own, cost)
        self._coupling = list(zip(data.normals[own:], scenario.rows[own:], strict=True))

        # These turn a multiplier of a row in whole numbers into the price of the row as given.
        units = [Fraction(follower_sign * factor, scale) for factor in data.row_factors[:rows]]
        on_prices = np.column_stack([given("R", rows, problem.ny), given("d_price", rows)])
        self._on_multipliers = (data.sign * on_prices.T * np.array(units, object)).tolist()
        on_y = np.vstack([given("Q", problem.nx, problem.ny), given("d_y", problem.ny)])
        self._on_y = [*(data.sign * on_y.T).tolist(), [0] * (problem.nx + 1)]
        self._rates: dict[Generator, tuple[Form, ...]] = {}
        self._affine_products: dict[tuple[Generator, Generator], Form] = {}

    def on(self, face: Face) -> Form | NoValue:
        """The outcome as a form in x. A quadratic one is true only at `face.inside()`."""
        optima = self._optima.on(face)
        if optima is None:
            bounded = self._optima.is_bounded(face)
            return NoValue.INFEASIBLE if bounded else NoValue.UNBOUNDED_FOLLOWER
        primals, duals = optima
        if not any(y.denominator for y in primals):
            return NoValue.INFEASIBLE

        sign = 1 if self._optimistic else -1
        at_vertices = {}
        along_rays = []
        affine = True
        for y in primals:
            for dual in duals:
                form = self._product(face, y, dual)
                if y.denominator and dual.denominator:
                    at_vertices[form] = None
                    affine &= (y, dual) in self._affine_products
                else:
                    along_rays.append(tuple(sign * a for a in whole(form)))
        if not face.keeps(along_rays):
            return NoValue.ENDLESS_GAIN if self._optimistic else NoValue.ENDLESS_LOSS
        if not self._optimistic and not self._all_keep_coupling_rows(face, primals):
            return NoValue.INFEASIBLE
        if not affine:
            inside = (*face.inside(), 1)
            return min(at_vertices, key=lambda form: sign * dot(form, inside))
        chosen, *others = at_vertices
        for form in others:
            if sign * face.sign(difference(form, chosen)) < 0:
                chosen = form
        return chosen

    def _all_keep_coupling_rows(self, face: Face, primals: list[Generator]) -> bool:
        return face.keeps(
            tuple(
                y.denominator * level - dot(normal, entry)
                for level, *entry in zip(limits.high, *y.forms, strict=True)
            )
            for normal, limits in self._coupling
            for y in primals
        )

    def _product(self, face: Face, y: Generator, dual: Generator) -> Form:
        if (y, dual) in self._affine_products:
            return self._affine_products[y, dual]
        *rates, payment = self._rates_at(dual)
        total = payment if y.denominator else (0,) * len(payment)
        affine = True
        for rate, amount in zip(rates, y.entries(), strict=True):
            if not any(amount[:-1]):
                factor, form = amount[-1], rate
            elif not any(rate[:-1]):
                factor, form = rate[-1], amount
            else:
                factor, form = dot(rate, (*face.inside(), 1)), amount
                affine = False
            if factor:
                total = tuple(a + factor * b for a, b in zip(total, form, strict=True))
        if affine:
            self._affine_products[y, dual] = total
        return total

    def _rates_at(self, dual: Generator) -> tuple[Form, ...]:
        """What a unit of each y costs the leader at these multipliers, and then d_price·p."""
        if dual not in self._rates:
            by_entry = list(zip(*dual.forms, strict=True))
            self._rates[dual] = tuple(
                tuple(
                    Fraction(_sparse_dot(weights, entry), dual.denominator or 1)
                    + (own if dual.denominator else 0)
                    for entry, own in zip(by_entry, direct, strict=True)
                )
                for weights, direct in zip(self._on_multipliers, self._on_y, strict=True)
            )
        return self._rates[dual]


def difference(first: Form, second: Form) -> tuple[int, ...]:
    """A whole form with the sign of first − second."""
    return whole([a - b for a, b in zip(first, second, strict=True)])


def _sparse_dot(weights: Sequence[Rational], entries: Sequence[int]) -> Rational:
    """The bounds of y come last among the multipliers, and have no weight."""
    return sum(a * b for a, b in zip(weights, entries, strict=False) if b and a)
