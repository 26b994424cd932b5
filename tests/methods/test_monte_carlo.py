import itertools
import json
import tracemalloc

import jax
import numpy as np
import oracles
import pytest
import reference
from scipy import stats

import jaxbilevel as jb
from benchmarks.kkt import solve_kkt
from jaxbilevel._geometry.polyhedron import polyhedron_of
from jaxbilevel._methods.sampling import regions
from jaxbilevel._methods.sampling.points import HitAndRun
from jaxbilevel._methods.sampling.volume import Visits

KEY = jax.random.key(1)
BOTH_SIGNS = [[-1.0], [1.0]]


def sample(problem, costs, *, key=KEY, settings=None, **options):
    return jb.solve(problem, costs, jb.MonteCarlo(**options), key=key, **settings or {})


@pytest.mark.parametrize("case", reference.cases("paper", "tricky"))
def test_5000_points_reach_the_reference_value(case):
    problem, costs, answers = reference.instance(case)
    solution = sample(problem, costs, n_train=5000, n_test=0)
    assert solution.value == reference.close_to(answers["value"])
    assert not solution.warnings and solution.volume_error is None
    if "chambers" in answers:
        assert len(solution.details.points) == answers["chambers"]
    if "pessimistic" in answers:
        solution = sample(problem, costs, n_train=5000, n_test=0, settings={"ties": "pessimistic"})
        assert solution.value == reference.close_to(answers["pessimistic"])


def test_the_diamond_has_four_chambers_of_an_eighth_of_the_box():
    solution = sample(jb.instances.diamond(), BOTH_SIGNS, n_train=3000, n_test=1000)
    visits = solution.details
    assert (solution.value, *solution.x) == pytest.approx((-1, 0, -1))
    assert (visits.regions, visits.measure, solution.volume_error) == ("chambers", "box", 0)
    assert (visits.n_train, visits.n_test) == (3000, 1000)
    assert len({tuple(signs) for signs in np.sign(visits.points)}) == len(visits.points) == 4
    np.testing.assert_allclose(visits.visits / 4000, 1 / 8, atol=0.02)
    for x, value in zip(visits.optima, visits.values, strict=True):
        assert value == pytest.approx(oracles.theta(jb.instances.diamond(), x, BOTH_SIGNS))
    assert json.loads(json.dumps(visits.as_dict(), allow_nan=False))["visited"] == 4


def test_the_key_alone_decides_the_points():
    first, again, other = (
        sample(jb.instances.diamond(), BOTH_SIGNS, key=key).details.points
        for key in (KEY, jax.random.PRNGKey(1), jax.random.key(2))
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("max_pieces", [None, 0])
@pytest.mark.parametrize("seed", range(6))
def test_risk_coupling_and_integers_agree_with_the_kkt_program(seed, max_pieces):
    rng = np.random.default_rng(seed)
    extra = {"x_integer": [seed % 2 == 0, False]}
    if seed in (1, 2, 5):
        extra |= {"A_leader": [[0.3, 0.1]], "B_leader": [[0.5, -0.4, 0.3]], "b_leader": [1.0]}
    problem, _ = oracles.degenerate(seed + 1, **extra)
    costs = rng.normal(size=(3, 3))
    settings = {"weights": [1, 2, 3], "risk": jb.CVaR(0.6, mean_weight=0.2) if seed > 1 else None}
    solution = sample(problem, costs, max_pieces=max_pieces, settings=settings)
    assert solution.details.regions == ("cells" if max_pieces == 0 else "chambers")
    assert solution.value == pytest.approx(oracles.theta(problem, solution.x, costs, **settings))
    assert solution.value == reference.close_to(solve_kkt(problem, costs, **settings).value, 1e-5)


def test_cvar_finds_an_optimum_inside_a_chamber():
    # The outcomes x and 1 − x are affine on the one chamber, and the worse is least at a half.
    problem = jb.Problem(
        d_x=[0],
        d_y=[1, 1],
        A=[[-1], [1]],
        B=[[1, 0], [0, 1]],
        b=[0, 1],
        x_bounds=(0, 1),
        y_bounds=(0, None),
    )
    solution = sample(problem, [[-1, 1], [1, -1]], settings={"risk": jb.CVaR(1)})
    assert (solution.value, solution.x[0]) == pytest.approx((0.5, 0.5))


def test_cells_are_unions_of_chambers_even_at_degenerate_vertices():
    problem = jb.instances.network(2, 9)
    costs = jb.Sphere(9).sample(KEY, 3)
    chambers, cells = (sample(problem, costs, max_pieces=limit) for limit in (None, 10))
    assert "too large" in cells.message and "cells" in cells.message
    assert cells.value == pytest.approx(chambers.value)
    assert cells.details.visits.sum() == chambers.details.visits.sum()

    def tight_rows(x):
        y = np.array([oracles.follower(problem, x, c)[1] for c in np.asarray(costs)])
        slacks = [problem.b - problem.A @ x - y @ problem.B.T, *(y - b for b in problem.y_bounds.T)]
        return (abs(np.hstack(slacks)) < 1e-8).tobytes()

    assert len(set(map(tight_rows, chambers.details.points))) == len(cells.details.points)


def test_an_unbounded_follower_set_is_searched_in_cells_with_either_sampling():
    problem = jb.Problem(
        d_x=[-0.5], d_y=[1], A=[[1]], B=[[-1]], b=[1], x_bounds=(0, 3), y_bounds=(0, None)
    )
    for sampling in ("box", "hit-and-run"):
        solution = sample(problem, [[1.0]], sampling=sampling)
        assert (solution.value, solution.x[0]) == pytest.approx((-0.5, 1))
        assert "unbounded" in solution.message and len(solution.details.points) == 2


@pytest.mark.parametrize("max_pieces", [None, 0])
@pytest.mark.parametrize("sampling", ["box", "hit-and-run"])
@pytest.mark.parametrize(
    ("fields", "value"),
    [
        ({}, 5),
        ({"x_bounds": (1, 1)}, 6),
        ({"A_eq": [[1]], "B_eq": [[1]], "b_eq": [3]}, 3),
        ({"x_bounds": (1, 1), "y_bounds": (2, 2)}, 3),
    ],
)
def test_a_follower_without_rows_and_levels_that_are_fixed(fields, value, sampling, max_pieces):
    problem = jb.Problem(d_x=[1], d_y=[1], **{"x_bounds": (0, 2), "y_bounds": (0, 10)} | fields)
    solution = sample(
        problem, BOTH_SIGNS, n_train=50, n_test=50, sampling=sampling, max_pieces=max_pieces
    )
    assert solution.details.values == pytest.approx([value])


def test_a_sliver_is_sampled_by_hit_and_run():
    problem = jb.instances.diamond().replace(A_leader=[[1, -1], [-1, 1]], b_leader=[1e-6, 1e-6])
    solution = sample(problem, BOTH_SIGNS)
    assert (solution.details.measure, solution.details.feasible_share) == ("hit-and-run", 1)
    assert "sliver" in solution.message and solution.value == pytest.approx(0.5, abs=1e-5)
    assert "No point fell" in sample(problem, BOTH_SIGNS, sampling="box").warnings[0]


def test_hit_and_run_is_uniform_in_d():
    # Over the triangle 0 ≤ y ≤ x ≤ 1, x has the distribution function x².
    triangle = jb.Problem(
        d_x=[0], d_y=[1], A=[[-1]], B=[[1]], b=[0], x_bounds=(0, 1), y_bounds=(0, 1)
    )
    polyhedron = polyhedron_of(triangle)
    x = polyhedron.instance.user_x(
        HitAndRun(polyhedron, lambda: None).points(np.random.default_rng(0), 4000)
    )
    assert stats.kstest(x[:, 0] ** 2, "uniform").pvalue > 0.01


def test_the_volume_bounds_cover_as_often_as_they_claim():
    # The chambers of this knapsack are the 15 unit intervals.
    problem, runs = jb.instances.knapsack(weights=[1, 2, 4, 8]), 200
    method = jb.MonteCarlo(n_train=15, n_test=25, confidence=0.8, sampling="box")
    found = [s.details for s in jb.solve_many([problem] * runs, np.ones((1, 4)), method, key=KEY)]
    missed = np.array([1 - (visits.train_visits > 0).sum() / 15 for visits in found])
    assert np.mean([visits.volume_error for visits in found]) == pytest.approx(
        missed.mean(), abs=0.02
    )
    exact = np.mean(missed <= [visits.clopper_pearson_bound for visits in found])
    assert 0.8 <= exact < 0.95
    assert np.mean(missed <= [visits.markov_bound for visits in found]) >= 0.8


def test_points_outside_share_the_empty_label():
    def visits(n_train):
        arrays = (
            np.zeros((2, 1)),
            np.array([10, 0]),
            np.array([45, 5]),
            np.zeros((2, 1)),
            np.zeros(2),
        )
        return Visits("chambers", "box", 0.95, n_train, 100, *arrays)

    assert (visits(11).volume_error, visits(10).volume_error) == (0.05, 0.55)
    assert visits(11).markov_bound == pytest.approx(2.05)
    assert stats.binom.cdf(5, 100, visits(11).clopper_pearson_bound) == pytest.approx(0.05)
    assert visits(11).feasible_volume_error == 0.1
    assert stats.binom.cdf(5, 50, visits(11).feasible_bound) == pytest.approx(0.05)


def test_a_function_is_optimised_in_the_users_variables_and_sense():
    problem = jb.instances.knapsack(weights=[1, 2, 4])
    heights = [0, 3, 1, 4, 1, 5, 2, 3]

    def strict(x):
        return np.interp(x[0], range(8), heights) if 0 < x[0] < 7 else -np.inf

    solution = sample(problem, strict)
    assert (solution.value, solution.x[0], solution.bound) == pytest.approx((5, 5, np.inf))
    assert sorted(solution.details.values) == pytest.approx([3, 3, 3, 4, 4, 5, 5])
    assert not solution.warnings
    assert sample(problem, lambda x: x[0] if x[0] < 7 else -np.inf).value == pytest.approx(7)
    assert "not affine" in sample(problem, lambda x: -((x[0] - 2.5) ** 2)).warnings[0]


def test_theta_as_a_function_gives_the_answer_of_its_sample():
    problem, costs = oracles.degenerate(3)
    direct, stepped = sample(problem, costs), sample(problem, jb.objective(problem, costs))
    np.testing.assert_allclose(stepped.details.values, direct.details.values, atol=1e-7)


@pytest.mark.parametrize("risk", [None, jb.CVaR(0.3)])
@pytest.mark.parametrize("integer", [False, True])
def test_a_distribution_is_optimised_as_well_as_a_fine_grid_can(risk, integer):
    problem = jb.instances.knapsack(weights=[0.7, 1.6, 1.2], price=0.1).replace(x_integer=[integer])
    theta = jb.objective(problem, jb.Sphere(3), risk=risk)
    best = float(jax.vmap(theta)(np.arange(3501.0)[:, None] / 1000).max())
    solution = sample(problem, jb.Sphere(3), settings={"risk": risk})
    assert best - 1e-9 <= solution.value <= best + 1e-3


def test_ctrl_c_and_the_time_limit_keep_the_best_answer():
    calls = itertools.count()

    def interrupt(_):
        if next(calls) == 8:
            raise KeyboardInterrupt

    problem, costs = jb.instances.knapsack(weights=[1, 2]), [[-1, 1], [-1, -3]]
    best = max(oracles.theta(problem, [x], costs) for x in range(4))
    many = {"n_train": 10**12, "n_test": 10**12}
    solution = sample(problem, costs, settings={"progress": interrupt}, **many)
    assert (solution.status, solution.volume_error) == ("interrupted", 0)
    assert solution.value == pytest.approx(best)
    solution = sample(problem, costs, settings={"time_limit": 0.05}, **many)
    assert solution.status == "time_limit"
    assert solution.value == pytest.approx(oracles.theta(problem, solution.x, costs))


def test_memory_does_not_grow_with_the_points():
    def peak(n):
        tracemalloc.start()
        sample(jb.instances.diamond(), BOTH_SIGNS, n_train=n, n_test=n)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak(3_000_000) < 1.5 * peak(600_000)


def test_the_compiled_labels_are_those_of_numpy(monkeypatch):
    problem, costs = oracles.degenerate(1)
    plain = sample(problem, costs).details
    monkeypatch.setattr(regions, "_TESTS_TO_COMPILE", 0)
    compiled = sample(problem, costs).details
    assert np.array_equal(plain.visits, compiled.visits) and len(plain.visits) > 10


@pytest.mark.parametrize(
    "options",
    [
        *({"n_train": 0}, {"n_test": -1}, {"n_train": 1e3}, {"sampling": "sobol"}),
        *({"confidence": 1}, {"max_pieces": -1}, {"distributed": "no"}),
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(jb.InputError, match=next(iter(options))):
        jb.MonteCarlo(**options)


def test_what_cannot_work_is_refused_by_name():
    diamond = jb.instances.diamond()
    coupled = diamond.replace(A_leader=[[0, 0]], B_leader=[[1]], b_leader=[0.9])
    with pytest.raises(jb.InputError, match="key"):
        sample(diamond, BOTH_SIGNS, key=None)
    with pytest.raises(jb.InputError, match="Coupling rows"):
        sample(coupled, jb.Sphere(1))
    with pytest.raises(jb.InputError, match="CVaR"):
        sample(diamond, lambda x: x[0], settings={"risk": jb.CVaR(0.5)})
    with pytest.raises(jb.SizeLimitError, match="max_pieces=2"):
        sample(diamond, jb.Sphere(1), max_pieces=2)
    for function in (lambda x: x, lambda x: np.nan, lambda x: np.inf, lambda x: None):
        with pytest.raises(jb.InputError, match="function in place of costs"):
            sample(diamond, function)
