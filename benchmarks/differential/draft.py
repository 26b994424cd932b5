"""A problem while it is being drawn."""

import random
from collections.abc import Sequence

import numpy as np

import jaxbilevel as jb
from benchmarks.differential.case import FIXED_FIELDS, RANDOM_FIELDS, Case

COEFFICIENTS = (-3, -2, -1, -1, 0, 0, 0, 1, 1, 2, 3)
SLACKS = (0, 0, 1, 1, 2, 3, 5)


class Draft:
    """Arrays named as in `Problem`; those that may be random have the scenarios first.

    It starts as two small boxes with costs. Rows are laid through or near the whole point
    (`x`, `y`) in them, so that most problems are feasible and many rows meet in one vertex.
    """

    def __init__(self, rng: random.Random, nx: int, ny: int, count: int) -> None:
        self.rng = rng
        self.nx = nx
        self.ny = ny
        self.count = count
        self.x_bounds, self.x = self._box(nx)
        y_bounds, self.y = self._box(ny)
        self.y_bounds = self._repeated(y_bounds)
        self.d_x = self.numbers(nx, values=range(-8, 9)) / 4
        self.d_y = self._repeated(self.numbers(ny))
        self.c = self._repeated(self.numbers(ny))
        self.offset = 0.0
        self.A = np.zeros((count, 0, nx))
        self.B = np.zeros((0, ny))
        self.b = np.zeros((count, 0))
        self.A_eq = np.zeros((count, 0, nx))
        self.B_eq = np.zeros((0, ny))
        self.b_eq = np.zeros((count, 0))
        self.A_leader = np.zeros((0, nx))
        self.B_leader = np.zeros((0, ny))
        self.b_leader = np.zeros(0)
        self.A_leader_eq = np.zeros((0, nx))
        self.b_leader_eq = np.zeros(0)
        self.x_integer = np.zeros(nx, bool)
        self.C = np.zeros((ny, nx))
        self.Q = np.zeros((nx, ny))
        self.R = np.zeros((0, ny))
        self.d_price = np.zeros((count, 0))
        self.weights: np.ndarray | None = None
        self.sense = "min"
        self.follower_sense = "min"
        self.ties = "optimistic"
        self.risk: jb.CVaR | None = None
        self.blocks = [np.ones(ny)]

    def chance(self, probability: float) -> bool:
        """True with this probability."""
        return self.rng.random() < probability

    def numbers(self, *shape: int, values: Sequence[float] = COEFFICIENTS) -> np.ndarray:
        """An array of independent draws from the values."""
        return np.array(self.rng.choices(values, k=int(np.prod(shape))), float).reshape(shape)

    def normal(self, size: int) -> np.ndarray:
        """Coefficients that are not all zero, unless there are none."""
        row = self.numbers(size)
        return row if row.any() or not size else self.normal(size)

    def follower_normal(self) -> np.ndarray:
        """Coefficients of y within one block."""
        row = self.numbers(self.ny) * self.rng.choice(self.blocks)
        return row if row.any() else self.follower_normal()

    def some(self, size: int) -> list[int]:
        """Some of the indices below `size`: at least one, if there is any."""
        return self.rng.sample(range(size), self.rng.randint(min(1, size), size))

    def level(self, on_x: np.ndarray, on_y: np.ndarray) -> float:
        """The left side of a row at the point (`x`, `y`)."""
        return on_x @ self.x + on_y @ self.y

    def add_row(self, on_x: np.ndarray, on_y: np.ndarray, limit: float | np.ndarray) -> None:
        """Give the follower an inequality."""
        self._add_price(len(self.B))
        self.A = _appended(self.A, on_x)
        self.B = np.vstack([self.B, on_y])
        self.b = np.column_stack([self.b, np.broadcast_to(limit, self.count)])

    def add_equality(self, on_x: np.ndarray, on_y: np.ndarray) -> None:
        """Give the follower an equality through the point."""
        self._add_price(len(self.R))
        self.A_eq = _appended(self.A_eq, on_x)
        self.B_eq = np.vstack([self.B_eq, on_y])
        self.b_eq = np.column_stack([self.b_eq, np.full(self.count, self.level(on_x, on_y))])

    def add_leader_row(self, on_x: np.ndarray, on_y: np.ndarray, limit: float) -> None:
        """Give the leader an inequality."""
        self.A_leader = np.vstack([self.A_leader, on_x])
        self.B_leader = np.vstack([self.B_leader, on_y])
        self.b_leader = np.append(self.b_leader, limit)

    def add_variable(self, in_rows: np.ndarray, cost: float, high: float, block: int) -> None:
        """Give the follower a variable from zero to `high` that is only in its inequalities."""
        self.ny += 1
        self.y = np.append(self.y, 0)
        self.y_bounds = np.concatenate([self.y_bounds, self._repeated(np.array([[0, high]]))], 1)
        self.B = np.column_stack([self.B, in_rows])
        self.c = np.insert(self.c, self.ny - 1, cost, axis=1)
        self.C = np.insert(self.C, self.ny - 1, 0, axis=0)
        for field in ("d_y", "B_eq", "B_leader", "Q", "R"):
            setattr(self, field, np.insert(getattr(self, field), self.ny - 1, 0, axis=1))
        self.blocks = [np.append(old, i == block) for i, old in enumerate(self.blocks)]

    def finish(self, kinds: tuple[str, ...]) -> Case:
        """The case. Its problem holds the first scenario, and its scenarios all that differs."""
        fields = {field: getattr(self, field) for field in FIXED_FIELDS}
        fields |= {field: array for field in "CQR" if (array := getattr(self, field)).any()}
        varying = {}
        for field in (*RANDOM_FIELDS, "d_price") if self.d_price.any() else RANDOM_FIELDS:
            stack = getattr(self, field)
            fields[field] = stack[0]
            if (stack != stack[0]).any():
                varying[field] = stack
        problem = jb.Problem(**fields, sense=self.sense, follower_sense=self.follower_sense)
        scenarios = jb.Scenarios(**varying or {"c": self.c}, weights=self.weights)
        return Case(problem, scenarios, self.ties, self.risk, kinds)

    def _add_price(self, row: int) -> None:
        self.R = np.insert(self.R, row, 0, axis=0)
        self.d_price = np.insert(self.d_price, row, 0, axis=1)

    def _box(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        low = self.numbers(size, values=(-2, -1, 0, 0, 0))
        widths = self.rng.choices((1, 1, 2, 3, 4, 5, 7), k=size)
        point = low + [self.rng.randint(0, width) for width in widths]
        return np.column_stack([low, low + widths]), point

    def _repeated(self, array: np.ndarray) -> np.ndarray:
        return np.repeat(array[None], self.count, axis=0)


def _appended(stack: np.ndarray, row: np.ndarray) -> np.ndarray:
    count, _, nx = stack.shape
    return np.concatenate([stack, np.broadcast_to(row, (count, nx))[:, None]], axis=1)
