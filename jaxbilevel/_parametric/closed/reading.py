"""Reading closed pieces off optimal bases, and what their pivots without an end mean."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._model import tolerances
from jaxbilevel._model.ties import Ties
from jaxbilevel._parametric.closed.pieces import (
    NO_PRICE,
    ClosedPieces,
    with_strict_walls,
    without_empty,
)
from jaxbilevel._parametric.closed.regions import Walls, as_rows, gathered, reach
from jaxbilevel._parametric.closed.starts import Territory
from jaxbilevel._parametric.closed.tableaus import Tableaus


class Rays(NamedTuple):
    """A primal pivot without an end is a ray of y, and a dual one a ray of the prices."""

    places: ClosedPieces
    """Where one costs the follower nothing, and moves the loss in the way of the tie rule."""
    prices: Int[np.ndarray, " places"]
    """The user's row whose price it moves most, or `NO_PRICE`."""
    domain: Float[np.ndarray, "rows nx+1"]
    """Beyond each, the follower is infeasible or unbounded."""
    factor_terms: tuple[Int[np.ndarray, " of_y"], Int[np.ndarray, " of_prices"]]
    """The terms with a ray that may move a factor of the products of prices and y."""


class Reading:
    """Some bases with their walls."""

    def __init__(self, tableaus: Tableaus, walls: Walls, territory: Territory, ties: Ties) -> None:
        self._tableaus = tableaus
        self._family = tableaus.family
        self._walls = walls
        self._territory = territory
        self._ties = ties
        self._mends = bool(self._family.is_mended.any())
        self._count = len(tableaus.term)
        self._optimal = self._optimal_sets()

    def _optimal_sets(self) -> ClosedPieces:
        """For every basis, where it is the follower's optimum, with no regard to the tie rule."""
        tableaus = self._tableaus
        walls = self._walls
        if self._ties == "optimistic":  # a pessimist needs even a wall that only touches the box
            cuts = reach(walls.row, self._territory.outer_box) > tolerances.ZERO
            walls = Walls(*(array[cuts & ~walls.is_copy] for array in walls))
        rows = gathered(walls.polytope, walls.row, self._count)
        loss, curvature = tableaus.losses(np.arange(self._count))
        basis = tableaus.bases.basis
        pieces = ClosedPieces(
            term=tableaus.term,
            walls=rows,
            is_strict=np.zeros(rows.shape[:2], bool),
            loss=loss,
            curvature=curvature if curvature.any() else curvature[:, :0, :0],
            basis=basis if self._territory.dimension <= 1 else basis[:, :0],
        )
        if not self._mends:
            return pieces
        # A coupling row that costs the follower something is one that it would not keep.
        is_costly = tableaus.is_basic & self._family.is_mended[tableaus.program]
        return pieces.with_walls(self._at_least_zero(-tableaus.margins, is_costly))

    def _at_least_zero(
        self,
        maps: Float[np.ndarray, "bases constraints nx+1"],
        chosen: Bool[np.ndarray, "bases constraints"],
    ) -> Float[np.ndarray, "bases rows nx+1"]:
        return gathered(np.nonzero(chosen)[0], as_rows(maps[chosen]), self._count)

    def pieces(
        self,
        live: Int[np.ndarray, " live"],
        is_lasting: Bool[np.ndarray, "bases constraints"],
        *,
        by_levels: bool,
    ) -> ClosedPieces:
        """The pieces of some bases. With `by_levels`, their walls already decide lasting ties."""
        tableaus = self._tableaus
        leader_rows = self._territory.leader_rows
        box = self._territory.outer_box
        pieces = self._optimal
        # The tie rule picks no basis that a single pivot would improve on.
        is_decided = is_lasting & tableaus.ties.any(2) & (tableaus.is_basic | (not self._mends))
        if not by_levels and is_decided.any():
            pieces = pieces.with_walls(self._at_least_zero(tableaus.ties, is_decided))
        if self._family.coupling_x.shape[1]:
            slack = tableaus.bases.coupling()
            slack[..., :-1] *= -1
            holds = ~slack[..., :-1].any(2) & (slack[..., -1] > -tolerances.FEASIBILITY)
            slack[holds, -1] = 1
            pieces = pieces.with_walls(as_rows(slack))
        may_be_empty = pieces is not self._optimal or self._mends
        pieces = pieces.take(live)
        if self._ties == "pessimistic":
            place = self._walls.polytope, self._walls.margin
            harmless = gathered(
                place[0], tableaus.ties[place] * ~is_lasting[place][:, None], self._count
            )
            pieces = with_strict_walls(pieces, harmless[live], leader_rows, box)
            may_be_empty = True
        return without_empty(pieces, leader_rows, box)[0] if may_be_empty else pieces

    def rays(
        self,
        index: Int[np.ndarray, " rays"],
        constraint: Int[np.ndarray, " rays"],
        rates: Float[np.ndarray, "rays constraints"],
    ) -> Rays:
        """What the pivots on these constraints mean, since no other margin ever runs out."""
        tableaus = self._tableaus
        family = self._family
        program = tableaus.program[index]
        margins = tableaus.margins[index, constraint]
        of_y = tableaus.is_basic[index, constraint]
        along = -rates
        along[np.arange(len(index)), constraint] = 1
        uses_coupling = (family.is_mended[program] & (abs(along) > tolerances.RANK)).any(1)
        of_prices = ~of_y & ~uses_coupling
        moved = np.einsum("rc,rck->rk", along, family.price_limits[program])
        moved[abs(moved) <= tolerances.RANK * abs(family.price_limits[program]).max(1)] = 0

        falls = -tableaus.ties[index, constraint]
        falls[:, -1] -= tolerances.RAY_RATE * abs(falls).max(1)
        chosen = (of_y | of_prices) & falls.any(1) & family.is_paid[program]
        limits = as_rows(np.stack([-margins, falls], axis=1)[chosen])
        places = self._optimal.take(index[chosen]).with_walls(limits)
        places, is_kept = without_empty(places, self._territory.leader_rows, self._territory.box)
        prices = np.full(len(index), NO_PRICE)
        if moved.shape[1]:
            blamed = (abs(moved) * abs(tableaus.price_weights[index]).max(2)).argmax(1)
            prices = np.where(of_y, NO_PRICE, family.priced_rows[program, blamed])

        term = tableaus.term[index]
        in_products = family.loss_price_y[program].any(2)
        moves_factor = ((moved != 0) & in_products).any(1)
        factor_terms = term[of_y & in_products.any(1)], term[of_prices & moves_factor]
        domain = as_rows(margins[margins[:, :-1].any(1)])
        return Rays(places, prices[chosen][is_kept], domain, factor_terms)
