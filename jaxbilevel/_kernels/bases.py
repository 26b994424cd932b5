"""What a basis of the follower gives: its factor, its vertex and walls in x, and its dual pivots.

A basis holds some variables at a bound, and keeps k rows active that determine the k others:

    y_free(x) = B[active, free]⁻¹ (b − A x − B[:, held] y_held)[active].

So only a k × k matrix is inverted, and a knapsack with hundreds of items needs a 1 × 1 one. `B` is
the same in all scenarios, which lets them share that inverse. The slacks of the other constraints
are affine in x too; where one reaches zero is a *wall*. Beyond it lies the basis that a dual pivot
on that constraint leads to.

Every limit is loosened by a symbolic amount, which rides along as a last column. It gives a
degenerate vertex one basis, so that the pieces of a scenario do not overlap.

The functions take JAX or NumPy arrays alike, with the bases of a batch along the first axis.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.pivoting import cheapest, pick
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import Array, namespace

NO_CONSTRAINT = -1

Matrices = Float[Array, "matrices m n"]


class Layout(NamedTuple):
    """Bases, with their active rows and free variables padded to one number k."""

    matrix: Int[Array, " bases"]
    row: Int[Array, "bases k"]
    """The active rows, then `NO_CONSTRAINT`."""
    free: Int[Array, "bases k"]
    """The variables that those rows determine, then any."""
    side: Float[Array, "bases n"]
    """−1 for a variable at its lower bound, +1 at its upper one, and 0 if it is free."""


class Factored(NamedTuple):
    """Bases with their inverses."""

    layout: Layout
    inverse: Float[Array, "bases k k"]


class Regions(NamedTuple):
    """The vertex of each basis, and the polytope of the x at which it is feasible."""

    held: Float[Array, "bases n 2"]
    """The value of each variable at a bound, and its perturbation; zero for the free ones."""
    moving: Float[Array, "bases k nx+2"]
    """The free variables as maps of x, with their perturbations."""
    walls: Float[Array, "bases m+2*k nx+1"]
    """Rows in x for the m rows, then the lower and the upper bounds of the free variables. Their
    normals have length one or zero, and one that cannot fail reads 0 ≤ 1."""
    perturbed: Bool[Array, "bases m+2*k"]
    """The slack is zero for every x, and the perturbation makes it negative."""


class Pivots(NamedTuple):
    """Where some dual pivots lead, and what the multipliers say of the basis before them."""

    leaving: Int[Array, "bases pivots"]
    """The constraint that leaves, or `NO_CONSTRAINT` if no y satisfies the entering one."""
    tied: Bool[Array, " bases"]
    """Whether some edge costs the follower nothing."""
    tilts: Float[Array, "bases 2"]
    """The range of t in which the basis stays optimal for `cost + t · (the next level's cost)`."""


@functools.lru_cache(maxsize=16)
def perturbation(n_constraints: int) -> Float[np.ndarray, " constraints"]:
    """By how much each constraint is loosened, in units of the symbolic amount."""
    amounts = np.random.default_rng(1).uniform(1, 2, n_constraints)
    amounts.flags.writeable = False  # all callers share it
    return amounts


def factorise(B: Matrices, layout: Layout) -> Float[Array, "bases k k"]:
    """The inverse of each basis's core, padded with the identity."""
    xp = namespace(B, layout.row)
    real = layout.row >= 0
    core = B[layout.matrix[:, None, None], layout.row[:, :, None], layout.free[:, None, :]]
    identity = xp.eye(real.shape[1])[None]
    return xp.linalg.inv(xp.where(real[:, :, None] & real[:, None, :], core, identity))


def regions(
    B: Matrices,
    lanes: tuple[Factored, Float[Array, "bases m nx+1"], Float[Array, "bases 2*n"]],
) -> Regions:
    """The vertices and walls, given each basis's `b − A x` and its limits `[−lower, upper]`."""
    (layout, inverse), limits, bounds = lanes
    xp = namespace(B, limits)
    m, n = B.shape[1:]
    real = layout.row >= 0
    loosening = perturbation(m + 2 * n)

    def with_perturbation(values: Array, amounts: np.ndarray) -> Array:
        amounts = xp.zeros((len(values), 1, 1)) + amounts[None, :, None]
        return xp.concatenate([xp.where(xp.isinf(values), 0, values), amounts], axis=2)

    def as_maps(constants: Array) -> Array:
        slopes = xp.zeros((*constants.shape[:2], limits.shape[2] - 1))
        return xp.concatenate([slopes, constants], axis=2)

    # A variable that nothing bounds stands on its missing bound, which counts as zero.
    bound_limits = with_perturbation(bounds[..., None], loosening[m:])
    side = layout.side[..., None]
    held = side * xp.where(side > 0, bound_limits[:, n:], bound_limits[:, :n])
    room = with_perturbation(limits, loosening[:m]) - as_maps(_times(B, layout.matrix, held))
    moving = _product(inverse, xp.where(real[..., None], pick(room, xp.maximum(layout.row, 0)), 0))
    of_free = B.swapaxes(1, 2)[layout.matrix[:, None], layout.free]
    free_bounds = xp.concatenate([layout.free, n + layout.free], axis=1)
    slack = xp.concatenate(
        [
            room - _product(of_free.swapaxes(1, 2), moving),
            as_maps(pick(bound_limits, free_bounds)) + xp.concatenate([moving, -moving], axis=1),
        ],
        axis=1,
    )
    active = (layout.row[:, None, :] == xp.arange(m, dtype=layout.row.dtype)[None, :, None]).any(2)
    idle = xp.concatenate(
        [
            active | xp.isinf(limits[..., -1]),
            xp.isinf(pick(bounds, free_bounds)) | ~xp.concatenate([real, real], axis=1),
        ],
        axis=1,
    )
    return Regions(held, moving, *walls_of(slack, idle, abs(moving).max(1)))


def walls_of(
    slack: Float[Array, "bases rows nx+2"],
    idle: Bool[Array, "bases rows"],
    size: Float[Array, "bases nx+2"],
) -> tuple[Float[Array, "bases rows nx+1"], Bool[Array, "bases rows"]]:
    """`Regions.walls` and `.perturbed`, from slacks whose rounding errors grow with `size`."""
    xp = namespace(slack)
    size = xp.maximum(size, 1)
    slope = slack[..., :-2]
    constant = slack[..., -2]
    precision = {} if xp is np else {"precision": "highest"}
    length = xp.sqrt(xp.einsum("brx,brx->br", slope, slope, **precision))
    level = idle | (length <= tolerances.ZERO * size[:, :-2].max(1, keepdims=True))
    zero = level & ~idle & (abs(constant) <= tolerances.FEASIBILITY * size[:, -2:-1])
    factor = 1 / xp.where(level, np.inf, length)
    limit = xp.where(level, xp.where(idle | zero, 1, xp.sign(constant)), constant * factor)
    walls = xp.concatenate([slope * -factor[..., None], limit[..., None]], axis=2)
    return walls, zero & (slack[..., -1] < 0)


def express(
    B: Matrices, bases: Factored, vectors: Float[Array, "bases vectors n"]
) -> Float[Array, "bases vectors k+n"]:
    """The coefficients of vectors in the normals of each basis, in the order of `slots`."""
    layout, inverse = bases
    xp = namespace(B, vectors)
    on_free = columns(vectors, layout.free)
    of_rows = _product(xp.where((layout.row >= 0)[:, None, :], on_free, 0), inverse)
    rest = vectors - _product(of_rows, B[layout.matrix[:, None], layout.row])
    return xp.concatenate([of_rows, rest * layout.side[:, None, :]], axis=2)


def vertices(
    B: Matrices, bases: Factored, limits: Float[Array, "bases m+2*n columns"]
) -> tuple[Float[Array, "bases n columns"], Float[Array, "bases m+2*n columns"]]:
    """The vertex of each basis and the slack of every constraint, for each column of limits."""
    layout, inverse = bases
    xp = namespace(B, limits)
    m, n = B.shape[1:]
    side = layout.side[..., None]
    held = side * xp.where(side > 0, limits[:, m + n :], limits[:, m : m + n])
    active = B[layout.matrix[:, None], layout.row]
    room = pick(limits, xp.maximum(layout.row, 0)) - _product(active, held)
    moving = _product(inverse, xp.where((layout.row >= 0)[..., None], room, 0))
    places = layout.free[:, None, :] == xp.arange(n, dtype=layout.free.dtype)[None, :, None]
    y = held + _product(places.astype(B.dtype), moving)
    return y, limits - xp.concatenate([_times(B, layout.matrix, y), -y, y], axis=1)


def slots(layout: Layout, m: int) -> Int[Array, "bases k+n"]:
    """The active rows, then the active bound of each variable, with `NO_CONSTRAINT` in the gaps."""
    xp = namespace(layout.row)
    n = layout.side.shape[1]
    bound = m + xp.arange(n, dtype=layout.row.dtype)[None] + xp.where(layout.side > 0, n, 0)
    bound = xp.where(layout.side != 0, bound, NO_CONSTRAINT).astype(layout.row.dtype)
    return xp.concatenate([layout.row, bound], axis=1)


def normals(
    B: Matrices, matrix: Int[Array, " bases"], constraints: Int[Array, "bases k"]
) -> Float[Array, "bases k n"]:
    """The vectors `a` of some constraints `a·y ≤ limit`; zero for `NO_CONSTRAINT`."""
    xp = namespace(B, constraints)
    m, n = B.shape[1:]
    bound = (constraints - m)[..., None] - xp.arange(n, dtype=constraints.dtype)[None, None]
    of_bound = (bound == n).astype(B.dtype) - (bound == 0).astype(B.dtype)
    is_row = (constraints >= 0) & (constraints < m)
    return xp.where(
        is_row[..., None], B[matrix[:, None], xp.where(is_row, constraints, 0)], of_bound
    )


def can_pivot(rates: Float[Array, "k choices *more"]) -> Bool[Array, "k choices *more"]:
    """Which rates are positive beyond rounding, next to the largest of their choices."""
    xp = namespace(rates)
    return rates > tolerances.PIVOT * xp.maximum(1, abs(rates).max(1, keepdims=True))


def dual_pivots(
    B: Matrices,
    lanes: tuple[Factored, Float[Array, "bases levels n"], Int[Array, "bases pivots"]],
) -> Pivots:
    """The ratio test for each entering constraint, with ties decided by each cost in turn."""
    bases, costs, entering = lanes
    xp = namespace(B, costs)
    count, n_pivots = entering.shape
    vectors = xp.concatenate([normals(B, bases.layout.matrix, entering), -costs], axis=1)
    coefficients = express(B, bases, vectors)
    duals = coefficients[:, n_pivots:]
    main = xp.maximum(duals[:, 0], 0)
    constraint = slots(bases.layout, B.shape[1])

    rates = coefficients[:, :n_pivots].reshape(count * n_pivots, constraint.shape[1])
    speed = cheapest(xp.repeat(main, n_pivots, axis=0), xp.where(can_pivot(rates), rates, 0))
    # NumPy can afford to look for the few ties. A compiled kernel has to treat all lanes alike.
    if xp is np:
        tied = np.flatnonzero((speed > 0).sum(1) > 1)
        for level in range(1, costs.shape[1]) if len(tied) else ():
            speed[tied] = cheapest(duals[tied // n_pivots, level], speed[tied])
    else:
        for level in range(1, costs.shape[1]):
            speed = cheapest(xp.repeat(duals[:, level], n_pivots, axis=0), speed)
    leaving = pick(constraint, speed.argmax(1).reshape(count, n_pivots))
    leaving = xp.where((speed > 0).any(1).reshape(count, n_pivots), leaving, NO_CONSTRAINT)

    next_level = duals[:, 1]
    limit = -main / xp.where(abs(next_level) > tolerances.TIE, next_level, 1)
    least = xp.maximum(xp.where(next_level > tolerances.TIE, limit, -1).max(1), -1)
    most = xp.minimum(xp.where(next_level < -tolerances.TIE, limit, 1).min(1), 1)
    free_edge = ((main <= tolerances.TIE) & (constraint >= 0)).any(1)
    return Pivots(leaving, free_edge, xp.stack([least, most], axis=1))


def columns(matrices: Float[Array, "bases k n"], chosen: Int[Array, "bases j"]) -> Array:
    """Some columns of each basis's matrix."""
    xp = namespace(matrices, chosen)
    if xp is np:  # which is much faster than `take_along_axis`
        return pick(matrices.swapaxes(1, 2), chosen).swapaxes(1, 2)
    return xp.take_along_axis(matrices, chosen[:, None, :], axis=2)


def _times(B: Matrices, matrix: Int[Array, " bases"], y: Float[Array, "bases n k"]) -> Array:
    """Each basis's matrix times its columns y. With one matrix, this is one large product."""
    if len(B) > 1:
        return _product(B[matrix], y)
    count, n, k = y.shape
    flat = y.swapaxes(1, 2).reshape(count * k, n)
    return _product(flat, B[0].T).reshape(count, k, B.shape[1]).swapaxes(1, 2)


def _product(left: Array, right: Array) -> Array:
    xp = namespace(left, right)
    return left @ right if xp is np else xp.matmul(left, right, precision="highest")
