"""Linear programs over the leader's feasible set.

Each block of each scenario is feasible on a polyhedron of its own, and the leader's set is the
intersection of their shadows on x. Few of them bound it in any one direction. So the LP starts
with few, and takes in those whose follower turns out to have no answer at its optimum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._linear.forms import Forms, stacked
from jaxbilevel._lp import highs
from jaxbilevel._lp.dense import STATUS_OF
from jaxbilevel._model.matrices import Matrix
from jaxbilevel._parametric.family import Family, Program, shape_class
from jaxbilevel._presolve.system import Block, System
from jaxbilevel._runtime.policy import grouped

_SMALL_VARIABLES = 600

Part = tuple[int, int]
"""A block, and one of its polyhedra."""


class Extensive(NamedTuple):
    """Constraints on x, and on a copy of y for each of some parts: `rows·z ≤ limits`."""

    rows: Matrix
    limits: Float[np.ndarray, " rows"]
    bounds: Float[np.ndarray, "variables 2"]


def is_small(system: System) -> bool:
    """Whether all constraints make one small dense polyhedron."""
    if any(block.is_sparse or block.n_polyhedra > 1 for block in system.blocks):
        return False
    return len(system.blocks) == 1 or sum(b.n for b in system.blocks) <= _SMALL_VARIABLES


def all_rows(block: Block) -> Forms:
    """The block's inequalities, then its equalities as ≤ and again negated."""
    if not block.equalities.size:
        return block.rows
    opposite = block.equalities.scaled(-np.ones(block.equalities.size))
    return stacked([block.rows, block.equalities, opposite])


def extensive(system: System, parts: Sequence[Part], *, coupling: bool = False) -> Extensive:
    """The leader's constraints with those of some parts, and on request their coupling rows."""
    of_x = [system.leader.rows]
    of_y = []
    bounds = [system.leader.bounds]
    for i, polyhedron in parts:
        block = system.blocks[i]
        rows = stacked([all_rows(block), block.coupling]) if coupling else all_rows(block)
        of_x.append(rows.of_x[polyhedron % len(rows.of_x)])
        of_y.append(rows.of_y)
        bounds.append(block.bounds[polyhedron % len(block.bounds)])
    maps = np.concatenate(of_x)
    all_bounds = np.concatenate(bounds)
    if not is_small(system):
        from scipy import sparse

        diagonal = [np.zeros((len(system.leader.rows), 0)), *of_y]
        in_y = sparse.block_diag([sparse.csr_array(matrix) for matrix in diagonal])
        matrix = sparse.hstack([sparse.csr_array(maps[:, :-1]), in_y], format="csr")
        return Extensive(matrix, -maps[:, -1], all_bounds)
    matrix = np.zeros((len(maps), len(all_bounds)))
    matrix[:, : system.nx] = maps[:, :-1]
    top = len(system.leader.rows)
    left = system.nx
    for own in of_y:
        matrix[top : top + own.shape[0], left : left + own.shape[1]] = own
        top += own.shape[0]
        left += own.shape[1]
    return Extensive(matrix, -maps[:, -1], all_bounds)


class LeaderSet:
    """The x for which every scenario's follower is feasible. Coupling rows play no part."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.parts: list[Part] = [(i, 0) for i in range(len(system.blocks))]
        """Those in the LP."""
        self._waiting: list[tuple[Family, list[int], Int[np.ndarray, " terms"]]] = []
        self._model: highs.Model | None = None
        if not is_small(system):
            self._find_what_may_bind()

    def _find_what_may_bind(self) -> None:
        """A part that has one y for the whole box of x, such as shedding all load, never binds."""
        system = self._system
        programs = [_feasibility_program(block) for block in system.blocks]
        self.parts = []
        for blocks in grouped(
            range(len(programs)), lambda i: (shape_class(programs[i]), programs[i].n_polyhedra)
        ):
            count = programs[blocks[0]].n_polyhedra
            terms = np.arange(len(blocks) * count)
            if np.isfinite(system.leader.bounds).all():
                worst = Family(
                    [_worst_case(programs[i], system.leader.bounds) for i in blocks], count
                )
                terms = terms[worst.solve(terms, np.zeros((len(terms), system.nx))).status != 0]
            first = np.unique(terms // count, return_index=True)[1]
            self.parts += [(blocks[term // count], term % count) for term in terms[first]]
            if len(rest := np.delete(terms, first)):
                self._waiting.append((Family([programs[i] for i in blocks], count), blocks, rest))

    def minimise(
        self, costs: Float[np.ndarray, "k nx"]
    ) -> tuple[Int[np.ndarray, " k"], Float[np.ndarray, "k nx"]]:
        """The `ResponseStatus` and the best point for each cost."""
        status = np.zeros(len(costs), int)
        points = np.zeros(costs.shape)
        while True:
            if self._model is None:
                lp = extensive(self._system, self.parts)
                if not len(lp.bounds):  # HiGHS takes no LP without variables
                    lp = Extensive(np.zeros((len(lp.limits), 1)), lp.limits, np.zeros((1, 2)))
                self._model = highs.Model(lp.rows, lp.limits, *lp.bounds.T)
                self._width = len(lp.bounds)
            for i, cost in enumerate(costs):
                answer = self._model.minimise(np.pad(cost, (0, self._width - len(cost))))
                status[i] = STATUS_OF[answer.verdict]
                points[i] = answer.x[: len(cost)]
            if (status == ResponseStatus.INFEASIBLE).any():
                return status, points
            n_parts = len(self.parts)
            if status.any():
                self._take_in_other_cones()
            self._take_in_violated(np.unique(points[status == 0], axis=0))
            if len(self.parts) == n_parts:
                return status, points
            self._model = None

    def _take_in_violated(self, points: Float[np.ndarray, "k nx"]) -> None:
        """Those that fail at the most points go first, and the LP at most doubles."""
        most = 2 * self._system.nx + len(self.parts) + 1
        for i, (family, _, terms) in enumerate(self._waiting):
            if len(points) and len(terms):
                found = family.solve(np.tile(terms, len(points)), points.repeat(len(terms), axis=0))
                failures = (found.status != 0).reshape(len(points), -1).sum(0)
                worst = np.argsort(-failures, kind="stable")[:most]
                self._take_in(i, worst[failures[worst] > 0])

    def _take_in_other_cones(self) -> None:
        """Another polyhedron can stop a ray only if it differs by more than finite limits."""
        for i, (family, _, terms) in enumerate(self._waiting):
            own = family.polyhedron[terms]
            first = family.polyhedron[terms - terms % family.n_scenarios]
            finite = np.isfinite(np.hstack([family.limits[..., -1], family.bounds]))
            slopes = family.limits[..., :-1]
            differs = (finite[own] != finite[first]).any(1)
            differs |= (slopes[own] != slopes[first]).any((1, 2))
            self._take_in(i, np.flatnonzero(differs)[: 4 * len(self.parts) + 1])

    def _take_in(self, index: int, chosen: Int[np.ndarray, " k"]) -> None:
        family, blocks, terms = self._waiting[index]
        count = family.n_scenarios
        self.parts += [(blocks[term // count], term % count) for term in terms[chosen]]
        self._waiting[index] = family, blocks, np.delete(terms, chosen)


def _feasibility_program(block: Block) -> Program:
    width = block.rows.of_x.shape[2]
    return Program(
        rows=all_rows(block),
        n_equalities=block.equalities.size,
        bounds=block.bounds,
        coupling=Forms(block.coupling.of_y[:0], np.zeros((1, 0, width))),
        costs=np.zeros((1, 1, block.n)),
        loss_y=np.zeros((1, block.n)),
        loss_x=np.zeros((1, width)),
    )


def _worst_case(program: Program, box: Float[np.ndarray, "nx 2"]) -> Program:
    """The program in which each row has the x of the box that is hardest for it."""
    slopes = program.rows.of_x[..., :-1]
    of_x = np.zeros(program.rows.of_x.shape)
    hardest = np.maximum(slopes * box[:, 0], slopes * box[:, 1]).sum(2)
    of_x[..., -1] = program.rows.of_x[..., -1] + hardest
    return program._replace(rows=Forms(program.rows.of_y, of_x))
