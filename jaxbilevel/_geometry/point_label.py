"""The label of any point, from the paper's label LP, and the chamber that it cuts out.

The label LP splits into one LP per face, which minimises the slacks of that face's rows over the
follower's set at x. Their optima are all the vertices of that set. A face is in the label if one
of them leaves none of its rows slack.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbilevel._geometry.corners import Shape, masks, members, shape_of
from jaxbilevel._geometry.lattice import Lattice
from jaxbilevel._kernels.pivoting import Programs, ResponseStatus, generic_cost
from jaxbilevel._linear.affine import apply
from jaxbilevel._linear.scaling import unit_max
from jaxbilevel._lp.dense import fall_back_to_highs, run_simplex
from jaxbilevel._model import tolerances

_VERTICES_AT_ONCE = 128


class PointLabel(NamedTuple):
    """What lies above a point. Both arrays hold no face if it is outside the leader's set."""

    faces: Bool[np.ndarray, " faces"]
    """The faces whose projections contain the point."""
    minimal: Bool[np.ndarray, "vertices rows"]
    """The tight rows of each vertex of the follower's set: the least faces of the label."""


def point_label(lattice: Lattice, x: Float[np.ndarray, " nx"]) -> PointLabel:
    """The faces above x."""
    polytope = lattice.polytope
    active = lattice.active
    A = polytope.rows[:, : polytope.nx]
    B = polytope.rows[:, polytope.nx : -1]
    room = polytope.rows[:, -1] - A @ x
    holds_y = B.any(1)
    outside = PointLabel(np.zeros(len(active), bool), active[:0])
    if (room[~holds_y] < -tolerances.FEASIBILITY).any():
        return outside
    y = np.zeros((1, 0))
    if polytope.ny:
        lengths = np.linalg.norm(B[holds_y], axis=1)
        size = 1 + (abs(A[holds_y]) @ abs(x) / lengths).max()
        rows = B[holds_y] / lengths[:, None]
        limits = room[holds_y] / lengths
        y = _optima(rows, limits, unit_max(-(active[:, holds_y] @ rows)), size)
    if not len(y):
        return outside
    tight = polytope.tight(np.hstack([np.tile(x, (len(y), 1)), y]))
    tight = members(sorted(set(masks(tight))), len(polytope.rows))
    faces = np.zeros(len(active), bool)
    table = active.astype(np.float32)  # so that BLAS counts the slack rows
    for part in np.array_split(tight, len(tight) // _VERTICES_AT_ONCE + 1):
        faces |= (table @ ~part.T == 0).any(1)
    return PointLabel(faces, tight)


def _optima(
    rows: Float[np.ndarray, "m ny"],
    limits: Float[np.ndarray, " m"],
    costs: Float[np.ndarray, "faces ny"],
    size: float,
) -> Float[np.ndarray, "solved ny"]:
    """An optimal vertex for each cost. Rows of one variable become bounds, which saves pivots."""
    n = rows.shape[1]
    single = (rows != 0).sum(1) == 1
    bounds = np.full(2 * n, np.inf)
    place = abs(rows[single]).argmax(1) + n * (rows[single].sum(1) > 0)
    np.minimum.at(bounds, place, limits[single])
    # The simplex needs a row, so 0 ≤ 1 is added.
    rows = np.vstack([rows[~single], np.zeros(n)])
    rhs = np.concatenate([limits[~single], [1], bounds])
    lp = Programs(rows, np.tile(rhs, (len(costs), 1)), costs, generic_cost(rows, rhs)[None])
    found = fall_back_to_highs(lp, run_simplex(lp, size))
    return np.asarray(found.y)[found.status == ResponseStatus.OPTIMAL]


class Flat(NamedTuple):
    """A chamber's affine hull, and its rows in the hull's own coordinates, around their origin."""

    hull: Float[np.ndarray, "nx dimension+1"]
    rows: Float[np.ndarray, "rows dimension+1"]
    maps: Float[np.ndarray, "vertices ny nx+1"]

    @property
    def shape(self) -> Shape:
        """The chamber in the hull's coordinates."""
        return shape_of(self.rows, np.zeros(self.rows.shape[1] - 1))


def flat_of(lattice: Lattice, x: Float[np.ndarray, " nx"], label: PointLabel) -> Flat:
    """The chamber of x, which lies in its relative interior.

    On a least face, y is an affine map of x. With that map put in, the face's own rows are
    equalities in x, and the other rows are inequalities.
    """
    polytope = lattice.polytope
    maps = polytope.vertex_maps(label.minimal)
    rows = polytope.rows_in_x(maps)
    lengths = np.linalg.norm(rows[..., :-1], axis=2)
    real = lengths > tolerances.RANK
    rows = rows / np.where(real, lengths, 1)[..., None]
    equalities = rows[real & label.minimal]
    others = rows[real & ~label.minimal]
    along = np.eye(polytope.nx)
    if len(equalities):
        # The hull runs along the equalities' null space, through the point nearest to x.
        padded = np.vstack([equalities[:, :-1], np.zeros((polytope.nx, polytope.nx))])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        along = directions[singular <= tolerances.SAME_POINT].T
        miss = equalities[:, -1] - equalities[:, :-1] @ x
        x = x + np.linalg.lstsq(equalities[:, :-1], miss, rcond=tolerances.SAME_POINT)[0]
    within = np.column_stack([others[:, :-1] @ along, others[:, -1] - others[:, :-1] @ x])
    lengths = np.linalg.norm(within[:, :-1], axis=1, keepdims=True)
    cutting = lengths[:, 0] > tolerances.RANK
    return Flat(np.column_stack([along, x]), within[cutting] / lengths[cutting], maps)


def corners_around(lattice: Lattice, x: Float[np.ndarray, " nx"]) -> Float[np.ndarray, "k nx"]:
    """The vertices of the chamber of a feasible point."""
    flat = flat_of(lattice, x, point_label(lattice, x))
    return apply(flat.hull, flat.shape.corners)
