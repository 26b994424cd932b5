import itertools

import jax
import numpy as np
import pytest
from oracles import follower, theta
from scipy.optimize import linprog

import jaxbilevel as jb
from jaxbilevel import instances

PLANNING = [instances.network, instances.dispatch]
PRICING = [instances.tolls, instances.tariff, instances.offers]


def test_diamond_has_the_closed_form_of_the_paper():
    for x1, x2 in [(0, -1), (0, 1), (0.25, -0.5), (-0.5, 0.1)]:
        expected = 2 * x1 + x2 + 2 * abs(x1) + 2 * (1 - abs(x2))
        assert theta(instances.diamond(), [x1, x2], [[1], [-1]]) == pytest.approx(expected)


def test_cut_diamond_follows_its_formula():
    problem, x = instances.cut_diamond(2), np.array([0.25, -0.2])
    # The heights are 0, 0.1 and 0.15, and the slopes 1, 0.5 and 0.
    assert follower(problem, x, np.ones(1))[1] == pytest.approx([0.25])
    assert follower(problem, x / 2, -np.ones(1))[1] == pytest.approx([0.85])
    assert follower(problem, 0.6 * x, np.ones(1))[1] == pytest.approx([0.175])


def test_truncated_pyramid_has_a_flat_top_and_sloping_sides():
    problem = instances.truncated_pyramid(3)
    for x, height in [([0.5, -0.5, 0], 1), ([0, 0, -0.75], 0.5), ([1, 1, 1], 0)]:
        assert follower(problem, np.array(x), -np.ones(1))[1] == pytest.approx([height])


def test_knapsack_has_the_size_of_the_paper():
    problem = instances.knapsack(9)
    bounds = np.isfinite(problem.x_bounds).sum() + np.isfinite(problem.y_bounds).sum()
    assert (problem.nx + problem.ny, len(problem.b) + bounds) == (10, 21)
    assert problem.B.tolist() == [[1, 2, 3, 4, 1, 2, 3, 4, 1]]
    assert theta(instances.knapsack(weights=[1, 2]), [2], [[-1, -1]]) == pytest.approx(1.5 - 0.5)


def test_dense_holds_a_ball_about_the_origin():
    problem = instances.dense(3, 10, 20)
    distances = problem.b / np.linalg.norm(np.hstack([problem.A, problem.B]), axis=1)
    assert distances.shape == (20,)
    assert 0.5 <= distances.min() < distances.max() <= 1


@pytest.mark.parametrize("generate", [*PLANNING, *PRICING, instances.dense])
def test_the_seed_decides_the_problem(generate):
    first, again, other = (jax.tree.leaves(generate(seed=seed)) for seed in (3, 3, 4))
    assert all(map(np.array_equal, first, again))
    assert not all(map(np.array_equal, first, other))


@pytest.mark.parametrize("generate", PLANNING)
@pytest.mark.parametrize(("nx", "ny"), [(1, 2), (1, 3), (3, 4), (2, 7), (2, 13), (3, 41), (3, 60)])
def test_planning_models_have_their_size_and_are_feasible_everywhere(generate, nx, ny):
    problem = generate(nx, ny, seed=ny)
    assert (problem.nx, problem.ny) == (nx, ny)
    assert len(problem.b_eq) > 0
    for corner in itertools.product(*problem.x_bounds):
        assert follower(problem, np.array(corner), problem.c)[0] == 0


@pytest.mark.parametrize(("generate", "seed"), [(instances.network, 3), (instances.dispatch, 2)])
def test_planning_models_have_a_trade_off(generate, seed):
    p = generate(1, 8, seed)
    costs = p.c * (1 + 0.25 * np.random.default_rng(0).normal(size=(30, 8)))
    grid = np.linspace(*p.x_bounds[0], 12)

    def outcome(x, c):
        y = linprog(c, p.B, p.b - p.A[:, 0] * x, p.B_eq, p.b_eq, p.y_bounds).x
        return p.d_x[0] * x + p.d_y @ y

    outcomes = np.array([[outcome(x, c) for c in (p.c, *costs)] for x in grid])
    worst_tenth = np.sort(outcomes[:, 1:])[:, -3:]
    best = [part.mean(axis=1).argmin() for part in (outcomes[:, :1], outcomes[:, 1:], worst_tenth)]
    assert len(set(best)) == 3
    assert 0 < best[1] < len(grid) - 1


def test_every_generator_works_without_arguments():
    assert all(generate().name.startswith(name) for name, generate in instances.GENERATORS.items())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: instances.network(3, 3), "ny must exceed"),
        (lambda: instances.dense(seed=-1), "seed"),
        (lambda: instances.dense(2, 10**9), "at most"),
        (lambda: instances.knapsack(3, [1, 2]), "weights has 2"),
        (lambda: instances.knapsack(weights=[1, 0]), "positive"),
        (lambda: instances.cut_diamond(2, 1.5), "epsilon"),
        (lambda: instances.tariff(25), "at most 24"),
        (lambda: instances.tolls(n_towns=1), "n_towns"),
        (lambda: instances.random_scenarios(instances.offers(), 0, 5), "JAX key"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(jb.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "problem",
    [
        *(instances.tolls(*size) for size in [(1, 2, 1), (2, 6, 3), (5, 3, 2), (3, 11, 2)]),
        *(instances.tariff(nx) for nx in (1, 5, 24)),
        *(instances.offers(*size) for size in [(1, 1), (3, 6)]),
    ],
    ids=lambda problem: problem.name,
)
def test_the_follower_can_do_without_a_leader_that_sets_prices(problem):
    scenarios = instances.random_scenarios(problem, jax.random.key(0), 2, spread=1)
    bounds = np.where(problem.C.any(1)[:, None], 0, problem.y_bounds)
    for c, b_eq in zip(scenarios.c, scenarios.b_eq, strict=True):
        assert linprog(c, A_eq=problem.B_eq, b_eq=b_eq, bounds=bounds).status == 0


@pytest.mark.parametrize("generate", PRICING)
def test_the_best_price_is_neither_the_least_nor_the_greatest(generate):
    p = generate(nx=1)

    def profit(x):
        found = linprog(p.c + p.C[:, 0] * x, A_eq=p.B_eq, b_eq=p.b_eq, bounds=p.y_bounds)
        earned = x * p.Q[0] if p.R is None else found.eqlin.marginals @ p.R
        return (p.d_y + earned) @ found.x

    assert 0 < np.argmax([profit(x) for x in np.linspace(*p.x_bounds[0], 12)]) < 11


def test_the_key_decides_the_scenarios():
    keys = (jax.random.key(3), jax.random.PRNGKey(3), jax.random.key(4))
    first, again, other = (instances.random_scenarios(instances.tolls(), key, 2).c for key in keys)
    assert (first == again).all() and (first != other).all()
