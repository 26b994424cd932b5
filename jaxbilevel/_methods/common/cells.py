"""The best point of a cell, on which every scenario's loss is affine.

For the mean this is an LP in x. CVaR adds Rockafellar and Uryasev's threshold t and each scenario's
excess over it, and integer variables make it a MIP.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._kernels.pivoting import Programs, ResponseStatus, generic_cost
from jaxbilevel._kernels.risk import risk_weights
from jaxbilevel._linear.affine import apply, values_at
from jaxbilevel._linear.scaling import unit_costs
from jaxbilevel._lp import highs
from jaxbilevel._lp.dense import run_simplex
from jaxbilevel._lp.polytopes import cuts_box, packed
from jaxbilevel._methods.common.batch import Batch, Cell, Owners
from jaxbilevel._model import tolerances
from jaxbilevel._model.risk import CVaR

_ROWS_PER_ROUND = 200
_FEWEST_BATCHED = 3


class Best(NamedTuple):
    """The best point of a cell and its loss."""

    x: Float[np.ndarray, " nx"]
    value: float


def best_in_cells(
    batch: Batch, owner: Owners, cells: Cell, weights: Float[np.ndarray, "cells scenarios"]
) -> tuple[Float[np.ndarray, "cells nx"], Float[np.ndarray, " cells"]]:
    """The best point of each cell, and its value, which is +inf if there is none."""
    points = np.zeros((len(owner), batch.nx))
    values = np.full(len(owner), np.inf)
    unsolved = np.ones(len(owner), bool)
    if batch.plain and len(owner) >= _FEWEST_BATCHED:
        mean = np.einsum("cs,csx->cx", weights, cells.losses)
        cutting = cuts_box(cells.rows)
        rows = packed(cells.rows, cutting, max(1, int(cutting.sum(1).max())))
        box = np.ones(2 * batch.nx)
        rhs = np.concatenate([rows[..., -1], np.tile(box, (len(rows), 1))], axis=1)
        ties = generic_cost(np.zeros((0, batch.nx)), box)[None]
        lp = Programs(rows[..., :-1], rhs, unit_costs(mean[:, :-1]), ties)
        found = run_simplex(lp, compiled=False)  # the number of rows changes from call to call
        points = found.y
        unsolved = found.status == ResponseStatus.NOT_CONVERGED
        values = np.where(found.status == 0, values_at(mean[:, None], points)[:, 0], np.inf)
    for i in np.flatnonzero(unsolved):
        task = batch.tasks[owner[i]]
        task.monitor.check()
        cell = Cell(*(part[i] for part in cells))
        best = best_in_cell(cell, weights[i], batch.risk, task.instance.integer_maps)
        if best is not None:
            points[i], values[i] = best
    return points, values


def best_in_cell(
    cell: Cell,
    weights: Float[np.ndarray, " scenarios"],
    risk: CVaR | None,
    integer_maps: Float[np.ndarray, "integers nx+1"] | None = None,
) -> Best | None:
    """The best point of a cell, from HiGHS, at which the `integer_maps` are whole numbers."""
    nx = cell.losses.shape[1] - 1
    integer_maps = np.zeros((0, nx + 1)) if integer_maps is None else integer_maps
    model, cost = _cell_model(cell.losses, weights, risk, integer_maps)
    rows = np.concatenate([cell.rows, cell.coupling])
    rows = rows[cuts_box(rows)]
    # Few of a large cell's rows matter, so they are added as the answer breaks them.
    broken = np.arange(len(rows) if len(rows) <= _ROWS_PER_ROUND else 0)
    while True:
        model.add_rows(rows[broken, :-1], rows[broken, -1])
        rows = np.delete(rows, broken, axis=0)
        answer = model.minimise(cost)
        if answer.verdict is not highs.Verdict.OPTIMAL:
            return None
        x = answer.x[:nx]
        excess = rows[:, :-1] @ x - rows[:, -1]
        broken = np.argsort(-excess)[: min(_ROWS_PER_ROUND, (excess > tolerances.ZERO).sum())]
        if not len(broken):
            losses = apply(cell.losses, x)[:, None]
            return Best(x, float((risk_weights(losses, weights, risk) * losses).sum()))


def _cell_model(
    losses: Float[np.ndarray, "scenarios nx+1"],
    weights: Float[np.ndarray, " scenarios"],
    risk: CVaR | None,
    integer_maps: Float[np.ndarray, "integers nx+1"],
) -> tuple[highs.Model, Float[np.ndarray, " variables"]]:
    """Variables: x, the integers, and for CVaR its threshold and each scenario's excess."""
    nx = losses.shape[1] - 1
    n_integers = len(integer_maps)
    cost = np.append(weights @ losses[:, :-1], np.zeros(n_integers))
    upper = np.append(np.ones(nx), np.full(n_integers, np.inf))
    lower = -upper
    if risk is not None:
        losses = losses[weights > 0]
        size = abs(losses[:, :-1]).max() or 1.0
        # At level 1 no excess is allowed, and the threshold is the worst loss.
        excess_cost = weights[weights > 0] / (1 - risk.level) if risk.level < 1 else np.zeros(0)
        tail_cost = size * (1 - risk.mean_weight) * np.append(1, excess_cost)
        cost = np.append(risk.mean_weight * cost, tail_cost)
        lower = np.concatenate([lower, [-np.inf], np.zeros(len(excess_cost))])
        upper = np.append(upper, np.full(len(tail_cost), np.inf))
    # Each integer counts from a whole number near its map's constant, which may be large.
    fraction = integer_maps[:, -1] - integer_maps[:, -1].round()
    links = np.hstack([integer_maps[:, :-1], -np.eye(n_integers, len(cost) - nx)])
    place = np.arange(len(cost))
    model = highs.Model(
        links,
        -fraction,
        lower,
        upper,
        row_lower=-fraction,
        integer=(place >= nx) & (place < nx + n_integers),
        integrality=tolerances.FEASIBILITY,
    )
    if risk is not None:
        from scipy import sparse

        count = len(losses)
        dense = np.hstack(
            [losses[:, :-1] / size, np.zeros((count, n_integers)), -np.ones((count, 1))]
        )
        rows = sparse.hstack([sparse.csr_array(dense), -sparse.eye_array(count, len(excess_cost))])
        model.add_rows(rows, (losses[:, -1].mean() - losses[:, -1]) / size)
    return model, cost
