"""A problem in one scaled, sparse form, in which both levels minimise.

    follower    minimises (c + C x)·y  subject to  A x + B y ≤ b (or = b),  low ≤ y ≤ high
    loss        offset + unit · (d_x·x + d_y·y + xᵀQ y + d_dual·μ + μᵀR y)

The rows' multipliers μ are those of `c + C x + Bᵀμ − α + β = 0`, where α and β belong to the
bounds. Every scale is a power of two, so scaling rounds nothing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxbilevel._linear.blocks import Blocks, find_blocks
from jaxbilevel._model.matrices import to_sparse
from jaxbilevel._model.problem import Problem, follower_sign, is_coupling, leader_sign, stored
from jaxbilevel._model.sample import Sample

_SCALING_ROUNDS = 20
_SPREAD = 64


class Entries(NamedTuple):
    """A sparse matrix whose values may differ by scenario."""

    row: Int[np.ndarray, " entries"]
    column: Int[np.ndarray, " entries"]
    value: Float[np.ndarray, "#scenarios entries"]

    @property
    def transposed(self) -> "Entries":
        """The transpose."""
        return Entries(self.column, self.row, self.value)

    def scaled(self, rows: Float[np.ndarray, " m"], columns: Float[np.ndarray, " n"]) -> "Entries":
        """With each row and each column multiplied by its factor."""
        return self._replace(value=self.value * rows[self.row] * columns[self.column])


class LeaderRows(NamedTuple):
    """The rows `low ≤ A x + B y ≤ high`."""

    A: Entries
    B: Entries
    low: Float[np.ndarray, " rows"]
    high: Float[np.ndarray, " rows"]


class Standard(NamedTuple):
    """The data of the form above."""

    A: Entries
    B: Entries
    b: Float[np.ndarray, "#scenarios m"]
    is_equality: Bool[np.ndarray, " m"]
    y_bounds: Float[np.ndarray, "#scenarios ny 2"]
    c: Float[np.ndarray, "#scenarios ny"]
    C: Entries
    d_x: Float[np.ndarray, " nx"]
    d_y: Float[np.ndarray, "#scenarios ny"]
    d_dual: Float[np.ndarray, "#scenarios m"]
    Q: Entries
    R: Entries
    x_bounds: Float[np.ndarray, "nx 2"]
    x_integer: Bool[np.ndarray, " nx"]
    leader_rows: LeaderRows
    coupling_rows: LeaderRows
    blocks: Blocks
    weights: Float[np.ndarray, " scenarios"]
    x_scale: Float[np.ndarray, " nx"]
    """The user's x is this times the scaled one. It is one for an integer."""
    unit: float
    offset: float

    @property
    def cost_size(self) -> float:
        """The size of the costs that matter in a program over all scenarios."""
        return 1 / len(self.weights)

    def loss(self, scaled: float) -> float:
        """The loss for a value of the bracket above."""
        return self.offset + self.unit * scaled

    def decision(self, x: Float[np.ndarray, " nx"]) -> Float[np.ndarray, " nx"]:
        """The user's x for one that a solver gave, within its bounds and with whole integers."""
        x = np.where(self.x_integer, x.round(), x)
        return self.x_scale * x.clip(*self.x_bounds.T) + 0.0


def standard_form(problem: Problem, sample: Sample) -> Standard:
    """The problem in that form. The sample may be a part of another, and its weights are scaled."""
    m = len(problem.b)
    A = _stacked(_rows_in_x(problem, "A", sample.A), _rows_in_x(problem, "A_eq", sample.A_eq), m)
    B = _stacked(_entries(problem, "B"), _entries(problem, "B_eq"), m)
    b = side_by_side([sample.b, sample.b_eq])
    C = _entries(problem, "C")
    Q = _entries(problem, "Q")
    R = _entries(problem, "R")
    blocks = find_blocks(B.row, B.column, (b.shape[1], problem.ny))

    row_scale, y_scale = _follower_scales(B, b, sample.y_bounds)
    x_integer = np.array(problem.x_integer, bool)
    x_scale = np.where(x_integer, 1, _leader_scales(problem, A, row_scale, C, sample.c))
    costs = [_as_entries(sample.c * y_scale), C.scaled(y_scale, x_scale).transposed]
    of_costs = np.concatenate([blocks.of_column[cost.column] for cost in costs])
    sizes = np.concatenate([abs(cost.value).max(0) for cost in costs])
    # A row without y is in no block, and its index −1 finds the last size, which is one.
    cost_size = _typical(sizes, of_costs, blocks.n_blocks + 1)
    cost_scale = follower_sign(problem) * y_scale / cost_size[blocks.of_column]
    price_scale = -follower_sign(problem) * row_scale * cost_size[blocks.of_row]

    d_x = problem.d_x * x_scale
    d_y = sample.d_y * y_scale
    d_dual = (np.zeros_like(b[:1]) if sample.d_price is None else sample.d_price) * price_scale
    Q = Q.scaled(x_scale, y_scale)
    R = R.scaled(price_scale, y_scale)
    terms = np.concatenate([abs(t).max(0) for t in (d_x[None], d_y, d_dual, Q.value, R.value)])
    unit = float(_typical(terms, np.zeros(len(terms), int), 1)[0])
    factor = leader_sign(problem) / unit
    coupled = np.append(is_coupling(problem), np.zeros(len(problem.b_leader_eq), bool))
    return Standard(
        A=A.scaled(row_scale, x_scale),
        B=B.scaled(row_scale, y_scale),
        b=b * row_scale,
        is_equality=np.arange(b.shape[1]) >= m,
        y_bounds=sample.y_bounds / y_scale[:, None],
        c=sample.c * cost_scale,
        C=C.scaled(cost_scale, x_scale),
        d_x=factor * d_x,
        d_y=factor * d_y,
        d_dual=factor * d_dual,
        Q=Q._replace(value=factor * Q.value),
        R=R._replace(value=factor * R.value),
        x_bounds=problem.x_bounds / x_scale[:, None],
        x_integer=x_integer,
        leader_rows=_leader_rows(problem, ~coupled, x_scale, y_scale),
        coupling_rows=_leader_rows(problem, coupled, x_scale, y_scale),
        blocks=blocks,
        weights=sample.weights / sample.weights.sum(),
        x_scale=x_scale,
        unit=unit,
        offset=leader_sign(problem) * float(problem.offset),
    )


def side_by_side(
    arrays: list[Float[np.ndarray, "#scenarios _"]],
) -> Float[np.ndarray, "#scenarios total"]:
    """The arrays' columns together. What all scenarios share stays one row."""
    count = max(map(len, arrays))
    return np.hstack([np.broadcast_to(array, (count, array.shape[1])) for array in arrays])


def _entries(problem: Problem, field: str) -> Entries:
    matrix = stored(problem, field)
    listed = sparse.coo_array((1, 1)) if matrix is None else to_sparse(matrix).tocoo()
    return Entries(listed.row.astype(int), listed.col.astype(int), listed.data[None])


def _as_entries(vectors: Float[np.ndarray, "#scenarios n"]) -> Entries:
    n = vectors.shape[1]
    return Entries(np.zeros(n, int), np.arange(n), vectors)


def _rows_in_x(
    problem: Problem, field: str, random: Float[np.ndarray, "#scenarios m nx"] | None
) -> Entries:
    if random is None:
        return _entries(problem, field)
    row, column = np.nonzero(random.any(0))
    return Entries(row, column, random[:, row, column])


def _stacked(upper: Entries, lower: Entries, upper_rows: int) -> Entries:
    return Entries(
        np.append(upper.row, upper_rows + lower.row),
        np.append(upper.column, lower.column),
        side_by_side([upper.value, lower.value]),
    )


def _leader_rows(
    problem: Problem,
    chosen: Bool[np.ndarray, " rows"],
    x_scale: Float[np.ndarray, " nx"],
    y_scale: Float[np.ndarray, " ny"],
) -> LeaderRows:
    m = len(problem.b_leader)
    ones = np.ones(len(chosen))
    A = _stacked(_entries(problem, "A_leader"), _entries(problem, "A_leader_eq"), m)
    A = A.scaled(ones, x_scale)
    B = _entries(problem, "B_leader").scaled(ones, y_scale)
    scale = 1 / _typical(np.append(A.value, B.value), np.append(A.row, B.row), len(chosen))
    number = np.cumsum(chosen) - 1

    def kept(matrix: Entries) -> Entries:
        own = chosen[matrix.row]
        row = matrix.row[own]
        return Entries(number[row], matrix.column[own], matrix.value[:, own] * scale[row])

    low = scale * np.append(np.full(m, -np.inf), problem.b_leader_eq)
    high = scale * np.append(problem.b_leader, problem.b_leader_eq)
    return LeaderRows(kept(A), kept(B), low[chosen], high[chosen])


def _follower_scales(
    B: Entries, b: Float[np.ndarray, "#scenarios m"], bounds: Float[np.ndarray, "#scenarios ny 2"]
) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " ny"]]:
    """Factors for the rows and sizes for y, by least squares on the logarithms of the entries.

    That leaves one factor open in each block, which is chosen to bring its limits near one.
    """
    m = b.shape[1]
    ny = bounds.shape[1]
    logs = np.log2(abs(B.value[0]))
    of_rows = np.zeros(m)
    of_columns = np.zeros(ny)
    for _ in range(_SCALING_ROUNDS):
        of_rows = -_means(logs + of_columns[B.column], B.row, m)
        of_columns = -_means(logs + of_rows[B.row], B.column, ny)
    row_scale = 2.0 ** of_rows.round()
    y_scale = 2.0 ** of_columns.round()
    blocks = find_blocks(B.row, B.column, (m, ny))
    of_row = np.where(blocks.of_row < 0, blocks.n_blocks, blocks.of_row)
    reach = np.where(np.isfinite(bounds), abs(bounds), 0).max((0, 2))
    limits = np.append(abs(b).max(0) * row_scale, reach / y_scale)
    size = _typical(limits, np.append(of_row, blocks.of_column), blocks.n_blocks + 1)
    return row_scale / size[of_row], y_scale * size[blocks.of_column]


def _leader_scales(
    problem: Problem,
    A: Entries,
    row_scale: Float[np.ndarray, " m"],
    C: Entries,
    c: Float[np.ndarray, "#scenarios ny"],
) -> Float[np.ndarray, " nx"]:
    """The size at which a variable rivals a limit or a cost, unless its own bounds are tighter."""
    costs = abs(c).max(0)
    usual_cost = _typical(costs, np.zeros(len(costs), int), 1)
    effects = np.append(abs(A.value).max(0) * row_scale[A.row], C.value / usual_cost)
    size = 1 / _typical(effects, np.append(A.column, C.column), problem.nx)
    reach = abs(problem.x_bounds).max(1, initial=0)
    size = np.where((reach > 0) & (reach < size), reach, size)
    return 2.0 ** np.log2(size).round()


def _means(
    values: Float[np.ndarray, " entries"], group: Int[np.ndarray, " entries"], count: int
) -> Float[np.ndarray, " count"]:
    return np.bincount(group, values, count) / np.bincount(group, minlength=count).clip(1)


def _typical(
    values: Float[np.ndarray, " entries"], group: Int[np.ndarray, " entries"], count: int
) -> Float[np.ndarray, " count"]:
    """The power of two nearest to each group's median size, zeros aside; one if it has none.

    A median ignores rounding noise. Limits that a user wrote as 1e9 may be the majority, and must
    not hide the small ones, so a size above the user's own unit stays near the smallest.
    """
    sizes = abs(values[values != 0])
    group = group[values != 0]
    members = np.bincount(group, minlength=count)
    ordered = np.append(sizes[np.lexsort((sizes, group))], 1)
    first = np.where(members > 0, np.cumsum(members) - members, -1)
    median = ordered[first + (members - 1).clip(0) // 2]
    return 2.0 ** np.log2(np.minimum(median, (_SPREAD * ordered[first]).clip(1))).round()
