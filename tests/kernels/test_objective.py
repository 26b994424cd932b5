"""θ against one HiGHS solve per scenario, from the table and from the simplex."""

import jax
import numpy as np
import oracles
import pytest
import reference
from compiling import quick_jit

import jaxbilevel as jb

evaluate = quick_jit(lambda theta, points: jax.vmap(theta)(points))
TIES = ["optimistic", "pessimistic"]


def check(problem, costs, points, **options):
    """Compare both kinds of θ with HiGHS, and return the kind that is the default."""
    expected = [oracles.theta(problem, x, costs, **options) for x in points]
    for max_pieces in (0, 200_000):
        theta = jb.objective(problem, costs, max_pieces=max_pieces, **options)
        np.testing.assert_allclose(evaluate(theta, points), expected, rtol=1e-7, atol=1e-7)
    return theta


@pytest.mark.parametrize("case", reference.cases("paper", "tricky", "dense"))
def test_reference_instances_inside_on_walls_on_the_boundary_and_outside(case):
    problem, costs, _ = reference.instance(case)
    costs = costs[: 5 if case.startswith("dense") else 10]
    points = oracles.feasible_points(problem, 2)
    outside = points[0] + 0.01 * (points[0] - points[-1])
    optimum = jb.solve(problem, costs, jb.LocalSearch(starts=2)).x
    points = np.vstack([points, optimum, outside])
    for ties in TIES if case == "tricky/ties" else TIES[:1]:
        theta = check(problem, costs, points, ties=ties)
        assert theta.uses_table
    kinds = [theta]
    if case in ("paper/CandlerTownsley1982", "paper/linderoth", "dense/dense-3-10-20"):
        kinds.append(jb.objective(problem, costs, max_pieces=0))
    for kind in kinds:
        single = evaluate(kind, points[:-1].astype("float32"))
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, evaluate(theta, points)[:-1], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("seed", range(12))
def test_degenerate_problems_with_weights(seed, ties):
    problem, costs = oracles.degenerate(seed, offset=3)
    rng = np.random.default_rng(seed)
    points = np.vstack([oracles.feasible_points(problem, 3, seed), rng.integers(-2, 3, (6, 2))])
    assert check(problem, costs, points, weights=[0, 1, 2, 3, 1, 1], ties=ties).uses_table


@pytest.mark.parametrize("risk", [jb.CVaR(0.7), jb.CVaR(1), jb.CVaR(0.5, mean_weight=0.3)], ids=str)
def test_risk_measures(risk):
    for seed in (2, 4, 8):
        problem, costs = oracles.degenerate(seed)
        check(problem, costs, oracles.feasible_points(problem, 2), weights=range(6), risk=risk)


def test_the_table_finds_its_piece_where_every_score_vanishes():
    """At the origin of a cone, and all over the piece that the scores are measured from."""
    points = np.array(
        [[a, b] for a in np.linspace(-0.5, 0.5, 5) for b in np.linspace(-0.5, 0.5, 5)]
    )
    problem, costs = jb.instances.diamond(), np.array([[1.0], [-1.0]])
    theta = jb.objective(problem, costs)
    assert theta.uses_table
    expected = [oracles.theta(problem, x, costs) for x in points]
    np.testing.assert_allclose(jax.vmap(theta)(points), expected, atol=1e-12)


def test_a_maximiser_fears_low_outcomes_and_level_zero_is_the_mean():
    problem, costs = jb.instances.diamond().replace(sense="max"), [[1], [-1]]
    thetas = [jb.objective(problem, costs, risk=jb.CVaR(level)) for level in (0, 0.25, 0.5)]
    values = [evaluate(theta, np.zeros((1, 2)))[0] for theta in thetas]
    assert values == pytest.approx([2, 4 / 3, 0])


@pytest.mark.parametrize("seed", [2, 4, 8, 10])
def test_coupling_rows_hold_in_every_scenario_of_positive_weight(seed):
    problem, _ = oracles.degenerate(seed, A_leader=[[1, 0]], B_leader=[[1, 1, 0]], b_leader=[2])
    costs = np.random.default_rng(seed).normal(size=(4, 3))
    check(problem, costs, oracles.feasible_points(problem, 4), weights=[0, 1, 1, 2])


def test_a_coupling_row_cuts_the_leaders_set():
    problem = jb.instances.diamond().replace(A_leader=[[0, 0]], B_leader=[[1]], b_leader=[0.5])
    points = np.array([[0, 0.4], [0, 0.5], [0, 0.6]])
    theta = check(problem, [[1], [-1]], points)
    assert np.isfinite(evaluate(theta, points)).tolist() == [False, True, True]


def test_a_fractional_value_of_an_integer_variable_is_infeasible():
    theta = jb.objective(jb.instances.diamond().replace(x_integer=[False, True]), [[1], [-1]])
    assert (theta([0.5, 0]), theta([0, 0.5])) == (pytest.approx(4), np.inf)


def test_theta_exists_where_solve_would_refuse():
    fields = {"d_x": [1], "d_y": [2], "A": [[1], [-1]], "B": [[-1], [1]]}
    for b, expected in (([0, 1], 31), ([0, -1], np.inf)):
        theta = jb.objective(jb.Problem(**fields, b=b), [[1], [-1]])
        assert evaluate(theta, np.array([[10.0]]))[0] == pytest.approx(expected)


def test_an_unbounded_scenario_without_weight_is_ignored():
    problem = jb.Problem(d_x=[1], d_y=[2], A=[[1]], B=[[-1]], b=[0], x_bounds=(0, 1))
    for max_pieces in (0, 100):
        theta = jb.objective(problem, [[1], [-1]], weights=[1, 0], max_pieces=max_pieces)
        assert evaluate(theta, np.array([[0.5]]))[0] == pytest.approx(1.5)


def test_many_points_run_in_chunks_to_the_same_values():
    problem, rng = jb.instances.dense(2, 3, 6), np.random.default_rng(0)
    costs, points = rng.normal(size=(50, 3)), rng.uniform(-1.1, 1.1, (1100, 2))
    looked_up = evaluate(jb.objective(problem, costs), points)
    solved = evaluate(jb.objective(problem, costs, max_pieces=0), points)
    np.testing.assert_allclose(looked_up, solved, atol=1e-9)
    assert 0.3 < np.isfinite(looked_up).mean() < 0.9
    assert looked_up[-1] == pytest.approx(oracles.theta(problem, points[-1], costs))


@pytest.mark.parametrize("max_pieces", [0, 100])
def test_bad_points(max_pieces):
    theta = jb.objective(jb.instances.diamond(), [[1], [-1]], max_pieces=max_pieces)
    found = evaluate(theta, np.array([[np.nan, 0], [np.inf, 0], [1e300, 0], [0, 0]]))
    np.testing.assert_allclose(found, [np.nan, np.inf, np.inf, 2])
    with pytest.raises(jb.InputError, match="vmap"):
        theta(np.zeros((3, 2)))
