"""A second route to a proof, in rational arithmetic, for small problems that strain floating point.

A range of 1e6 together with a big M of 1e6 leaves details of 1e-12, which no tolerance can tell
from noise. So a small problem is solved again, exactly, if its numbers are very unlike in size or
if the floating-point tree has ended without a proof. What the exact search finds takes precedence.
"""

import functools
import math

import numpy as np

from jaxbilevel._methods.common.task import Job
from jaxbilevel._methods.tree.branch_and_bound import BranchAndBound, TreeSize
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import (
    BilevelError,
    InfeasibleError,
    InputError,
    OpenSetError,
    UnboundedError,
)
from jaxbilevel._model.matrices import to_dense
from jaxbilevel._model.problem import MATRIX_FIELDS, stored
from jaxbilevel._model.solution import Solution, Status
from jaxbilevel._solving.confirmation import Ending
from jaxbilevel._solving.running import Result, attempt, confirmed, stopped_by

_MOST_SECONDS = 20.0
_SMALL_ENTRIES = 10_000
_WRITTEN_DIGITS = 13


def deserves_exact_search(job: Job, result: Result, gap: float) -> bool:
    """Whether the result of the floating-point route is in doubt, and the job is small."""
    if isinstance(result, Solution):
        if result.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            return False
        failed = result.status is not Status.OPTIMAL and result.gap > gap
        failed &= result.method == BranchAndBound._name  # and did not give up for lack of room
    elif isinstance(result, InputError) and not isinstance(result, OpenSetError):
        return False
    else:
        failed = isinstance(result, OpenSetError) or not _is_verdict(result)
    problem = job.problem
    if (problem.nx + problem.ny) * (len(problem.b) + len(problem.b_eq) + 1) > _SMALL_ENTRIES:
        return False
    if not (failed or _strains_floats(job)):
        return False
    from jaxbilevel._methods.complementarity.search import QUICK_EXACT_SIZE, exact_size

    return exact_size(problem, job.sample, job.ties) <= QUICK_EXACT_SIZE


def solve_exactly(job: Job, result: Result) -> Result:
    """The exact result or, if the search does not end in time, the one that was given."""
    from jaxbilevel._methods.complementarity.search import search

    start = result.x if isinstance(result, Solution) else None
    work = functools.partial(
        search,
        job.problem,
        job.sample,
        job.ties,
        job.risk,
        exact=True,
        start=start,
        numbers=job.numbers,
    )
    with clock.until(
        min(job.monitor.deadline, job.monitor.started + job.monitor.seconds + _MOST_SECONDS)
    ):
        found = stopped_by(functools.partial(attempt, work))
    if isinstance(found, Status):
        return result
    if isinstance(found, BilevelError):
        return found
    monitor = job.monitor
    monitor.forget()
    monitor.method = BranchAndBound._name
    monitor.details = TreeSize(pieces=0, nodes=found.nodes)
    monitor.message = "The search ran in rational arithmetic."
    monitor.offer(found.x, found.loss, found.y)
    monitor.raise_bound(found.bound)
    return confirmed([Ending(job, Status.FEASIBLE, None)])[0]


def _is_verdict(error: BilevelError) -> bool:
    return isinstance(error, InfeasibleError | UnboundedError)


def _strains_floats(job: Job) -> bool:
    """Whether the numbers are very unlike in size, and yet exact as they were written.

    Computed data carry rounding errors, which exact arithmetic would take at their word.
    """
    problem = job.problem
    matrices = (stored(problem, field) for field in MATRIX_FIELDS)
    arrays = [
        *(to_dense(matrix) for matrix in matrices if matrix is not None),
        *(problem.d_x, problem.x_bounds, problem.b_leader, problem.b_leader_eq),
        *(array for array in job.sample[:-1] if array is not None),
    ]
    sizes = abs(np.concatenate([array.ravel() for array in arrays]))
    sizes = sizes[(sizes > 0) & (sizes < math.inf)]
    if sizes.max(initial=0) < tolerances.STRAINING_RATIO * sizes.min(initial=1):
        return False
    if len(sizes) > _SMALL_ENTRIES:
        return False
    return all(
        float(f"{size:.{_WRITTEN_DIGITS}g}") == size or math.frexp(size)[0] * 2**32 % 1 == 0
        for size in np.unique(sizes).tolist()
    )
