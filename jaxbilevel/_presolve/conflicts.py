"""Naming the scenarios that no x can serve together.

Conflicts are found one scenario at a time. The shortest run of the scenarios that is infeasible
together with those already named ends in one that belongs to the conflict, and bisection finds it.
"""

import bisect

import numpy as np
from jaxtyping import Int

from jaxbilevel._model.errors import BilevelError, InfeasibleError
from jaxbilevel._model.problem import Problem
from jaxbilevel._model.sample import POLYHEDRON_FIELDS, Sample
from jaxbilevel._model.text import abridged
from jaxbilevel._presolve.batching import run_together
from jaxbilevel._presolve.presolve import feasibility_steps

_LISTED = 12


def explain_infeasibility(
    problem: Problem, sample: Sample, numbers: Int[np.ndarray, " scenarios"], error: InfeasibleError
) -> InfeasibleError:
    """The presolve's error, or one that names scenarios by their `numbers` if they are to blame."""
    # Where weightless scenarios have left only one, its data no longer look random.
    is_random = sample.varying(POLYHEDRON_FIELDS) or (sample.size == 1 and numbers[0] > 0)
    if not is_random or not _leader_alone_is_feasible(problem, sample):
        return error
    conflict: list[int] = []
    candidates = sample.size

    def fails(count: int) -> bool:
        return not _is_feasible(problem, sample.take(np.array([*conflict, *range(count)])))

    while candidates and not (conflict and fails(0)):
        candidates = bisect.bisect_left(range(1, candidates), True, key=fails)
        conflict.append(candidates)
    named = abridged([str(number) for number in numbers[sorted(conflict)]], _LISTED)
    if len(conflict) == 1:
        cause = f"no x leaves the follower a feasible y in scenario {named}"
    else:
        cause = f"no one x serves the scenarios {named}, which conflict"
    return InfeasibleError(
        f"The problem is infeasible: {cause} (counting from 0). Check those data, or give the "
        "follower a costly way out, such as shedding load."
    )


def _is_feasible(problem: Problem, sample: Sample) -> bool:
    (result,) = run_together([feasibility_steps(problem, sample)])
    if isinstance(result, BilevelError) and not isinstance(result, InfeasibleError):
        raise result
    return not isinstance(result, InfeasibleError)


def _leader_alone_is_feasible(problem: Problem, sample: Sample) -> bool:
    of_rows = ("A", "B", "b", "A_eq", "B_eq", "b_eq", "b_names", "b_eq_names", "R", "d_price")
    no_rows = dict.fromkeys(of_rows)
    none = np.zeros((1, 0))
    bare = sample.take(np.arange(1))._replace(A=None, A_eq=None, b=none, b_eq=none, d_price=None)
    return _is_feasible(problem.replace(**no_rows), bare)
