"""A bound on the loss that needs no pieces.

It comes from an LP in x, y, the follower's multipliers and their products (`lifting`). That is
tightened by the products' `envelopes`, by cuts between scenarios (`exchanges`), and by branching in
each scenario (`foresight`). None of them removes an optimal answer of a follower, so the bound
holds under both tie rules.

The simplex's time grows faster than the number of scenarios, so many are split into groups, each
with an x of its own. The groups' bounds are averaged by weight. That is valid for CVaR too, which
is concave in the distribution.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxbilevel._kernels.chunks import slices
from jaxbilevel._methods.common.task import Job
from jaxbilevel._methods.pricing.duality.relaxation import Relaxation
from jaxbilevel._methods.pricing.duality.standard import standard_form
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.matrices import to_sparse
from jaxbilevel._model.problem import stored
from jaxbilevel._runtime.devices import map_threads

_MOST_SCENARIOS = 400
_MOST_ENTRIES = 200_000
"""Of the follower's rows, over the scenarios of a group."""
_GROUPS_AT_ONCE = 8


def raise_bound(job: Job) -> Float[np.ndarray, " nx"] | None:
    """Raise the monitor's bound, until that stalls or the clock's time is up.

    Returns:
        The relaxation's x in the user's variables, as a start for a search, or None if no LP had
        an optimum. It is within the bounds and has whole integers, but need not be feasible.
    """
    groups = _Groups(job)
    waves = list(slices(groups.count, _GROUPS_AT_ONCE))
    try:
        if len(waves) > 1:  # there is no bound until every group has one
            for wave in waves:
                groups.tighten(wave, 1)
        for done, wave in enumerate(waves):
            with clock.at_most(clock.seconds_left() / (len(waves) - done)):
                groups.tighten(wave, math.inf)
    except clock.TimeUp:
        pass
    return groups.x


class _Groups:
    """The best bound of each group. Only the LPs of a few groups are in memory at a time."""

    def __init__(self, job: Job) -> None:
        self._job = job
        problem = job.problem
        entries = problem.ny + sum(to_sparse(stored(problem, f)).nnz for f in ("B", "B_eq"))
        most = min(_MOST_SCENARIOS, max(_MOST_ENTRIES // entries, 1))
        self.count = math.ceil(job.sample.size / most)
        self.x: Float[np.ndarray, " nx"] | None = None
        self._bounds = np.full(self.count, -math.inf)
        # Scenarios are dealt out in turn, so that even a sorted sample gives like groups.
        self._weights = np.bincount(np.arange(job.sample.size) % self.count, job.sample.weights)

    def tighten(self, wave: slice, steps: float) -> None:
        """Take at most this many steps in each of these groups."""
        active = {group: self._relaxation(group) for group in range(self.count)[wave]}
        while active and steps > 0 and not self._job.monitor.proved():
            steps -= 1
            try:
                # A single group stays in this thread, so that its scenarios can use all others.
                each = map_threads if len(active) > 1 else map
                goes_on = list(each(Relaxation.step, active.values()))
            finally:
                self._report(active)
            active = dict(item for item, goes in zip(active.items(), goes_on, strict=True) if goes)

    def _relaxation(self, group: int) -> Relaxation:
        clock.check_time()
        job = self._job
        sample = job.sample.take(slice(group, None, self.count))
        return Relaxation(standard_form(job.problem, sample), job.risk)

    def _report(self, relaxations: dict[int, Relaxation]) -> None:
        monitor = self._job.monitor
        for group, relaxation in relaxations.items():
            self._bounds[group] = max(self._bounds[group], relaxation.bound)
            if relaxation.x is not None:
                self.x = relaxation.x
        bound = self._weights @ self._bounds
        # A bound beyond a confirmed value can only come from rounding, and must prove nothing.
        if bound <= monitor.value + tolerances.GAP * max(monitor.unit, abs(monitor.value)):
            monitor.raise_bound(bound)
