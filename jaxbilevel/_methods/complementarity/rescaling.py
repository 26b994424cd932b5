"""The change of variables under which HiGHS's absolute tolerances mean something.

The origin moves to the relaxation's point that is nearest to it, so that a range of a few units
near a million is a range of a few units. Then the columns, the rows and the loss are scaled by
powers of two. Integer variables move by whole numbers and keep their scale.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._linear.scaling import column_scales, cost_sizes
from jaxbilevel._lp.highs import Model, Verdict
from jaxbilevel._lp.rational import Rational
from jaxbilevel._methods.complementarity.arithmetic import EXACT, FLOAT, Limits, as_written
from jaxbilevel._methods.complementarity.levels import Levels, stacked
from jaxbilevel._methods.complementarity.relaxation import Relaxation
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.matrices import Sparse

# The scales come from a dense system. Past this size the columns are left to HiGHS.
_MOST_SCALED_ENTRIES = 1 << 20


class Frame(NamedTuple):
    """The user's x is `x_origin + x_scale · x`, and so for y. The loss has only a scale."""

    x_origin: Float[np.ndarray, " nx"]
    x_scale: Float[np.ndarray, " nx"]
    y_origin: Float[np.ndarray, "scenarios ny"]
    y_scale: Float[np.ndarray, " ny"]
    loss_scale: float


def users_frame(levels: Levels) -> Frame:
    """The frame that changes nothing."""
    nx = len(levels.d_x)
    ny = levels.B.shape[1]
    return Frame(np.zeros(nx), np.ones(nx), np.zeros((len(levels.scenarios), ny)), np.ones(ny), 1.0)


def choose_frame(levels: Levels) -> Frame:
    """A frame in which the feasible points and the costs have about size one."""
    frame = users_frame(levels)
    nx = len(levels.d_x)
    origin = _nearest_point(Relaxation(levels.without_coupling(), FLOAT))
    frame = frame._replace(x_origin=origin[:nx], y_origin=origin[nx:].reshape(frame.y_origin.shape))
    scales = _column_scales(_shifted(levels, frame))
    x_scale = np.where(levels.integer, 1.0, scales[:nx])
    d_y = np.max([abs(scenario.d_y) for scenario in levels.scenarios], axis=0)
    size = cost_sizes(np.append(levels.d_x * x_scale, d_y * scales[nx:]))
    return frame._replace(x_scale=x_scale, y_scale=scales[nx:], loss_scale=_power_of_two(size)[0])


def in_frame(levels: Levels, frame: Frame) -> Levels:
    """The same problem in the frame's variables, with rows whose largest entry is near one."""
    levels = _shifted(levels, frame)
    leader_rows = _scaled(levels.leader_rows, 1.0, frame.x_scale)
    leader_factors = 1 / _power_of_two(_largest_entries(leader_rows))
    B = _scaled(levels.B, 1.0, frame.y_scale)
    # The follower's LPs see only B, so a big M in A must not shrink it.
    sizes = _largest_entries(B)
    for scenario in levels.scenarios:
        clock.check_time()
        in_x = _largest_entries(_scaled(scenario.A, 1.0, frame.x_scale))
        sizes = np.where(sizes > 0, sizes, in_x)
    factors = 1 / _power_of_two(sizes)
    scenarios = [
        scenario._replace(
            c=scenario.c * frame.y_scale,
            d_y=scenario.d_y * frame.y_scale / frame.loss_scale,
            A=_scaled(scenario.A, factors, frame.x_scale),
            limits=_scaled_limits(scenario.limits, frame.y_scale, factors),
            constant=scenario.constant / frame.loss_scale,
        )
        for scenario in levels.scenarios
    ]
    return levels._replace(
        d_x=levels.d_x * frame.x_scale / frame.loss_scale,
        offset=levels.offset / frame.loss_scale,
        leader_rows=_scaled(leader_rows, leader_factors, 1.0),
        leader_limits=_scaled_limits(levels.leader_limits, frame.x_scale, leader_factors),
        B=_scaled(B, factors, 1.0),
        scenarios=scenarios,
    )


def _nearest_point(relaxation: Relaxation) -> Float[np.ndarray, " columns"]:
    """The feasible point of least 1-norm, in whole numbers, which shift whole data exactly."""
    from scipy.sparse import hstack

    n = relaxation.n_columns
    lower, upper = relaxation.limits
    # Each variable is its positive part less its negative part.
    answer = Model(
        hstack([relaxation.rows, -relaxation.rows]),
        upper[n:],
        np.append(lower[:n], -upper[:n]).clip(0),
        np.append(upper[:n], -lower[:n]).clip(0),
        row_lower=lower[n:],
    ).minimise(np.ones(2 * n))
    if answer.verdict is not Verdict.OPTIMAL:
        return np.trunc(np.clip(0, lower[:n], upper[:n]))
    return np.trunc(answer.x[:n] - answer.x[n:])


def _shifted(levels: Levels, frame: Frame) -> Levels:
    x = frame.x_origin
    constants = [s.d_y @ y for s, y in zip(levels.scenarios, frame.y_origin, strict=True)]
    common = np.median(constants)
    scenarios = []
    for scenario, y, constant in zip(levels.scenarios, frame.y_origin, constants, strict=True):
        limits = _limits_from(scenario.limits, y, [(scenario.A, x), (levels.B, y)])
        scenarios.append(scenario._replace(limits=limits, constant=constant - common))
    return levels._replace(
        offset=levels.offset + levels.d_x @ x + common,
        leader_limits=_limits_from(levels.leader_limits, x, [(levels.leader_rows, x)]),
        scenarios=scenarios,
    )


def _limits_from(
    limits: Limits, origin: np.ndarray, products: list[tuple[Sparse, np.ndarray]]
) -> Limits:
    """The limits as seen from the origin, at which the rows are the sum of these products."""
    values = np.append(origin, sum(matrix @ point for matrix, point in products))
    sizes = np.append(origin, sum(abs(matrix) @ abs(point) for matrix, point in products))
    shifted = Limits(limits.lower - values, limits.upper - values)
    # What is left of a large sum would be mostly rounding error, and dependent rows would disagree.
    for k in np.flatnonzero(tolerances.FEW_ULPS * abs(sizes) > tolerances.SNAP).tolist():
        clock.check_time()
        if k < len(origin):
            value = as_written(float(origin[k]))
        else:
            value = sum(
                _exact_product(matrix, k - len(origin), point) for matrix, point in products
            )
        for old, new in zip(limits, shifted, strict=True):
            if np.isfinite(old[k]):
                new[k] = as_written(float(old[k])) - value
    return shifted


def _exact_product(matrix: Sparse, row: int, point: np.ndarray) -> Rational:
    entries = slice(*matrix.indptr[row : row + 2])
    return EXACT.read(matrix.data[entries]) @ EXACT.read(point[matrix.indices[entries]])


def _column_scales(levels: Levels) -> Float[np.ndarray, " nx+ny"]:
    """The scales of x and y, judged by the mean size of A and the heaviest scenario's limits."""
    from scipy.sparse import csr_array, hstack

    nx = len(levels.d_x)
    ny = levels.B.shape[1]
    scenario = max(levels.scenarios, key=lambda scenario: scenario.weight)
    without_y = csr_array((levels.leader_rows.shape[0], ny))
    A = sum(other.weight * abs(other.A) for other in levels.scenarios)
    rows = stacked([hstack([A, levels.B]), hstack([levels.leader_rows, without_y])])
    if max(rows.shape) * (nx + ny) > _MOST_SCALED_ENTRIES:
        return np.ones(nx + ny)
    rhs = np.append(scenario.limits.upper[ny:], levels.leader_limits.upper[nx:])
    sides = zip(levels.leader_limits, scenario.limits, strict=True)
    bounds = np.column_stack([np.append(of_x[:nx], of_y[:ny]) for of_x, of_y in sides])
    return column_scales(rows.toarray(), rhs, bounds)


def _scaled(matrix: Sparse, rows: np.ndarray | float, columns: np.ndarray | float) -> Sparse:
    scaled = matrix.copy()
    scaled.data *= np.repeat(np.broadcast_to(rows, matrix.shape[0]), np.diff(matrix.indptr))
    scaled.data *= np.broadcast_to(columns, matrix.shape[1])[matrix.indices]
    return scaled


def _scaled_limits(limits: Limits, scales: np.ndarray, row_factors: np.ndarray) -> Limits:
    return Limits(*(side * np.append(1 / scales, row_factors) for side in limits))


def _largest_entries(matrix: Sparse) -> Float[np.ndarray, " rows"]:
    entries = matrix.tocoo()
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, entries.row, abs(entries.data))
    return largest


def _power_of_two(sizes: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))
