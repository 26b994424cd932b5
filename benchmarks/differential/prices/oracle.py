"""The exact optimum of a small problem with price terms, over which the objective jumps.

The leader's set is partitioned into faces on which every outcome is one affine form (see `faces`
and `outcome`), and under CVaR their order is fixed too. A face lacks its boundary, so the
objective's infimum on it is the least value of its form at a vertex of the closure. The optimum is
the least of these. It is attained under optimistic ties, and need not be under pessimistic ones.

A quadratic outcome has no such form. The faces still tell which x are feasible and where an
outcome has no limit, and the value is then the best of a few points, each evaluated exactly.
"""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from benchmarks.differential.answer import Answer
from benchmarks.differential.case import Case
from benchmarks.differential.exact_data import read
from benchmarks.differential.follower import Follower
from benchmarks.differential.polyhedra import Rational, at_least, dot
from benchmarks.differential.prices.faces import Face, Point, as_point, box_faces, refine
from benchmarks.differential.prices.outcome import Form, NoValue, Outcome, difference
from benchmarks.differential.risk import risk_shares

Box = Sequence[tuple[Rational, Rational]]

SAMPLED_FACES = 5
"""How many of the most promising faces give points to try, if the outcome is quadratic."""


class _Least(NamedTuple):
    """The infimum of a form on a face, and the vertex at which it is approached."""

    value: Fraction | float
    face: Face | None = None
    x: Point | None = None


class Objective:
    """The leader's objective, as a cost."""

    def __init__(self, case: Case) -> None:
        self.data = read(case)
        self.missing: set[NoValue] = set()
        """The reasons that have been met for an outcome to have no value."""
        self._risk = case.risk
        bases = Follower(self.data.normals, case.problem.nx).bases
        weights = case.scenarios.weights
        indices = range(len(case.scenarios)) if weights is None else np.flatnonzero(weights)
        self._outcomes = [
            Outcome(case, self.data, bases, scenario, index)
            for scenario, index in zip(self.data.scenarios, indices, strict=True)
        ]

    def pieces(self, within: Box = ()) -> list[tuple[Face, Form | None]]:
        """The feasible faces, whole or not, each with its form or None for an endless gain."""
        bounds = [list(pair) for pair in self.data.x_bounds]
        for pair, (low, high) in zip(bounds, within, strict=False):
            pair[0] = low if pair[0] is None else max(low, pair[0])
            pair[1] = high if pair[1] is None else min(high, pair[1])
            if pair[0] > pair[1]:
                return []
        cells = [
            (part, ())
            for face in box_faces(bounds)
            for part, kept in refine(face, lambda part: part.keeps(self.data.leader_walls))
            if kept
        ]
        for outcome in self._outcomes:
            refined = []
            for face, forms in cells:
                for part, form in refine(face, outcome.on):
                    if isinstance(form, NoValue) and form is not NoValue.ENDLESS_GAIN:
                        self.missing.add(form)
                    else:
                        refined.append((part, (*forms, form)))
            cells = refined
        return [piece for face, forms in cells for piece in self._totals(face, forms)]

    def at(self, x: Point) -> Fraction | float | None:
        """The value at a point, or None if the leader cannot take it."""
        for _, form in self.pieces([(entry, entry) for entry in x]):
            return -math.inf if form is None else dot(form, (*x, 1))
        return None

    def _totals(
        self, face: Face, forms: tuple[Form | NoValue, ...]
    ) -> list[tuple[Face, Form | None]]:
        if NoValue.ENDLESS_GAIN in forms:
            return [(face, None)]
        shares = [scenario.weight for scenario in self.data.scenarios]
        if self._risk is None:
            return [(face, self._total(forms, shares))]
        parts = [face]
        for first, second in itertools.combinations(forms, 2):
            crossing = difference(first, second)
            parts = [half for part in parts for half in part.split(crossing)]
        totals = []
        for part in parts:
            inside = (*part.inside(), 1)
            values = [dot(form, inside) for form in forms]
            totals.append((part, self._total(forms, risk_shares(shares, values, self._risk))))
        return totals

    def _total(self, forms: Sequence[Form], shares: Sequence[int]) -> Form:
        return tuple(
            own + Fraction(dot(entries, shares), sum(shares))
            for own, *entries in zip(self.data.own_cost, *forms, strict=True)
        )


def is_quadratic(case: Case) -> bool:
    """Whether the outcome has a product of two factors that may both move with x."""
    problem = case.problem
    matrices = [
        getattr(problem, field) if (random := getattr(case.scenarios, field)) is None else random
        for field in ("A", "A_eq")
    ]
    if case.ties == "optimistic" and problem.B_leader is not None:
        matrices.append(problem.A_leader[problem.B_leader.any(axis=1)])
    y_moves = any(np.any(matrix) for matrix in matrices)
    return y_moves and (problem.Q is not None or (problem.R is not None and problem.C is not None))


def solve_with_prices(case: Case, within: Box = ()) -> Answer:
    """The optimum of a case, or of its part in a box."""
    objective = Objective(case)
    integers = np.flatnonzero(case.problem.x_integer).tolist()
    quadratic = is_quadratic(case)
    best = _Least(math.inf)
    candidates = []
    for face, form in objective.pieces(within):
        if form is None or (not quadratic and _falls_without_end(face, form)):
            if _whole_part(face, integers):
                return Answer(("unbounded",))
        elif not quadratic:
            best = _minimise(face, form, integers, best)
        elif not _falls_without_end(face, form):
            candidates.append(_minimise(face, form, integers, _Least(math.inf)))
        elif part := _whole_part(face, integers):
            candidates.append(_Least(-math.inf, part, part.inside()))

    statuses = ("optimal",)
    if candidates := [candidate for candidate in candidates if candidate.face]:
        best = _best_sample(objective, candidates)
        is_open = any(_rays(candidate.face) for candidate in candidates)
        is_open |= any(candidate.value == -math.inf for candidate in candidates)
        statuses = ("feasible", "unbounded") if is_open else ("feasible",)
    if best.x is None:
        either = objective.missing - {NoValue.INFEASIBLE}
        return Answer(("infeasible", "unbounded") if either else ("infeasible",))
    return Answer(statuses, objective.data.sign * best.value, best.x)


def _best_sample(objective: Objective, candidates: list[_Least]) -> _Least:
    """Try the best vertex of some faces, and points from there to the inside."""
    points = {}
    for _, face, vertex in sorted(candidates, key=lambda least: least.value)[:SAMPLED_FACES]:
        for share in (0, Fraction(1, 1000), Fraction(1, 2), 1):
            ends = zip(vertex, face.inside(), strict=True)
            points[tuple(start + share * (end - start) for start, end in ends)] = None
    values = ((objective.at(x), x) for x in points)
    value, x = min(pair for pair in values if pair[0] is not None)
    return _Least(value, None, x)


def _rays(face: Face) -> list[tuple[int, ...]]:
    return [vector for vector in face.closure.vectors if not vector[-1]]


def _falls_without_end(face: Face, form: Form) -> bool:
    """A rational ray passes whole points for ever, if it starts from one."""
    return any(dot(form, ray) < 0 for ray in _rays(face))


def _whole_part(face: Face, integers: list[int]) -> Face | None:
    """A part of the face on which the integer variables are fixed at whole numbers."""
    flat = (0,) * len(face.closure.vectors[0])
    return _minimise(face, flat, integers, _Least(math.inf)).face


def _minimise(face: Face, form: Form, integers: list[int], best: _Least) -> _Least:
    """The better of `best` and the infimum over the points that are whole where they must be."""
    vertices = [vector for vector in face.closure.vectors if vector[-1]]
    value, vertex = min((Fraction(dot(form, vector), vector[-1]), vector) for vector in vertices)
    if value >= best.value:
        return best
    x = as_point(vertex)
    moving = [i for i in integers if _moves(face, i, x[i])]
    if any(x[i].denominator > 1 for i in integers if i not in moving):
        return best
    if not moving:
        return _Least(value, face, x)
    # An open range comes last: only then is each of its whole values sure to give a point.
    i = min(moving, key=lambda i: any(ray[i] for ray in _rays(face)))
    middle = round(x[i])
    parts = [face]
    for level in (middle - 1, middle, middle + 1):
        parts = [half for part in parts for half in part.split(at_least(i, level, len(x)))]
    for part in sorted(parts, key=lambda part: abs(part.inside()[i] - middle)):
        distance = abs(part.inside()[i] - middle)
        if not 0 < distance < 1:
            best = _minimise(part, form, integers, best)
    return best


def _moves(face: Face, variable: int, level: Fraction) -> bool:
    wall = at_least(variable, level, len(face.closure.vectors[0]) - 1)
    return any(dot(wall, vector) for vector in face.closure.vectors)
