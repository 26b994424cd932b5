"""The follower's answers on the host, against SciPy's HiGHS, exact arithmetic and closed forms."""

import dataclasses
import functools
import pickle
import time
import tracemalloc

import jax
import numpy as np
import pytest
import reference
from scipy import sparse
from scipy.optimize import linprog

import jaxbilevel as jb
from benchmarks.differential.generator import draw
from benchmarks.differential.oracle import solve_exactly
from jaxbilevel._data.samples import as_sample
from jaxbilevel._lp import dense
from jaxbilevel._lp.checked import family
from jaxbilevel._model import clock
from jaxbilevel._model.outcomes import table_rows, titles
from jaxbilevel._objectives.answers import answers, answers_together, leader_violation, outcomes_at
from jaxbilevel._objectives.decisions import objective_values, why_infeasible

STATUS = jb.ResponseStatus
NO_X = np.zeros(0)


@pytest.fixture(params=["dense", "highs"])
def engine(request, monkeypatch):
    monkeypatch.setattr(family, "_dense_is_faster", lambda *_: request.param == "dense")


def answer(problem, costs, x, ties="optimistic", **options):
    return answers(problem, as_sample(problem, costs), np.array(x, float), ties, **options)


def by_scipy(problem, sample, x, scenario):
    """The optimum of one scenario, and its prices."""
    one = sample.take([scenario])
    sign = 1 if problem.follower_sense == "min" else -1
    b = one.b[0] - (problem.A if one.A is None else one.A[0]) @ x
    b_eq = one.b_eq[0] - (problem.A_eq if one.A_eq is None else one.A_eq[0]) @ x
    found = linprog(sign * one.c[0], problem.B, b, problem.B_eq, b_eq, one.y_bounds[0])
    if found.status:
        return found, None
    return found, sign * np.append(found.ineqlin.marginals, found.eqlin.marginals)


def vertex_of(problem, x, basis):
    identity = np.eye(problem.ny)
    equal = problem.b_eq - problem.A_eq @ x
    normals = [problem.B, problem.B_eq, -problem.B_eq, -identity, identity]
    limits = [problem.b - problem.A @ x, equal, -equal, *(problem.y_bounds * [-1, 1]).T]
    if problem.B_leader is not None:
        normals.append(problem.B_leader)
        limits.append(problem.b_leader - problem.A_leader @ x)
    return np.linalg.solve(np.vstack(normals)[basis], np.concatenate(limits)[basis])


def two_blocks(rng, **more):
    """Interleaved blocks, with an equality each."""
    mask = np.add.outer(np.arange(6), np.arange(7)) % 2
    B = rng.normal(size=(6, 7)) * mask
    return jb.Problem(
        d_x=[1, 1],
        d_y=rng.normal(size=7),
        A=rng.normal(size=(4, 2)),
        B=B[:4],
        b=np.ones(4),
        A_eq=rng.normal(size=(2, 2)),
        B_eq=B[4:],
        b_eq=np.zeros(2),
        y_bounds=(-1, 1),
        **more,
    )


@pytest.mark.parametrize("sense", ["min", "max"])
def test_every_kind_of_random_data_agrees_with_scipy(engine, sense):
    rng = np.random.default_rng(0)
    problem = two_blocks(rng, follower_sense=sense)
    n = 30
    scenarios = jb.Scenarios(
        c=rng.normal(size=(n, 7)),
        b=rng.normal(1, 1, (n, 4)),
        b_eq=rng.normal(size=(n, 2)) / 3,
        A=rng.normal(size=(n, 4, 2)),
        A_eq=rng.normal(size=(n, 2, 2)),
        y_bounds=rng.uniform(0.5, 2, (n, 7, 2)) * [-1, 1],
    )
    sample = as_sample(problem, scenarios)
    x = np.array([0.3, -0.2])
    found = answers(problem, sample, x, "optimistic")
    assert set(found.status) == {STATUS.OPTIMAL, STATUS.INFEASIBLE}
    for s in range(n):
        expected, prices = by_scipy(problem, sample, x, s)
        assert found.status[s] == expected.status
        if expected.status == 0:
            np.testing.assert_allclose(found.y[s], expected.x, atol=1e-8)
            np.testing.assert_allclose(found.prices[s], prices, atol=1e-8)
        else:
            assert np.isnan(found.y[s]).all() and not found.keeps_coupling[s]


@reference.needs_reference
@pytest.mark.parametrize(
    "name", ["pglib14-demand", "pglib30-wind", "pglib57-bids", "pglib118-demand"]
)
def test_dispatch_and_prices_of_the_grids(name):
    folder = reference.ROOT / "instances" / "real"
    problem = jb.load(folder / f"{name}.json")
    sample = as_sample(problem, jb.load_scenarios(folder / f"{name}.csv", problem))
    best = reference.expected("real")[name]
    x = np.array(best["x"])
    at_best = outcomes_at(problem, sample, x, "optimistic")
    value = problem.offset + problem.d_x @ x + sample.weights @ at_best.leader_value
    assert value == pytest.approx(best["value"], rel=1e-9)
    # The optimum lies on walls, where prices are not unique.
    x = 0.9 * x + 0.1 * problem.x_bounds @ [0.37, 0.63]
    found = outcomes_at(problem, sample.take(slice(8)), x, "optimistic")
    for s in range(8):
        expected, prices = by_scipy(problem, sample, x, s)
        assert found.follower_value[s] == pytest.approx(expected.fun, rel=1e-9)
        np.testing.assert_allclose(found.y[s], expected.x, atol=1e-5)
        np.testing.assert_allclose(found.prices[s], prices, atol=1e-5)


def test_hard_problems_agree_with_exact_arithmetic_at_and_beside_their_optimum(engine):
    outcomes = set()
    for seed in range(70):
        case = draw(seed)
        best = solve_exactly(case).x
        for point in [] if best is None else [best, [value + 1 for value in best]]:
            exact = solve_exactly(case, [(value, value) for value in point])
            x = np.array([[float(value) for value in point]])
            value = objective_values(
                case.problem, case.scenarios, x, ties=case.ties, risk=case.risk
            )
            outcomes.add(exact.statuses)
            if exact.value is None:
                assert np.isinf(value[0]), seed
            else:
                assert value[0] == pytest.approx(float(exact.value), rel=1e-7, abs=1e-7), seed
    assert len(outcomes) > 1


def test_a_row_near_a_million_is_judged_by_its_slack(engine):
    far = 1e6
    problem = jb.Problem(
        d_x=[0], d_y=[0, 0], A=[[-1], [0], [0]], B=[[1, 1], [-1, 0], [0, -1]], b=[far, -far, -far]
    )
    assert answer(problem, [-1, -2], [far + 1e-5]).y[0] - far == pytest.approx([0, 1e-5], abs=1e-9)
    assert answer(problem, [-1, -2], [far - 1e-6]).status == STATUS.INFEASIBLE
    assert answer(problem, [-1, -2], [np.nextafter(far, 0)]).status == STATUS.OPTIMAL


def test_a_small_saving_beside_a_penalty_is_no_tie(engine):
    problem = jb.Problem(d_x=[], d_y=[1, 0, 0], B_eq=[[1, 1, 1]], b_eq=[1], y_bounds=(0, None))
    found = answer(
        problem, [[1, 1 + 1e-7, 1e9], [1, 1, 1e9], [0.1 + 0.2, 0.3, 1e9]], NO_X, "pessimistic"
    )
    assert found.y.tolist() == [[1, 0, 0]] * 3
    found = answer(problem, [[1, 1 + 1e-7, 1e9], [1, 1, 1e9], [0.3, 0.1 + 0.2, 1e9]], NO_X)
    assert found.y.tolist() == [[1, 0, 0], [0, 1, 0], [0, 1, 0]]


def test_the_leaders_own_constraints_are_as_strict():
    problem = jb.Problem(
        d_x=[0, 0],
        d_y=[0],
        A_leader=[[1, 1], [1, 0]],
        B_leader=[[0], [1]],
        b_leader=[1e6 + 2, 0],
        x_bounds=[(1e6, 1e6 + 3), (0, 5)],
        x_integer=[False, True],
    )
    assert leader_violation(problem, np.array([np.nextafter(1e6 + 1, 2e6), 1])) is None
    assert "row 0 of A_leader" in leader_violation(problem, np.array([1e6 + 1 + 1e-6, 1]))
    assert "x_bounds of x1" in leader_violation(problem, np.array([1e6 - 1e-6, 1]))
    assert "x_integer of x2" in leader_violation(problem, np.array([1e6, 1 + 1e-7]))


def test_ties_that_decide_a_coupling_row(engine):
    # The follower is indifferent on y1 + y2 = 1. The leader wants y1, up to x.
    problem = jb.Problem(
        d_x=[0],
        d_y=[-1, 0],
        B_eq=[[1, 1]],
        b_eq=[1],
        y_bounds=(0, None),
        A_leader=[[-1]],
        B_leader=[[1, 0]],
        b_leader=[0],
    )
    costs = [[2, 2], [1, 2], [2, 1]]
    found = answer(problem, costs, [0.25])
    assert found.y.tolist() == [[0.25, 0.75], [1, 0], [0, 1]]
    assert found.keeps_coupling.tolist() == [True, False, True]
    assert found.prices.tolist() == [[2], [1], [1]]
    for basis, y in zip(found.basis, found.y, strict=True):
        np.testing.assert_allclose(vertex_of(problem, np.array([0.25]), basis), y)
    assert answer(problem, costs, [0.25], "pessimistic").keeps_coupling.tolist() == [
        False,
        False,
        True,
    ]
    assert answer(problem, costs, [1], "pessimistic").keeps_coupling.all()
    # Only the coupling row bounds the leader's gain.
    opened = problem.replace(y_bounds=None)
    assert answer(opened, [2, 2], [3]).y.tolist() == [[3, -2]]
    assert answer(opened.replace(d_y=[1, 0]), [2, 2], [3]).status == STATUS.UNBOUNDED


@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
def test_problems_together_give_what_each_gives_alone(ties):
    rng = np.random.default_rng(1)
    jobs = []
    for i in range(12):
        coupling = {"B_leader": rng.normal(size=(2, 7)), "b_leader": [0.5, 1]} if i % 3 else {}
        problem = two_blocks(rng, follower_sense=("min", "max")[i % 2], **coupling)
        costs = rng.normal(size=(5, 7)) * rng.integers(2, size=(5, 1))  # zero is all ties
        jobs.append((problem, as_sample(problem, costs), rng.normal(size=2) / 2))
    for job, found in zip(jobs, answers_together(jobs, ties), strict=True):
        alone = answers(*job, ties)
        for field in ("y", "prices", "status", "keeps_coupling"):
            np.testing.assert_allclose(getattr(found, field), getattr(alone, field), atol=1e-10)
        for s in np.flatnonzero(found.status == 0):
            np.testing.assert_allclose(
                vertex_of(job[0], job[2], found.basis[s]), found.y[s], atol=1e-10
            )


def test_a_guess_replaces_the_engine_and_is_not_trusted(monkeypatch):
    rng = np.random.default_rng(2)
    n = 70
    B = rng.normal(size=(n, n))
    problem = jb.Problem(d_x=[], d_y=np.ones(n), B=B, b=np.ones(n), y_bounds=(-1, 1))
    cost = rng.normal(size=n)
    y = linprog(cost, B, problem.b, bounds=(-1, 1)).x
    more = rng.normal(size=(4, n))  # these make the vertex degenerate
    problem = problem.replace(B=np.vstack([more, B]), b=np.append(more @ y, problem.b))
    for poor in (np.zeros(n), np.full(n, np.nan), -y):
        np.testing.assert_allclose(answer(problem, cost, NO_X, guess=poor[None]).y[0], y, atol=1e-8)
    monkeypatch.delattr(dense.DenseEngine, "solve")
    near = y + 1e-10 * rng.normal(size=(1, n))
    np.testing.assert_allclose(answer(problem, cost, NO_X, guess=near).y[0], y, atol=1e-8)


@pytest.mark.parametrize("start", ["corner", "singular"])
def test_an_engine_that_is_wrong_changes_nothing(monkeypatch, start):
    solve = dense.DenseEngine.solve

    def wrong(self, lanes, **options):
        found = solve(self, lanes, **options)
        n = found.basis.shape[1]
        found.basis[:] = lanes.rhs.shape[1] - 1 - np.arange(n) * (start == "corner")
        return found

    rng = np.random.default_rng(3)
    problem = two_blocks(rng)
    costs = rng.normal(size=(10, 7))
    expected = answer(problem, costs, [0, 0.1])
    monkeypatch.setattr(dense.DenseEngine, "solve", wrong)
    np.testing.assert_allclose(answer(problem, costs, [0, 0.1]).y, expected.y, atol=1e-12)


def test_thousands_of_blocks_take_little_memory():
    blocks = 4000
    B = sparse.kron(sparse.eye_array(blocks), np.ones((1, 5)))
    problem = jb.Problem(
        d_x=[], d_y=np.ones(5 * blocks), B_eq=B, b_eq=np.ones(blocks), y_bounds=(0, 2)
    )
    costs = np.random.default_rng(4).normal(size=(2, blocks, 5))
    tracemalloc.start()
    found = answer(problem, costs.reshape(2, -1), NO_X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # the dense matrix alone has 640 MB
    np.testing.assert_allclose(found.prices, costs.min(2))
    np.testing.assert_array_equal(found.y.reshape(costs.shape), np.eye(5)[costs.argmin(2)])


def test_the_clock_is_obeyed(engine):
    with clock.until(time.perf_counter() - 1), pytest.raises(clock.TimeUp):
        answer(two_blocks(np.random.default_rng(0)), np.ones(7), [0, 0])


MARKET = jb.Problem(
    d_x=[1],
    d_y=[1, 2],
    A=[[-1]],
    B=[[1, 0]],
    b=[0],
    B_eq=[[1, 1]],
    b_eq=[1],
    y_bounds=(0, 2),
    x_bounds=(0, 2),
    c=[1, 3],
    y_names=["wind", "weight"],
    b_names=["bus"],
    b_eq_names=["bus"],
)
DEMANDS = as_sample(MARKET, jb.Scenarios(b_eq=[[0.5], [2], [9]], weights=[1, 1, 2]))


def test_the_table_of_outcomes():
    found = outcomes_at(MARKET, DEMANDS, np.ones(1), "optimistic")
    header = titles(found)
    assert len(set(header)) == len(header) and header[5:7] == ["y[wind]", "y[weight]"]
    rows = list(table_rows(found))
    assert rows[1] == [1, 0.25, "optimal", 3, 4, 1, 1, -2, 3]
    assert rows[2][2] == "infeasible" and np.isnan(rows[2][3:]).all()
    assert jax.tree.map(np.negative, found).y_names == MARKET.y_names
    pytest.importorskip("pandas")
    frame = found.to_frame().reset_index()
    assert list(frame) == header and frame.loc[1].tolist() == rows[1]


def test_an_infeasible_decision_is_explained_by_its_scenario():
    assert "scenario 2 " in why_infeasible(MARKET, DEMANDS, np.ones(1), "optimistic")
    assert "x_bounds" in why_infeasible(MARKET, DEMANDS, np.array([3.0]), "optimistic")
    weightless = DEMANDS._replace(weights=np.array([0.5, 0.5, 0]))
    assert why_infeasible(MARKET, weightless, np.ones(1), "optimistic") is None


def test_a_solution_computes_its_outcomes_on_first_use_and_pickles():
    bare = jb.Solution(np.ones(1), 1.0, 1.0, jb.Status.OPTIMAL, "exact", 0.0)
    with pytest.raises(jb.InputError, match="scenarios"):
        _ = bare.outcomes
    with pytest.raises(jb.InputError, match="no feasible decision"):
        _ = dataclasses.replace(bare, x=np.full(1, np.nan), value=np.inf).outcomes
    lazy = functools.partial(outcomes_at, MARKET, DEMANDS, bare.x, "optimistic")
    solution = pickle.loads(pickle.dumps(dataclasses.replace(bare, _outcomes=lazy)))
    assert solution.outcomes is solution.outcomes and "outcomes" not in repr(solution)
    assert pickle.loads(pickle.dumps(solution)).outcomes.y[1].tolist() == [1, 1]
