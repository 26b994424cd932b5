"""All optimal y and all optimal multipliers of one scenario's follower, on a face.

The rows are `low(x) ≤ normal·y ≤ high(x)`, and the multipliers μ have Σ μ·normal = cost(x). Every
basis is tried, which lists the vertices and rays of both polyhedra as affine forms in x. A y and a
μ are both optimal if each positive μ has its row at the low side, and each negative one at the
high side. So one optimal pair tells which of the listed vertices and rays are optimal as well.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from benchmarks.differential.follower import Basis, Rows
from benchmarks.differential.polyhedra import Vector, dot, negated
from benchmarks.differential.prices.faces import Face

Side = tuple[int, int]
"""A row, with 1 for its low side or −1 for its high side."""


class Generator(NamedTuple):
    """A vertex with the entries `forms` / `denominator`, or a ray if the denominator is zero."""

    forms: tuple[Vector, ...]
    denominator: int

    def entries(self) -> list[list[Fraction]]:
        """The forms, divided."""
        return [[Fraction(a, self.denominator or 1) for a in form] for form in self.forms]


class _Pair(NamedTuple):
    walls: list[Vector]
    """Where both are feasible, and so optimal."""
    y: Generator
    multipliers: Generator


class Optima:
    """The rows from `own` on are coupling rows. They restrict the optima, not the follower."""

    def __init__(
        self, normals: list[Vector], bases: list[Basis], rows: Rows, own: int, cost: list[Vector]
    ) -> None:
        self._normals = normals
        self._rows = rows
        self._own = own
        self._cost_by_entry = list(zip(*cost, strict=True))
        self._zero = (0,) * len(cost[0])
        self._sides = {
            (row, sign): limit
            for row, limits in enumerate(rows)
            for sign, limit in zip((1, -1), limits, strict=True)
            if limit
        }
        self._equalities = {i for i, row in enumerate(rows) if row.low and row.low == row.high}
        self._slacks: dict[Generator, dict[Side, Vector] | None] = {}
        self._duals: dict[Generator, dict[Side, Vector]] = {}
        self._pairs: list[_Pair] = []
        # One largest independent set of equalities can be in every basis.
        required = max((self._equalities.intersection(basis.rows) for basis in bases), key=len)
        for basis in bases:
            if required.issubset(basis.rows) and basis.rows[-1] < len(rows):
                self._add(basis)
        self._primals = {y: slacks for y, slacks in self._slacks.items() if slacks is not None}

    def on(self, face: Face) -> tuple[list[Generator], list[Generator]] | None:
        """The generators of the optimal y and of the optimal μ, or None if there is no optimum."""
        index = face.first_kept(pair.walls for pair in self._pairs)
        if index is None:
            return None
        _, y, multipliers = self._pairs[index]
        binding = [side for side, form in self._duals[multipliers].items() if face.sign(form) < 0]
        tight = {side for side, slack in self._own_slacks(y).items() if face.sign(slack) == 0}
        primals = [
            other
            for other, slacks in self._primals.items()
            if face.keeps(
                itertools.chain((negated(slacks[side]) for side in binding), slacks.values())
            )
        ]
        return primals, self._duals_within(face, tight)

    def is_bounded(self, face: Face) -> bool:
        """Whether some multipliers are feasible, so that the cost has a lower limit."""
        return any(dual.denominator for dual in self._duals_within(face, set(self._sides)))

    def _duals_within(self, face: Face, sides: set[Side]) -> list[Generator]:
        return [
            dual
            for dual, unused in self._duals.items()
            if face.keeps(wall for side, wall in unused.items() if side not in sides)
        ]

    def _add(self, basis: Basis) -> None:
        by_variable = list(zip(*basis.columns, strict=True))
        for column in basis.columns:
            for direction in (column, negated(column)):
                self._add_primal(_reduced(map(self._constant, direction), 0))
        multipliers = self._add_duals(basis) if basis.rows[-1] < self._own else None
        for signs in itertools.product(*map(self._resting_sides, basis.rows)):
            resting = list(zip(basis.rows, signs, strict=True))
            limits = list(zip(*(self._sides.get(s, self._zero) for s in resting), strict=True))
            forms = (tuple(dot(row, entry) for entry in limits) for row in by_variable)
            y = _reduced(forms, basis.determinant)
            self._add_primal(y)
            if multipliers is None:
                continue
            walls = [
                wall
                for side, wall in self._duals[multipliers].items()
                if side[0] not in self._equalities and side not in resting
            ]
            if any(map(_never_kept, walls)):
                continue
            walls += self._own_slacks(y).values()
            if not any(map(_never_kept, walls)):
                self._pairs.append(_Pair(walls, y, multipliers))

    def _resting_sides(self, row: int) -> list[int]:
        """A row without limits rests at zero, which is no side."""
        if row in self._equalities:
            return [1]
        return [sign for sign in (1, -1) if (row, sign) in self._sides] or [0]

    def _add_primal(self, y: Generator) -> None:
        if y not in self._slacks:
            slacks = {}
            for side, slack in self._all_slacks(y):
                if _never_kept(slack):
                    slacks = None
                    break
                slacks[side] = slack
            self._slacks[y] = slacks

    def _own_slacks(self, y: Generator) -> dict[Side, Vector]:
        slacks = self._slacks[y].items() if self._slacks[y] else self._all_slacks(y)
        return {side: slack for side, slack in slacks if side[0] < self._own}

    def _all_slacks(self, y: Generator) -> Iterator[tuple[Side, Vector]]:
        by_entry = list(zip(*y.forms, strict=True))
        for (row, sign), limit in self._sides.items():
            slack = [
                sign * (dot(self._normals[row], entry) - y.denominator * level)
                for entry, level in zip(by_entry, limit, strict=True)
            ]
            yield (row, sign), _wall(slack)

    def _add_duals(self, basis: Basis) -> Generator:
        """List the rays that one more row makes with the basis, and return its own vertex."""
        for row in set(range(self._own)).difference(basis.rows):
            shares = [-dot(self._normals[row], column) for column in basis.columns]
            circuit = dict(zip((row, *basis.rows), (basis.determinant, *shares), strict=True))
            for sign in (1, -1):
                used = ((i, 1 if sign * a > 0 else -1) for i, a in circuit.items() if a)
                if all(side in self._sides for side in used):
                    self._add_dual({i: self._constant(sign * a) for i, a in circuit.items()}, 0)
        forms = {
            row: tuple(dot(column, entry) for entry in self._cost_by_entry)
            for row, column in zip(basis.rows, basis.columns, strict=True)
        }
        return self._add_dual(forms, basis.determinant)

    def _add_dual(self, forms: dict[int, Vector], denominator: int) -> Generator:
        """List it with a wall for each side, within which it puts no weight on that side."""
        dual = _reduced((forms.get(row, self._zero) for row in range(self._own)), denominator)
        if dual not in self._duals:
            self._duals[dual] = {
                (row, sign): _wall([-sign * a for a in form])
                for row, form in forms.items()
                for sign in (1, -1)
                if any(form)
            }
        return dual

    def _constant(self, number: int) -> Vector:
        return (*self._zero[1:], number)


def _reduced(forms: Iterable[Vector], denominator: int) -> Generator:
    forms = list(forms)
    divisor = math.gcd(denominator, *itertools.chain(*forms))
    reduced = tuple(tuple(a // divisor for a in form) for form in forms)
    return Generator(reduced, denominator // divisor)


def _wall(form: Sequence[int]) -> Vector:
    divisor = math.gcd(*form) or 1
    return tuple(a // divisor for a in form)


def _never_kept(wall: Vector) -> bool:
    return wall[-1] < 0 and not any(wall[:-1])
