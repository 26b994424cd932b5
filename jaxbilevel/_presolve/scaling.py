"""Moving and scaling the variables, so that tolerances of size one mean the same in any units.

A tolerance relative to numbers near 1e6 is several whole units. So a variable whose range is small
next to its distance from zero is first shifted there, and scaled only then.
"""

import numpy as np
from jaxtyping import Float

from jaxbilevel._linear.forms import stacked
from jaxbilevel._linear.scaling import column_scales
from jaxbilevel._model import tolerances
from jaxbilevel._presolve.batching import Call, Steps
from jaxbilevel._presolve.system import Block, System

_FAR = 100
"""A range is far from zero if it is this many times its own length away."""

_NARROW = 16
_MOST_SCALED_LEADERS = 2000  # the scales solve a dense system


def far_shift(bounds: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, " n"]:
    """For each range that is far from zero its nearer end, and else zero."""
    low, high = bounds.T
    nearest = np.minimum(np.maximum(low, 0), high)
    return np.where(abs(nearest) > _FAR * (high - low), nearest, 0)


def shifted(system: System, x_shift: Float[np.ndarray, " nx"] | None) -> System:
    """With far variables near zero. Unless it is given, the shift of x follows its bounds."""
    x_shift = far_shift(system.leader.bounds) if x_shift is None else x_shift
    if x_shift.any():
        system = system.with_x_moved(np.ones(system.nx), x_shift)
    blocks = []
    for block in system.blocks:
        shift = far_shift(widest(block.bounds))
        blocks.append(block.with_y_moved(np.ones(block.n), shift) if shift.any() else block)
    return System(system.leader, tuple(blocks))


def scaled(system: System) -> Steps[System]:
    """With variables of typical size one, and rows of length one.

    Each block finds scales for its y and the x that it holds, and x takes their geometric mean.
    HiGHS scales the variables of a sparse block itself.
    """
    nx = system.nx
    if nx > _MOST_SCALED_LEADERS or any(block.is_sparse for block in system.blocks):
        return system.normalised()
    calls = []
    columns = []
    for i, block in enumerate(system.blocks):
        forms = stacked([block.rows, block.equalities])
        of_x = abs(forms.of_x).max(0)
        of_y = forms.of_y
        if i == 0:
            of_x = np.concatenate([of_x, system.leader.rows, system.leader.equalities])
            of_y = np.concatenate([of_y, np.zeros((len(of_x) - len(of_y), block.n))])
        used = np.flatnonzero(of_x[:, :-1].any(0)) if i else np.arange(nx)
        bounds = np.concatenate([system.leader.bounds[used], widest(block.bounds)])
        matrix = np.concatenate([of_x[:, used], of_y], axis=1)
        calls.append(Call(_scales, (matrix, of_x[:, -1], bounds)))
        columns.append((used, of_x[:, used].any(0)))
    found = yield calls

    octaves = np.zeros(nx)
    votes = np.zeros(nx)
    blocks = []
    for block, (used, in_rows), (scale,) in zip(system.blocks, columns, found, strict=True):
        weight = np.where(in_rows, 1, tolerances.ZERO)  # bounds alone count only for lack of rows
        octaves[used] += weight * np.log2(scale[: len(used)])
        votes[used] += weight
        blocks.append(block.with_y_moved(scale[len(used) :]))
    x_scale = 2 ** np.round(octaves / votes)
    return System(system.leader, tuple(blocks)).with_x_scaled(x_scale).normalised()


def stretched(block: Block, half: Float[np.ndarray, " nx"]) -> Block:
    """Let each y grow with the x that it shares rows with, which are stretched by `half`.

    Next to a wide leader, the follower's coefficients would otherwise shrink to the tolerances.
    Each y takes the mean logarithmic stretch of its rows' entries, the right-hand sides included,
    but grows no further than its bounds.
    """
    if half.max(initial=0) <= _NARROW or block.is_sparse or not block.n:
        return block
    of_x = block.rows.of_x.any(0)
    present = np.hstack([block.rows.of_y != 0, of_x]).astype(float)
    n = block.n
    links = present[:, :n].T @ (present / np.maximum(present.sum(1, keepdims=True), 1))
    balance = np.diag(links.sum(1) + tolerances.RANK) - links[:, :n]
    octaves = np.linalg.solve(balance, links[:, n:-1] @ np.log2(np.maximum(half, 1)))
    largest = np.maximum(abs(block.bounds).max((0, 2)), 1)
    return block.with_y_moved(2 ** np.minimum(octaves, np.log2(largest)).round())


def _scales(
    matrix: Float[np.ndarray, "batch m n"],
    rhs: Float[np.ndarray, "batch m"],
    bounds: Float[np.ndarray, "batch n 2"],
) -> tuple[Float[np.ndarray, "batch n"]]:
    return (column_scales(matrix, rhs, bounds),)


def widest(bounds: Float[np.ndarray, "#scenarios n 2"]) -> Float[np.ndarray, "n 2"]:
    """The bounds that hold in all scenarios."""
    if len(bounds) == 1:
        return bounds[0]
    return np.column_stack([bounds[..., 0].min(0), bounds[..., 1].max(0)])
