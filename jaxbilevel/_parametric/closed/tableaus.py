"""What keeps a basis optimal when x moves both the limits and the cost, and where its pivots lead.

Each constraint has a *margin*, affine in x, that must not fall below zero: its slack if it is not
in the basis, and its multiplier if it is. Where a slack is zero a dual pivot brings the constraint
in, and where a multiplier is zero a primal pivot takes it out.

A margin has two more *levels*, which speak where it is zero. The first is what the leader would
lose by that pivot, in y or in the prices, and is signed by the tie rule. The second is a generic
perturbation of the limits and the cost.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels import bases as kernels
from jaxbilevel._model import tolerances
from jaxbilevel._parametric.bases import Bases
from jaxbilevel._parametric.closed.family import PricedFamily


class Tableaus:
    """The basis of each of some terms, with its margins and its loss."""

    def __init__(
        self,
        family: PricedFamily,
        term: Int[np.ndarray, " bases"],
        basis: Int[np.ndarray, "bases n"],
        tie_sign: float,
    ) -> None:
        self.family = family
        self.term = term
        self.program = term // family.n_scenarios
        self.bases = bases = Bases(family, term, basis)
        self._place = np.arange(len(term))[:, None], bases.basis
        limits = family.all_limits(term)
        self.is_missing: Bool[np.ndarray, "bases constraints"] = np.isinf(limits[..., -1])
        limits[self.is_missing] = 0
        self.is_basic = np.zeros(self.is_missing.shape, bool)
        self.is_basic[self._place] = True

        loosening = kernels.perturbation(limits.shape[1])
        loosened = np.broadcast_to(loosening[:, None], (*limits.shape[:2], 1))
        y, slack = bases.vertices(np.concatenate([limits, loosened], axis=2))
        self._y = y[..., :-1]
        cost = np.concatenate([family.cost[term], family.costs[term, -1, :, None]], axis=2)
        multipliers = self._multipliers(cost)
        self.margins = self._joined(slack[..., :-1], self._y, multipliers[..., :-1], cost[..., :-1])
        self.generic: Float[np.ndarray, "bases constraints"] = slack[..., -1].copy()
        self.generic[self._place] = multipliers[..., -1]

        active = family.price_limits[self.program[:, None], bases.basis]
        earned = active.mT @ self.margins[self._place] * family.cost_size[term, None, None]
        self._prices = family.price_offset[term] - earned
        products = family.loss_price_y[self.program]
        self.price_weights = family.loss_price[term] + products @ self._y
        """The slope of the loss in each price."""
        y_weights, y_size = _unit(tie_sign * (family.loss_of_y[term] + products.mT @ self._prices))
        moved, size = _unit(-tie_sign * family.price_limits[self.program] @ self.price_weights)
        self._tie_sizes = tie_sign * np.stack([size * family.cost_size[term], y_size])
        moved_y, moved_slack = bases.vertices(moved) if moved.any() else (moved[:, :1], moved)
        self.ties = self._joined(moved_slack, moved_y, self._multipliers(y_weights), y_weights)

    def _multipliers(self, costs: Float[np.ndarray, "bases n k"]) -> Float[np.ndarray, "bases n k"]:
        return self.bases.express(-costs.mT).mT

    def _joined(
        self,
        slack: Float[np.ndarray, "bases constraints nx+1"],
        y: Float[np.ndarray, "bases n nx+1"],
        multipliers: Float[np.ndarray, "bases n nx+1"],
        cost: Float[np.ndarray, "bases n nx+1"],
    ) -> Float[np.ndarray, "bases constraints nx+1"]:
        """Slacks and multipliers side by side, with zeros in place of their rounding errors."""
        margins = _without_noise(slack, abs(y).max((1, 2)))
        margins[self._place] = _without_noise(multipliers, abs(cost).max((1, 2)) / 100)
        margins[self.is_missing] = 0
        return margins

    def losses(
        self, index: Int[np.ndarray, " chosen"]
    ) -> tuple[Float[np.ndarray, "chosen nx+1"], Float[np.ndarray, "chosen nx nx"]]:
        """The loss on each chosen basis, as a map plus `xᵀ curvature x`."""
        family = self.family
        term = self.term[index]
        parts = (
            family.loss_of_x[term],
            family.loss_of_y[term].mT @ self._y[index],
            self._prices[index].mT @ self.price_weights[index],
        )
        form = (parts[0] + parts[1] + parts[2]) * family.is_paid[self.program[index], None, None]
        size = np.max([abs(part).max((1, 2)) for part in parts], axis=0)
        both = form + form.mT
        both[abs(both) <= tolerances.ZERO * size[:, None, None]] = 0
        both[:, -1, -1] = form[:, -1, -1]
        return both[:, -1], both[:, :-1, :-1] / 2

    def rates(
        self, index: Int[np.ndarray, " pivots"], constraint: Int[np.ndarray, " pivots"]
    ) -> Float[np.ndarray, "pivots constraints"]:
        """How fast each pivot uses up other margins: slacks if it is primal, else multipliers."""
        family = self.family
        rates = np.zeros((len(index), self.is_basic.shape[1]))
        is_primal = self.is_basic[index, constraint]
        if len(primal := np.flatnonzero(is_primal)):
            tightened = np.zeros((len(primal), rates.shape[1], 1))
            tightened[np.arange(len(primal)), constraint[primal]] = -1
            rates[primal] = -self.bases.vertices(tightened, index[primal])[1][..., 0]
            rates[primal] *= ~(self.is_basic | self.is_missing)[index[primal]]
        if len(dual := np.flatnonzero(~is_primal)):
            own = index[dual]
            normals = kernels.normals(family.B, self.program[own], constraint[dual, None])
            rates[dual[:, None], self.bases.basis[own]] = self.bases.express(normals, own)[:, 0]
        return rates

    def jumps(
        self,
        index: Int[np.ndarray, " pivots"],
        constraint: Int[np.ndarray, " pivots"],
        x: Float[np.ndarray, " nx"],
    ) -> Float[np.ndarray, " pivots"]:
        """What each pivot would add to the loss at x; zero if it has no end."""
        point = np.append(x, 1)
        rates = self.rates(index, constraint)
        room = np.maximum(self.margins @ point, 0)[index]
        can_pivot = kernels.can_pivot(rates)
        step = np.where(can_pivot, room / np.where(can_pivot, rates, 1), np.inf).min(1)
        size = self._tie_sizes[self.is_basic[index, constraint].astype(int), index]
        size = size * self.family.is_paid[self.program[index]]
        return np.where(np.isfinite(step), step, 0) * size * (self.ties[index, constraint] @ point)

    def exchanged(
        self,
        index: Int[np.ndarray, " pivots"],
        constraint: Int[np.ndarray, " pivots"],
        partner: Int[np.ndarray, " pivots"],
    ) -> Int[np.ndarray, "pivots n"]:
        """The bases in which two constraints have changed places."""
        basis = self.bases.basis[index]
        leaves = (basis == constraint[:, None]) | (basis == partner[:, None])
        return np.where(leaves, (constraint + partner)[:, None] - basis, basis)


def ratio_test(
    levels: list[Float[np.ndarray, "bases constraints nx+1"]],
    index: Int[np.ndarray, " pivots"],
    rates: Float[np.ndarray, "pivots constraints"],
    near: Float[np.ndarray, "pivots nx"],
    box: Float[np.ndarray, "2 nx"],
) -> tuple[Int[np.ndarray, " found"], Int[np.ndarray, " found"]]:
    """The pairs of a pivot and a constraint whose margin may run out first, for some x in the box.

    The ratios are affine in x. Each is compared with the one that is least at `near`: it loses if
    it is larger all over the box, and the next level decides if it is the same all over.
    """
    pivot, partner = np.nonzero(kernels.can_pivot(rates))
    keep = np.ones(len(pivot), bool)
    tied = np.arange(len(pivot))
    for level in levels:
        if not len(tied):
            break
        own = pivot[tied]
        ratios = level[index[own], partner[tied]] / rates[own, partner[tied], None]
        is_first = np.diff(own, prepend=-1) != 0
        starts = np.flatnonzero(is_first)
        group = np.cumsum(is_first) - 1
        values = np.einsum("kx,kx->k", ratios[:, :-1], near[own]) + ratios[:, -1]
        hits = np.flatnonzero(values == np.minimum.reduceat(values, starts)[group])
        best = ratios[hits[np.searchsorted(hits, starts)]][group]
        excess = ratios - best
        noise = tolerances.TIE * np.maximum(abs(best).max(1), 1 / rates[own, partner[tied]])
        least = np.minimum(excess[:, :-1] * box[0], excess[:, :-1] * box[1]).sum(1) + excess[:, -1]
        same = abs(excess).max(1) <= noise
        keep[tied[~same & (least > noise)]] = False
        tied = tied[same & (np.bincount(group, same)[group] > 1)]
    return pivot[keep], partner[keep]


def _unit(
    maps: Float[np.ndarray, "bases k nx+1"],
) -> tuple[Float[np.ndarray, "bases k nx+1"], Float[np.ndarray, " bases"]]:
    """The maps of each basis divided by their size, and that size."""
    size = abs(maps).max((1, 2))
    return maps / np.where(size > 0, size, 1)[:, None, None], size


def _without_noise(
    maps: Float[np.ndarray, "bases k nx+1"], size: Float[np.ndarray, " bases"]
) -> Float[np.ndarray, "bases k nx+1"]:
    """A small constant counts as zero only if the slope does, or it would move the wall."""
    size = np.maximum(size, 1)[:, None, None]
    clean = maps * (abs(maps) > tolerances.ZERO * size)
    is_level = ~clean[..., :-1].any(2)
    constant = maps[..., -1]
    clean[..., -1] = np.where(
        is_level & (abs(constant) <= tolerances.TIE * size[..., 0]), 0, constant
    )
    return clean
