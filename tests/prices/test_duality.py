"""Zero-sum games and the bound without pieces, against exhaustion in rational arithmetic."""

import dataclasses
import itertools
import math
import time

import numpy as np
import pytest
import reference
from scipy.sparse.csgraph import dijkstra

import jaxbilevel as jb
from benchmarks.differential.case import Case
from benchmarks.differential.generator import ALL_KINDS, PRICE_FAMILIES, draw
from benchmarks.differential.oracle import solve_exactly
from jaxbilevel._lp import highs
from jaxbilevel._methods.common.monitor import Monitor
from jaxbilevel._methods.common.task import Job
from jaxbilevel._methods.pricing.duality import bound
from jaxbilevel._methods.pricing.duality.bound import raise_bound
from jaxbilevel._methods.pricing.duality.zero_sum import zero_sum
from jaxbilevel._model import clock
from jaxbilevel._model.problem import leader_sign
from jaxbilevel._model.risk import as_risk
from jaxbilevel._model.sample import bind

COMPANIONS = set(ALL_KINDS) - set(PRICE_FAMILIES)


def job_of(problem, scenarios, ties="optimistic", risk=None, callback=None):
    given = bind(problem, scenarios)
    sample = given.take(np.flatnonzero(given.weights))
    monitor = Monitor(leader_sign(problem), None, callback)
    return Job(problem, sample, ties, as_risk(risk), None, monitor, given)


def drawn(seed, family):
    case = draw(seed, {family, *COMPANIONS})
    return case, job_of(case.problem, case.scenarios, case.ties, case.risk)


def two_roads(**changes):
    """The leader delays two roads, and a driver takes the quicker."""
    fields = {"d_x": [0, 0], "d_y": [1, 2], "c": [1, 2], "C": np.eye(2), "Q": np.eye(2)}
    fields |= {"B_eq": [[1, 1]], "b_eq": [1], "y_bounds": (0, None), "x_bounds": (0, 4)}
    return jb.Problem(**fields | {"sense": "max", "x_names": ["north", "south"]} | changes)


def solved(problem, **options):
    return zero_sum(job_of(problem, jb.Scenarios(c=problem.c[None]), **options))


def interdiction(seed, delay, nodes=5, count=4):
    """Two links of a complete graph are delayed. The optimum comes from trying all pairs."""
    random = np.random.default_rng(seed)
    tails, heads = np.nonzero(~np.eye(nodes, dtype=bool))
    n = len(tails)
    times = random.uniform(1, 9, (count, n))
    problem = jb.Problem(
        sense="max",
        d_x=np.zeros(n),
        d_y=np.zeros(n),
        C=delay * np.eye(n),
        Q=delay * np.eye(n),
        B_eq=np.eye(nodes)[:, tails] - np.eye(nodes)[:, heads],
        b_eq=np.eye(nodes)[0] - np.eye(nodes)[-1],
        A_leader=np.ones((1, n)),
        b_leader=[2],
        x_bounds=(0, 1),
        x_integer=[True] * n,
        y_bounds=(0, None),
    )

    def length(own, pair):
        graph = np.zeros((nodes, nodes))
        graph[tails, heads] = own + delay * np.isin(np.arange(n), pair)
        return dijkstra(graph, indices=0)[-1]

    pairs = itertools.combinations(range(n), 2)
    best = max(np.mean([length(own, pair) for own in times]) for pair in pairs)
    return problem, jb.Scenarios(c=times, d_y=times), best


@pytest.mark.parametrize("seed", range(25))
def test_a_zero_sum_game_has_the_exact_answer(seed):
    case, job = drawn(seed, "zero-sum")
    answer = solve_exactly(case)
    try:
        found = zero_sum(job)
    except (jb.InfeasibleError, jb.UnboundedError) as error:
        is_infeasible = isinstance(error, jb.InfeasibleError)
        assert ("infeasible" if is_infeasible else "unbounded") in answer.statuses
        return
    if "coupling" in job.features:
        assert found is None
    elif found is not None:
        optimum = leader_sign(case.problem) * float(answer.value)
        assert [found.loss, found.bound] == reference.close_to([optimum, optimum])


@pytest.mark.parametrize("delay", [5, 1e6])
def test_interdiction_is_one_mip(delay):
    problem, scenarios, best = interdiction(0, delay)
    job = job_of(problem, scenarios)
    found = zero_sum(job)
    assert [found.loss, found.bound] == reference.close_to([-best, -best])
    assert "zero-sum" in job.monitor.message
    assert "MIP" in job.monitor.message


@pytest.mark.parametrize("delay", [1e9, 1e12])
def test_a_huge_delay_gives_no_false_proof(delay):
    problem, scenarios, best = interdiction(2, delay)
    job = job_of(problem, scenarios)
    assert zero_sum(job).bound <= -best + 1e-9
    assert job.monitor.proved() or "closed link" in job.monitor.warnings[0]


@pytest.mark.parametrize("loose", [1e6, 1e9, 1e13])
def test_loose_bounds_do_not_hide_the_game(loose):
    problem, scenarios, best = interdiction(0, 5)
    found = zero_sum(job_of(problem.replace(y_bounds=(0, loose)), scenarios))
    assert [found.loss, found.bound] == reference.close_to([-best, -best])


@pytest.mark.parametrize("stop", [clock.TimeUp, KeyboardInterrupt])
def test_a_stopped_mip_keeps_a_point_and_a_bound(stop, monkeypatch):
    monkeypatch.setattr(highs, "_REPORT_SECONDS", 1e-3)
    problem, scenarios, best = interdiction(1, 5)
    bounds = set()

    def stop_at_the_second_bound(progress):
        is_new = math.isfinite(progress.bound) and progress.bound not in bounds
        if is_new:
            bounds.add(progress.bound)
        if is_new and len(bounds) == 2:
            raise stop

    job = job_of(problem, scenarios, callback=stop_at_the_second_bound)
    with pytest.raises(stop):
        zero_sum(job)
    assert -math.inf < job.monitor.bound <= -best + 1e-9
    assert -best - 1e-9 <= job.monitor.value < math.inf


def test_each_follower_may_have_a_factor_of_its_own():
    one = two_roads(A_leader=[[1, 1]], b_leader=[3])
    both = one.replace(
        c=[1, 2, 4, 1],
        d_y=[1, 2, 12, 3],
        C=np.vstack([np.eye(2), np.eye(2)]),
        Q=np.hstack([np.eye(2), 3 * np.eye(2)]),
        B=None,
        B_eq=[[1, 1, 0, 0], [0, 0, 1, 1]],
        b_eq=[1, 1],
        A_eq=None,
        y_bounds=(0, None),
        y_names=None,
    )
    assert solved(one).loss == pytest.approx(-3)
    assert solved(both).loss == pytest.approx(-13)


@pytest.mark.parametrize(
    "changes",
    [
        {"sense": "min"},
        {"follower_sense": "max"},
        {"d_y": [0, 0]},
        {"d_y": [1, 2 + 1e-9]},
        {"Q": [[1, 1], [0, 1]]},
        {"A_eq": [[0.1, 0]]},
        {"d_price": [1]},
        {"R": [[1, 0]]},
        {"A_leader": [[0, 0]], "B_leader": [[1, 0]], "b_leader": [0.5]},
    ],
)
def test_other_problems_are_left_alone(changes):
    assert solved(two_roads(**changes)) is None


@pytest.mark.parametrize("integer", [False, True])
def test_an_open_set_is_solved_or_blamed(integer):
    options = {"x_integer": [integer] * 2}
    assert solved(two_roads(x_bounds=[(0, None), (0, 4)], **options)).loss == pytest.approx(-6)
    with pytest.raises(jb.UnboundedError, match="as north rises and south rises"):
        solved(two_roads(x_bounds=(0, None), **options))
    with pytest.raises(jb.UnboundedError, match=r"as north rises\."):
        solved(two_roads(x_bounds=(0, None), y_bounds=[(0, 1), (0, 0.25)], **options))


def test_an_infeasible_game_names_its_cause():
    with pytest.raises(jb.InfeasibleError, match="leader's own rows"):
        solved(two_roads(x_bounds=(0.2, 0.8), x_integer=[True, True]))
    with pytest.raises(jb.InfeasibleError, match="scenario 2"):
        zero_sum(job_of(two_roads(), jb.Scenarios(b_eq=[[-1], [1], [-1]], weights=[0, 1, 1])))


@pytest.mark.parametrize("family", list(PRICE_FAMILIES))
def test_the_bound_never_passes_the_optimum(family, monkeypatch):
    bounded = 0
    for seed in range(6):
        monkeypatch.setattr(bound, "_MOST_SCENARIOS", 1 if seed % 4 == 3 else 10)
        case, job = drawn(seed, family)
        answer = solve_exactly(case)
        raise_bound(job)
        if answer.value is not None:
            optimum = leader_sign(case.problem) * float(answer.value)
            assert job.monitor.bound <= optimum + 1e-7 * max(1, abs(optimum)), seed
            bounded += math.isfinite(job.monitor.bound)
        elif answer.statuses == ("unbounded",) and case.ties == "optimistic":
            assert job.monitor.bound == -math.inf or "coupling" in job.features, seed
    assert bounded


@pytest.mark.parametrize("demand", [3, 8, 12])
def test_branching_closes_the_gap_of_one_market(demand):
    market = jb.Problem(
        sense="max",
        d_x=[0],
        d_y=[-2, 0, 0, 0],
        C=np.eye(4, 1),
        R=np.eye(1, 4),
        B_eq=np.ones((1, 4)),
        b_eq=[demand],
        x_bounds=(0, 15),
        y_bounds=[(0, 9), (0, 2), (0, 4), (0, None)],
    )
    scenarios = jb.Scenarios(c=[[0, 3, 7, 20]])
    job = job_of(market, scenarios)
    raise_bound(job)
    assert -job.monitor.bound == pytest.approx(float(solve_exactly(Case(market, scenarios)).value))


def one_product(values):
    """Each customer buys if the price is at most their value. The price has no upper bound."""
    fields = {"d_x": [0], "d_y": [0], "C": [[-1]], "Q": [[1]], "y_bounds": (0, 1)}
    problem = jb.Problem(**fields, sense="max", follower_sense="max", x_bounds=(0, None))
    return job_of(problem, jb.Scenarios(c=values[:, None]))


def test_the_cuts_find_the_best_single_price():
    # Myerson: no incentive-compatible way to sell one product earns more than a posted price.
    values = np.array([1.0, 2, 4, 5, 9])
    job = one_product(values)
    raise_bound(job)
    assert -job.monitor.bound == pytest.approx(max(v * (values >= v).mean() for v in values))


def test_many_groups_give_a_bound_between_the_optimum_and_all_the_value(monkeypatch):
    monkeypatch.setattr(bound, "_MOST_SCENARIOS", 4)
    values = np.linspace(1, 9, 39)
    job = one_product(values)
    job = dataclasses.replace(job, objective=job.sample._replace(weights=values / values.sum()))
    raise_bound(job)
    best = max(v * job.sample.weights[values >= v].sum() for v in values)
    assert best <= -job.monitor.bound < job.sample.weights @ values - 1


def test_without_time_there_is_no_bound():
    job = one_product(np.ones(2))
    with clock.until(time.perf_counter()):
        assert raise_bound(job) is None
    assert job.monitor.bound == -math.inf
