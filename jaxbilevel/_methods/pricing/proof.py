"""The proof for a problem with price terms: list the closed pieces, and search them."""

import math
from collections.abc import Callable

import numpy as np

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._methods.common.cells import Best
from jaxbilevel._methods.common.tree_size import TreeSize
from jaxbilevel._methods.pricing import sweep
from jaxbilevel._methods.pricing.incumbent import Incumbent
from jaxbilevel._methods.pricing.rays import raise_if_unbounded, unbounded_error
from jaxbilevel._methods.pricing.search import Search
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._methods.pricing.table import Table
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import (
    BilevelError,
    InfeasibleError,
    UnboundedError,
    unbounded_follower_error,
)
from jaxbilevel._model.problem import stored
from jaxbilevel._model.text import listed
from jaxbilevel._parametric.closed.pieces import Listing
from jaxbilevel._parametric.closed.walk import list_closed_pieces

_FARTHEST_OFF_A_JUMP = 1e-6


class NoOptimumError(UnboundedError):
    """The follower is unbounded at every decision that was searched."""


def prove(
    setting: Setting, gap: float, max_memory: float, on_progress: Callable[[float], None]
) -> None:
    """Report the optimum to the monitor. `on_progress` gets the share of the pieces listed.

    Raises:
        SizeLimitError: The pieces cannot be listed within `max_memory` gigabytes.
    """
    monitor = setting.monitor
    job = setting.job
    max_pieces = int(max_memory * 1e9 / (150 * (setting.nx + 1) ** 2))
    listing = list_closed_pieces(
        setting.programs, len(setting.weights), setting.territory, job.ties, max_pieces, on_progress
    )
    monitor.details = TreeSize(len(listing.pieces.term), 0)
    is_certain = listing.is_complete
    if job.ties == "optimistic":
        is_certain &= raise_if_unbounded(setting, listing)
    if len(np.unique(listing.pieces.term)) < len(setting.weights) * len(setting.programs):
        raise _no_feasible_point(setting, listing)
    table = Table(setting, listing.pieces)
    incumbent = Incumbent(table)
    curved = _quadratic_products(setting) if table.is_curved else ""
    monitor.message = f"{curved} More time would narrow the gap.".strip()
    monitor.unit = min(1, abs(table.losses).sum(1).max()) or 1
    allowance = _allowance(table)

    def report(bound: float) -> None:
        if is_certain:
            monitor.raise_bound(min(bound - allowance, monitor.value))

    bound = _sweep(table, incumbent) if setting.nx == 1 else -math.inf
    report(bound)
    is_finished = True
    if not monitor.proved(gap / 2):
        incumbent.try_point(setting.best_x)
        search = Search(table, incumbent, gap, max_memory * 1e9 / 2)
        while search.step():
            monitor.details = TreeSize(len(table.term), search.n_nodes)
            report(search.bound)
            on_progress(1.0)
        monitor.details = TreeSize(len(table.term), search.n_nodes)
        bound = search.bound
        is_finished = search.is_finished
        report(bound)
    if bound == math.inf and monitor.x is None:
        raise _no_feasible_point(setting, listing)
    _check_table(table)
    if job.ties == "pessimistic":
        _step_off_jumps(table)
    if monitor.proved(max(gap, tolerances.GAP)):
        verdict = (
            "" if monitor.proved() else f"The gap is within gap={gap:g}; lower it for a proof."
        )
    elif not is_certain:
        verdict = (
            "The follower's prices or its tied optima have no limit at the edge of the leader's "
            "set, so nothing is proved. Bound y, or let the follower buy what it lacks at a price."
        )
    elif not is_finished:
        verdict = f"The open nodes filled max_memory={max_memory:g} GB. Raise it."
    else:
        verdict = "Rounding decides at a jump, so the gap stays open. Rescale the problem."
    monitor.message = f"{curved} {verdict}".strip()


def _sweep(table: Table, incumbent: Incumbent) -> float:
    """The best point of a leader with one variable, and a bound if the sweep is exact."""
    setting = table.setting
    origin, direction = np.zeros(1), np.ones(1)
    whole = sweep.whole_along(setting, origin, direction)
    found = sweep.sweep(setting, sweep.intervals(table, origin, direction), whole)
    least = found.losses.min(initial=math.inf)
    if least < math.inf:
        incumbent.offer(Best(found.t[found.losses.argmin(), None], least))
    return least if found.is_exact else -math.inf


def _allowance(table: Table) -> float:
    """What the loss can gain in the strips along strict walls, which the search leaves out."""
    if not table.pieces.is_strict.any() or all(table.setting.job.problem.x_integer):
        return 0.0
    steepness = abs(table.losses[:, :-1]).sum(1) + 2 * abs(table.pieces.curvature).sum((1, 2))
    steepest = np.maximum.reduceat(steepness, np.flatnonzero(np.diff(table.term, prepend=-1)))
    of_scenarios = steepest.reshape(1, -1, table.terms_per_scenario).sum(2)
    return tolerances.OFF_A_JUMP * float(table.setting.risk_of(of_scenarios)[0])


def _check_table(table: Table) -> None:
    """Withhold the bound if fresh solves have found a point that the pieces call worse."""
    monitor = table.setting.monitor
    if monitor.x is None:
        return
    x = table.setting.best_x
    choice = table.locate(x)
    if choice is None and table.pieces.is_strict.any():
        return  # the point lies in a strip along a strict wall
    value = math.inf if choice is None else table.value(choice, x)
    if value > monitor.value + tolerances.CONFIRMATION * max(1, abs(monitor.value)):
        monitor.bound = -math.inf
        monitor.warnings.append(
            f"The pieces give {monitor.sign * value:.9g} where fresh solves give "
            f"{monitor.sign * monitor.value:.9g}, so the bound is withheld. Rescale the problem."
        )


def _step_off_jumps(table: Table) -> None:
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


def _quadratic_products(setting: Setting) -> str:
    problem = setting.job.problem
    names = {"Q": "xᵀQ y", "R": "pᵀR y"}
    products = [name for field, name in names.items() if stored(problem, field) is not None]
    return (
        f"The outcome is quadratic on some pieces: x moves both factors of {listed(products)}, "
        "since it enters the follower's rows."
    )


def _no_feasible_point(setting: Setting, listing: Listing) -> BilevelError:
    """Why no x has a value, though some x leaves every follower feasible."""
    job = setting.job
    n_programs = len(setting.programs)
    if job.ties == "pessimistic" and len(listing.rays.term):
        is_hopeless = ~np.isin(listing.rays.term, listing.pieces.term)
        if is_hopeless.any():
            ray = int(is_hopeless.argmax())
            return unbounded_error(
                setting, listing.rays.term[ray] // n_programs, listing.ray_prices[ray]
            )
    needs = {"coupling": "the coupling rows in every scenario", "integers": "integrality"}
    unmet = [text for feature, text in needs.items() if feature in job.features]
    has_no_optimum = setting.answers_at(setting.territory.start).status == ResponseStatus.UNBOUNDED
    if has_no_optimum.any() and (not unmet or stored(job.problem, "C") is None):
        what = "whatever the leader does, its cost, or the leader's outcome among its tied optima,"
        return NoOptimumError(
            *unbounded_follower_error(job.numbers[has_no_optimum].tolist(), what).args
        )
    return InfeasibleError(
        "The problem is infeasible: no decision gives the follower an optimum in every scenario"
        + (f" and satisfies {' and '.join(unmet)}." if unmet else ".")
    )
