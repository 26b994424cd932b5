import jax
import numpy as np
import pytest
from scipy import stats

import jaxbilevel as jb

PRICE = 0.28
KNAPSACK, SPHERE = jb.instances.knapsack(weights=[1, 2], price=PRICE), jb.Sphere(2)
KEY = jax.random.key(0)


def true_outcomes(x):
    """The two-item knapsack's outcomes and their probabilities, for 1 ≤ x ≤ 2."""
    turn = np.arccos(2 / np.sqrt(5)) / (2 * np.pi)
    packed = np.array([0, x / 2, 1, 1 + (x - 1) / 2])
    return packed - PRICE * x, np.array([0.25, 0.25 + turn, 0.25, 0.25 - turn])


def true_value(x):
    return np.interp(
        x, [0, 1, 2, 3], [0, *(np.dot(*true_outcomes(k)) for k in (1, 2)), 1 - 3 * PRICE]
    )


def test_both_intervals_cover_at_their_rate_over_200_seeds():
    samples = SPHERE.sample(KEY, 200 * 20).reshape(200, 20, 2)
    settings = {"n_scenarios": 20, "n_fresh": 400, "replications": 8, "confidence": 0.9}
    values = gaps = suboptimal = 0
    for seed, solution in enumerate(jb.solve_many(KNAPSACK, samples)):
        found = jb.validate(KNAPSACK, solution, SPHERE, key=jax.random.key(seed), **settings)
        truth = true_value(solution.x[0])
        values += found.interval[0] <= truth <= found.interval[1]
        gaps += true_value(1) - truth <= found.gap_bound
        suboptimal += true_value(1) - truth > 1e-9
    low, high = stats.binom.interval(0.99, 200, 0.9)
    assert low <= values <= high and low <= gaps
    assert suboptimal > 200 - low  # or a bound of zero would pass


def test_cvar_intervals_cover_for_a_maximiser():
    def true_cvar(x):  # the worst 40 %: the 25 % that pack nothing, then the heavy item
        values, probabilities = true_outcomes(x)
        return 0.7 * (0.25 * values[0] + 0.15 * values[1]) / 0.4 + 0.3 * values @ probabilities

    risk, covered = jb.CVaR(0.6, mean_weight=0.3), 0
    best = max(true_cvar(1), true_cvar(2), 0)
    for seed in range(30):
        found = jb.validate(
            KNAPSACK,
            [2],
            SPHERE,
            key=jax.random.key(seed),
            risk=risk,
            n_scenarios=20,
            n_fresh=400,
            replications=4,
        )
        inside = found.interval[0] <= true_cvar(2) <= found.interval[1]
        covered += np.array([inside, best - true_cvar(2) <= found.gap_bound])
    assert covered.min() >= stats.binom.ppf(0.005, 30, 0.95)


def test_the_senses_mirror_each_other():
    mirrored = KNAPSACK.replace(sense="min", d_x=-KNAPSACK.d_x, d_y=-KNAPSACK.d_y)
    up, down = (jb.validate(p, [3], SPHERE, key=KEY) for p in (KNAPSACK, mirrored))
    assert (up.value, up.gap_bound) == pytest.approx((-down.value, down.gap_bound))
    assert up.gap == pytest.approx(true_value(1) - true_value(3), abs=0.04)
    assert "may help" in up.advice and up.violation_share is None


def test_unproved_replications_count_with_their_bounds():
    proved, unproved = (
        jb.validate(KNAPSACK, [1], SPHERE, key=KEY, replications=3, method=method)
        for method in (None, jb.LocalSearch(starts=2))
    )
    assert (proved.proved, unproved.proved) == (3, 0)
    assert unproved.gap == pytest.approx(2 - 3 * PRICE - true_value(1), abs=0.1)
    assert "not proved" in unproved.advice


def test_a_decision_that_every_sample_confirms_needs_no_more_scenarios():
    found = jb.validate(jb.instances.diamond(), [0, -1], jb.Sphere(1), key=KEY, replications=3)
    assert found.interval == pytest.approx((-1, -1)) and found.gap_bound < 1e-6
    assert "hardly help" in found.advice


def test_the_share_of_costs_that_break_a_coupling_row():
    problem = KNAPSACK.replace(A_leader=[[0]], B_leader=[[1, 1]], b_leader=[1.1])
    found = jb.validate(problem, [1.5], SPHERE, key=KEY, replications=2)
    assert found.violation_share == pytest.approx(true_outcomes(1.5)[1][3], abs=0.012)
    hits = round(found.violation_share * found.n_fresh)
    assert stats.binom.cdf(hits, found.n_fresh, found.violation_bound) == pytest.approx(0.05)
    assert "coupling row" in found.advice
    assert jb.validate(problem, [1], SPHERE, key=KEY, replications=2).violation_share == 0


def test_rows_that_no_decision_keeps_are_reported():
    problem = KNAPSACK.replace(A_leader=[[0]], B_leader=[[-1, -1]], b_leader=[-0.5])
    found = jb.validate(problem, [3], SPHERE, key=KEY, replications=2)
    assert found.gap_bound == np.inf and "no feasible decision" in found.advice


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"x": [4]}, "x_bounds"),
        ({"x": [1, 1]}, "2 entries"),
        ({"distribution": np.ones((5, 2))}, "distribution"),
        ({"key": 0}, "JAX key"),
        ({"replications": 1}, "replications"),
        ({"confidence": 95}, "confidence"),
        ({"risk": jb.CVaR(1)}, "worst case"),
        ({"risk": jb.CVaR(0.9999)}, "200,000"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(jb.InputError, match=cause):
        jb.validate(KNAPSACK, **{"x": [1], "distribution": SPHERE, "key": KEY} | changes)


def test_a_solution_brings_its_risk_along():
    problem, sphere, risk = (
        jb.instances.knapsack(weights=[1, 2], price=0.1),
        jb.Sphere(2),
        jb.CVaR(0.5),
    )
    solution = jb.solve(problem, sphere.sample(jax.random.key(0), 30), risk=risk)
    options = {"key": jax.random.key(1), "n_fresh": 200, "replications": 2, "n_scenarios": 10}
    values = [
        jb.validate(problem, x, sphere, **options, **more).value
        for x, more in [
            (solution, {}),
            (solution.x, {"risk": risk}),
            (solution, {"risk": jb.CVaR(0)}),
        ]
    ]
    assert values[0] == values[1] < values[2]


# The leader buys capacity x at 0.5, and the follower covers a demand from it, or else at 2.
SUPPLY = jb.Problem(
    d_x=[0.5],
    d_y=[0, 2],
    A=[[-1]],
    B=[[1, 0]],
    b=[0],
    B_eq=[[1, 1]],
    b_eq=[1],
    x_bounds=(0, 1),
    y_bounds=(0, 1),
    c=[0, 1],
)


def uniform_demand(key, n):
    return jb.Scenarios(b_eq=jax.random.uniform(key, (n, 1)))


def test_a_function_may_draw_the_scenarios():
    sizes = {"n_scenarios": 40, "n_fresh": 2000, "replications": 6}
    found = jb.validate(SUPPLY, [0.25], uniform_demand, key=KEY, **sizes)
    # The true value is x / 2 + (1 − x)², which is least at 3 / 4.
    assert found.interval[0] <= 0.6875 <= found.interval[1] <= 0.75
    assert 0.25 <= found.gap_bound <= 0.4 and found.unanswered_share == 0
    with pytest.raises(jb.InputError, match="JAX key"):
        jb.validate(SUPPLY, [0.25], uniform_demand)
    with pytest.raises(jb.InputError, match="gave 3"):
        jb.validate(SUPPLY, [0.25], lambda key, n: uniform_demand(key, 3), key=KEY)


def test_held_out_scenarios_without_an_answer_are_a_share():
    demand = np.append(np.linspace(0, 1, 45), [3] * 5)
    found = jb.validate(SUPPLY, [0.25], jb.Scenarios(b_eq=demand[:, None]))
    outcomes = 0.125 + 2 * (demand[:45] - 0.25).clip(0)
    assert found.interval == pytest.approx(stats.ttest_1samp(outcomes, 0).confidence_interval())
    assert (found.n_fresh, found.replications, found.n_scenarios) == (45, 5, 9)
    assert found.unanswered_share == pytest.approx(0.1)
    assert stats.binom.cdf(5, 50, found.unanswered_bound) == pytest.approx(0.05)
    assert "no optimum" in found.advice and "replications of 9" in found.advice
    none = jb.validate(SUPPLY, [0.25], jb.Scenarios(b_eq=[[3], [4]]))
    assert none.unanswered_share == 1 and none.interval == (-np.inf, np.inf)


@pytest.mark.parametrize("risk", [None, jb.CVaR(0.7)])
def test_held_out_weights_count(risk):
    costs = np.asarray(SPHERE.sample(KEY, 40))
    held_out = jb.Scenarios(c=costs, weights=np.arange(40) % 4)
    found = jb.validate(KNAPSACK, [1.5], held_out, risk=risk)
    assert found.value == pytest.approx(jb.objective(KNAPSACK, held_out, risk=risk)([1.5]))
    assert found.n_fresh == 30 and ("rough" in found.advice) == (risk is not None)
    assert jb.validate(KNAPSACK, [1.5], costs, replications=2).n_fresh == 40
