"""Polyhedra in whole numbers, held by their vertices and rays.

A vector (v, t) is the point v / t if t > 0, and the direction v if t = 0. An affine function
a·x + a0 is the form (a, a0), and a wall is a form that must not be negative. An open set thus
needs no box. Cutting by a wall is one step of the double description method: the vectors on its
good side stay, and each edge that crosses it gives a new one.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from operator import mul
from typing import NamedTuple

Vector = tuple[int, ...]
Rational = int | Fraction


def dot(left: Iterable[int], right: Iterable[int]) -> int:
    """The inner product."""
    return sum(map(mul, left, right))


def negated(vector: Iterable[Rational]) -> tuple[Rational, ...]:
    """The opposite vector."""
    return tuple(-entry for entry in vector)


def common_denominator(numbers: Iterable[Rational]) -> int:
    """The least factor that makes all the numbers whole."""
    return math.lcm(*(number.denominator for number in numbers))


def whole(numbers: Sequence[Rational], factor: int | None = None) -> Vector:
    """The numbers times a common denominator."""
    factor = factor or common_denominator(numbers)
    return tuple(number.numerator * (factor // number.denominator) for number in numbers)


def at_least(variable: int, limit: Rational, dimension: int) -> Vector:
    """The wall x[variable] ≥ limit."""
    return whole([*(int(i == variable) for i in range(dimension)), -limit])


def at_most(variable: int, limit: Rational, dimension: int) -> Vector:
    """The wall x[variable] ≤ limit."""
    return negated(at_least(variable, limit, dimension))


class Polyhedron(NamedTuple):
    """A closed polyhedron with at least one vertex. It may be flat or open."""

    vectors: list[Vector]
    touched: list[int]
    """For each vector, one bit for each wall that it lies on."""
    walls: int
    """How many bits are in use."""

    def lies_within(self, walls: Iterable[Vector]) -> bool:
        """Whether none of the walls cuts anything off."""
        return all(dot(wall, vector) >= 0 for wall in walls for vector in self.vectors)

    def cut(self, walls: Iterable[Vector]) -> "Polyhedron | None":
        """The part within the walls, or None if there is none."""
        part = self
        for wall in walls:
            slacks = [sum(map(mul, wall, vector)) for vector in part.vectors]
            if min(slacks) < 0:
                part = part._cut_once(slacks)
                if not any(vector[-1] for vector in part.vectors):
                    return None
        return part

    def _cut_once(self, slacks: list[int]) -> "Polyhedron":
        bit = 1 << self.walls
        kept = [i for i, slack in enumerate(slacks) if slack >= 0]
        lost = [i for i, slack in enumerate(slacks) if slack < 0]
        vectors = [self.vectors[i] for i in kept]
        touched = [self.touched[i] | (0 if slacks[i] else bit) for i in kept]
        for inside, outside in itertools.product(kept, lost):
            shared = self.touched[inside] & self.touched[outside]
            if slacks[inside] and self._is_edge(shared):
                crossing = [
                    slacks[inside] * far - slacks[outside] * near
                    for near, far in zip(self.vectors[inside], self.vectors[outside], strict=True)
                ]
                divisor = math.gcd(*crossing)
                vectors.append(tuple(entry // divisor for entry in crossing))
                touched.append(shared | bit)
        return Polyhedron(vectors, touched, self.walls + 1)

    def _is_edge(self, shared: int) -> bool:
        """Two vectors span an edge if no third lies on all the walls that they share."""
        if shared.bit_count() < len(self.vectors[0]) - 2:
            return False
        return sum(walls & shared == shared for walls in self.touched) == 2


def cover_box(bounds: Sequence[Sequence[Rational | None]]) -> Iterator[Polyhedron]:
    """Polyhedra whose union is a box. A free variable is split at zero, to make a vertex."""
    dimension = len(bounds)
    half_lines = []
    caps = []
    for variable, (low, high) in enumerate(bounds):
        if low is not None:
            half_lines.append([(low, 1)])
            if high is not None:
                caps.append(at_most(variable, high, dimension))
        elif high is not None:
            half_lines.append([(high, -1)])
        else:
            half_lines.append([(0, 1), (0, -1)])
    all_walls = (1 << dimension + 1) - 1
    touched = [all_walls ^ (1 << i) for i in range(dimension + 1)]
    for choice in itertools.product(*half_lines):
        rays = [
            tuple(sign * (i == variable) for i in range(dimension + 1))
            for variable, (_, sign) in enumerate(choice)
        ]
        corner = whole([*(start for start, _ in choice), 1])
        part = Polyhedron([*rays, corner], touched, dimension + 1).cut(caps)
        if part:
            yield part
