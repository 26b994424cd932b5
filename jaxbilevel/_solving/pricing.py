"""The route of a job with `C`, `Q`, `R` or `d_price`."""

import functools

from jaxbilevel._methods.common.task import Job, Method
from jaxbilevel._methods.pricing.proof import prove
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._model import clock
from jaxbilevel._model.errors import BilevelError, InfeasibleError
from jaxbilevel._model.solution import Status
from jaxbilevel._presolve.conflicts import explain_infeasibility
from jaxbilevel._presolve.presolve import presolve
from jaxbilevel._solving.confirmation import Ending
from jaxbilevel._solving.running import Result, attempt, confirmed, stopped_by


def solve_priced(job: Job, method: Method) -> Result:
    """The result of a job with price terms."""
    end = stopped_by(functools.partial(attempt, functools.partial(_run, job, method)))
    if isinstance(end, BilevelError):
        return end
    return confirmed([Ending(job, end or Status.FEASIBLE, None)])[0]


def _run(job: Job, method: Method) -> None:
    monitor = job.monitor
    with clock.until(monitor.first_answer_deadline):
        try:
            setting = Setting(job, presolve(job.problem, job.sample))
        except InfeasibleError as error:
            raise explain_infeasibility(job.problem, job.sample, job.numbers, error) from None
        setting.offer(setting.territory.start)
    with clock.until(monitor.deadline):
        prove(setting, 1e-6, 4, lambda done: None)
