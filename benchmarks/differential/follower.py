"""The follower's answer as a function of x, from a list of all its bases.

Every row and bound is `low(x) ≤ normal·y ≤ high(x)`, and the normals are the same in all
scenarios. A basis is ny independent normals. The signs of a cost's multipliers say on which side
each must rest; if those sides exist, the basis is optimal at every x where its y is feasible.

Ties take two such steps. By complementary slackness, the follower's optima are the feasible y
that are tight wherever some dual vertex has a multiplier. Each dual vertex thus gives a face, and
the leader's cost is minimised over that face in the same way.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from benchmarks.differential.polyhedra import Vector, dot, negated


class Limits(NamedTuple):
    """The two sides of a row, as forms in x. None is no limit."""

    low: Vector | None
    high: Vector | None


Rows = tuple[Limits, ...]
NO_LIMITS = Limits(None, None)


class Basis(NamedTuple):
    """Independent rows, with the columns of their inverse times `determinant`, which is > 0."""

    rows: tuple[int, ...]
    columns: list[Vector]
    determinant: int


class Piece(NamedTuple):
    """Within the walls, the least cost is `form` / `denominator`."""

    walls: frozenset[Vector]
    form: Vector
    denominator: int


class Follower:
    """The linear programs that share these normals, which must span the space of y."""

    def __init__(self, normals: Sequence[Vector], nx: int) -> None:
        self.normals = normals
        self._zero = (0,) * (nx + 1)
        ny = len(normals[0])
        identity = [tuple(int(i == j) for i in range(ny)) for j in range(ny)]
        self.bases = list(self._completions(Basis((), identity, 1)))

    def optimal_faces(self, rows: Rows, cost: Vector) -> list[Rows]:
        """The rows with some made equalities: y is optimal if it keeps any one of these sets.

        There is none if the cost is unbounded.
        """
        faces = {}
        for basis, multipliers, sides in self._dual_feasible(rows, cost):
            face = list(rows)
            for row, multiplier, side in zip(basis.rows, multipliers, sides, strict=True):
                if multiplier:
                    face[row] = Limits(side[0], side[0])
            faces[tuple(face)] = None
        return list(faces)

    def pieces(self, rows: Rows, cost: Vector) -> list[Piece] | None:
        """Pieces that cover all x at which the rows can hold. None if the cost is unbounded."""
        bases = list(self._dual_feasible(rows, cost))
        if not bases:
            return None
        pieces = []
        for basis, multipliers, sides in bases:
            in_basis = [
                [dot(normal, column) for column in basis.columns] for normal in self.normals
            ]
            for tight in itertools.product(*sides):
                by_entry = list(zip(*tight, strict=True))
                walls = _walls(rows, in_basis, by_entry, basis.determinant)
                if walls is not None:
                    form = tuple(dot(multipliers, entry) for entry in by_entry)
                    pieces.append(Piece(walls, form, basis.determinant))
        return pieces

    def _completions(self, partial: Basis) -> Iterator[Basis]:
        """All bases that add later rows to these, by elimination without fractions."""
        depth = len(partial.rows)
        ny = len(partial.columns)
        if depth == ny:
            yield partial
            return
        first = partial.rows[-1] + 1 if depth else 0
        for row in range(first, len(self.normals) - (ny - depth - 1)):
            products = [dot(self.normals[row], column) for column in partial.columns]
            pivot = next((i for i in range(depth, ny) if products[i]), None)
            if pivot is None:
                continue
            entering = partial.columns[pivot]
            if products[pivot] < 0:
                entering = negated(entering)
            determinant = abs(products[pivot])
            columns = [
                tuple(
                    (determinant * own - products[i] * other) // partial.determinant
                    for own, other in zip(partial.columns[i], entering, strict=True)
                )
                for i in range(ny)
                if i != pivot
            ]
            columns.insert(depth, entering)
            yield from self._completions(Basis((*partial.rows, row), columns, determinant))

    def _dual_feasible(
        self, rows: Rows, cost: Vector
    ) -> Iterator[tuple[Basis, list[int], list[list[Vector]]]]:
        """Each basis with its multipliers, and the sides on which each of its rows may rest."""
        equalities = {i for i, row in enumerate(rows) if row.low and row.low == row.high}
        # One largest independent set of equalities can be in every basis.
        required = max((equalities.intersection(basis.rows) for basis in self.bases), key=len)
        for basis in self.bases:
            if not required.issubset(basis.rows):
                continue
            multipliers = []
            sides = []
            for row, column in zip(basis.rows, basis.columns, strict=True):
                multiplier = dot(cost, column)
                allowed = self._sides(rows[row], multiplier)
                if not allowed:
                    break
                multipliers.append(multiplier)
                sides.append(allowed)
            else:
                yield basis, multipliers, sides

    def _sides(self, limits: Limits, multiplier: int) -> list[Vector]:
        if multiplier:
            side = limits.low if multiplier > 0 else limits.high
            return [side] if side else []
        # A row without limits rests at zero, as a free variable does in the simplex method.
        return [side for side in dict.fromkeys(limits) if side] or [self._zero]


def _walls(
    rows: Rows, in_basis: list[list[int]], by_entry: list[Vector], determinant: int
) -> frozenset[Vector] | None:
    """Where the y of a basis keeps all rows, or None if one fails whatever x is."""
    walls = set()
    for limits, coefficients in zip(rows, in_basis, strict=True):
        activity = [dot(coefficients, entry) for entry in by_entry]
        for sign, limit in ((1, limits.low), (-1, limits.high)):
            if limit is None:
                continue
            slack = [sign * (a - determinant * b) for a, b in zip(activity, limit, strict=True)]
            if any(slack[:-1]):
                divisor = math.gcd(*slack)
                walls.add(tuple(entry // divisor for entry in slack))
            elif slack[-1] < 0:
                return None
    return frozenset(walls)
