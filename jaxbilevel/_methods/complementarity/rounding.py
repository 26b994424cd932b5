"""From an exact optimum to one that floats can write.

Near 1e6 two floats are 1e-10 apart, and a big M of 1e6 makes that 1e-4 in a row. So the nearest
floats may be infeasible, or clearly worse. The variable whose rounding matters most is then fixed
at the float on either side, and the search finds the best values of the others anew.
"""

import math
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from jaxbilevel._methods.complementarity.arithmetic import EXACT, Number
from jaxbilevel._methods.complementarity.evaluation import Evaluation, Evaluator
from jaxbilevel._methods.complementarity.levels import Levels
from jaxbilevel._methods.complementarity.tree import Tree
from jaxbilevel._model import tolerances


def in_floats(optimum: Evaluation, levels: Levels, evaluate: Evaluator) -> Evaluation:
    """A point that rounding does no harm, as good as such a point can be found to be."""
    allowed = tolerances.SEARCH_GAP * max(1, abs(float(optimum.loss)))
    point = optimum
    fixed: dict[int, Number] = {}
    while (effects := _rounding_effects(point, levels)).max(initial=0) > tolerances.SNAP:
        nearest = evaluate(np.array([Fraction(float(value)) for value in point.x], object))
        if nearest.loss - optimum.loss <= allowed:
            return nearest
        variable = int(effects.argmax())
        value = float(point.x[variable])
        other = math.nextafter(value, -math.inf if value > point.x[variable] else math.inf)
        found = []
        for side in (value, other):
            best = Tree(levels, EXACT).run(fixed | {variable: Fraction(side)})
            found += [] if best is None else [best]
            if best is not None and best.loss - optimum.loss <= allowed:
                break
        if not found:
            break  # no float is feasible, and the confirmation forgives a rounding
        point = min(found, key=lambda evaluation: evaluation.loss)
        fixed[variable] = point.x[variable]
    return point


def _rounding_effects(point: Evaluation, levels: Levels) -> Float[np.ndarray, " nx"]:
    """By how much the rounding of each variable moves a row."""
    errors = np.array([float(abs(Fraction(float(value)) - value)) for value in point.x])
    matrices = [levels.leader_rows, *(scenario.A for scenario in levels.scenarios)]
    return errors * np.max([abs(matrix).sum(axis=0) for matrix in matrices], axis=0)
