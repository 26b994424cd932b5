"""LPs that share a matrix of any size, solved block by block.

The matrix is scaled by powers of two and split into its independent blocks. Small or dense blocks
of one shape are stacked, so that every pair of block and scenario is a lane of one batch. A large
sparse block stays sparse and goes to HiGHS.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.chunks import slices
from jaxbilevel._linear.blocks import find_blocks
from jaxbilevel._linear.entries import Entries, equilibrate, without_noise
from jaxbilevel._lp import highs
from jaxbilevel._lp.checked.starts import Solver
from jaxbilevel._lp.checked.verdicts import Batch
from jaxbilevel._model import limits, tolerances
from jaxbilevel._model.matrices import Matrix, is_sparse
from jaxbilevel._runtime import policy

_ENTRIES_AT_ONCE = 1 << 21
_FILL = 10
"""A sparse factorisation is taken to have this many times the entries of its matrix."""

# Rough seconds, which only serve to choose between the engines.
_COMPILATION = 1.0
_EAGER_PER_WORK = 7e-9
_COMPILED_PER_WORK = 5e-10
_HIGHS_PER_LP = 1e-3
_HIGHS_PER_ENTRY_AND_VARIABLE = 1e-8
_HIGHS_START = 0.1


class Family(NamedTuple):
    """For each scenario, an LP with the rows `matrix·y ≤ rhs`, or `= rhs`, and bounds."""

    matrix: Entries
    is_equality: Bool[np.ndarray, " m"]
    rhs: Float[np.ndarray, "scenarios m"]
    leeway: Float[np.ndarray, "scenarios m"]
    """The error that each limit may have."""
    bounds: Float[np.ndarray, "scenarios n 2"]
    costs: Float[np.ndarray, "scenarios levels n"]
    """Minimised in turn, each over the optima of those before."""
    cost_leeway: Float[np.ndarray, "scenarios levels n"] | None = None
    """The error that each cost may have beyond its own rounding. What it explains is a tie."""

    def take(self, scenarios: Int[np.ndarray, " chosen"]) -> "Family":
        """Some of the scenarios."""
        fields = ["rhs", "leeway", "bounds", "costs"]
        fields += [] if self.cost_leeway is None else ["cost_leeway"]
        return self._replace(**{field: getattr(self, field)[scenarios] for field in fields})


class Optima(NamedTuple):
    """The verdicts on all blocks, in the family's units. A block's stand at each of its columns."""

    status: Int[np.ndarray, "scenarios n"]
    has_ties: Bool[np.ndarray, "scenarios n"]
    y: Float[np.ndarray, "scenarios n"]
    y_leeway: Float[np.ndarray, "scenarios n"]
    basis: Int[np.ndarray, "scenarios n"]
    """Numbered through all m rows, all m rows negated, the lower bounds and the upper bounds."""
    basis_multipliers: Float[np.ndarray, "scenarios n"]
    multipliers: Float[np.ndarray, "scenarios m"]
    is_void: Bool[np.ndarray, "scenarios m"]
    """The rows without entries that do not hold. They belong to no block."""

    def put(self, scenarios: Int[np.ndarray, " chosen"], optima: "Optima") -> None:
        """Overwrite some scenarios."""
        for whole, part in zip(self, optima, strict=True):
            whole[scenarios] = part


class _Group(NamedTuple):
    """Blocks of one shape. Their rows are ordered as in `Lanes`, with each equality twice."""

    matrices: Matrix
    n_equalities: int
    rows: Int[np.ndarray, "blocks m"]
    columns: Int[np.ndarray, "blocks n"]


def solve_family(family: Family, guess: Float[np.ndarray, "scenarios n"] | None = None) -> Optima:
    """The checked optimum of every block in every scenario."""
    matrix = without_noise(family.matrix)
    row_scale, column_scale = equilibrate(matrix)
    matrix = matrix._replace(
        value=matrix.value * row_scale[matrix.row] * column_scale[matrix.column]
    )
    count = len(family.rhs)
    m, n = matrix.shape
    excess = np.where(family.is_equality, abs(family.rhs), -family.rhs)
    found = Optima(
        status=np.zeros((count, n), np.int8),
        has_ties=np.zeros((count, n), bool),
        y=np.zeros((count, n)),
        y_leeway=np.zeros((count, n)),
        basis=np.zeros((count, n), int),
        basis_multipliers=np.zeros((count, n)),
        multipliers=np.zeros((count, m)),
        is_void=(np.bincount(matrix.row, minlength=m) == 0) & (excess > family.leeway),
    )
    with highs.session():
        for group in _groups(matrix, family.is_equality, count):
            _solve_group(family, group, row_scale, column_scale, guess, found)
    return found


def _solve_group(
    family: Family,
    group: _Group,
    row_scale: Float[np.ndarray, " m"],
    column_scale: Float[np.ndarray, " n"],
    guess: Float[np.ndarray, "scenarios n"] | None,
    found: Optima,
) -> None:
    """Write the optima of these blocks into `found`."""
    m, n = group.matrices.shape[-2:]
    all_rows, all_columns = family.matrix.shape
    count = len(family.rhs) * len(group.columns)
    is_negated = np.arange(m) >= m - group.n_equalities
    entries = (
        _FILL * (group.matrices.nnz + m + n) if is_sparse(group.matrices) else (n + 8) * (m + n)
    )
    solver = Solver(group.matrices, group.n_equalities, expected=count)
    for part in slices(count, max(_ENTRIES_AT_ONCE // entries, _least_lanes(group))):
        block, scenario = np.divmod(np.arange(part.start, min(part.stop, count)), len(family.rhs))
        rows = group.rows[block]
        columns = group.columns[block]
        at_rows = (scenario[:, None], rows)
        at_columns = (scenario[:, None], columns)
        row_factor = np.where(is_negated, -1, 1) * row_scale[rows]
        unit = column_scale[columns]
        lower, upper = family.bounds[at_columns].transpose(2, 0, 1)
        costs = family.costs[scenario[:, None], :, columns].swapaxes(1, 2)
        batch = Batch(
            group.matrices,
            group.n_equalities,
            matrix=block,
            rhs=np.hstack([family.rhs[at_rows] * row_factor, -lower / unit, upper / unit]),
            leeway=np.hstack([family.leeway[at_rows] * abs(row_factor), 0 * unit, 0 * unit]),
            costs=_scaled_costs(costs, unit),
        )
        if family.cost_leeway is not None:
            errors = family.cost_leeway[scenario[:, None], :, columns].swapaxes(1, 2)
            batch = batch._replace(cost_leeway=errors * unit[:, None])
        verdicts = solver.solve(batch, None if guess is None else guess[at_columns] / unit)

        # What is within rounding of a bound lies on it, and so does what was forgiven.
        found.y[at_columns] = (verdicts.y * unit).clip(lower, upper)
        found.y_leeway[at_columns] = verdicts.y_leeway * unit
        found.status[at_columns] = verdicts.status[:, None]
        found.has_ties[at_columns] = verdicts.has_ties[:, None]
        lower_numbers = 2 * all_rows + columns
        numbers = np.hstack(
            [rows + all_rows * is_negated, lower_numbers, lower_numbers + all_columns]
        )
        found.basis[at_columns] = np.take_along_axis(numbers, verdicts.basis, axis=1)
        factors = np.hstack([abs(row_factor), 1 / unit, 1 / unit])
        factors = np.take_along_axis(factors, verdicts.basis, axis=1)
        found.basis_multipliers[at_columns] = verdicts.multipliers * factors
        lane, slot = np.nonzero(verdicts.basis < m)
        active = (lane, verdicts.basis[lane, slot])
        multipliers = verdicts.multipliers[lane, slot] * row_factor[active]
        found.multipliers[scenario[lane], rows[active]] = multipliers


def _least_lanes(group: _Group) -> int:
    """The dense engine compiles nothing for a mere handful of lanes, however large they are."""
    is_moderate = not is_sparse(group.matrices) and group.matrices[0].size <= _ENTRIES_AT_ONCE
    return 16 if is_moderate else 1


def _scaled_costs(
    costs: Float[np.ndarray, "lanes levels n"], unit: Float[np.ndarray, "lanes n"]
) -> Float[np.ndarray, "lanes levels n"]:
    """Without entries such as cos(π/2), which are a rounding of the largest in either unit."""
    scaled = costs * unit[:, None]
    is_noise = np.ones(costs.shape, bool)
    for sizes in (abs(costs), abs(scaled)):
        is_noise &= sizes <= tolerances.ROUNDING * sizes.max(2, keepdims=True)
    return np.where(is_noise, 0, scaled)


def _groups(
    matrix: Entries, is_equality: Bool[np.ndarray, " m"], scenarios: int
) -> Iterator[_Group]:
    blocks = find_blocks(matrix.row, matrix.column, matrix.shape)
    used = np.flatnonzero(blocks.of_row >= 0)
    inequalities = _Members(used[~is_equality[used]], blocks.of_row, blocks.n_blocks)
    equalities = _Members(used[is_equality[used]], blocks.of_row, blocks.n_blocks)
    columns = _Members(np.arange(matrix.shape[1]), blocks.of_column, blocks.n_blocks)
    entries = _Members(np.arange(len(matrix.row)), blocks.of_column[matrix.column], blocks.n_blocks)
    shapes = np.column_stack([inequalities.count, equalities.count, columns.count])
    order = np.lexsort(shapes.T)
    changes = np.flatnonzero(np.diff(shapes[order], axis=0).any(1)) + 1
    for alike in np.split(order, changes):
        n_inequalities, n_equalities, n = shapes[alike[0]].tolist()
        m = n_inequalities + 2 * n_equalities
        is_dense = _dense_is_faster(len(alike), scenarios, m, n, entries.count[alike].mean())
        for part in slices(len(alike), _ENTRIES_AT_ONCE // max(m * n, 1) if is_dense else 1):
            chosen = alike[part]
            listed = entries.of(chosen)
            layer = np.arange(len(chosen)).repeat(entries.count[chosen])
            row = matrix.row[listed]
            twice = is_equality[row]
            row = np.where(twice, n_inequalities + equalities.place[row], inequalities.place[row])
            column = columns.place[matrix.column[listed]]
            value = matrix.value[listed]
            layer = np.append(layer, layer[twice])
            row = np.append(row, row[twice] + n_equalities)
            column = np.append(column, column[twice])
            value = np.append(value, -value[twice])
            if is_dense:
                matrices = np.zeros((len(chosen), m, n))
                matrices[layer, row, column] = value
            else:
                from scipy.sparse import csr_array

                matrices = csr_array((value, (row, column)), shape=(m, n))
            equal = equalities.of(chosen).reshape(len(chosen), n_equalities)
            unequal = inequalities.of(chosen).reshape(len(chosen), n_inequalities)
            rows = np.hstack([unequal, equal, equal])
            yield _Group(matrices, n_equalities, rows, columns.of(chosen).reshape(-1, n))


def _dense_is_faster(blocks: int, scenarios: int, m: int, n: int, entries: float) -> bool:
    if n > limits.MAX_DENSE_VARIABLES or m * n > limits.MAX_DENSE_ENTRIES:
        return False
    lanes = blocks * scenarios
    work = policy.simplex_operations(lanes, m, n)
    is_compiled = policy.simplex_work(lanes, m, n) > 1
    by_dense = _COMPILATION + work * _COMPILED_PER_WORK if is_compiled else work * _EAGER_PER_WORK
    by_highs = lanes * (_HIGHS_PER_LP + _HIGHS_PER_ENTRY_AND_VARIABLE * entries * n)
    is_full = 4 * entries >= m * n
    return is_full or by_dense <= by_highs + _HIGHS_START


class _Members:
    """Some rows, columns or entries, listed by block."""

    def __init__(
        self, items: Int[np.ndarray, " some"], block_of: Int[np.ndarray, " all"], n_blocks: int
    ) -> None:
        self._sorted = items[np.argsort(block_of[items], kind="stable")]
        self.count = np.bincount(block_of[items], minlength=n_blocks)
        self._start = np.cumsum(self.count) - self.count
        self.place = np.zeros(len(block_of), int)
        """The position of each item in its block."""
        self.place[self._sorted] = np.arange(len(items)) - self._start.repeat(self.count)

    def of(self, blocks: Int[np.ndarray, " chosen"]) -> Int[np.ndarray, " items"]:
        """The items of these blocks, one block after the other."""
        count = self.count[blocks]
        skipped = self._start[blocks] - (np.cumsum(count) - count)
        return self._sorted[np.arange(count.sum()) + skipped.repeat(count)]
