"""Many follower bases at once: their vertices as affine maps of x, and their dual pivots."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.pivoting import cheapest, normals, pick
from jaxbilevel._kernels.respond import Follower
from jaxbilevel._model import tolerances
from jaxbilevel._model.errors import NumericalError
from jaxbilevel._model.ties import Ties
from jaxbilevel._presolve.reduced import Reduced


class Slacks(NamedTuple):
    """The slack of every constraint that a basis can violate, as `slope·x + constant`."""

    constraint: Int[np.ndarray, "bases rows"]
    rows: Float[np.ndarray, "bases rows nx+1"]
    """`[a, b]` for `a·x ≤ b`, with `a` of length one or zero. Rows that cannot fail are 0 ≤ 1."""
    perturbed: Bool[np.ndarray, "bases rows"]
    """The slack is zero for every x, and the lexicographic perturbation makes it negative."""


def stacked_followers(problems: Sequence[Reduced], ties: Ties) -> Follower:
    """The followers of problems with equal nx and ny, padded to one number of rows."""
    m = max(1, *(len(reduced.B) for reduced in problems))
    nx, ny, count = problems[0].nx, problems[0].ny, len(problems)
    stack = Follower(
        *(np.zeros((count, m, nx)), np.zeros((count, m, ny)), np.ones((count, m + 2 * ny))),
        *(np.ones((count, ny)), np.zeros((count, 2, ny))),
    )
    for i, reduced in enumerate(problems):
        own, k = reduced.follower(ties), len(reduced.B)
        stack.A[i, :k], stack.B[i, :k], stack.tie_costs[i] = own.A, own.B, own.tie_costs
        stack.rhs[i, :k], stack.rhs[i, m:] = own.rhs[:k], own.rhs[k:]
    return stack


class Bases:
    """A batch of bases of `stacked_followers`; `owner` says which problem each belongs to.

    Only the active rows and the variables between their bounds need a linear solve, so the cost
    follows min(m, ny), and a knapsack with hundreds of items needs a 1 × 1 system.
    """

    def __init__(
        self,
        followers: Follower,
        owner: Int[np.ndarray, " bases"],
        basis: Int[np.ndarray, "bases ny"],
    ) -> None:
        self.followers, self.owner = followers, owner
        self.basis = basis = np.sort(basis, axis=1)  # the active rows come first
        m, n = self._shape = followers.B.shape[1:]
        self._lane = lane = np.arange(len(basis))[:, None]
        self._on_bound = basis >= m
        self._variable = np.where(self._on_bound, (basis - m) % n, n)
        self._sign = np.where(basis >= m + n, 1.0, -1.0) * self._on_bound
        k = max(1, int((~self._on_bound).sum(1).max(initial=0)))
        self._real = real = ~self._on_bound[:, :k]
        held = np.zeros((len(basis), n + 1), bool)
        held[lane, self._variable] = True
        self._free = np.argsort(held[:, :n], axis=1, kind="stable")[:, :k]
        self._row = np.where(real, basis[:, :k], 0)
        self._active = followers.B[owner[:, None], self._row] * real[:, :, None]
        core = np.take_along_axis(self._active, self._free[:, None], axis=2)
        try:
            self._inverse = np.linalg.inv(
                np.where(real[:, :, None] & real[:, None], core, np.eye(k))
            )
        except np.linalg.LinAlgError:
            raise NumericalError("A basis is singular. Rescale the follower's rows.") from None

    @functools.cached_property
    def _solution(self) -> tuple[Any, Any]:
        """The limits and the vertex as affine maps, with a last column for the perturbation."""
        f, (m, n) = self.followers, self._shape
        limits = np.zeros((len(f.B), m + 2 * n, f.A.shape[2] + 2))
        limits[:, :m, :-2], limits[..., -2] = -f.A, np.where(np.isinf(f.rhs), 0, f.rhs)
        limits[..., -1] = np.random.default_rng(1).uniform(1, 2, m + 2 * n)
        active = limits[self.owner[:, None], self.basis]
        y = np.zeros((len(self.basis), n + 1, limits.shape[2]))
        y[self._lane, self._variable] = self._sign[..., None] * active
        y, real = y[:, :n], self._real[..., None]
        y[self._lane, self._free] += self._inverse @ (
            active[:, : real.shape[1]] * real - self._active @ y
        )
        return limits, y

    @property
    def maps(self) -> Float[np.ndarray, "bases ny nx+1"]:
        """The vertex of each basis as an affine map of x."""
        return self._solution[1][..., :-1]

    @functools.cached_property
    def slacks(self) -> Slacks:
        """The rows of the polytope on which each basis is feasible."""
        (limits, y), (m, n), f = self._solution, self._shape, self.followers
        general = np.broadcast_to(np.arange(m), (len(y), m))
        constraint = np.concatenate([general, m + self._free, m + n + self._free], axis=1)
        free = pick(y, self._free)
        used = np.concatenate([self._own(f.B) @ y, -free, free], axis=1)
        slack = limits[self.owner[:, None], constraint] - used
        idle = np.isinf(f.rhs)[self.owner]
        idle[self._lane, self.basis] = True
        idle = pick(idle, constraint)
        idle[:, m:] |= ~np.tile(self._real, 2)
        # Rounding errors grow with the terms that were added up.
        size = np.maximum(1, np.maximum(free.max(1), -free.min(1))[:, None, :-1])
        length = np.sqrt(np.einsum("brx,brx->br", slack[..., :-2], slack[..., :-2]))
        constant = length <= tolerances.ZERO * size[..., :-1].max(2)
        zero = constant & (abs(slack[..., -2]) <= tolerances.FEASIBILITY * size[..., -1])
        rows = slack[..., :-1] / np.where(constant, np.inf, -length)[..., None]
        rows[..., -1] = np.where(
            constant, np.where(zero, 1, np.sign(slack[..., -2])), -rows[..., -1]
        )
        rows[idle] = np.eye(rows.shape[2])[-1]
        return Slacks(constraint, rows, zero & ~idle & (slack[..., -1] < 0))

    def all_slacks(self) -> Float[np.ndarray, "bases m+2*ny nx+2"]:
        """The slack of every constraint: its slope in x, its constant, and its perturbation."""
        limits, y = self._solution
        return self._own(limits) - np.concatenate([self._own(self.followers.B) @ y, -y, y], axis=1)

    def first_to_fail(self, wall: Float[np.ndarray, "bases nx+1"]) -> Int[np.ndarray, " bases"]:
        """Of the constraints that fail at a wall, the first under the perturbation; else −1."""
        on_wall = (abs(self.slacks.rows - wall[:, None]) <= tolerances.THICKNESS).all(2)
        constraint = self.slacks.constraint
        order = np.where(on_wall, 0, np.inf)
        if len(tied := np.flatnonzero(on_wall.sum(1) > 1)):
            slack = self.all_slacks()[tied[:, None], constraint[tied]]
            speed = np.where(on_wall[tied], np.linalg.norm(slack[..., :-2], axis=2), 1)
            order[tied] += slack[..., -1] / speed
        return np.where(on_wall.any(1), constraint[np.arange(len(wall)), order.argmin(1)], -1)

    def express(self, vectors: Float[np.ndarray, "bases k ny"]) -> Float[np.ndarray, "bases k ny"]:
        """The coefficients of vectors in the normals of each basis, in the order of `basis`."""
        on_free = np.take_along_axis(vectors, self._free[:, None], axis=2) * self._real[:, None]
        of_rows = on_free @ self._inverse
        rest = vectors - of_rows @ self._active
        variable = np.minimum(self._variable, self._shape[1] - 1)
        coefficients = np.take_along_axis(rest, variable[:, None], axis=2) * self._sign[:, None]
        coefficients[..., : of_rows.shape[2]] += of_rows
        return coefficients

    def duals(self, costs: Float[np.ndarray, "bases ny"]) -> Float[np.ndarray, "bases 3 ny"]:
        """The multipliers of each basis for its cost and the two tie costs."""
        levels = np.concatenate([costs[:, None], self.followers.tie_costs[self.owner]], axis=1)
        return -self.express(levels)

    def rates(self, constraints: Int[np.ndarray, "bases k"]) -> Float[np.ndarray, "bases k ny"]:
        """How fast leaving each active constraint mends each of these."""
        rows = self._own(self.followers.B)
        return self.express(normals(rows[0] if len(rows) == 1 else rows, constraints))

    def _own(self, array: np.ndarray) -> np.ndarray:
        return array if len(array) == 1 else array[self.owner]


def can_pivot(rates: Float[np.ndarray, "k choices *more"]) -> Bool[np.ndarray, "k choices *more"]:
    """Which rates are positive beyond rounding, next to the largest of their choices."""
    return rates > tolerances.PIVOT * np.maximum(1, abs(rates).max(1, keepdims=True))


def dual_pivots(
    basis: Int[np.ndarray, "k ny"],
    entering: Int[np.ndarray, " k"],
    rates: Float[np.ndarray, "k ny"],
    duals: Float[np.ndarray, "k 3 ny"],
) -> tuple[Int[np.ndarray, "k ny"], Bool[np.ndarray, " k"]]:
    """The bases after each constraint enters, and whether it can: if not, no y satisfies it."""
    usable = can_pivot(rates)
    speed = cheapest(np.maximum(duals[:, 0], 0), np.where(usable, rates, 0))
    tied = np.flatnonzero((speed > 0).sum(1) > 1)
    for level in (1, 2):
        speed[tied] = cheapest(duals[tied, level], speed[tied])
    after = basis.copy()
    after[np.arange(len(basis)), speed.argmax(1)] = entering
    return after, np.asarray(usable.any(1))


def basis_keys(basis: Int[np.ndarray, "k ny"], owner: Any = 0) -> np.ndarray:
    """A 64-bit hash of each basis and its owner, whatever the order of its constraints."""
    table = mixed(np.arange(basis.max(initial=0) + 1))
    return table[basis].sum(1) + mixed(~np.atleast_1d(owner))


def mixed(numbers: np.ndarray) -> np.ndarray:
    """Hash integers to 64 bits, with the finaliser of SplitMix64."""
    z = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
