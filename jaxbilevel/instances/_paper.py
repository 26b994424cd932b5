"""The examples of the paper."""

import numpy as np
from jaxtyping import Float

from jaxbilevel._model.arrays import ArrayLike, as_vector, check_count, check_range
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_problem_size
from jaxbilevel._model.problem import Problem


def diamond() -> Problem:
    """The paper's first example: minimise 2x₁ + x₂ + 4E[y] with |x₁| ≤ y ≤ 1 − |x₂|.

    If the costs −1 and 1 are equally likely, the optimum is −1, at x = (0, −1).
    """
    return _diamond_with_cuts("diamond", heights=np.zeros(1), slopes=np.ones(1))


def cut_diamond(n: int = 2, epsilon: float = 0.2) -> Problem:
    """The diamond with `n` cuts of depth up to `epsilon` on each side, and the same objective.

    With the default `epsilon` it has (2n + 1)² chambers. A large `epsilon` makes it infeasible.
    """
    check_count("n", n)
    check_range("epsilon", epsilon, 0, 1, strict=True)
    check_problem_size(3, 4 * n + 2)
    i = np.arange(n + 1)
    heights = epsilon * i * (2 * n - i + 1) / (2 * n**2)
    return _diamond_with_cuts(f"cut-diamond-{n}", heights, slopes=1 - i / n)


def truncated_pyramid(n: int = 2) -> Problem:
    """The set 0 ≤ y ≤ 1, |xᵢ| ≤ 1 − y/2, with 2n + 1 chambers and 2ⁿ⁺¹ chamber vertices.

    The paper gives only the set. Here the leader minimises mean(x)/2 − E[y].
    """
    check_count("n", n)
    check_problem_size(n + 1, 2 * n)
    return Problem(
        name=f"truncated-pyramid-{n}",
        d_x=np.full(n, 0.5 / n),
        d_y=[-1],
        A=np.vstack([np.eye(n), -np.eye(n)]),
        B=np.full((2 * n, 1), 0.5),
        b=np.ones(2 * n),
        y_bounds=(0, 1),
    )


def knapsack(
    n_items: int | None = None, weights: ArrayLike = None, *, price: float = 0.25
) -> Problem:
    """The continuous knapsack: the leader buys a capacity x, and the follower packs it.

    The leader maximises the expected number of packed items less `price` times x.

    Args:
        n_items: The number of items: by default that of `weights`, or 6 without them.
        weights: The items' weights, by default 1, 2, 3, 4, 1, 2, …
        price: What a unit of capacity costs.
    """
    if n_items is not None:
        check_count("n_items", n_items)
        check_problem_size(n_items + 1, 1)
    check_range("price", price, 0, np.inf)
    if weights is None:
        weights = np.arange(n_items or 6) % 4 + 1
    weights = as_vector("weights", weights, n_items, "item")
    if weights.size == 0 or weights.min() <= 0:
        raise InputError("weights must hold one positive number per item.")
    return Problem(
        name=f"knapsack-{weights.size}",
        sense="max",
        d_x=[-price],
        d_y=np.ones(weights.size),
        A=[[-1]],
        B=weights[None],
        b=[0],
        x_bounds=(0, weights.sum()),
        y_bounds=(0, 1),
        x_names=["capacity"],
        y_names=[f"item{i + 1}" for i in range(weights.size)],
    )


def _diamond_with_cuts(
    name: str, heights: Float[np.ndarray, " cuts"], slopes: Float[np.ndarray, " cuts"]
) -> Problem:
    """The set height + slope·|x₁| ≤ y ≤ 1 − height − slope·|x₂|, for every cut."""
    rows = []
    for height, slope in zip(heights, slopes, strict=True):
        sides = (slope, -slope) if slope else (0,)
        rows += [(side, 0, -1, -height) for side in sides]
        rows += [(0, side, 1, 1 - height) for side in sides]
    table = np.array(rows) + 0.0  # no negative zeros
    return Problem(name=name, d_x=[2, 1], d_y=[4], A=table[:, :2], B=table[:, 2:3], b=table[:, 3])
