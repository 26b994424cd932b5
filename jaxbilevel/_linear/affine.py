"""Affine maps and half-spaces as arrays, and the one place that converts between them.

Both put a constant after the slope. A *map* `[a, b]` is the function `a·x + b`. A *row* `[a, b]` is
the half-space `a·x ≤ b`, whose *excess* at x is `a·x − b`.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._model import tolerances

_ROUNDING = 4 * np.finfo(float).eps


def apply(
    maps: Float[np.ndarray, "k n+1"], points: Float[np.ndarray, "*batch n"]
) -> Float[np.ndarray, "*batch k"]:
    """The values of some maps at every point."""
    return points @ maps[:, :-1].T + maps[:, -1]


def values_at(
    maps: Float[np.ndarray, "#points k n+1"], points: Float[np.ndarray, "points n"]
) -> Float[np.ndarray, "points k"]:
    """The values of each point's own maps."""
    if len(maps) == 1:
        return apply(maps[0], points)
    return (maps[..., :-1] @ points[..., None])[..., 0] + maps[..., -1]


def dots(
    left: Float[np.ndarray, "k n"], right: Float[np.ndarray, "k n"]
) -> Float[np.ndarray, " k"]:
    """The product of each row with its partner."""
    return np.einsum("px,px->p", left, right)


def excess_at(
    rows: Float[np.ndarray, "#points k n+1"], points: Float[np.ndarray, "points n"]
) -> Float[np.ndarray, "points k"]:
    """How far each point is beyond each of its own rows; negative inside."""
    return (rows[..., :-1] @ points[..., None])[..., 0] - rows[..., -1]


def excess_maps(rows: Float[np.ndarray, "*batch n+1"]) -> Float[np.ndarray, "*batch n+1"]:
    """The excess of each row, as a map."""
    maps = rows.copy()
    maps[..., -1] *= -1
    return maps


def at_most_zero(maps: Float[np.ndarray, "*batch n+1"]) -> Float[np.ndarray, "*batch n+1"]:
    """The half-space on which each map is at most zero, as a row."""
    return excess_maps(maps)


def compose(
    maps: Float[np.ndarray, "*batch n+1"], inner: Float[np.ndarray, "n k+1"]
) -> Float[np.ndarray, "*batch k+1"]:
    """The maps after the substitution `x = inner(u)`. A constant may be infinite."""
    slopes = maps[..., :-1]
    composed = slopes @ inner
    size = abs(slopes) @ abs(inner)
    composed[..., -1] += maps[..., -1]
    return without_noise(composed, size)


def without_noise(
    maps: Float[np.ndarray, "*batch n+1"], size: Float[np.ndarray, "*batch n+1"]
) -> Float[np.ndarray, "*batch n+1"]:
    """The maps, with exact zeros where terms of this size have cancelled.

    A constant keeps more of its digits than a slope: between terms near 1e11 it may well be one.
    """
    noise = tolerances.ZERO * size
    noise[..., -1] = _ROUNDING * size[..., -1]
    return np.where(abs(maps) > noise, maps, 0.0)


def cancelled_product(
    left: Float[np.ndarray, "*batch n"], right: Float[np.ndarray, "n k"]
) -> Float[np.ndarray, "*batch k"]:
    """`left @ right`, with exact zeros where the terms cancel up to rounding."""
    product = left @ right
    return np.where(abs(product) > tolerances.ZERO * (abs(left) @ abs(right)), product, 0.0)


def bound_rows(
    bounds: Float[np.ndarray, "n 2"], chosen: Bool[np.ndarray, " n"] | bool = True
) -> Float[np.ndarray, "k n+1"]:
    """The finite bounds of the chosen variables as rows."""
    side, variable = np.nonzero(np.isfinite(bounds.T) & chosen)
    sign = 2 * side - 1
    rows = np.zeros((len(side), len(bounds) + 1))
    rows[np.arange(len(side)), variable] = sign
    rows[:, -1] = sign * bounds[variable, side]
    return rows


def generic_vector(n: int) -> Float[np.ndarray, " n"]:
    """A fixed vector whose products with distinct rows differ, but for an unlikely coincidence."""
    return np.sqrt(np.arange(2, n + 2) + np.pi)
