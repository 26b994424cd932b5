import json

import numpy as np
import oracles
import pytest
import reference

import jaxbilevel as jb
from jaxbilevel._lp import highs
from jaxbilevel._methods import enumeration
from jaxbilevel._methods.common.monitor import Monitor
from jaxbilevel._model.clock import TimeUp

DIAMOND, BOTH_WAYS = jb.instances.diamond(), [[1.0], [-1.0]]
CUT_DIAMOND = jb.instances.cut_diamond(3).replace(
    x_bounds=(-0.5, 0.5)
)  # its high point proves nothing


@pytest.fixture(params=["walk", "mip"])
def method(request):
    if request.param == "mip":
        pytest.importorskip("cdd")
    return jb.Enumeration(mip=request.param == "mip")


def assert_routes_agree(problem, costs):
    pytest.importorskip("cdd")
    walk, mip = (jb.solve(problem, costs, jb.Enumeration(mip=mip)) for mip in (False, True))
    assert walk.status == mip.status == "optimal"
    np.testing.assert_allclose(mip.details.vertices, walk.details.vertices, atol=1e-8)
    assert mip.value == reference.close_to(walk.value)
    assert mip.details.used_faces == mip.details.faces
    return walk


@pytest.mark.parametrize("case", reference.cases("paper"))
def test_both_routes_solve_the_papers_instances(case):
    problem, costs, answers = reference.instance(case)
    solution = assert_routes_agree(problem, costs)
    assert solution.value == reference.close_to(answers["value"])
    assert len(solution.details.vertices) == answers["chamber_vertices"]


@pytest.mark.parametrize("case", reference.cases("tricky"))
def test_tricky_instances(case):
    problem, costs, answers = reference.instance(case)
    if "open-follower" in case:
        with pytest.raises(jb.UnboundedError, match="BranchAndBound"):
            jb.solve(problem, costs, jb.Enumeration())
        return
    for ties, key in (("optimistic", "value"), ("pessimistic", "pessimistic")):
        solution = jb.solve(problem, costs, jb.Enumeration(), ties=ties)
        assert (solution.status, solution.value) == ("optimal", reference.close_to(answers[key]))


@pytest.mark.parametrize("items", [6, 7, 8, 9])
def test_knapsacks(items):
    problem = jb.instances.knapsack(items)
    costs = np.random.default_rng(0).normal(size=(20, items))
    solution = jb.solve(problem, costs, jb.Enumeration())
    capacities = np.arange(problem.B.sum() + 1)
    np.testing.assert_allclose(solution.details.vertices[:, 0], capacities)
    weights, values = problem.B[0], np.zeros(len(capacities))
    for cost in costs:  # the greedy algorithm
        wanted = weights[np.argsort(cost / weights)[: (cost < 0).sum()]]
        values += np.interp(capacities, np.append(0, wanted.cumsum()), range(len(wanted) + 1))
    np.testing.assert_allclose(solution.details.values, values / 20 - capacities / 4, atol=1e-9)
    if items == 8:
        assert_routes_agree(problem, costs)


@pytest.mark.parametrize("seed", range(12))
def test_degenerate_problems_with_weights_and_ties(seed):
    problem, costs = oracles.degenerate(seed, nx=1 + seed % 2, ny=2, rows=3, scenarios=3)
    settings = {"weights": [1, 2, 4], "ties": ("optimistic", "pessimistic")[seed // 2 % 2]}
    solution = jb.solve(problem, costs, jb.Enumeration(), **settings)
    found = solution.details
    expected = [oracles.theta(problem, x, costs, **settings) for x in found.vertices[:6]]
    assert found.values[:6] == reference.close_to(expected)
    proved = jb.solve(problem, costs, jb.BranchAndBound(), **settings)
    assert (solution.status, solution.value) == ("optimal", reference.close_to(proved.value, 2e-6))


@pytest.mark.parametrize("seed", range(9))
def test_both_routes_agree_on_degenerate_problems(seed):
    nx, ny = [(2, 2), (3, 1), (1, 3)][seed // 3]
    assert_routes_agree(*oracles.degenerate(seed, nx=nx, ny=ny, rows=3))


def test_fixed_levels(method):
    fixed = [DIAMOND.replace(x_bounds=(0.25, 0.25)), DIAMOND.replace(y_bounds=(0.5, 0.5))]
    found = [jb.solve(problem, BOTH_WAYS, method) for problem in fixed]
    assert [s.value for s in found] == pytest.approx([2.75, 0.5])
    assert [(s.status, len(s.details.vertices)) for s in found] == [("optimal", 1), ("optimal", 4)]


def test_details(method):
    details = jb.solve(DIAMOND, BOTH_WAYS, method).details
    assert details.values == pytest.approx([2, -1, 2, 1, 6])
    own = {"faces": 14, "used_faces": 14, "mip_solves": 6, "rejected": 0}
    own = own | {"route": "mip"} if method.mip else {"route": "walk", "chambers": 4}
    expected = own | {"complete": True, "error": 0, "chamber_vertices": 5}
    assert json.loads(json.dumps(details.as_dict())) == expected


def test_vertices_closer_than_the_mips_tolerance_are_told_apart():
    pytest.importorskip("cdd")
    # The floor's creases meet 2e-7 from the roof's, which the big-M rows cannot tell from 0.
    problem = jb.Problem(
        d_x=[0, 0],
        d_y=[1],
        A=[[1, 0], [-1, 0], [0, 1], [0, 1], [0, -1]],
        B=[[-1], [-1], [-1], [1], [1]],
        b=[0, 0, -2e-7, 9, 9],
        x_bounds=(-1, 1),
    )
    assert_routes_agree(problem, BOTH_WAYS)


def test_walls_without_a_common_point_are_cut_off(monkeypatch):
    pytest.importorskip("cdd")
    real, lies = highs.Model.minimise, [True]

    def minimise(model, cost, *limit):
        answer = real(model, cost, *limit)
        if limit and lies and lies.pop():
            answer.x[2:-1] = 1
        return answer

    monkeypatch.setattr(highs.Model, "minimise", minimise)
    solution = jb.solve(DIAMOND, BOTH_WAYS, jb.Enumeration(mip=True))
    assert (solution.details.rejected, len(solution.details.vertices)) == (1, 5)


@pytest.mark.parametrize(
    ("stop", "status"), [(TimeUp, "time_limit"), (KeyboardInterrupt, "interrupted")]
)
def test_a_stop_keeps_the_vertices_found(method, stop, status, monkeypatch):
    problem, runs, real = CUT_DIAMOND, [], enumeration._Run.search

    def check(_):
        if runs and len(runs[0].points) > 5:
            raise stop

    every = jb.solve(problem, BOTH_WAYS, jb.Enumeration())
    monkeypatch.setattr(enumeration._Run, "search", lambda run: runs.append(run) or real(run))
    monkeypatch.setattr(Monitor, "check", check)
    solution = jb.solve(problem, BOTH_WAYS, method)
    found = solution.details
    assert (solution.status, found.complete) == (status, False)
    assert 5 < len(found.vertices) < len(every.details.vertices)
    assert abs(found.vertices[:, None] - every.details.vertices).max(2).min(1).max() < 1e-9
    assert solution.bound < every.value <= solution.value + 1e-9 <= found.values.min() + 2e-9


def test_no_time_at_all(method):
    solution = jb.solve(CUT_DIAMOND, BOTH_WAYS, method, time_limit=0)
    assert (solution.status, len(solution.details.vertices)) == ("time_limit", 0)


def test_a_long_enumeration_evaluates_in_batches(monkeypatch):
    whole = jb.solve(CUT_DIAMOND, BOTH_WAYS, jb.Enumeration())
    monkeypatch.setattr(enumeration, "_FOLLOWER_ENTRIES_AT_ONCE", 14)
    parts = jb.solve(CUT_DIAMOND, BOTH_WAYS, jb.Enumeration())
    np.testing.assert_allclose(parts.details.values, whole.details.values)


def test_a_distribution_with_a_closed_form_is_proved(method):
    solution = jb.solve(DIAMOND, jb.Sphere(1), method)
    assert (solution.status, solution.x.tolist()) == ("optimal", [0, -1])
    assert solution.value == pytest.approx(-1)


def test_nothing_is_proved_beyond_the_quadrature_error():
    solution = jb.solve(jb.instances.knapsack(4), jb.Sphere(4))
    assert (solution.method, solution.status) == ("enumeration", "feasible")
    assert solution.bound - solution.value == pytest.approx(solution.details.error)
    assert 1e-6 < solution.details.error < 1e-2


@pytest.mark.parametrize("sense", ["min", "max"])
def test_any_function_that_is_affine_on_the_chambers(method, sense):
    def theta(x):  # plain Python, which no JAX transformation could trace
        return (3 * abs(float(x[0])) + abs(float(x[1])) - 0.5 * x[1]) * (1, -1)[sense == "max"]

    solution = jb.solve(DIAMOND.replace(sense=sense), theta, method)
    assert (solution.status, solution.x.tolist(), solution.value) == ("optimal", [0, 0], 0)


def test_a_curved_function_gets_no_proof(method):
    solution = jb.solve(DIAMOND, lambda x: ((np.asarray(x) - 0.3) ** 2).sum(), method)
    assert (solution.status, solution.bound) == ("feasible", -np.inf)
    assert "not continuous and affine" in solution.warnings[0]


@pytest.mark.parametrize(
    ("problem", "costs", "settings", "message"),
    [
        (DIAMOND, BOTH_WAYS, {"risk": jb.CVaR(0.5)}, "CVaR"),
        (DIAMOND.replace(x_integer=[1, 0]), BOTH_WAYS, {}, "integer"),
        (DIAMOND.replace(B_leader=[[1]], A_leader=[[0, 0]], b_leader=[1]), [1], {}, "coupling"),
        (DIAMOND, lambda x: np.inf, {}, "infinite"),
        (DIAMOND, lambda x: x, {}, "one real number"),
    ],
)
def test_refusals(problem, costs, settings, message):
    with pytest.raises(jb.InputError, match=message):
        jb.solve(problem, costs, jb.Enumeration(), **settings)


@pytest.mark.parametrize(
    "options",
    [{"mip": "yes"}, {"max_pieces": 0}, {"max_faces": 5}, {"max_chambers": 5, "mip": True}],
)
def test_bad_options(options):
    with pytest.raises(jb.InputError, match=next(iter(options))):
        jb.Enumeration(**options)


def test_limits():
    with pytest.raises(jb.SizeLimitError, match="max_chambers=3"):
        jb.solve(DIAMOND, BOTH_WAYS, jb.Enumeration(max_chambers=3))
    pytest.importorskip("cdd")
    with pytest.raises(jb.SizeLimitError, match="max_faces=13"):
        jb.solve(DIAMOND, BOTH_WAYS, jb.Enumeration(mip=True, max_faces=13))
