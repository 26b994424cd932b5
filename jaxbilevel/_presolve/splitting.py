"""From a problem and its sample to a system, with the follower split into independent blocks.

Two variables belong to one block if a chain of rows links them. Coupling rows count as links, so
that each lies within one block. The pieces of separate blocks add up, where together they would
multiply.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._linear.blocks import Blocks, find_blocks
from jaxbilevel._linear.forms import Forms, shared
from jaxbilevel._model import limits
from jaxbilevel._model.errors import SizeLimitError
from jaxbilevel._model.matrices import Matrix, is_sparse, to_dense, to_sparse
from jaxbilevel._model.problem import Problem, is_coupling, stored
from jaxbilevel._model.sample import Sample
from jaxbilevel._presolve.system import Block, Leader, System
from jaxbilevel._runtime import policy

_CONSTANT_BLOCK_SIZE = 32
# The dense simplex keeps a square matrix over the variables that the equalities leave.
_MOST_DENSE_FREEDOM = 500
_MOST_DENSE_VARIABLES = 1500
_SPARSE_SHARE = 0.1


def system_of(problem: Problem, sample: Sample) -> System:
    """The constraints in the user's own variables."""
    _check_size(problem, sample)
    coupled = is_coupling(problem)
    leader_maps = row_maps(problem, "A_leader", None, problem.b_leader[None])
    of_y = [stored(problem, "B"), stored(problem, "B_eq"), np.zeros((0, problem.ny))]
    if coupled.any():
        of_y[2] = stored(problem, "B_leader")[coupled]
    of_x = [
        row_maps(problem, "A", sample.A, sample.b),
        row_maps(problem, "A_eq", sample.A_eq, sample.b_eq),
        leader_maps[:, coupled],
    ]
    leader = Leader(
        variables=np.arange(problem.nx),
        to_user=np.eye(problem.nx, problem.nx + 1),
        rows=leader_maps[0, ~coupled],
        equalities=row_maps(problem, "A_leader_eq", None, problem.b_leader_eq[None])[0],
        bounds=problem.x_bounds,
    )
    return System(leader, _blocks(of_y, of_x, sample.y_bounds))


def _check_size(problem: Problem, sample: Sample) -> None:
    rows = len(problem.b) + len(problem.b_eq) + len(problem.b_leader) + problem.ny + problem.nx
    scenarios = sample.size if sample.varying(("b", "b_eq", "A", "A_eq")) else 1
    each = rows * (problem.nx + 1)
    if scenarios * each > limits.MAX_LEADER_ENTRIES:
        fitting = limits.MAX_LEADER_ENTRIES // each
        raise SizeLimitError(
            f"A solve holds every row and variable as a function of x, for each scenario with rows "
            f"of its own. That is {scenarios * each:,} numbers here, and the limit is "
            f"{limits.MAX_LEADER_ENTRIES:,}. "
            + (f"Use at most {fitting:,} scenarios." if fitting else "Use fewer leader variables.")
        )


def row_maps(
    problem: Problem,
    field: str,
    random: Float[np.ndarray, "#scenarios m nx"] | None,
    rhs: Float[np.ndarray, "#scenarios m"],
) -> Float[np.ndarray, "#scenarios m nx+1"]:
    """`A x − b` in each scenario."""
    slopes = to_dense(stored(problem, field), field)[None] if random is None else shared(random)
    rhs = shared(rhs)
    maps = np.empty((max(len(slopes), len(rhs)), rhs.shape[1], problem.nx + 1))
    maps[..., :-1] = slopes
    maps[..., -1] = -rhs
    return maps


def _blocks(
    of_y: list[Matrix], of_x: list[np.ndarray], bounds: Float[np.ndarray, "#scenarios ny 2"]
) -> tuple[Block, ...]:
    """`of_y` and `of_x` hold the inequalities, the equalities and the coupling rows."""
    ends = np.cumsum([0, *(maps.shape[1] for maps in of_x)])
    ny = bounds.shape[1]
    if ends[-1] * ny <= policy.ENTRIES_AT_ONCE:
        matrix = np.concatenate([to_dense(part) for part in of_y])
    else:
        from scipy import sparse

        matrix = sparse.vstack([to_sparse(part) for part in of_y], format="csr")
    row, column = matrix.nonzero()
    blocks = find_blocks(row, column, matrix.shape)
    if blocks.n_blocks > 1:
        moves = np.concatenate([maps[..., :-1].any((0, 2)) for maps in of_x])
        blocks = _with_constant_blocks_joined(blocks, moves)
    # Rows without y go with the first block, until it is known whether they are the leader's.
    rows_of = members_of(np.maximum(blocks.of_row, 0), blocks.n_blocks)
    found = []
    for rows, variables in zip(rows_of, members_of(blocks.of_column, blocks.n_blocks), strict=True):
        own = matrix if blocks.n_blocks == 1 else matrix[rows][:, variables]
        cuts = np.searchsorted(rows, ends)
        if stays_sparse(own, n_equalities=cuts[2] - cuts[1]):
            from scipy import sparse

            own = to_sparse(own)
            identity = sparse.eye_array(len(variables), format="csr")
        else:
            own = to_dense(own)
            identity = np.eye(len(variables))
        inequalities, equalities, coupling = (
            Forms(own[start:stop], shared(maps[:, rows[start:stop] - first]))
            for maps, first, start, stop in zip(of_x, ends, cuts, cuts[1:], strict=False)
        )
        to_user = Forms(identity, np.zeros((1, len(variables), of_x[0].shape[2])))
        found.append(
            Block(
                variables, to_user, inequalities, equalities, coupling, shared(bounds[:, variables])
            )
        )
    return tuple(found)


def _with_constant_blocks_joined(blocks: Blocks, moves: Bool[np.ndarray, " rows"]) -> Blocks:
    """A block that x does not enter has one piece, so many small ones gain nothing apart."""
    constant = np.ones(blocks.n_blocks, bool)
    constant[blocks.of_row[moves & (blocks.of_row >= 0)]] = False
    sizes = np.bincount(blocks.of_column)
    small = constant & (sizes < _CONSTANT_BLOCK_SIZE)
    label = np.arange(blocks.n_blocks)
    label[small] = blocks.n_blocks + (np.cumsum(sizes[small]) - 1) // _CONSTANT_BLOCK_SIZE
    labels, label = np.unique(label, return_inverse=True)
    return Blocks(np.append(label, -1)[blocks.of_row], label[blocks.of_column], len(labels))


def members_of(block: Int[np.ndarray, " items"], n_blocks: int) -> list[Int[np.ndarray, " own"]]:
    """The items of each block."""
    if n_blocks == 1:
        return [np.arange(len(block))]
    order = np.argsort(block, kind="stable")
    return np.split(order, np.searchsorted(block[order], np.arange(1, n_blocks)))


def stays_sparse(matrix: Matrix, n_equalities: int) -> bool:
    """Whether a block is HiGHS's to solve, and too large for its pieces to be listed."""
    m, n = matrix.shape
    if n > limits.MAX_DENSE_VARIABLES or m * n > limits.MAX_DENSE_ENTRIES:
        return True
    if n - n_equalities <= _MOST_DENSE_FREEDOM and n <= _MOST_DENSE_VARIABLES:
        return False
    entries = matrix.nnz if is_sparse(matrix) else np.count_nonzero(matrix)
    return entries <= _SPARSE_SHARE * m * n
