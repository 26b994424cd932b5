"""The kinds that change a draft's rows, options and random data, in small whole numbers."""

import numpy as np

import jaxbilevel as jb
from benchmarks.differential.draft import SLACKS, Draft


def blocks(draft: Draft) -> None:
    """No follower row joins the two groups of its variables."""
    first = np.arange(draft.ny) < draft.rng.randint(1, draft.ny - 1)
    draft.blocks = [first, ~first]


def plain_rows(draft: Draft, count: int) -> None:
    """The rows that every problem starts with."""
    for _ in range(count):
        on_x = draft.numbers(draft.nx)
        on_y = draft.follower_normal()
        draft.add_row(on_x, on_y, draft.level(on_x, on_y) + draft.rng.choice(SLACKS))
    if draft.nx and draft.chance(0.25):
        on_x = draft.normal(draft.nx)
        draft.add_leader_row(on_x, np.zeros(draft.ny), on_x @ draft.x + draft.rng.choice(SLACKS))


def degenerate(draft: Draft) -> None:
    """A repeated, summed, empty or tight row, and often a cost that ties along a row."""
    on_x = draft.numbers(draft.nx)
    on_y = draft.follower_normal() * draft.chance(0.8)
    limit = draft.level(on_x, on_y)
    if len(draft.B) and draft.chance(0.5):
        factors = np.zeros(len(draft.B))
        for _ in range(draft.rng.randint(1, 2) if len(draft.blocks) == 1 else 1):
            factors[draft.rng.randrange(len(factors))] += draft.rng.randint(1, 2)
        on_x = factors @ draft.A[0]
        on_y = factors @ draft.B
        limit = factors @ draft.b[0]
    draft.add_row(on_x, on_y, limit)
    if draft.chance(0.6):
        draft.c[:] = -draft.B[draft.rng.randrange(len(draft.B))]


def equalities(draft: Draft) -> None:
    """An equality of the follower, at times stated twice."""
    on_x = draft.numbers(draft.nx) * draft.chance(0.7)
    on_y = draft.follower_normal()
    draft.add_equality(on_x, on_y)
    if draft.chance(0.15):
        draft.add_equality(-2 * on_x, -2 * on_y)


def hidden_equality(draft: Draft) -> None:
    """An equality of the follower that is written as two inequalities."""
    on_x = draft.numbers(draft.nx)
    on_y = draft.follower_normal()
    for factor in (1, -draft.rng.randint(1, 3)):
        draft.add_row(factor * on_x, factor * on_y, factor * draft.level(on_x, on_y))


def leader_equality(draft: Draft) -> None:
    """An equality of the leader."""
    draft.A_leader_eq = draft.normal(draft.nx)[None]
    draft.b_leader_eq = draft.A_leader_eq @ draft.x


def flat_leader(draft: Draft) -> None:
    """Two inequalities leave the leader's set no interior. One may be the follower's."""
    on_x = draft.normal(draft.nx)
    no_y = np.zeros(draft.ny)
    draft.add_leader_row(on_x, no_y, on_x @ draft.x)
    add = draft.add_row if draft.chance(0.3) else draft.add_leader_row
    add(-on_x, no_y, -on_x @ draft.x)


def fixed(draft: Draft) -> None:
    """A variable whose bounds are equal."""
    if draft.nx and draft.chance(0.5):
        i = draft.rng.randrange(draft.nx)
        draft.x_bounds[i] = draft.x[i]
    else:
        j = draft.rng.randrange(draft.ny)
        draft.y_bounds[:, j] = draft.y[j]


def coupling(draft: Draft) -> None:
    """Leader's rows that hold y, often with a tie that decides them."""
    for _ in range(draft.rng.choice((1, 1, 2))):
        on_x = draft.numbers(draft.nx) * draft.chance(0.7)
        on_y = draft.normal(draft.ny)
        slack = draft.rng.choice((0, 1, 2, 3, 5, 8))
        draft.add_leader_row(on_x, on_y, draft.level(on_x, on_y) + slack)
    if draft.chance(0.4):
        draft.c[:, draft.rng.choice(np.flatnonzero(on_y).tolist())] = 0


def infeasible(draft: Draft) -> None:
    """Two rows, at either level, that contradict each other by a unit or less."""
    on_x = draft.numbers(draft.nx)
    on_y = draft.follower_normal() * draft.chance(0.8)
    level = draft.level(on_x, on_y)
    for factor, gap in ((1, 0), (-1, draft.rng.choice((1, 1, 0.25)))):
        add = draft.add_row if draft.chance(0.6) else draft.add_leader_row
        add(factor * on_x, factor * on_y, factor * level - gap)


def integers(draft: Draft) -> None:
    """Integer leader variables, at times with a fractional bound."""
    chosen = draft.some(draft.nx)
    draft.x_integer[chosen] = True
    if draft.chance(0.2):
        draft.x_bounds[chosen[0]] += (-0.5, 0.5)


def maximise(draft: Draft) -> None:
    """The leader maximises."""
    draft.sense = "max"
    draft.d_x *= -1
    draft.d_y *= -1
    draft.offset *= -1
    draft.Q *= -1
    draft.R *= -1
    draft.d_price *= -1


def follower_maximises(draft: Draft) -> None:
    """The follower maximises, which changes the sign of its prices."""
    draft.follower_sense = "max"
    draft.c *= -1
    draft.C *= -1
    draft.R *= -1
    draft.d_price *= -1


def pessimistic(draft: Draft) -> None:
    """Ties go against the leader."""
    draft.ties = "pessimistic"


def weights(draft: Draft) -> None:
    """Unequal weights, of which some may be zero."""
    draft.weights = draft.numbers(draft.count, values=(0, 0, 0.5, 1, 2, 3, 7))
    draft.weights[draft.rng.randrange(draft.count)] += 1


def cvar(draft: Draft) -> None:
    """CVaR in place of the mean, or mixed with it."""
    level = draft.rng.choice((0.25, 0.5, 0.5, 0.6, 0.75, 0.9, 1.0))
    draft.risk = jb.CVaR(level, mean_weight=draft.rng.choice((0.0, 0.0, 0.25, 0.5)))


def random_c(draft: Draft) -> None:
    """Random costs of the follower. One scenario keeps the ties that other kinds made."""
    draft.c[1:] = draft.numbers(draft.count - 1, draft.ny)


def random_d_y(draft: Draft) -> None:
    """Random costs of the leader."""
    draft.d_y = draft.numbers(draft.count, draft.ny)


def random_b(draft: Draft) -> None:
    """Random limits of the follower's inequalities."""
    draft.b[1:] += draft.numbers(*draft.b[1:].shape, values=(-1, 0, 0, 0, 1, 1, 2, 3))


def random_b_eq(draft: Draft) -> None:
    """Random right-hand sides of its equalities."""
    if not len(draft.B_eq):
        draft.add_equality(draft.numbers(draft.nx), draft.follower_normal())
    steps = draft.numbers(draft.count, draft.ny, values=(-1, 0, 0, 1))
    points = np.clip(draft.y + steps, draft.y_bounds[..., 0], draft.y_bounds[..., 1])
    draft.b_eq += (points - draft.y) @ draft.B_eq.T


def random_a(draft: Draft) -> None:
    """Random coefficients of x in its inequalities."""
    _vary_matrix(draft, draft.A, draft.b)


def random_a_eq(draft: Draft) -> None:
    """Random coefficients of x in its equalities."""
    if not len(draft.B_eq):
        draft.add_equality(draft.numbers(draft.nx), draft.follower_normal())
    _vary_matrix(draft, draft.A_eq, draft.b_eq)


def random_y_bounds(draft: Draft) -> None:
    """Random bounds of y, which may meet."""
    moves = draft.numbers(*draft.y_bounds.shape, values=(-1, 0, 0, 0, 1, 2))
    draft.y_bounds = np.sort(draft.y_bounds + moves * (-1, 1), axis=-1)


def _vary_matrix(draft: Draft, matrix: np.ndarray, limits: np.ndarray) -> None:
    change = draft.numbers(*matrix.shape, values=(-2, -1, 0, 0, 0, 1, 2))
    matrix += change
    if draft.chance(0.6):
        limits += change @ draft.x
