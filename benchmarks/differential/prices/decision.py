"""Whether a returned x has the returned value, although floats cannot lie on most walls."""

from fractions import Fraction

import numpy as np

from benchmarks.differential.case import Case
from benchmarks.differential.polyhedra import dot
from benchmarks.differential.prices.oracle import Box, Objective

LARGEST_DENOMINATOR = 1000
"""A point within rounding of such fractions is taken to mean them."""


def values_at(case: Case, x: list[float], rounding: Box) -> list[Fraction | float]:
    """The values that x can be said to have. There are none if it is not feasible.

    A pessimistic x must keep clear of a jump, so it is taken as it is if it is feasible. Otherwise
    it may also mean the simple fractions within rounding, or without those any face that near.
    """
    point = tuple(map(Fraction, x))
    box = list(rounding)
    for i in np.flatnonzero(case.problem.x_integer):
        whole = Fraction(round(x[i]))
        if not box[i][0] <= whole <= box[i][1]:
            return []
        point = (*point[:i], whole, *point[i + 1 :])
        box[i] = (whole, whole)

    objective = Objective(case)
    costs = [objective.at(point)]
    if case.ties == "optimistic" or costs == [None]:
        simple = tuple(entry.limit_denominator(LARGEST_DENOMINATOR) for entry in point)
        if all(low <= entry <= high for entry, (low, high) in zip(simple, box, strict=True)):
            costs.append(objective.at(simple))
        else:
            costs += [
                dot(form, (*face.inside(), 1)) for face, form in objective.pieces(box) if form
            ]
    return [objective.data.sign * cost for cost in dict.fromkeys(costs) if cost is not None]
