"""Price terms under JAX's transformations, against pairs of vertices and finite differences."""

import jax
import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel._objectives import sources
from tests.compiling import quick_jit
from tests.prices.vertex_pairs import TERMS, outcome, side_by_side, small_problem


def theta_at(inputs, problem, weights):
    terms, data, x = inputs
    return jb.objective(problem.replace(**terms), jb.Scenarios(**data), weights=weights)(x)


@quick_jit
def value_and_slopes(inputs, problem, weights):
    return jax.value_and_grad(theta_at)(inputs, problem, weights)


def coupled(seed):
    problem, data, x = small_problem(seed)
    problem = problem.replace(sense="max", follower_sense="max")
    terms = {term: getattr(problem, term) for term in TERMS}
    return problem, (terms, {field: data[field] for field in ("c", "b", "b_eq")}, x)


def assert_slopes(run, problem, inputs):
    """Away from the walls, along a random direction in x, the terms and the scenarios' data."""
    random = np.random.default_rng(0)
    inputs = jax.tree.map(lambda array: array + 0.1 * random.normal(size=array.shape), inputs)
    step = jax.tree.map(lambda array: 1e-6 * random.normal(size=array.shape), inputs)

    def checked(sign):
        terms, data, x = jax.tree.map(lambda array, h: array + sign * h, inputs, step)
        found = jb.outcomes(problem.replace(**terms), jb.Scenarios(**data), x)
        values = problem.d_x @ x + found.leader_value
        if problem.B_leader is None:
            return values
        excess = problem.A_leader @ x + found.y @ problem.B_leader.T - problem.b_leader
        return np.where(excess[:, 0] < 0, values, np.nan)

    counts = np.isfinite(checked(0))
    value, slopes = run(inputs, 1.0 * counts)
    assert value == pytest.approx(checked(0)[counts].mean())
    change = sum(jax.tree.leaves(jax.tree.map(lambda g, h: (g * h).sum(), slopes, step)))
    assert change == pytest.approx((checked(1) - checked(-1))[counts].mean() / 2, rel=1e-5)
    assert all(slope.any() for slope in jax.tree.leaves(slopes))


@pytest.mark.parametrize("seed", [2, 8])
def test_theta_on_walls_is_that_of_the_best_pair_of_vertices(seed):
    problem, inputs = coupled(seed)
    _, data, x = inputs
    for scenario, weights in enumerate(np.eye(12)):
        expected = outcome(problem, data, scenario, x, "optimistic")
        expected = -np.inf if expected is None else np.nan if np.isinf(expected) else expected
        value, _ = value_and_slopes(inputs, problem, weights)
        assert value == pytest.approx(problem.d_x @ x + expected, nan_ok=True)


def test_slopes_in_the_terms_and_the_data():
    problem, inputs = coupled(2)
    assert_slopes(
        lambda inputs, weights: value_and_slopes(inputs, problem, weights), problem, inputs
    )


def test_many_followers_in_float32():
    problem, data, x = side_by_side(range(5), ("C", "Q", "d_price"))
    scenarios = jb.Scenarios(**data)
    points = x + np.array([[0, 0], [0.01, 0]])
    run = quick_jit(jax.vmap(lambda x: jb.outcomes(problem, scenarios, x, ties="pessimistic")))
    found = run(points.astype(np.float32))
    for i, point in enumerate(points):
        expected = jb.outcomes(problem, scenarios, point, ties="pessimistic")
        assert (expected.status == jb.ResponseStatus.OPTIMAL).any()
        np.testing.assert_array_equal(found.status[i], expected.status)
        np.testing.assert_allclose(found.leader_value[i], expected.leader_value, atol=1e-4)
        np.testing.assert_allclose(found.follower_value[i], expected.follower_value, atol=1e-4)


def test_a_follower_that_highs_solves(monkeypatch):
    monkeypatch.setattr(sources.limits, "MAX_KERNEL_VARIABLES", 0)
    monkeypatch.setattr(sources, "_SPARSE_DENSITY", 1)
    problem, data, x = side_by_side(range(2))
    run = quick_jit(jax.value_and_grad(lambda inputs, weights: theta_at(inputs, problem, weights)))
    inputs = ({term: getattr(problem, term) for term in TERMS}, data, x)
    inputs = jax.tree.map(lambda array: array.astype(float), inputs)
    assert_slopes(run, problem, inputs)
    on_walls = jb.outcomes(problem, jb.Scenarios(**data), x).leader_value
    value, _ = run(inputs, 1.0 * np.isfinite(on_walls))
    assert value == pytest.approx(problem.d_x @ x + np.nanmean(on_walls))
