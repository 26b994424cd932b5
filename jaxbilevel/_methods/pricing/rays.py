"""Decisions at which an optimistic follower could give the leader any amount.

At the edge of its feasible set a follower's prices have no limit, and at the edge of the set on
which it has an optimum its y has none. The walk lists where such a ray lowers the loss. It counts
only if that place is feasible in all other scenarios as well.
"""

import numpy as np
from jaxtyping import Float

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._methods.common.batch import Cell
from jaxbilevel._methods.common.cells import Best, best_in_cell
from jaxbilevel._methods.pricing.incumbent import Incumbent
from jaxbilevel._methods.pricing.search import Search
from jaxbilevel._methods.pricing.setting import Setting
from jaxbilevel._methods.pricing.table import Table
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import UnboundedError, unbounded_follower_error
from jaxbilevel._model.problem import row_names
from jaxbilevel._model.text import abridged, printable
from jaxbilevel._parametric.closed.pieces import NO_PRICE, Listing, joined

_MOST_BYTES = 1e9


def raise_if_unbounded(setting: Setting, listing: Listing) -> bool:
    """Raise `UnboundedError` if a feasible x has a ray. Else return whether that is certain."""
    is_certain = True
    width = setting.nx + 1
    limits = np.concatenate([setting.territory.leader_rows, listing.domain])
    for ray, term in enumerate(listing.rays.term.tolist()):
        clock.check_time()
        rows = np.concatenate([listing.rays.walls[ray], limits])
        cell = Cell(rows, np.zeros((1, width)), rows[:0])
        found = best_in_cell(cell, np.ones(1), None, setting.instance.integer_maps)
        x = None if found is None else found.x
        if x is not None and "coupling" in setting.job.features:
            x = _feasible_point(setting, listing, ray)
        if x is None:
            continue
        scenario = term // len(setting.programs)
        if setting.answers_at(x).status[scenario] == ResponseStatus.UNBOUNDED:
            raise unbounded_error(setting, scenario, listing.ray_prices[ray], x)
        is_certain = False
    return is_certain


def unbounded_error(
    setting: Setting, scenario: int, price: int, x: Float[np.ndarray, " nx"] | None = None
) -> UnboundedError:
    """The error for a ray of y or of a price, at one decision or at all."""
    number = int(setting.job.numbers[scenario])
    where = "whatever the leader does"
    if x is not None:
        values = [f"{value:.10g}" for value in setting.instance.decision(x)]
        where = f"at x = [{abridged(values, 8)}]"
    if price == NO_PRICE:
        return unbounded_follower_error(
            [number], f"{where}, the leader's outcome among its tied optima"
        )
    name = printable(row_names(setting.job.problem)[price])
    return UnboundedError(
        f"The problem is unbounded: {where}, the price of {name} has no limit in scenario {number} "
        "(counting from 0), since the follower can only just satisfy its rows. Give it a variable "
        "that covers the shortfall at a price cap, or keep x away from that edge."
    )


class _AnyPoint(Incumbent):
    """Takes the first feasible point of a table without losses."""

    x: Float[np.ndarray, " nx"] | None = None

    @property
    def value(self) -> float:
        return np.inf if self.x is None else 0.0

    def offer(self, found: Best) -> None:
        self.x = found.x


def _feasible_point(
    setting: Setting, listing: Listing, ray: int
) -> Float[np.ndarray, " nx"] | None:
    """A point of a ray's place that keeps the coupling rows in all other terms."""
    own = listing.rays.take(np.array([ray]))
    pieces = joined(
        [
            listing.pieces.take(listing.pieces.term != own.term[0]),
            own,
            listing.rays.take(listing.rays.term != own.term[0]),
        ]
    )
    pieces = pieces.take(np.argsort(pieces.term, kind="stable"))
    if len(np.unique(pieces.term)) < len(setting.weights) * len(setting.programs):
        return None
    table = Table(setting, pieces._replace(curvature=pieces.curvature[:, :0, :0]))
    table.losses = np.zeros_like(table.losses)
    point = _AnyPoint(table)
    search = Search(table, point, tolerances.GAP, _MOST_BYTES)
    while point.x is None and search.step():
        pass
    return point.x
