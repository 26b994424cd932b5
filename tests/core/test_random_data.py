"""Solving under every kind of random data, against exhaustion in rational arithmetic."""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import oracles
import pytest
from random_models import alone, weights_of
from reference import close_to
from scipy.linalg import block_diag

import jaxbilevel as jb
from benchmarks.differential.case import RANDOM_FIELDS, Case
from benchmarks.differential.oracle import solve_exactly
from benchmarks.differential.verdict import judge

TIES = ("optimistic", "pessimistic")
FIELD_SETS = [*((field,) for field in RANDOM_FIELDS), RANDOM_FIELDS]
EXTRAS = ("mean", "cvar", "coupling", "integers", "together")
each_field_set = pytest.mark.parametrize("fields", FIELD_SETS, ids=[*RANDOM_FIELDS, "all"])


def draw(seed, fields, extra):
    """Small integers, so that ties abound. The second scenario weighs nothing."""
    rng = np.random.default_rng(seed)
    problem, costs = oracles.degenerate(3 * seed, rows=3, scenarios=1)
    problem = problem.replace(
        c=costs[0] * rng.integers(0, 2, 3),
        b=problem.b + 1,
        sense=("min", "max")[rng.integers(2)],
        follower_sense=("min", "max")[rng.integers(2)],
    )
    if extra in ("coupling", "together"):
        row = rng.integers(-2, 3, (1, 5))
        problem = problem.replace(A_leader=row[:, :2], B_leader=row[:, 2:], b_leader=[1])
    if extra in ("integers", "together"):
        problem = problem.replace(x_integer=[True, bool(rng.integers(2))])
    arrays = {field: getattr(problem, field) for field in fields}
    random = {field: a + rng.integers(-1, 2, (4, *a.shape)) for field, a in arrays.items()}
    scenarios = jb.Scenarios(**random, weights=[1, 0, 2, 1])
    risk = jb.CVaR(0.625, mean_weight=0.25) if extra in ("cvar", "together") else None
    return Case(problem, scenarios, risk=risk)


@functools.cache
def solved_cases(fields, extra, ties):
    """Cases with their exact answers, up to the second one that is feasible."""
    found = []
    first_seed = 100 * (len(EXTRAS) * FIELD_SETS.index(fields) + EXTRAS.index(extra))
    for seed in itertools.count(first_seed):
        case = dataclasses.replace(draw(seed, fields, extra), ties=ties)
        found.append((case, solve_exactly(case)))
        if sum(answer.value is not None for _, answer in found) == 2:
            return found


def attempt(case, method):
    try:
        return jb.solve(case.problem, case.scenarios, method, ties=case.ties, risk=case.risk)
    except jb.InfeasibleError as error:
        return error


def assert_exact(case, answer, result):
    if answer.value is None:
        assert isinstance(result, jb.InfeasibleError)
    else:
        assert isinstance(result, jb.Solution), result
        verdict = judge(case, answer, result)
        assert verdict.fault is None, verdict


@each_field_set
@pytest.mark.parametrize("extra", EXTRAS)
def test_the_optimum_is_proved(fields, extra):
    for ties, method in zip(TIES, (None, jb.BranchAndBound()), strict=True):
        for case, answer in solved_cases(fields, extra, ties):
            assert_exact(case, answer, attempt(case, method))


@each_field_set
@pytest.mark.parametrize("extra", EXTRAS)
def test_local_search_reaches_the_optimum_with_a_valid_bound(fields, extra):
    ties = TIES[(FIELD_SETS.index(fields) + EXTRAS.index(extra)) % 2]
    case, answer = solved_cases(fields, extra, ties)[-1]
    solution = attempt(case, jb.LocalSearch(starts=24))
    assert judge(case, answer, solution).fault in (None, "refusal")  # which is to give no proof
    assert solution.value == close_to(float(answer.value))


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("extras", [("mean", "coupling"), ("cvar",)], ids=["mean", "cvar"])
def test_many_problems_with_scenarios_of_their_own(ties, extras):
    pairs = [p for f in FIELD_SETS for extra in extras for p in solved_cases(f, extra, ties)]
    problems = [case.problem for case, _ in pairs]
    scenarios = [case.scenarios for case, _ in pairs]
    results = jb.solve_many(problems, scenarios, ties=ties, risk=pairs[0][0].risk)
    for (case, answer), result in zip(pairs, results, strict=True):
        assert_exact(case, answer, result)


def test_one_problem_with_samples_of_unlike_fields_and_lengths():
    whole, _ = solved_cases(RANDOM_FIELDS, "mean", "optimistic")[-1]
    samples = [
        jb.Scenarios(**{field: getattr(whole.scenarios, field)[:size] for field in fields})
        for fields in FIELD_SETS
        for size in (2, 3)
    ]
    for scenarios, result in zip(samples, jb.solve_many(whole.problem, samples), strict=True):
        case = Case(whole.problem, scenarios)
        assert_exact(case, solve_exactly(case), result)


@pytest.mark.parametrize("seed", range(4))
def test_scenarios_that_repeat_the_problems_data_change_nothing(seed):
    problem, costs = oracles.degenerate(3 * seed, scenarios=3)
    repeated = {field: np.stack([getattr(problem, field)] * 3) for field in RANDOM_FIELDS[1:]}
    plain = jb.solve(problem, costs)
    for method in (None, jb.Enumeration()):
        solution = jb.solve(problem, jb.Scenarios(c=costs, **repeated), method)
        assert solution.status == "optimal"
        assert solution.value == close_to(plain.value)


def with_a_copy_of_each(problem, scenarios):
    """One follower that holds the variables and rows of every scenario."""
    copies = [alone(problem, scenario) for scenario in scenarios]
    stacked = {
        field: np.concatenate([getattr(copy, field) for copy in copies]) for field in RANDOM_FIELDS
    }
    stacked["d_y"] = stacked["d_y"] * weights_of(scenarios).repeat(problem.ny)
    return jb.Problem(
        **stacked,
        B=block_diag(*(copy.B for copy in copies)),
        B_eq=block_diag(*(copy.B_eq for copy in copies)),
        d_x=problem.d_x,
        x_bounds=problem.x_bounds,
        sense=problem.sense,
        follower_sense=problem.follower_sense,
    )


@each_field_set
@pytest.mark.parametrize("ties", TIES)
def test_two_scenarios_are_one_follower_with_a_copy_of_each(fields, ties):
    case, _ = solved_cases(fields, "mean", ties)[-1]
    scenarios = case.scenarios[2:]
    joined = with_a_copy_of_each(case.problem, scenarios)
    apart = jb.solve(case.problem, scenarios, ties=ties)
    together = jb.solve(joined, [joined.c], ties=ties)
    assert apart.status == together.status == "optimal"
    assert together.value == close_to(apart.value)
    if fields == RANDOM_FIELDS:
        points = apart.x + np.random.default_rng(0).normal(scale=0.3, size=(20, 2))
        thetas = [
            jb.objective(case.problem, scenarios, ties=ties),
            jb.objective(joined, [joined.c], ties=ties),
        ]
        values = [[float(theta(x)) for x in [apart.x, *points]] for theta in thetas]
        assert np.isfinite(values[0]).sum() > 1
        np.testing.assert_allclose(*values, atol=1e-8)


@pytest.mark.parametrize("field", ["b", "b_eq", "A", "A_eq", "y_bounds"])
@pytest.mark.parametrize(
    "method", [jb.Enumeration(), jb.MonteCarlo()], ids=["vertices", "sampling"]
)
def test_methods_that_need_one_polyhedron_name_those_that_do_not(field, method):
    case, _ = solved_cases((field,), "mean", "optimistic")[-1]
    text = f"{type(method).__name__} does not .* one polyhedron .* BranchAndBound or LocalSearch"
    with pytest.raises(jb.InputError, match=text):
        jb.solve(case.problem, case.scenarios, method, key=jax.random.key(0))


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("seed", range(3))
def test_methods_that_need_one_polyhedron_take_random_costs_of_both_levels(seed, ties):
    case = draw(seed, ("c", "d_y"), "mean")
    # Rows that only a weightless scenario changes, and that all others share, are one polyhedron.
    limits = case.problem.b + np.array([[1], [-9], [1], [1]])
    case = Case(case.problem, case.scenarios.replace(b=limits), ties)
    answer = solve_exactly(case)
    assert_exact(case, answer, attempt(case, jb.Enumeration()))
    sampled = jb.solve(
        case.problem, case.scenarios, jb.MonteCarlo(n_train=500), ties=ties, key=jax.random.key(0)
    )
    assert judge(case, answer, sampled).fault in (None, "refusal")
    assert sampled.value == close_to(float(answer.value))
