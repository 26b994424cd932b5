"""Taking out what is redundant in form: equalities, fixed variables, and rows that are bounds.

Equalities are solved for some variables by Gauss–Jordan elimination. `B_eq` is the same in all
scenarios, so one elimination serves them all, and only the constants of the substitution differ.
Nothing here judges by one scenario's numbers what holds in another.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._linear import affine
from jaxbilevel._linear.forms import Forms, shared, stacked
from jaxbilevel._model import clock, tolerances
from jaxbilevel._presolve.system import Block, Leader, System, infeasible, unit_slopes

_FREE_PREFERENCE = 1e3


def tidied(system: System) -> System:
    """With rows of one variable as bounds, and rows without y as the leader's where possible."""
    blocks, rows = zip(*map(tidied_block, system.blocks), strict=True)
    leader = system.leader._replace(rows=np.concatenate([system.leader.rows, *rows]))
    return System(_tidied_leader(leader), blocks)


def without_equalities(system: System) -> System:
    """The system after substituting all equalities away, but for those of sparse blocks."""
    blocks, left_over = zip(*map(block_without_equalities, system.blocks), strict=True)
    equalities = np.concatenate([system.leader.equalities, *left_over])
    changed = any(new is not old for new, old in zip(blocks, system.blocks, strict=True))
    system = System(system.leader._replace(equalities=equalities), blocks)
    system = tidied(system) if changed else system
    while len(equalities := _leader_equalities(system.leader)):
        system = tidied(_with_leader_equalities(system, equalities))
        changed = True
    return system.normalised() if changed else system


def tidied_block(block: Block) -> tuple[Block, Float[np.ndarray, "rows nx+1"]]:
    """The block, and the rows that it gives to the leader."""
    rows = block.rows
    entries = (rows.of_y != 0).sum(axis=1)
    if not (entries < 2).any():
        return block, rows.of_x[0, :0]
    # A row without y that differs by scenario stays, as a wall of its scenario alone.
    leaders = (entries == 0) & (rows.of_x == rows.of_x[:1]).all((0, 2))
    single = (entries == 1) & ~rows.of_x[..., :-1].any((0, 2))
    bounds = block.bounds
    if single.any():
        own = rows.take(single)
        variable = own.of_y.nonzero()[1]
        bounds = _tightened(bounds, variable, own.of_y.sum(axis=1), own.of_x[..., -1])
    kept = rows.take(~leaders & ~single)
    block = block._replace(rows=Forms(kept.of_y, shared(kept.of_x)), bounds=shared(bounds))
    return block, rows.of_x[0, leaders & np.isfinite(rows.of_x[0, :, -1])]


def _tidied_leader(leader: Leader) -> Leader:
    rows = leader.rows
    entries = (rows[:, :-1] != 0).sum(1)
    if not (entries < 2).any():
        return leader
    if (rows[entries == 0, -1] > tolerances.FEASIBILITY).any():
        raise infeasible()
    single = rows[entries == 1]
    variable = single[:, :-1].nonzero()[1]
    bounds = _tightened(leader.bounds[None], variable, single[:, :-1].sum(1), single[None, :, -1])
    return leader._replace(rows=rows[entries > 1], bounds=bounds[0])


def _tightened(
    bounds: Float[np.ndarray, "#scenarios n 2"],
    variable: Int[np.ndarray, " k"],
    factor: Float[np.ndarray, " k"],
    constant: Float[np.ndarray, "#scenarios k"],
) -> Float[np.ndarray, "#scenarios n 2"]:
    """The bounds together with `factor · variable + constant ≤ 0`."""
    low, high = bounds.T.repeat(len(constant) if len(bounds) == 1 else 1, axis=2)
    limit = (-constant / factor).T
    np.maximum.at(low, variable[factor < 0], limit[factor < 0])
    np.minimum.at(high, variable[factor > 0], limit[factor > 0])
    crossed = low > high
    rounding = tolerances.FEASIBILITY + tolerances.SNAP * abs(low[crossed])
    if (low[crossed] - high[crossed] > rounding).any():
        raise infeasible()
    return np.array([np.minimum(low, high), high]).T


def block_without_equalities(block: Block) -> tuple[Block, Float[np.ndarray, "equalities nx+1"]]:
    """The block, and what its equalities ask of x alone, in all scenarios."""
    width = block.rows.of_x.shape[2]
    low, high = block.bounds.transpose(2, 0, 1)
    fixed = (low == high).all(0)
    if block.is_sparse or not (block.equalities.size or fixed.any()):
        return block, np.zeros((0, width))
    identity = np.eye(block.n)
    equalities = stacked([_variables(identity[fixed], -low[:, fixed], width), block.equalities])

    # Solving for a free variable is best, since the bounds of any other become rows. A fixed one
    # must go in any case.
    free = np.isinf(block.bounds).all((0, 2))
    augmented = np.hstack([equalities.of_y, np.eye(equalities.size)])
    reduced, row_of = _echelon(augmented, np.where(free | fixed, _FREE_PREFERENCE, 1))
    operations = reduced[:, block.n :]
    of_x = affine.without_noise(
        operations @ equalities.of_x, abs(operations) @ abs(equalities.of_x)
    )
    gone = row_of >= 0
    y = Forms(identity[:, ~gone], np.zeros((len(of_x), block.n, width)))
    y.of_y[gone] = -reduced[row_of[gone], : block.n][:, ~gone]
    y.of_x[:, gone] = -of_x[:, row_of[gone]]

    has_low = gone & ~fixed & np.isfinite(low).any(0)
    has_high = gone & ~fixed & np.isfinite(high).any(0)
    lower_bounds = _variables(-identity[has_low], low[:, has_low], width)
    upper_bounds = _variables(identity[has_high], -high[:, has_high], width)
    block = Block(
        variables=block.variables,
        to_user=block.to_user.with_y(y),
        rows=stacked([block.rows, lower_bounds, upper_bounds]).with_y(y),
        equalities=Forms(y.of_y[:0], np.zeros((1, 0, width))),
        coupling=block.coupling.with_y(y),
        bounds=shared(block.bounds[:, ~gone]),
    )
    left_over = np.delete(of_x, row_of[gone], axis=1).reshape(-1, width)
    left_over[:, :-1][abs(left_over[:, :-1]) < tolerances.ZERO] = 0
    return block, left_over


def _variables(
    of_y: Float[np.ndarray, "k n"], constants: Float[np.ndarray, "#scenarios k"], width: int
) -> Forms:
    """Forms in which x has no part."""
    constants = shared(constants)
    of_x = np.zeros((*constants.shape, width))
    of_x[..., -1] = constants
    return Forms(of_y, of_x)


def _leader_equalities(leader: Leader) -> Float[np.ndarray, "equalities nx+1"]:
    """The leader's equalities, and one for each variable whose bounds meet."""
    low, high = leader.bounds.T
    if not (fixed := low >= high).any():
        return leader.equalities
    return np.concatenate([np.column_stack([np.eye(len(low)), -low])[fixed], leader.equalities])


def _with_leader_equalities(system: System, equalities: Float[np.ndarray, "k nx+1"]) -> System:
    leader, nx = system.leader, system.nx
    equalities = unit_slopes(equalities)
    reduced, row_of = _echelon(equalities, np.ones(nx))
    gone = row_of >= 0
    allowed = tolerances.ACCEPTANCE + tolerances.ZERO * abs(equalities[:, -1]).max()
    if (abs(np.delete(reduced[:, -1], row_of[gone])) > allowed).any():
        raise infeasible()
    x_map = np.eye(nx, nx + 1)
    x_map[gone] = -reduced[row_of[gone]]
    bounds_as_rows = affine.excess_maps(affine.bound_rows(leader.bounds, gone))
    leader = leader._replace(
        rows=np.concatenate([leader.rows, bounds_as_rows]), equalities=equalities[:0]
    )
    return System(leader, system.blocks).with_x(
        x_map[:, np.append(~gone, True)], leader.variables[~gone], leader.bounds[~gone]
    )


def _echelon(
    augmented: Float[np.ndarray, "k n+more"], preference: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "k n+more"], Int[np.ndarray, " n"]]:
    """Gauss–Jordan elimination on the first n columns, and the pivot row of each, or −1.

    The pivot is the entry whose size times its column's `preference` is largest.
    """
    rows = augmented.copy()
    n = len(preference)
    unused = np.ones(len(rows), bool)
    row_of = np.full(n, -1)
    while True:
        clock.check_time()
        sizes = abs(rows[:, :n]) * unused[:, None]
        if sizes.max(initial=0) <= tolerances.RANK:
            break
        merit = np.where(sizes > tolerances.RANK, sizes * preference, 0)
        i, j = np.unravel_index(merit.argmax(), merit.shape)
        pivot_row = rows[i] / rows[i, j]
        touched = np.flatnonzero(rows[:, j])
        rows[touched] -= rows[touched, j, None] * pivot_row
        rows[i] = pivot_row
        unused[i] = False
        row_of[j] = i
    rows[:, :n][abs(rows[:, :n]) < tolerances.ZERO] = 0
    return rows, row_of
