"""The kinds that give a draft price terms, and the difficulties that only those have."""

import numpy as np

from benchmarks.differential.draft import Draft

SLOPES = (-2, -1, 0, 0, 1, 1, 1, 2)
SPARSE = (-2, -1, 0, 0, 0, 0, 1, 1, 2)

# A variable with this much room on each side does not reach its bound in most problems.
_ROOM = 40


def tolls(draft: Draft) -> None:
    """The leader moves the follower's costs, and mostly collects what that adds to them."""
    _fix_rows(draft)
    _move_costs(draft)
    _collect_tolls(draft)


def offers(draft: Draft) -> None:
    """The leader moves the follower's costs, and sells at its prices."""
    _fix_rows(draft)
    _move_costs(draft)
    _sell_at_prices(draft)
    if draft.chance(0.2):
        _pay_prices(draft)


def quantities(draft: Draft) -> None:
    """The leader moves the follower's rows, and sells at its prices."""
    _move_rows(draft)
    _sell_at_prices(draft)
    if draft.chance(0.2):
        _pay_prices(draft)


def payments(draft: Draft) -> None:
    """The leader moves the follower's rows, and pays its prices."""
    _move_rows(draft)
    _pay_prices(draft)


def both(draft: Draft) -> None:
    """The leader moves rows and costs, and its outcome has no product."""
    _move_rows(draft)
    _move_costs(draft)
    if draft.chance(0.5):
        _pay_prices(draft)


def zero_sum(draft: Draft) -> None:
    """The leader moves the follower's costs. `oppose` completes it."""
    _fix_rows(draft)
    _move_costs(draft)


def oppose(draft: Draft) -> None:
    """The outcome is the follower's objective, and the leader wants the opposite."""
    draft.d_y = draft.c.copy()
    draft.Q = draft.C.T.copy()
    draft.sense = "max" if draft.follower_sense == "min" else "min"


def quadratic(draft: Draft) -> None:
    """The leader moves y, and also a factor of y in its outcome."""
    _move_rows(draft)
    choice = draft.rng.choice(("Q", "CQ", "CQ", "CR", "CR", "CQR"))
    if "C" in choice:
        _move_costs(draft)
    if "Q" in choice:
        _collect_tolls(draft)
    if "R" in choice:
        _sell_at_prices(draft)


def market(draft: Draft) -> None:
    """The variables of each block meet a demand, as plants or parallel routes do."""
    for block in draft.blocks:
        draft.add_equality(np.zeros(draft.nx), 1.0 * block)
    draft.c[:] = draft.numbers(draft.ny, values=range(5))


def dependent(draft: Draft) -> None:
    """An equality follows from the others, so that the prices hold a whole line."""
    if not len(draft.B_eq):
        draft.add_equality(draft.numbers(draft.nx), draft.follower_normal())
    factors = draft.numbers(len(draft.B_eq), values=(-1, 1, 1, 2))
    if len(draft.blocks) > 1:
        factors[1:] = 0
    draft.add_equality(np.zeros(draft.nx), factors @ draft.B_eq)
    draft.A_eq[:, -1] = factors @ draft.A_eq[:, :-1]
    draft.b_eq[:, -1] = draft.b_eq[:, :-1] @ factors


def backstop(draft: Draft) -> None:
    """A dear variable relaxes the inequalities of each block, which keeps the prices finite."""
    for normal in draft.B_eq[draft.B_eq.any(axis=1)]:
        j = np.flatnonzero(normal)[-1]
        draft.y_bounds[:, j] = draft.y[j] + np.array([-_ROOM, _ROOM])
    blocks = [np.flatnonzero(block) for block in draft.blocks]
    for index, block in enumerate(blocks):
        relaxed = draft.B[:, block].any(axis=1) | ~draft.B.any(axis=1)
        if relaxed.any():
            cost = draft.rng.choice((3, 4, 6, 9))
            draft.add_variable(-1.0 * relaxed, cost, draft.rng.choice((_ROOM, np.inf)), index)


def wall_tie(draft: Draft) -> None:
    """At one whole x a whole face is optimal, with vertices that are so at no x nearby."""
    normals = [np.zeros(draft.ny), *draft.B, *draft.B_eq]
    for s in draft.some(draft.count):
        draft.c[s] = -draft.C @ draft.x - draft.rng.choice(normals)


def no_rival(draft: Draft) -> None:
    """A leader's variable has no upper bound, so its revenue may have none."""
    integers = np.flatnonzero(draft.x_integer)
    i = draft.rng.randrange(draft.nx)
    draft.x_bounds[integers[0] if i in integers else i, 1] = np.inf


def open_follower(draft: Draft) -> None:
    """A variable has no upper bound, and its cost changes sign at one whole x."""
    j = draft.rng.choice(np.flatnonzero(draft.C.any(axis=1)).tolist() or [0])
    draft.y_bounds[:, j, 1] = np.inf
    draft.c[0, j] = -draft.C[j] @ draft.x
    if draft.chance(0.7):
        draft.B[:, j] = -np.abs(draft.B[:, j])


def random_d_price(draft: Draft) -> None:
    """Random weights of the prices."""
    if not draft.d_price.any():
        _pay_prices(draft)
    for s in range(1, draft.count):
        draft.d_price[s] = _price_weights(draft)


def _fix_rows(draft: Draft) -> None:
    """Take x out of the follower's rows, and mostly out of the coupling rows."""
    for matrix, limits in ((draft.A, draft.b), (draft.A_eq, draft.b_eq)):
        limits -= matrix @ draft.x
        matrix[:] = 0
    if draft.chance(0.85):
        coupling = draft.B_leader.any(axis=1)
        draft.b_leader[coupling] -= draft.A_leader[coupling] @ draft.x
        draft.A_leader[coupling] = 0


def _move_rows(draft: Draft) -> None:
    """Make sure that x is in a row, as the capacity of a variable."""
    if draft.nx and not (draft.A.any() or draft.A_eq.any()):
        i = draft.rng.randrange(draft.nx)
        on_x = -np.eye(draft.nx)[i]
        on_y = np.eye(draft.ny)[draft.rng.randrange(draft.ny)]
        draft.add_row(on_x, on_y, draft.level(on_x, on_y) + draft.rng.choice((0, 1)))


def _move_costs(draft: Draft) -> None:
    """Add C so that the costs are as drawn at a whole x, where their ties then lie."""
    draft.C = _nonzero(draft, SLOPES if draft.chance(0.6) else (0, 0, 1), draft.ny, draft.nx)
    draft.c -= draft.C @ draft.x


def _collect_tolls(draft: Draft) -> None:
    if draft.C.any() and draft.chance(0.7):
        draft.Q = -draft.C.T
    else:
        draft.Q = _nonzero(draft, SPARSE, draft.nx, draft.ny)


def _sell_at_prices(draft: Draft) -> None:
    """Mostly some variables are paid the prices of the rows that they enter."""
    rows = np.vstack([draft.B, draft.B_eq])
    draft.R = -rows * np.isin(np.arange(draft.ny), draft.some(draft.ny))
    if not draft.R.any() or draft.chance(0.3):
        draft.R = _nonzero(draft, SPARSE, *rows.shape)


def _pay_prices(draft: Draft) -> None:
    draft.d_price[:] = _price_weights(draft)


def _price_weights(draft: Draft) -> np.ndarray:
    """Mostly the price of a fixed y, on which dependent rows agree."""
    rows = np.vstack([draft.B, draft.B_eq])
    weights = rows @ draft.numbers(draft.ny, values=(-1, 0, 1, 1))
    return weights if weights.any() and draft.chance(0.6) else _nonzero(draft, SPARSE, len(rows))


def _nonzero(draft: Draft, values: tuple[int, ...], *shape: int) -> np.ndarray:
    array = draft.numbers(*shape, values=values)
    return array if array.any() else _nonzero(draft, values, *shape)
