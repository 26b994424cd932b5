"""Parametric LPs with x in the cost, whose prices may enter the leader's loss.

With X = [x, 1], a term minimises `(cost X)·y` under `B y ≤ limits X + price_limits z`, at z = 0.
Each z stands for the right-hand side of one of the user's rows. The derivative of the minimum by z,
with multipliers μ, is the vector of prices

    π = price_offset X − price_limitsᵀ μ,

and the leader loses `Xᵀ loss_x X + (loss_y X)·y + π·(loss_price X + loss_price_y y)`.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.chunks import bucket
from jaxbilevel._linear.forms import Forms
from jaxbilevel._linear.scaling import cost_sizes
from jaxbilevel._parametric.family import Family, Program
from jaxbilevel._runtime.policy import grouped


class PricedProgram(NamedTuple):
    """One block of a follower in all scenarios. An array has one scenario if all share it."""

    rows: Forms
    """They are at most zero."""
    n_mended: int
    """The last rows may be coupling rows, which an optimistic follower keeps where that is free."""
    bounds: Float[np.ndarray, "#scenarios n 2"]
    coupling: Forms
    """The leader needs these at most zero. The follower pays them no heed."""
    cost: Float[np.ndarray, "#scenarios n nx+1"]
    priced_rows: Int[np.ndarray, " k"]
    """The user's row of each price."""
    price_limits: Float[np.ndarray, "m k"]
    price_offset: Float[np.ndarray, "#scenarios k nx+1"]
    loss_x: Float[np.ndarray, "#scenarios nx+1 nx+1"]
    loss_y: Float[np.ndarray, "#scenarios n nx+1"]
    loss_price: Float[np.ndarray, "#scenarios k nx+1"]
    loss_price_y: Float[np.ndarray, "k n"]
    is_paid: bool = True
    """If not, the loss only decides the follower's ties, and costs the leader nothing."""

    def with_x(self, x_map: Float[np.ndarray, "nx new_nx+1"]) -> "PricedProgram":
        """After the substitution `x = x_map(u)`, which may confine it to a line."""
        full = np.vstack([x_map, np.eye(x_map.shape[1])[-1]])
        return self._replace(
            rows=self.rows.with_x(x_map),
            coupling=self.coupling.with_x(x_map),
            cost=self.cost @ full,
            price_offset=self.price_offset @ full,
            loss_x=full.T @ self.loss_x @ full,
            loss_y=self.loss_y @ full,
            loss_price=self.loss_price @ full,
        )


def shape_class(program: PricedProgram) -> Hashable:
    """Programs of one class can be padded to one shape, and are walked by the same rules."""
    m, n = program.rows.of_y.shape
    return bucket(n, 2), bucket(m, 2), program.n_mended > 0, bool(program.loss_price_y.any())


class PricedFamily(Family):
    """Programs of one `shape_class`, with their maps stacked by term and their matrices by program.

    Each term's cost is divided by its `cost_size`, so that one tolerance tells its ties.
    """

    def __init__(self, programs: Sequence[PricedProgram], n_scenarios: int) -> None:
        super().__init__([_constraints(program) for program in programs], n_scenarios)
        width = self.nx + 1
        k = max(len(program.priced_rows) for program in programs)

        def by_term(field: str, size: int) -> Float[np.ndarray, "terms size nx+1"]:
            stack = np.zeros((len(programs), n_scenarios, size, width))
            for padded, program in zip(stack, programs, strict=True):
                maps = getattr(program, field)
                padded[:, : maps.shape[1]] = maps
            return stack.reshape(len(programs) * n_scenarios, size, width)

        cost = by_term("cost", self.n)
        self.cost_size: Float[np.ndarray, " terms"] = cost_sizes(abs(cost).sum(2))[:, 0]
        self.cost = cost / self.cost_size[:, None, None]
        self.price_offset = by_term("price_offset", k)
        self.loss_of_x = by_term("loss_x", width)
        self.loss_of_y = by_term("loss_y", self.n)
        self.loss_price = by_term("loss_price", k)
        self.price_limits = np.zeros((len(programs), self.m + 2 * self.n, k))
        self.loss_price_y = np.zeros((len(programs), k, self.n))
        self.priced_rows = np.zeros((len(programs), k), int)
        self.is_mended: Bool[np.ndarray, "programs m+2*n"] = np.zeros(
            self.price_limits.shape[:2], bool
        )
        self.is_paid = np.array([program.is_paid for program in programs])
        for i, program in enumerate(programs):
            m, n = program.rows.of_y.shape
            own = len(program.priced_rows)
            self.cost[i * n_scenarios : (i + 1) * n_scenarios, n:, -1] = 1  # holds padding at zero
            self.price_limits[i, :m, :own] = program.price_limits
            self.loss_price_y[i, :own, :n] = program.loss_price_y
            self.priced_rows[i, :own] = program.priced_rows
            self.is_mended[i, m - program.n_mended : m] = True

    def all_limits(self, term: Int[np.ndarray, " k"]) -> Float[np.ndarray, "k m+2*n nx+1"]:
        """The limits of the rows and then of the bounds, as maps. A missing one is infinite."""
        polyhedron = self.polyhedron[term]
        limits = np.zeros((len(term), self.m + 2 * self.n, self.nx + 1))
        limits[:, : self.m] = self.limits[polyhedron]
        limits[:, self.m :, -1] = self.bounds[polyhedron]
        return limits


def families_of(
    programs: Sequence[PricedProgram], n_scenarios: int
) -> Iterator[tuple[PricedFamily, Int[np.ndarray, " terms"]]]:
    """Each family, with the number of each of its terms among all: by scenario, then by program."""
    for members in grouped(range(len(programs)), lambda i: shape_class(programs[i])):
        numbers = np.add.outer(members, len(programs) * np.arange(n_scenarios)).ravel()
        yield PricedFamily([programs[i] for i in members], n_scenarios), numbers


def _constraints(program: PricedProgram) -> Program:
    n, width = program.cost.shape[1:]
    return Program(
        rows=program.rows,
        n_equalities=0,
        bounds=program.bounds,
        coupling=program.coupling,
        costs=np.zeros((1, 1, n)),
        loss_y=np.zeros((1, n)),
        loss_x=np.zeros((1, width)),
    )
