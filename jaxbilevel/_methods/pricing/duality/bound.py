"""A bound on the loss that needs no pieces."""

import numpy as np
from jaxtyping import Float

from jaxbilevel._lp.highs import Verdict
from jaxbilevel._methods.common.task import Job
from jaxbilevel._methods.pricing.duality.lifting import lift
from jaxbilevel._methods.pricing.duality.standard import standard_form
from jaxbilevel._model import clock


def raise_bound(job: Job) -> Float[np.ndarray, " nx"] | None:
    """Raise the monitor's bound in the time that is left, and return the relaxation's x."""
    data = standard_form(job)
    program = lift(data).programs.joined(job.risk)
    try:
        found = program.model().minimise(program.cost)
    except clock.TimeUp:
        return None
    if found.verdict is not Verdict.OPTIMAL:
        return None
    job.monitor.raise_bound(data.loss(found.value))
    return data.decision(found.x[: job.problem.nx])
