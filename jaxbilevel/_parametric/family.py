"""Parametric LPs of one shape, stacked so that one batch serves all their scenarios.

A *program* is one independent block of a follower. A *term* is a program in one scenario:

    minimise its costs in turn   subject to   B y ≤ b_s − A_s x,   y within its bounds.

Terms whose constraints are equal share a *polyhedron*, and all terms of a program share `B`.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.chunks import bucket
from jaxbilevel._kernels.pivoting import generic_cost
from jaxbilevel._kernels.simplex import Vertices
from jaxbilevel._linear.affine import values_at
from jaxbilevel._linear.forms import Forms
from jaxbilevel._linear.scaling import unit_max
from jaxbilevel._lp.dense import DenseEngine
from jaxbilevel._lp.engine import Engine, Lanes
from jaxbilevel._model.matrices import Matrix, is_sparse, to_sparse
from jaxbilevel._runtime import policy


class Program(NamedTuple):
    """One block of a follower in all scenarios. An array has one scenario if all share it."""

    rows: Forms
    """They are at most zero."""
    n_equalities: int
    """A sparse program keeps its equalities: they are its last rows, as ≤ and then negated."""
    bounds: Float[np.ndarray, "#scenarios n 2"]
    coupling: Forms
    """The leader needs these at most zero. The follower pays them no heed."""
    costs: Float[np.ndarray, "#scenarios levels n"]
    """The follower's own, and then those that decide its ties."""
    loss_y: Float[np.ndarray, "#scenarios n"]
    loss_x: Float[np.ndarray, "#scenarios nx+1"]
    """The leader loses `loss_y·y + loss_x·[x, 1]`."""

    @property
    def n_polyhedra(self) -> int:
        """One if the scenarios share all constraints, and else their number."""
        return max(len(self.rows.of_x), len(self.bounds), len(self.coupling.of_x))


def shape_class(program: Program) -> Hashable:
    """Programs of one class can be padded to one shape at little cost."""
    m, n = program.rows.of_y.shape
    if is_sparse(program.rows.of_y):
        return id(program)
    return bucket(n, 2), bucket(m, 2), program.costs.shape[1]


class Family:
    """Programs of one `shape_class`. Term `p · n_scenarios + s` is program p in scenario s.

    A program with fewer scenarios repeats its first. Padding rows read 0 ≤ 1, and padding
    variables are held at zero by a cost of their own.
    """

    def __init__(self, programs: Sequence[Program], n_scenarios: int) -> None:
        self.programs = programs
        self.n_scenarios = n_scenarios
        self.m = max(1, *(program.rows.size for program in programs))
        self.n = max(1, *(program.bounds.shape[1] for program in programs))
        self.nx = programs[0].loss_x.shape[1] - 1
        self.is_sparse = is_sparse(programs[0].rows.of_y)
        self._stack_polyhedra()
        self._stack_terms()

    def _stack_polyhedra(self) -> None:
        programs = self.programs
        counts = [program.n_polyhedra for program in programs]
        n_coupling = max(program.coupling.size for program in programs)
        self._starts = np.cumsum([0, *counts])
        self.matrix: Int[np.ndarray, " polyhedra"] = np.arange(len(programs)).repeat(counts)
        self.limits = np.zeros((sum(counts), self.m, self.nx + 1))
        """`b − A x` of each polyhedron, as maps."""
        self.limits[..., -1] = 1
        self.bounds = np.zeros((sum(counts), 2 * self.n))
        """Minus the lower bounds, then the upper ones."""
        self.bounds[:, self.n :] = 1
        self.coupling_x = np.zeros((sum(counts), n_coupling, self.nx + 1))
        self.coupling_x[..., -1] = -1
        for i, program in enumerate(programs):
            own = slice(self._starts[i], self._starts[i + 1])
            n = program.bounds.shape[1]
            self.limits[own, : program.rows.size] = -program.rows.of_x
            self.bounds[own, :n] = -program.bounds[..., 0]
            self.bounds[own, self.n : self.n + n] = program.bounds[..., 1]
            self.coupling_x[own, : program.coupling.size] = program.coupling.of_x
        self.B = self._matrices(lambda program: program.rows.of_y, self.m)
        self.coupling_y = self._matrices(lambda program: program.coupling.of_y, n_coupling)

    def _matrices(self, matrix_of: Callable[[Program], Matrix], m: int) -> Matrix:
        """A dense stack with one matrix per program, or the one sparse matrix, with m rows."""
        if self.is_sparse:
            matrix = matrix_of(self.programs[0])
            return matrix if matrix.shape[0] == m else to_sparse(np.zeros((m, self.n)))
        stack = np.zeros((len(self.programs), m, self.n))
        for padded, program in zip(stack, self.programs, strict=True):
            matrix = matrix_of(program)
            padded[: matrix.shape[0], : matrix.shape[1]] = matrix
        return stack

    def _stack_terms(self) -> None:
        shape = (len(self.programs), self.n_scenarios)
        scenario = np.arange(self.n_scenarios)
        counts = np.diff(self._starts)[:, None]
        polyhedron = self._starts[:-1, None] + np.where(scenario < counts, scenario, 0)
        costs = np.ones((*shape, self.programs[0].costs.shape[1] + 1, self.n))
        loss_y = np.zeros((*shape, self.n))
        loss_x = np.zeros((*shape, self.nx + 1))
        for i, program in enumerate(self.programs):
            n = program.bounds.shape[1]
            _fill(costs[i, :, :-1, :n], program.costs)
            _fill(loss_y[i, :, :n], program.loss_y)
            _fill(loss_x[i], program.loss_x)
        costs[:, :, -1] = self._generic_costs()[polyhedron]
        self.polyhedron: Int[np.ndarray, " terms"] = polyhedron.ravel()
        self.costs: Float[np.ndarray, "terms levels n"] = costs.reshape(-1, *costs.shape[2:])
        self.loss_y: Float[np.ndarray, "terms n"] = loss_y.reshape(-1, self.n)
        self.loss_x: Float[np.ndarray, "terms nx+1"] = loss_x.reshape(-1, self.nx + 1)
        own_loss = [max(len(p.loss_y), len(p.loss_x)) > 1 for p in self.programs]
        self.variant: Int[np.ndarray, " terms"] = np.where(
            np.repeat(own_loss, self.n_scenarios),
            len(self.limits) + np.arange(polyhedron.size),
            self.polyhedron,
        )
        """Equal for terms that differ in the follower's cost alone."""

    def _generic_costs(self) -> Float[np.ndarray, "polyhedra n"]:
        """A last level that picks one vertex: a generic mix of the inward normals."""
        finite = np.isfinite(np.concatenate([self.limits[..., -1], self.bounds], axis=1))
        if not self.is_sparse and len(self.B) == len(finite):
            return generic_cost(self.B, np.where(finite, 0.0, np.inf))
        mix = finite * np.random.default_rng(0).uniform(1, 2, finite.shape[1])
        of_rows, of_lower, of_upper = np.split(mix, [self.m, self.m + self.n], axis=1)
        outwards = of_upper - of_lower
        for i in range(len(self.programs)):
            own = slice(self._starts[i], self._starts[i + 1])
            outwards[own] += of_rows[own] @ (self.B if self.is_sparse else self.B[i])
        return unit_max(-outwards)

    @functools.cached_property
    def engine(self) -> Engine:
        """The solver that suits the matrices."""
        if self.is_sparse:
            from jaxbilevel._lp.sparse import SparseEngine

            return SparseEngine(self.B, self.programs[0].n_equalities)
        return DenseEngine(self.B)

    def solve(
        self,
        term: Int[np.ndarray, " lanes"],
        x: Float[np.ndarray, "lanes nx"],
        *,
        expected: float = 0,
    ) -> Vertices:
        """The optimal vertex of each term at its x. `expected` lanes are foreseen in all."""
        if self.is_sparse and (np.diff(term) < 0).any():
            # HiGHS starts from its last basis, and another x is far closer than another scenario.
            order = np.argsort(term, kind="stable")
            in_order = self.solve(term[order], x[order])
            return Vertices(*(array[np.argsort(order)] for array in in_order))
        entries = self.m * (self.nx + 1) * (len(self.limits) > 1) + self.m + 5 * self.n
        found = [
            self.engine.solve(self.lanes(term[part], x[part]), expected=max(expected, len(term)))
            for part in policy.parts(max(len(term), 1), entries, 2 * policy.ENTRIES_AT_ONCE)
        ]
        return (
            found[0]
            if len(found) == 1
            else Vertices(*map(np.concatenate, zip(*found, strict=True)))
        )

    def lanes(self, term: Int[np.ndarray, " lanes"], x: Float[np.ndarray, "lanes nx"]) -> Lanes:
        """The LP of each term at its x."""
        polyhedron = self.polyhedron[term]
        limits = self.limits if len(self.limits) == 1 else self.limits[polyhedron]
        rhs = np.concatenate([values_at(limits, x), self.bounds[polyhedron]], axis=1)
        magnitudes = abs(limits)
        magnitudes[..., -1] = 0
        size = np.ones(rhs.shape)
        size[:, : self.m] += values_at(magnitudes, abs(x))
        return Lanes(self.matrix[polyhedron], rhs, self.costs[term], size)

    def losses(
        self,
        term: Int[np.ndarray, " lanes"],
        x: Float[np.ndarray, "lanes nx"],
        y: Float[np.ndarray, "lanes n"],
    ) -> Float[np.ndarray, " lanes"]:
        """What each answer costs the leader."""
        loss_x = self.loss_x[term]
        in_x = np.einsum("lx,lx->l", loss_x[:, :-1], x) + loss_x[:, -1]
        return in_x + np.einsum("ln,ln->l", self.loss_y[term], y)

    def coupling_excess(
        self,
        term: Int[np.ndarray, " lanes"],
        x: Float[np.ndarray, "lanes nx"],
        y: Float[np.ndarray, "lanes n"],
    ) -> Float[np.ndarray, "lanes coupling"]:
        """By how much each answer breaks each coupling row; negative where it holds."""
        polyhedron = self.polyhedron[term]
        if self.is_sparse:
            in_y = y @ self.coupling_y.T
        else:
            in_y = (self.coupling_y[self.matrix[polyhedron]] @ y[..., None])[..., 0]
        return in_y + values_at(self.coupling_x[polyhedron], x)


def _fill(padded: Float[np.ndarray, "scenarios *shape"], given: np.ndarray) -> None:
    padded[: len(given)] = given
    padded[len(given) :] = given[0]
