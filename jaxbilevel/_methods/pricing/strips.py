"""The strips along strict walls, which the search under pessimistic ties leaves out.

The optimum there is a limit at a wall. The search finds the best point a strip's width away, and
the bound has to allow for what the strip could still give.
"""

import numpy as np
from jaxtyping import Float

from jaxbilevel._methods.pricing.beyond import data_units
from jaxbilevel._methods.pricing.incumbent import Incumbent
from jaxbilevel._methods.pricing.search import Search
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._methods.pricing.table import Table
from jaxbilevel._model import tolerances

_FARTHEST_OFF_A_JUMP = 1e-6


def strips_are_wide(setting: Setting) -> bool:
    """Whether a cell that matters could hide in the strip along a strict wall."""
    strips = tolerances.OFF_A_JUMP * setting.half_ranges
    return bool((strips > tolerances.GAP * data_units(setting.job)).any())


def strip_allowance(table: Table) -> float:
    """What the loss can gain in the strips along strict walls, which the search leaves out."""
    if not table.pieces.is_strict.any() or all(table.setting.job.problem.x_integer):
        return 0.0
    steepness = abs(table.losses[:, :-1]).sum(1) + 2 * abs(table.pieces.curvature).sum((1, 2))
    steepest = np.maximum.reduceat(steepness, np.flatnonzero(np.diff(table.term, prepend=-1)))
    of_scenarios = steepest.reshape(1, -1, table.terms_per_scenario).sum(2)
    return tolerances.OFF_A_JUMP * float(table.setting.risk_of(of_scenarios)[0])


def step_off_jumps(table: Table) -> None:
    """A pessimistic optimum need not be attained. Stay as far from its walls as the gap allows."""
    setting = table.setting
    monitor = setting.monitor
    x = setting.best_x
    choice = None if monitor.x is None else table.locate(x)
    if choice is None or table.is_curved or (limit := table.best_in_cell(choice, x, 0)) is None:
        return
    # In a sharp corner the strips are worth more than their width.
    allowed = tolerances.GAP * max(1, abs(monitor.value))
    if monitor.value - limit.value > tolerances.ZERO * abs(monitor.value):
        monitor.bound = min(monitor.bound, limit.value)
        room = 0.9 * allowed - (limit.value - monitor.bound)
        distance = tolerances.OFF_A_JUMP * room / (monitor.value - limit.value)
        found = table.best_in_cell(choice, x, min(distance, _FARTHEST_OFF_A_JUMP))
        if room > 0 and found is not None:
            before = monitor.x, monitor.y, monitor.value
            monitor.value = monitor.bound + allowed
            try:
                setting.offer(found.x)
            finally:
                if monitor.x is before[0]:
                    monitor.x, monitor.y, monitor.value = before


def closure_bound(table: Table, gap: float, max_bytes: float) -> float:
    """The least loss with every piece up to its walls.

    It needs no allowance, and is the optimum unless scenarios want opposite sides of one wall.
    """
    closed = Table(table.setting, table.pieces._replace(is_strict=table.pieces.is_strict & False))
    search = Search(closed, _Known(closed), gap / 10, max_bytes)
    while search.step():
        pass
    return search.bound


class _Known(Incumbent):
    """The best value so far. Points on strict walls would not be confirmed, so it tries none."""

    def try_point(self, x: Float[np.ndarray, " nx"]) -> None:
        pass
