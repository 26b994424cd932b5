"""The exact optimum of a small problem, by exhaustion. It uses no solver and no tolerance.

Each scenario's outcome is affine on each of its pieces (see `follower`). The leader's set is cut
by the pieces of one scenario after another, into cells on which all outcomes are affine. Under
CVaR the cells are cut again wherever two outcomes cross. The objective is then affine on every
cell, so it is least at a vertex, or falls without end along a ray. A cell whose best vertex is
fractional in an integer variable is split at that vertex.

That splitting ends if at most one integer variable has an open range. Problems with price terms
go to `prices.oracle`.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from benchmarks.differential.answer import Answer
from benchmarks.differential.case import Case
from benchmarks.differential.exact_data import ExactData, Scenario, read
from benchmarks.differential.follower import NO_LIMITS, Follower, Piece, Rows
from benchmarks.differential.polyhedra import (
    Polyhedron,
    Rational,
    Vector,
    at_least,
    at_most,
    common_denominator,
    cover_box,
    dot,
    negated,
    whole,
)
from benchmarks.differential.prices.oracle import solve_with_prices
from benchmarks.differential.risk import risk_shares
from jaxbilevel import CVaR


class _Cell(NamedTuple):
    region: Polyhedron
    pieces: tuple[Piece, ...]


class _Best(NamedTuple):
    value: Fraction | float
    """Infinite if there is no point, or no least one."""
    point: Vector | None


def solve_exactly(case: Case, within: Sequence[tuple[Rational, Rational]] = ()) -> Answer:
    """The optimum of a case; if `within` has a (low, high) per leader variable, of that box."""
    if case.has_prices:
        return solve_with_prices(case, within)
    data = read(case)
    nx = case.problem.nx
    follower = Follower(data.normals, nx)
    walls = list(data.leader_walls)
    for variable, (low, high) in enumerate(within):
        walls += [at_least(variable, low, nx), at_most(variable, high, nx)]
    regions = (part.cut(walls) for part in cover_box(data.x_bounds))
    cells = [_Cell(region, ()) for region in regions if region]

    some_unbounded = False
    for scenario in data.scenarios:
        pieces, conditions, unbounded = _describe(follower, data, scenario, case.ties)
        some_unbounded |= unbounded
        for condition in conditions:
            cells = [cell._replace(region=part) for cell, _, part in _overlay(cells, condition)]
        cells = [
            _Cell(part, (*cell.pieces, piece)) for cell, piece, part in _overlay(cells, pieces)
        ]

    integers = [variable for variable, flag in enumerate(case.problem.x_integer) if flag]
    best = _Best(math.inf, None)
    for cell in cells:
        for region, form, denominator in _affine_parts(cell, data, case.risk):
            best = _minimise(region, form, denominator, integers, best)
    if best.point is None:
        return Answer(("infeasible", "unbounded") if some_unbounded else ("infeasible",))
    if some_unbounded or best.value == -math.inf:
        return Answer(("unbounded",))
    x = tuple(Fraction(entry, best.point[-1]) for entry in best.point[:-1])
    return Answer(("optimal",), data.sign * best.value, x)


def _describe(
    follower: Follower, data: ExactData, scenario: Scenario, ties: str
) -> tuple[list[Piece], list[list[Piece]], bool]:
    """The pieces of a scenario's outcome, further lists of pieces that x must lie in one of, and
    whether the follower or the outcome is unbounded. If so, the pieces only say what is feasible.
    """
    first = data.first_coupling_row
    coupling = scenario.rows[first:]
    no_cost = (0,) * len(scenario.follower_cost)
    own_rows = scenario.rows[:first] + (NO_LIMITS,) * len(coupling)
    faces = follower.optimal_faces(own_rows, scenario.follower_cost)
    if not faces:
        return _least(follower, [scenario.rows], no_cost), [], True

    conditions = []
    if ties == "optimistic":
        faces = [face[:first] + coupling for face in faces]
        sign = 1
    else:
        for normal, limits in zip(data.normals[first:], coupling, strict=True):
            conditions.append(_kept_by_all(follower, faces, normal, limits.high))
        sign = -1
    pieces = _least(follower, faces, tuple(sign * entry for entry in scenario.leader_cost))
    if pieces is None:
        return _least(follower, faces, no_cost), conditions, True
    outcomes = [
        Piece(walls, tuple(sign * entry for entry in form), scale * scenario.leader_denominator)
        for walls, form, scale in pieces
    ]
    return outcomes, conditions, False


def _least(follower: Follower, faces: list[Rows], cost: Vector) -> list[Piece] | None:
    """The pieces of the least cost over the faces, or None if it is unbounded.

    All optimal faces have the same rays, so the cost is unbounded on all or on none.
    """
    by_walls = {}
    for face in faces:
        pieces = follower.pieces(face, cost)
        if pieces is None:
            return None
        by_walls |= {piece.walls: piece for piece in pieces}
    return list(by_walls.values())


def _kept_by_all(
    follower: Follower, faces: list[Rows], normal: Vector, limit: Vector
) -> list[Piece]:
    """Pieces that cover the x at which every optimum has normal·y ≤ limit."""
    pieces = []
    for piece in _least(follower, faces, negated(normal)) or []:
        slack = tuple(a + piece.denominator * b for a, b in zip(piece.form, limit, strict=True))
        pieces.append(piece._replace(walls=piece.walls | {slack}))
    return pieces


def _overlay(cells: list[_Cell], pieces: list[Piece]) -> Iterator[tuple[_Cell, Piece, Polyhedron]]:
    """The part of each cell in each piece.

    Pieces agree where they overlap, so a part that lies within another is left out.
    """
    seen = set()
    for cell in cells:
        parts = []
        for piece in pieces:
            part = cell.region.cut(piece.walls)
            if part is None or any(part.lies_within(other.walls) for other, _ in parts):
                continue
            parts = [(other, kept) for other, kept in parts if not kept.lies_within(piece.walls)]
            parts.append((piece, part))
            if part is cell.region:
                break
        for piece, part in parts:
            if frozenset(part.vectors) not in seen:
                seen.add(frozenset(part.vectors))
                yield cell, piece, part


def _affine_parts(
    cell: _Cell, data: ExactData, risk: CVaR | None
) -> Iterator[tuple[Polyhedron, Vector, int]]:
    """Parts of a cell, each with the form and the denominator of the objective on it."""
    scale = math.lcm(*(piece.denominator for piece in cell.pieces))
    outcomes = [[a * (scale // piece.denominator) for a in piece.form] for piece in cell.pieces]
    regions = [cell.region]
    if risk is not None:
        for first, second in itertools.combinations(outcomes, 2):
            crossing = tuple(a - b for a, b in zip(first, second, strict=True))
            regions = [half for region in regions for half in _halves(region, crossing)]
    weights = [scenario.weight for scenario in data.scenarios]
    for region in regions:
        shares = weights
        if risk is not None:
            inside = [sum(entries) for entries in zip(*region.vectors, strict=True)]
            shares = risk_shares(weights, [dot(form, inside) for form in outcomes], risk)
        own_scale = common_denominator(data.own_cost)
        random_scale = scale * sum(shares)
        form = tuple(
            own * random_scale + dot(shares, entries) * own_scale
            for own, *entries in zip(whole(data.own_cost), *outcomes, strict=True)
        )
        yield region, form, own_scale * random_scale


def _halves(region: Polyhedron, wall: Vector) -> list[Polyhedron]:
    slacks = [dot(wall, vector) for vector in region.vectors]
    if min(slacks) >= 0 or max(slacks) <= 0:
        return [region]
    return [half for side in (wall, negated(wall)) if (half := region.cut([side]))]


def _minimise(
    region: Polyhedron, form: Vector, denominator: int, integers: list[int], best: _Best
) -> _Best:
    """The better of `best` and the least point of a region that is whole where it must be."""
    value, point = min(
        (Fraction(dot(form, vector), denominator * vector[-1]), vector)
        for vector in region.vectors
        if vector[-1]
    )
    if any(vector[-1] == 0 and dot(form, vector) < 0 for vector in region.vectors):
        value = -math.inf  # a rational ray passes whole points for ever, if it starts from one
    if value >= best.value:
        return best
    fractional = next((i for i in integers if point[i] % point[-1]), None)
    if fractional is None:
        return _Best(value, point)
    floor = point[fractional] // point[-1]
    nx = len(point) - 1
    for wall in (at_most(fractional, floor, nx), at_least(fractional, floor + 1, nx)):
        if half := region.cut([wall]):
            best = _minimise(half, form, denominator, integers, best)
    return best
