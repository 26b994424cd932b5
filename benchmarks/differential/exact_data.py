"""A case in exact numbers, with both levels minimising.

A float is read as the decimal that it prints as, so 0.1 is a tenth.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from benchmarks.differential.case import Case
from benchmarks.differential.follower import Limits, Rows
from benchmarks.differential.polyhedra import Rational, Vector, common_denominator, negated, whole

Form = list[Rational]


class Scenario(NamedTuple):
    """A scenario of positive weight."""

    weight: int
    rows: Rows
    """The follower's rows and bounds, and then the coupling rows."""
    follower_cost: Vector
    leader_cost: Vector
    leader_denominator: int


class ExactData(NamedTuple):
    """All that the oracle knows of a case."""

    sign: int
    """The factor that turned the leader's objective into one to minimise."""
    own_cost: Form
    """d_x and the offset."""
    x_bounds: list[list[Rational | None]]
    leader_walls: list[Vector]
    normals: list[Vector]
    row_factors: list[int]
    """What each row was multiplied by to make it whole."""
    first_coupling_row: int
    scenarios: list[Scenario]


def exact(number: float) -> Rational | None:
    """The number as written, or None for an infinity."""
    if math.isinf(number):
        return None
    return int(number) if number % 1 == 0 and abs(number) < 2**53 else Fraction(str(number))


def read(case: Case) -> ExactData:
    """Convert a case, and drop its scenarios of weight zero."""
    problem = case.problem
    sign = 1 if problem.sense == "min" else -1
    follower_sign = 1 if problem.follower_sense == "min" else -1
    weights = case.scenarios.weights
    weights = np.ones(len(case.scenarios)) if weights is None else np.asarray(weights)
    count = np.count_nonzero(weights)

    def stacked(field: str) -> np.ndarray:
        given = getattr(case.scenarios, field)
        own = getattr(problem, field)
        shape = (problem.ny,) if own is None else own.shape
        return np.broadcast_to(own if given is None else given, (len(weights), *shape))[weights > 0]

    rows = []
    for i, normal in enumerate(problem.B):
        highs = _right_sides(stacked("A")[:, i], stacked("b")[:, i])
        rows.append(_whole_row(normal, [None] * count, highs))
    for i, normal in enumerate(problem.B_eq):
        sides = _right_sides(stacked("A_eq")[:, i], stacked("b_eq")[:, i])
        rows.append(_whole_row(normal, sides, sides))
    without_x = np.zeros((count, problem.nx))
    for j, normal in enumerate(np.eye(problem.ny)):
        lows, highs = (_right_sides(without_x, side) for side in stacked("y_bounds")[:, j].T)
        rows.append(_whole_row(normal, lows, highs))
    first_coupling_row = len(rows)

    walls = []
    for i, slack in enumerate(_right_sides(problem.A_leader, problem.b_leader)):
        if problem.B_leader is not None and problem.B_leader[i].any():
            rows.append(_whole_row(problem.B_leader[i], [None] * count, [slack] * count))
        else:
            walls.append(whole(slack))
    for slack in _right_sides(problem.A_leader_eq, problem.b_leader_eq):
        walls += [whole(slack), negated(whole(slack))]

    scenarios = []
    for s, weight in enumerate(whole(_exact_list(weights[weights > 0]))):
        follower_cost = whole(_exact_list(follower_sign * stacked("c")[s]))
        leader_cost = _exact_list(sign * stacked("d_y")[s])
        denominator = common_denominator(leader_cost)
        own_rows = tuple(limits[s] for _, limits, _ in rows)
        scenarios.append(Scenario(weight, own_rows, follower_cost, whole(leader_cost), denominator))
    return ExactData(
        sign=sign,
        own_cost=_exact_list(sign * np.append(problem.d_x, problem.offset)),
        x_bounds=[_exact_list(pair) for pair in problem.x_bounds],
        leader_walls=walls,
        normals=[normal for normal, _, _ in rows],
        row_factors=[factor for _, _, factor in rows],
        first_coupling_row=first_coupling_row,
        scenarios=scenarios,
    )


def _exact_list(array: np.ndarray) -> Form:
    return [exact(number) for number in array.tolist()]


def _right_sides(matrix: np.ndarray, limits: np.ndarray) -> list[Form | None]:
    """The forms limit − row·x, with None for an infinite limit."""
    return [
        None if limit is None else [*_exact_list(-row), limit]
        for row, limit in zip(matrix, _exact_list(limits), strict=True)
    ]


def _whole_row(
    normal: np.ndarray, lows: list[Form | None], highs: list[Form | None]
) -> tuple[Vector, list[Limits], int]:
    """A row and its limits in each scenario, times one factor that makes them all whole."""
    coefficients = _exact_list(normal)
    forms = [coefficients, *filter(None, lows + highs)]
    factor = common_denominator(number for form in forms for number in form)
    limits = [
        Limits(low and whole(low, factor), high and whole(high, factor))
        for low, high in zip(lows, highs, strict=True)
    ]
    return whole(coefficients, factor), limits, factor
