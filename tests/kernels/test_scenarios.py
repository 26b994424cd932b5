"""θ, `outcomes` and `respond` where any of the data are random, against SciPy's HiGHS."""

import re

import jax
import numpy as np
import oracles
import pytest
from compiling import quick_jit
from scipy.linalg import block_diag
from scipy.optimize import linprog

import jaxbilevel as jb

FIELDS = ("c", "d_y", "b", "b_eq", "A", "A_eq", "y_bounds")
TIES = ["optimistic", "pessimistic"]
evaluate = quick_jit(lambda theta, points: jax.vmap(theta)(points))


def degenerate(seed, **keywords):
    """Small integers in every field, so that ties abound and some scenarios have no answer."""
    rng = np.random.default_rng(seed)
    problem, _ = oracles.degenerate(3 * seed, sense="min", **keywords)

    def near(array):
        return array[None] + rng.integers(-1, 2, (4, *array.shape)) * (rng.random() < 0.8)

    fields = {field: near(getattr(problem, field)) for field in FIELDS[1:]}
    fields["b"] += 2
    costs = rng.integers(-1, 2, (4, 3)) * rng.integers(0, 2, (4, 3))
    return problem, jb.Scenarios(c=costs, **fields, weights=[1, 0, 2, 1])


def alone(problem, scenario):
    given = {field: getattr(scenario, field) for field in FIELDS}
    return problem.replace(**{field: a for field, a in given.items() if a is not None})


def outcome(p, x, ties):
    """The leader's loss in y for one scenario, or infinity, by LPs over the optimal face."""
    cost = p.c if p.follower_sense == "min" else -p.c
    equalities = (p.B_eq, p.b_eq - p.A_eq @ x, p.y_bounds)
    first = linprog(cost, p.B, p.b - p.A @ x, *equalities)
    if first.status:
        return np.inf
    rows, limits = np.vstack([p.B, cost]), np.append(p.b - p.A @ x, first.fun + 1e-10)
    coupling = np.zeros((0, p.ny)) if p.B_leader is None else p.B_leader
    room = p.b_leader - p.A_leader @ x
    if ties == "optimistic":
        best = linprog(p.d_y, np.vstack([rows, coupling]), np.append(limits, room), *equalities)
        return np.inf if best.status else best.fun
    worst = [-linprog(-row, rows, limits, *equalities).fun for row in (p.d_y, *coupling)]
    return worst[0] if (worst[1:] <= room + 1e-7).all() else np.inf


def expected_theta(problem, scenarios, x, ties="optimistic"):
    weights = np.ones(len(scenarios)) if scenarios.weights is None else scenarios.weights
    terms = [
        weight * outcome(alone(problem, one), x, ties)
        for weight, one in zip(weights / weights.sum(), scenarios, strict=True)
        if weight
    ]
    return problem.offset + problem.d_x @ x + sum(terms)


@pytest.mark.parametrize("ties", TIES)
def test_every_field_is_random_and_ties_decide_coupling_rows(ties):
    coupling = {"A_leader": [[1, 0], [0, 0]], "B_leader": [[1, 1, 0], [0, -1, 1]]}
    values, decided = [], 0
    for seed in range(10):
        sense = ("min", "max")[seed % 2]
        problem, scenarios = degenerate(seed, **coupling, b_leader=[3, 2], follower_sense=sense)
        points = np.random.default_rng(seed).integers(-2, 3, (4, 2)) / 2
        expected = [expected_theta(problem, scenarios, x, ties) for x in points]
        found = evaluate(jb.objective(problem, scenarios, ties=ties, max_pieces=0), points)
        np.testing.assert_allclose(found, expected, atol=1e-7)
        free = problem.replace(A_leader=None, B_leader=None, b_leader=None)
        decided += expected[0] != pytest.approx(expected_theta(free, scenarios, points[0], ties))
        values += expected
    assert decided
    assert 0.1 < np.isfinite(values).mean() < 0.9


def smooth():
    """A problem whose rows, equality and bounds are all active somewhere, with no ties."""
    rng = np.random.default_rng(4)
    problem = jb.instances.dense(2, 4, 5, seed=2).replace(
        A_eq=rng.normal(size=(1, 2)), B_eq=rng.normal(size=(1, 4)), b_eq=[0.1], follower_sense="max"
    )
    fields = {
        field: getattr(problem, field)[None]
        + 0.1 * rng.normal(size=(3, *getattr(problem, field).shape))
        for field in FIELDS[1:]
    }
    return problem, jb.Scenarios(c=rng.normal(size=(3, 4)), **fields), np.array([0.1, -0.2])


def test_the_gradient_in_x_and_each_field_matches_differences_of_highs():
    problem, scenarios, x = smooth()
    gradient = quick_jit(jax.grad(lambda s, x: jb.objective(problem, s)(x), (0, 1)))
    by_scenario, by_x = gradient(scenarios, x)
    rng = np.random.default_rng(0)
    for field in ("x", *FIELDS[1:]):
        start, slope = (x, by_x) if field == "x" else (getattr(scenarios, field), None)
        slope = getattr(by_scenario, field) if slope is None else slope
        step = 1e-4 * rng.normal(size=start.shape)
        high, low = (
            expected_theta(problem, scenarios, moved)
            if field == "x"
            else expected_theta(problem, scenarios.replace(**{field: moved}), x)
            for moved in (start + step, start - step)
        )
        assert abs(high - low) > 1e-6
        assert (slope * step).sum() == pytest.approx((high - low) / 2, abs=1e-8)
    assert not by_scenario.c.any()


def test_outcomes_and_their_derivatives_match_the_hosts():
    problem, scenarios, x = smooth()
    rng = np.random.default_rng(0)
    start = (problem, scenarios, x)
    step = jax.tree.map(lambda array: 1e-5 * rng.normal(size=np.shape(array)), start)
    found, change = quick_jit(lambda *both: jax.jvp(jb.outcomes, *both))(start, step)
    exact, high, low = (
        jb.outcomes(*jax.tree.map(lambda a, h, sign=sign: a + sign * h, start, step))
        for sign in (0, 1, -1)
    )
    assert type(exact.y) is np.ndarray
    for name in ("y", "prices", "follower_value", "leader_value"):
        np.testing.assert_allclose(getattr(found, name), getattr(exact, name), atol=1e-8)
        difference = (getattr(high, name) - getattr(low, name)) / 2
        assert abs(difference).max() > 1e-6
        np.testing.assert_allclose(getattr(change, name), difference, atol=1e-9)
    p = alone(problem, scenarios[0])
    lp = linprog(-p.c, p.B, p.b - p.A @ x, p.B_eq, p.b_eq - p.A_eq @ x, p.y_bounds)
    marginals = np.append(lp.ineqlin.marginals, lp.eqlin.marginals)
    np.testing.assert_allclose(found.prices[0], -marginals, atol=1e-8)


def test_respond_maps_over_scenarios_whose_bounds_come_and_go():
    rng = np.random.default_rng(0)
    problem, n = degenerate(1)[0], 400
    bounds = np.array([(-2, 2), (1, np.inf), (-np.inf, np.inf)])[rng.integers(0, 3, (n, 3))]
    scenarios = jb.Scenarios(
        c=rng.integers(-1, 2, (2, 3))[rng.integers(0, 2, n)],
        d_y=rng.integers(-1, 2, (2, 3))[rng.integers(0, 2, n)],
        b=rng.integers(-1, 5, (n, 5)),
        y_bounds=bounds,
    )
    x = np.array([0.5, -1])
    found = jax.device_get(quick_jit(jax.vmap(lambda s: jb.respond(problem, x, s)))(scenarios))
    assert len(set(found.status)) > 1
    for i in range(0, n, 8):
        p = alone(problem, scenarios[i])
        status, y = oracles.follower(p, x, p.c)
        assert found.status[i] == status
        if status == 0:
            costs = np.stack([p.c, p.d_y])
            np.testing.assert_allclose(costs @ found.y[i], costs @ y, atol=1e-9)
    with pytest.raises(jb.InputError, match=r"scenarios\[i\]"):
        jb.respond(problem, x, scenarios)


def test_repeated_data_change_nothing_and_two_scenarios_are_one_follower_with_two_copies():
    problem, scenarios, _ = smooth()
    points = np.random.default_rng(0).uniform(-1, 1, (20, 2))

    def values(problem, scenarios):
        return evaluate(jb.objective(problem, scenarios, max_pieces=0), points)

    repeated = {field: np.stack([getattr(problem, field)] * 2) for field in FIELDS[1:]}
    plain = values(problem, scenarios.c[:2])
    np.testing.assert_allclose(values(problem, scenarios[:2].replace(**repeated)), plain)
    two = scenarios[:2]
    copies = problem.replace(
        **{field: np.concatenate(getattr(two, field)) for field in FIELDS if field != "d_y"},
        d_y=two.d_y.ravel() / 2,
        B=block_diag(problem.B, problem.B),
        B_eq=block_diag(problem.B_eq, problem.B_eq),
        y_names=None,
    )
    assert np.isfinite(plain).any()
    np.testing.assert_allclose(values(copies, copies.c), values(problem, two), atol=1e-10)


def test_a_leader_without_variables_and_the_risk_of_a_random_demand():
    problem = jb.Problem(d_x=[], d_y=[2], B=[[-1]], b=[0], c=[1], y_bounds=(0, 90), offset=1)
    demand = np.arange(200.0) / 4
    scenarios = jb.Scenarios(b=-demand[:, None])
    theta = jb.objective(problem, scenarios, risk=jb.CVaR(0.9))
    assert evaluate(theta, np.zeros((1, 0)))[0] == pytest.approx(1 + 2 * demand[-20:].mean())


def test_outcomes_export_for_accelerators_without_callbacks():
    problem, scenarios, _ = smooth()
    problem = problem.replace(A_leader=[[1, 0]], B_leader=[[1, 0, 0, 0]], b_leader=[1.2])

    def total(scenarios, x):
        found = jb.outcomes(problem, scenarios, x)
        return found.prices.sum() + found.y.sum() + jb.objective(problem, scenarios)(x)

    batched = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0)))
    points = jax.ShapeDtypeStruct((500, 2), np.float32)
    exported = jax.export.export(batched, platforms=["cuda", "tpu"])(scenarios, points)
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", exported.mlir_module())
