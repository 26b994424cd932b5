"""Which ways to an answer a job takes.

Every job first goes to its method, in floating point and within a box. A method that seeks a proof
has two more routes: one for a leader's set that no box holds, and one in rational arithmetic.
"""

from collections.abc import Sequence

from jaxbilevel._methods.common.task import Job, Method
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import InfeasibleError
from jaxbilevel._model.problem import has_box
from jaxbilevel._model.sample import Sample
from jaxbilevel._solving.rational import deserves_exact_search, solve_exactly
from jaxbilevel._solving.running import Result, run_jobs


def solve_jobs(jobs: Sequence[Job], method: Method) -> dict[Job, Result]:
    """The result of each job."""
    results = run_jobs(jobs, method)
    gap = getattr(method, "gap", tolerances.GAP)
    for job in jobs:
        result = results[job]
        seeks_proof = method._seeks_proof and isinstance(job.objective, Sample)
        if seeks_proof and deserves_exact_search(job, result, gap):
            if len(jobs) > 1:
                job.monitor.restart(1)
            result = solve_exactly(job, result)
        if isinstance(result, InfeasibleError) and has_box(job.problem):
            result = InfeasibleError(
                f"{result} The bounds that box added may be the cause: leave the box out."
            )
        results[job] = result
    return results
