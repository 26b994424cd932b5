"""The global minimum of `a·u + b·v + uᵀM v`, where u and v each lie in a small polyhedron.

For a fixed v this is an LP in u, so some minimum is at a vertex of u's polyhedron. The vertices and
rays of the side with fewer variables are listed by double description (Motzkin), and each gives an
LP for the other side. There is no minimum if one of these is unbounded, or if a ray descends.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._lp import highs
from jaxbilevel._model import limits, tolerances
from jaxbilevel._model.clock import check_time


class Side(NamedTuple):
    """The polyhedron `rows·u ≤ limits`, and the linear cost of u."""

    rows: Float[np.ndarray, "m k"]
    limits: Float[np.ndarray, " m"]
    cost: Float[np.ndarray, " k"]


def minimise_bilinear(
    first: Side, second: Side, products: Float[np.ndarray, "k other"]
) -> tuple[ResponseStatus, Float[np.ndarray, " k"]]:
    """The status, and the first side's part of a minimum. Too many vertices do not converge."""
    for is_swapped in sorted((False, True), key=lambda swap: len((first, second)[swap].cost)):
        listed, other = (second, first) if is_swapped else (first, second)
        generators = _generators(listed)
        if generators is not None:
            matrix = products.T if is_swapped else products
            status, *point = _best_pair(generators, listed.cost, other, matrix)
            return status, point[is_swapped]
    return ResponseStatus.NOT_CONVERGED, np.zeros(len(first.cost))


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`, with zero where its terms cancel."""
    value = left @ right
    return np.where(abs(value) > tolerances.CANCELLED * (abs(left) @ abs(right)), value, 0)


def _best_pair(
    generators: Float[np.ndarray, "count k+1"],
    cost: Float[np.ndarray, " k"],
    other: Side,
    products: Float[np.ndarray, "k other"],
) -> tuple[ResponseStatus, Float[np.ndarray, " k"], Float[np.ndarray, " other"]]:
    best = np.zeros(len(cost)), np.zeros(len(other.cost))
    if not generators[:, -1].any():
        return ResponseStatus.INFEASIBLE, *best
    sizes = abs(other.rows).max(1)
    room = other.limits / sizes
    unit = np.median(abs(room[room != 0])) if room.any() else 1.0
    model = highs.Model(other.rows / sizes[:, None], room / unit)
    slopes = product(generators, np.vstack([products, other.cost]))
    least = np.inf
    for generator, slope in zip(generators, slopes, strict=True):
        answer = model.minimise(slope)
        if answer.verdict is highs.Verdict.INFEASIBLE:
            return ResponseStatus.INFEASIBLE, *best
        if answer.verdict is highs.Verdict.UNBOUNDED:
            return ResponseStatus.UNBOUNDED, *best
        pair = generator[:-1], unit * answer.x
        value = float(product(np.append(cost, slope), np.concatenate(pair)))
        if generator[-1] == 0 and value < 0:
            return ResponseStatus.UNBOUNDED, *best
        if generator[-1] > 0 and value < least:
            least = value
            best = pair
    return ResponseStatus.OPTIMAL, *best


def _generators(side: Side) -> Float[np.ndarray, "count k+1"] | None:
    """Vertices, which end in 1, and rays, which end in 0. None if there are too many."""
    lines = np.eye(len(side.cost) + 1)
    rows = np.vstack([-lines[-1], np.column_stack([side.rows, -side.limits])])
    rays = lines[:0]
    for done, row in enumerate(rows):
        check_time()
        along = product(lines, row)
        excess = product(rays, row)
        if along.any():  # a line crosses the row, and its inner half becomes a ray
            chosen = abs(along).argmax()
            crossing = lines[chosen] / along[chosen]
            rays = np.vstack([_difference(rays, np.outer(excess, crossing)), -crossing])
            lines = np.delete(_difference(lines, np.outer(along, crossing)), chosen, axis=0)
        else:
            is_on = product(rays, rows[:done].T) == 0
            parts = [rays[excess <= 0]]
            for outer in np.flatnonzero(excess > 0).tolist():
                inner = _neighbours(is_on, outer, excess < 0, len(row) - len(lines) - 2)
                parts.append(
                    _difference(excess[outer] * rays[inner], np.outer(excess[inner], rays[outer]))
                )
            rays = np.vstack(parts)
        if len(rays) > limits.MAX_TIED_VERTICES:
            return None
        rays = rays / abs(rays).max(1, keepdims=True)
    rays = np.vstack([rays, lines, -lines])
    return rays / np.where(rays[:, -1:] > 0, rays[:, -1:], 1)


def _neighbours(
    is_on: Bool[np.ndarray, "rays rows"], ray: int, among: Bool[np.ndarray, " rays"], least: int
) -> Bool[np.ndarray, " rays"]:
    """Two rays span a face if no third lies on all the rows that they share."""
    shared = is_on & is_on[ray]
    found = among & (shared.sum(1) >= least)
    missed = shared[found].astype(float) @ ~is_on.T
    found[found] = (missed == 0).sum(1) == 2
    return found


def _difference(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    value = left - right
    return np.where(abs(value) > tolerances.CANCELLED * abs(left), value, 0)
