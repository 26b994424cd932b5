"""McCormick's envelopes of the products, on ranges that are given or that LPs have proved.

If u ≥ a and v ≥ b, then (u − a)(v − b) ≥ 0, which is linear in u, v and their product. Each of the
four corners of the two ranges gives such a row, unless it lies at infinity. No bound is guessed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxbilevel._lp.highs import Model
from jaxbilevel._methods.pricing.duality.lifting import Lifted
from jaxbilevel._model import tolerances

_CORNERS = np.array([[0, 0], [1, 1], [0, 1], [1, 0]])
_SIGNS = np.array([1.0, 1.0, -1.0, -1.0])


class Cuts(NamedTuple):
    """The rows `rows·z ≥ low`."""

    rows: sparse.csr_array
    low: Float[np.ndarray, " cuts"]

    def add_to(self, model: Model) -> None:
        """Append them to an LP."""
        self.rows.eliminate_zeros()
        model.add_rows(self.rows, np.inf, self.low)


def known_corners(
    lifted: Lifted, bounds: Float[np.ndarray, "scenarios n 2"]
) -> Bool[np.ndarray, "scenarios products 4"]:
    """Which rows these bounds of the variables give."""
    return abs(_corners(lifted, bounds)).max(-1) <= tolerances.WIDEST_FACTOR


def envelopes(
    lifted: Lifted,
    bounds: Float[np.ndarray, "scenarios n 2"],
    chosen: Bool[np.ndarray, "scenarios products 4"],
    numbers: Int[np.ndarray, "scenarios n"],
) -> Cuts:
    """The chosen rows, for an LP in which the scenarios' variables have these numbers."""
    scenario, product, corner = np.nonzero(chosen)
    first, second = _corners(lifted, bounds)[chosen].T
    sign = _SIGNS[corner]
    own = np.column_stack([lifted.products, lifted.factors])[product]
    values = sign[:, None] * np.column_stack([np.ones(len(sign)), -second, -first])
    places = (np.arange(len(sign)).repeat(3), numbers[scenario[:, None], own].ravel())
    rows = sparse.csr_array((values.ravel(), places), (len(sign), numbers.max() + 1))
    return Cuts(rows, -sign * first * second)


def prove_ranges(lifted: Lifted, scenario: int, bounds: Float[np.ndarray, "n 2"]) -> None:
    """Fill in the bounds that one scenario's factors lack, where its relaxation has them.

    Those of x and y come first, since it is their envelopes that bound the multipliers.
    """
    factors = np.unique(lifted.factors)
    lacking = abs(bounds[factors]) > tolerances.WIDEST_FACTOR
    if not lacking.any():
        return
    model = lifted.programs.alone(scenario).model(presolve=False)
    n = len(bounds)
    is_dual = np.isin(factors, lifted.duals.of_rows)
    has_row = np.zeros((1, len(lifted.products), 4), bool)
    for stage in (~is_dual, is_dual):
        known = known_corners(lifted, bounds[None])
        envelopes(lifted, bounds[None], known & ~has_row, np.arange(n)[None]).add_to(model)
        has_row = known
        for factor, side in np.argwhere(lacking & stage[:, None]).tolist():
            variable = factors[factor]
            sign = -1.0 if side else 1.0
            least = model.minimise(sign * (np.arange(n) == variable)).value
            if np.isfinite(least):
                bounds[variable, side] = sign * (least - tolerances.PROVEN_RANGE * (1 + abs(least)))


def _corners(
    lifted: Lifted, bounds: Float[np.ndarray, "scenarios n 2"]
) -> Float[np.ndarray, "scenarios products 4 2"]:
    return bounds[:, lifted.factors[:, None, :], _CORNERS]
