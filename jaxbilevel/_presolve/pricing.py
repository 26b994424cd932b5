"""From a problem with `C`, `Q`, `R` or `d_price` to its programs, with every price kept as it is.

The usual presolve merges rows into bounds and hands some to the leader, which changes the prices
that are optimal. Here blocks are only scaled and freed of their equalities. The right-hand side of
each row whose price counts gets a variable z of its own, which rides along with x through those
steps. The price is then the derivative of the follower's value by that z.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._linear import affine
from jaxbilevel._linear.blocks import find_blocks
from jaxbilevel._linear.forms import Forms, shared, stacked
from jaxbilevel._linear.scaling import column_scales
from jaxbilevel._model import clock, tolerances
from jaxbilevel._model.errors import SizeLimitError
from jaxbilevel._model.matrices import Sparse, to_dense, to_sparse, used_rows
from jaxbilevel._model.problem import Problem, follower_sign, is_coupling, leader_sign, stored
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.ties import Ties
from jaxbilevel._parametric.closed.family import PricedProgram
from jaxbilevel._presolve.elimination import block_without_equalities
from jaxbilevel._presolve.scaling import far_shift, widest
from jaxbilevel._presolve.splitting import members_of, row_maps, stays_sparse
from jaxbilevel._presolve.system import Block


def priced_programs(
    problem: Problem, sample: Sample, x_map: Float[np.ndarray, "user_nx nx+1"], ties: Ties
) -> list[PricedProgram]:
    """One program per block, in the variables u of `x = x_map(u)`.

    Under pessimistic ties each coupling row adds one, whose follower breaks its ties against it.

    Raises:
        SizeLimitError: A block is too large to hold densely.
    """
    whole = _Follower(problem, sample, x_map)
    programs = []
    for rows, variables in whole.blocks():
        clock.check_time()
        programs += whole.programs(rows, variables, ties)
    return programs


class _Follower:
    """Its rows are the inequalities, the equalities and then the coupling rows."""

    def __init__(
        self, problem: Problem, sample: Sample, x_map: Float[np.ndarray, "user_nx nx+1"]
    ) -> None:
        from scipy import sparse

        self._problem = problem
        self._sample = sample
        self._x_map = x_map
        coupled = is_coupling(problem)
        n_rows = len(problem.b) + len(problem.b_eq)
        maps = [
            row_maps(problem, "A", sample.A, sample.b),
            row_maps(problem, "A_eq", sample.A_eq, sample.b_eq),
            row_maps(problem, "A_leader", None, problem.b_leader[None])[:, coupled],
        ]
        self._maps = [affine.compose(each, x_map) for each in maps]
        self._ends = np.cumsum([0, *(each.shape[1] for each in maps)])
        coupling = _sparse(problem, "B_leader", (len(coupled), problem.ny))[coupled]
        parts = [to_sparse(stored(problem, "B")), to_sparse(stored(problem, "B_eq")), coupling]
        self._matrix = sparse.vstack(parts, format="csr")
        self._C = _sparse(problem, "C", (problem.ny, problem.nx))
        self._Q = _sparse(problem, "Q", (problem.nx, problem.ny)).T.tocsr()
        self._R = _sparse(problem, "R", (n_rows, problem.ny))
        self._d_price = np.zeros((1, n_rows)) if sample.d_price is None else sample.d_price
        self._is_priced = np.zeros(self._ends[-1], bool)
        self._is_priced[:n_rows] = used_rows(self._R) | self._d_price.any(0)

    def blocks(self) -> list[tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " variables"]]]:
        """The independent parts. A product of a price and a variable links the two."""
        links = self._R.copy()
        links.resize(self._matrix.shape)
        row, column = (abs(self._matrix) + abs(links)).nonzero()
        found = find_blocks(row, column, self._matrix.shape)
        rows = members_of(np.maximum(found.of_row, 0), found.n_blocks)
        return list(zip(rows, members_of(found.of_column, found.n_blocks), strict=True))

    def programs(
        self, rows: Int[np.ndarray, " rows"], variables: Int[np.ndarray, " variables"], ties: Ties
    ) -> list[PricedProgram]:
        """The program of one block, and those of its coupling rows."""
        priced = rows[self._is_priced[rows]]
        block = _pointed(_reduced(_scaled(self._block(rows, variables, priced), len(priced))))
        nx = self._x_map.shape[1] - 1
        block = _with_unit_rows(block, nx)
        n_mended = block.coupling.size if ties == "optimistic" else 0
        constraints = stacked([block.rows, block.coupling]) if n_mended else block.rows
        coupling = _at_zero_z(block.coupling, nx)

        cost = follower_sign(self._problem) * self._maps_of(self._C, self._sample.c, variables)
        d_y = leader_sign(self._problem) * self._maps_of(self._Q, self._sample.d_y, variables)
        sign = leader_sign(self._problem) * follower_sign(self._problem)
        products = sign * self._R[priced][:, variables].toarray()
        to_user = _at_zero_z(block.to_user, nx)
        d_price = np.zeros((len(self._d_price), len(priced), nx + 1))
        d_price[..., -1] = sign * self._d_price[:, priced]
        program = PricedProgram(
            rows=_at_zero_z(constraints, nx),
            n_mended=n_mended,
            bounds=block.bounds,
            coupling=coupling.take(np.arange(0)),
            cost=affine.cancelled_product(cost.mT, to_user.of_y).mT,
            priced_rows=priced,
            price_limits=-constraints.of_x[0, :, nx:-1],
            price_offset=block.to_user.of_x[0, :, nx:-1].T @ cost,
            loss_x=d_y.mT @ to_user.of_x,
            loss_y=affine.cancelled_product(d_y.mT, to_user.of_y).mT,
            loss_price=d_price + products @ to_user.of_x,
            loss_price_y=affine.cancelled_product(products, to_user.of_y),
        )
        against = range(coupling.size if ties == "pessimistic" else 0)
        return [program, *(_worst_for(program, coupling.take(np.array([i]))) for i in against)]

    def _maps_of(
        self,
        slopes: Sparse,
        constants: Float[np.ndarray, "#scenarios ny"],
        variables: Int[np.ndarray, " n"],
    ) -> Float[np.ndarray, "#scenarios n nx+1"]:
        constants = shared(constants[:, variables])
        maps = np.tile(slopes[variables] @ self._x_map, (len(constants), 1, 1))
        maps[..., -1] += constants
        return maps

    def _block(
        self,
        rows: Int[np.ndarray, " rows"],
        variables: Int[np.ndarray, " n"],
        priced: Int[np.ndarray, " k"],
    ) -> Block:
        """The block's constraints in x, then z."""
        matrix = self._matrix[rows][:, variables]
        cuts = np.searchsorted(rows, self._ends)
        if stays_sparse(matrix, n_equalities=cuts[2] - cuts[1]):
            raise SizeLimitError("A block of the follower is too large to list its pieces.")
        matrix = to_dense(matrix)
        forms = []
        for maps, first, start, stop in zip(self._maps, self._ends, cuts, cuts[1:], strict=False):
            own = rows[start:stop]
            of_x = shared(maps[:, own - first])
            of_z = np.broadcast_to(-1.0 * (own[:, None] == priced), (*of_x.shape[:2], len(priced)))
            of_x = np.concatenate([of_x[..., :-1], of_z, of_x[..., -1:]], axis=2)
            forms.append(Forms(matrix[start:stop], of_x))
        n = len(variables)
        to_user = Forms(np.eye(n), np.zeros((1, n, forms[0].of_x.shape[2])))
        bounds = shared(self._sample.y_bounds[:, variables])
        return Block(variables, to_user, forms[0], forms[1], forms[2], bounds)


def _sparse(problem: Problem, field: str, shape: tuple[int, int]) -> Sparse:
    from scipy import sparse

    matrix = stored(problem, field)
    return sparse.csr_array(shape) if matrix is None else to_sparse(matrix)


def _at_zero_z(forms: Forms, nx: int) -> Forms:
    return Forms(forms.of_y, np.delete(forms.of_x, np.s_[nx:-1], axis=2))


def _scaled(block: Block, n_prices: int) -> Block:
    """With far variables near zero, and of typical size one."""
    nx = block.rows.of_x.shape[2] - 1 - n_prices
    block = block.with_y_moved(np.ones(block.n), far_shift(widest(block.bounds)))
    forms = _at_zero_z(stacked([block.rows, block.equalities]), nx)
    scale = column_scales(forms.of_y, abs(forms.of_x).sum(2).max(0), widest(block.bounds))
    return _with_unit_rows(block.with_y_moved(scale), nx)


def _with_unit_rows(block: Block, nx: int) -> Block:
    """With rows of length one in y or, if they have no y, in x."""

    def normalised(forms: Forms) -> Forms:
        in_y = np.linalg.norm(forms.of_y, axis=1)
        in_x = np.linalg.norm(forms.of_x[..., :nx], axis=2).max(0)
        return forms.scaled(1 / np.where(in_y > 0, in_y, np.where(in_x > 0, in_x, 1)))

    rows, equalities, coupling = map(normalised, (block.rows, block.equalities, block.coupling))
    return block._replace(rows=rows, equalities=equalities, coupling=coupling)


def _reduced(block: Block) -> Block:
    """Without equalities. Dependent ones stay as pairs of rows: their prices are not unique."""
    block, left_over = block_without_equalities(block)
    left_over[abs(left_over) <= tolerances.ACCEPTANCE] = 0
    if not left_over.any():
        return block
    maps = left_over.reshape(len(block.to_user.of_x), -1, left_over.shape[1])
    maps = shared(maps[:, maps.any((0, 2))])
    pairs = Forms(np.zeros((2 * maps.shape[1], block.n)), np.concatenate([maps, -maps], axis=1))
    return block._replace(rows=stacked([block.rows, pairs]))


def _pointed(block: Block) -> Block:
    """With a vertex in every scenario: if a line is feasible, each free y becomes `v − w`.

    All v and the one w are at least zero, and what bounds those y had become rows.
    """
    is_free = np.isinf(block.bounds).all(2).any(0)
    lasting = block.rows.of_y[np.isfinite(block.rows.of_x[..., -1]).all(0)][:, is_free]
    if not is_free.any() or (lasting.size and np.linalg.matrix_rank(lasting) == is_free.sum()):
        return block
    width = block.rows.of_x.shape[2]
    identity = np.eye(block.n)
    limits = np.zeros((len(block.bounds), 2 * is_free.sum(), width))
    limits[..., -1] = np.hstack([block.bounds[:, is_free, 0], -block.bounds[:, is_free, 1]])
    as_rows = Forms(np.vstack([-identity[is_free], identity[is_free]]), limits)
    as_rows = as_rows.take(np.flatnonzero(np.isfinite(limits[..., -1]).any(0)))
    y = Forms(np.column_stack([identity, -1.0 * is_free]), np.zeros((1, block.n, width)))
    bounds = np.concatenate([block.bounds, block.bounds[:, :1]], axis=1)
    bounds[:, np.append(is_free, True)] = 0, np.inf
    forms = (block.to_user, stacked([block.rows, as_rows]), block.equalities, block.coupling)
    to_user, rows, equalities, coupling = (each.with_y(y) for each in forms)
    return Block(block.variables, to_user, rows, equalities, coupling, shared(bounds))


def _worst_for(program: PricedProgram, coupling: Forms) -> PricedProgram:
    """A copy of the follower that breaks its ties against one coupling row."""
    loss_y = np.zeros((1, *program.loss_y.shape[1:]))
    loss_y[..., -1] = coupling.of_y
    return program._replace(
        coupling=coupling,
        loss_y=loss_y,
        loss_price=np.zeros_like(program.loss_price[:1]),
        loss_price_y=np.zeros_like(program.loss_price_y),
        is_paid=False,
    )
