"""The follower's primal rows and dual rows, as parts of the scenarios' LPs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._methods.pricing.duality.programs import Indices, Numbers, Programs


class BoundDuals(NamedTuple):
    """The multipliers of the lower bounds of y, or those of the upper ones."""

    variables: Indices
    of_y: Indices
    """The entries of y that have such a bound in some scenario."""
    gain: Float[np.ndarray, "#scenarios n"]
    """Their coefficients in the dual objective."""
    exists: Bool[np.ndarray, "#scenarios n"]
    """Where this is false the bound is infinite, and its multiplier is zero."""


class Duals(NamedTuple):
    """The follower's multipliers among the variables."""

    of_rows: Indices
    of_bounds: tuple[BoundDuals, BoundDuals]


def add_primal(programs: Programs) -> Indices:
    """Add y with its part of the loss, the follower's rows and the coupling rows."""
    data = programs.standard
    ny = data.c.shape[1]
    y = programs.variables(ny, data.y_bounds[..., 0], data.y_bounds[..., 1], data.d_y)
    rows = programs.rows(len(data.is_equality), np.where(data.is_equality, data.b, -np.inf), data.b)
    programs.put_matrix(rows, programs.x, data.A)
    programs.put_matrix(rows, y, data.B)
    coupling = data.coupling_rows
    rows = programs.rows(len(coupling.low), coupling.low, coupling.high)
    programs.put_matrix(rows, programs.x, coupling.A)
    programs.put_matrix(rows, y, coupling.B)
    return y


def add_dual(
    programs: Programs, share: Float[np.ndarray, "#scenarios blocks"] | None = None
) -> Duals:
    """Add the multipliers and the rows `c + C x + Bᵀμ − α + β = 0`.

    The loss gains `d_dual·μ`, and this share of each block's dual objective at x = 0.
    """
    data = programs.standard
    blocks = data.blocks
    share = np.zeros((1, blocks.n_blocks)) if share is None else share
    cost: Numbers = data.d_dual - data.b * share[:, blocks.of_row] * (blocks.of_row >= 0)
    low = np.where(data.is_equality, -np.inf, 0)
    of_rows = programs.variables(len(low), low, np.inf, cost)
    rows = programs.rows(data.c.shape[1], -data.c, -data.c)
    programs.put_matrix(rows, programs.x, data.C)
    programs.put_matrix(rows, of_rows, data.B.transposed)

    def of_bounds(bounds: Float[np.ndarray, "#scenarios ny"], sign: float) -> BoundDuals:
        of_y = np.flatnonzero(np.isfinite(bounds).any(0))
        exists = np.isfinite(bounds[:, of_y])
        gain = sign * np.where(exists, bounds[:, of_y], 0)
        cost = gain * share[:, blocks.of_column[of_y]]
        variables = programs.variables(len(of_y), 0, np.where(exists, np.inf, 0), cost)
        programs.put(rows[of_y], variables, -sign)
        return BoundDuals(variables, of_y, gain, exists)

    return Duals(
        of_rows, (of_bounds(data.y_bounds[..., 0], 1), of_bounds(data.y_bounds[..., 1], -1))
    )
