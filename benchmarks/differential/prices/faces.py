"""The faces of an arrangement of walls, found as they are needed.

A face is a polyhedron without its boundary: a point, an open segment, an open polygon. A
computation on a face asks for the signs of affine forms. If one changes sign there, the face is
split into the parts where it is negative, zero and positive, and the computation starts again on
each. Its result thus holds at every point of the face that it ends on, and walls get their own.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import TypeVar

from benchmarks.differential.polyhedra import (
    Polyhedron,
    Rational,
    Vector,
    cover_box,
    dot,
    negated,
)

Result = TypeVar("Result")
Point = tuple[Fraction, ...]


class _SignChangeError(Exception):
    def __init__(self, form: Vector) -> None:
        self.form = form


class Face:
    """The relative interior of `closure`."""

    def __init__(self, closure: Polyhedron, signs: dict[Vector, int | None] | None = None) -> None:
        self.closure = closure
        self._signs = signs or {}

    def inside(self) -> Point:
        """One of its points."""
        return as_point([sum(entries) for entries in zip(*self.closure.vectors, strict=True)])

    def sign(self, form: Vector) -> int:
        """The sign of a form. Only for use under `refine`."""
        sign = self._sign(form)
        if sign is None:
            raise _SignChangeError(form)
        return sign

    def keeps(self, walls: Iterable[Vector]) -> bool:
        """Whether no wall is negative. Only for use under `refine`."""
        return self.first_kept([walls]) is not None

    def first_kept(self, choices: Iterable[Iterable[Vector]]) -> int | None:
        """The index of a list of walls that are all kept. Only for use under `refine`."""
        undecided = None
        for index, walls in enumerate(choices):
            crossing = None
            for wall in walls:
                sign = self._sign(wall)
                if sign == -1:
                    break
                if sign is None:
                    crossing = wall
            else:
                if crossing is None:
                    return index
                undecided = undecided or crossing
        if undecided:
            raise _SignChangeError(undecided)
        return None

    def split(self, form: Vector) -> list["Face"]:
        """The parts on which the form has one sign."""
        if self._sign(form) is not None:
            return [self]
        settled = {known: sign for known, sign in self._signs.items() if sign is not None}
        sides = ([form, negated(form)], [form], [negated(form)])
        return [Face(self.closure.cut(walls), dict(settled)) for walls in sides]

    def _sign(self, form: Vector) -> int | None:
        if form not in self._signs:
            values = [dot(form, vector) for vector in self.closure.vectors]
            above = max(values) > 0
            below = min(values) < 0
            self._signs[form] = None if above and below else above - below
        return self._signs[form]


def refine(face: Face, compute: Callable[[Face], Result]) -> Iterator[tuple[Face, Result]]:
    """Faces that partition this one, each with the result that holds all over it."""
    waiting = [face]
    while waiting:
        part = waiting.pop()
        try:
            result = compute(part)
        except _SignChangeError as change:
            waiting += part.split(change.form)
        else:
            yield part, result


def box_faces(bounds: Sequence[Sequence[Rational | None]]) -> list[Face]:
    """Faces that partition a closed box."""
    ranges = []
    for low, high in bounds:
        ends = sorted({low, high} - {None}) or [0]
        between = itertools.pairwise([None] * (low is None) + ends + [None] * (high is None))
        ranges.append([*((end, end) for end in ends), *between])
    return [Face(part) for box in itertools.product(*ranges) for part in cover_box(box)]


def as_point(vector: Sequence[int]) -> Point:
    """The coordinates of a vertex."""
    return tuple(Fraction(entry, vector[-1]) for entry in vector[:-1])
