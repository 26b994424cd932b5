"""The checked evaluation of a decision under price terms."""

import pickle

import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel._data.samples import as_sample
from jaxbilevel._model import limits
from jaxbilevel._objectives.answers import answers
from jaxbilevel._objectives.decisions import objective_values
from jaxbilevel._presolve.relaxation import high_point_value
from tests import reference
from tests.prices.vertex_pairs import TERMS, outcome, side_by_side, small_problem

TIES = ("optimistic", "pessimistic")


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("seed", range(8))
def test_outcomes_are_those_of_the_best_or_worst_pair_of_vertices(seed, ties):
    terms = (TERMS, ("R",), TERMS, ("C", "Q", "d_price"))[seed % 4]
    problem, data, x = small_problem(seed, terms)
    sample = as_sample(problem, jb.Scenarios(**data), None)
    found = answers(problem, sample, x + 3e-11 * (seed % 2), ties)
    for scenario in range(sample.size):
        expected = outcome(problem, data, scenario, x, ties)
        if expected is None:
            assert found.status[scenario] == jb.ResponseStatus.OPTIMAL
            assert not found.keeps_coupling[scenario]
        elif np.isinf(expected):
            assert found.status[scenario] == jb.ResponseStatus.UNBOUNDED
        else:
            assert found.keeps_coupling[scenario]
            assert found.leader_value[scenario] == reference.close_to(expected, 1e-8)


def toll_road():
    """A driver pays the toll x or takes a free road that costs 3."""
    terms = {"C": [[1], [0]], "Q": [[1, 0]], "B_eq": [[1, 1]], "b_eq": [1], "c": [0, 3]}
    return jb.Problem(d_x=[0], d_y=[0, 0], x_bounds=(0, 5), y_bounds=(0, 1), sense="max", **terms)


@pytest.mark.parametrize(
    ("ties", "shift", "revenue"),
    [
        ("optimistic", 2e-9, 3),
        ("optimistic", 1e-7, 0),
        ("pessimistic", -5e-11, 0),
        ("pessimistic", -2e-9, 3),
    ],
)
def test_how_near_a_wall_counts_as_on_it(ties, shift, revenue):
    found = jb.outcomes(toll_road(), [[0, 3]], [3 + shift], ties=ties)
    assert found.leader_value[0] == reference.close_to(revenue)
    assert found.follower_value[0] == reference.close_to(3)


def idle_market(n):
    """Every y in a box is optimal, and so is every price in [0, 1] of n rows that bind z."""
    identity = np.eye(n)
    return jb.Problem(
        d_x=[],
        d_y=np.repeat([0.5, 0], n),
        B=np.hstack([0 * identity, -identity]),
        b=np.zeros(n),
        c=np.repeat([0, 1], n),
        y_bounds=(0, 1),
        R=np.hstack([identity + np.roll(identity, 1, axis=1), 0 * identity]),
        d_price=np.full(n, -1.0),
    )


def test_a_local_optimum_of_prices_and_quantities_is_never_the_answer(monkeypatch):
    """No price and no sale is a local optimum of 0, and all of both gives 0.5 + 1 − 2 for each."""
    problem = idle_market(4)
    assert jb.outcomes(problem, [problem.c], []).leader_value[0] == reference.close_to(-2)
    monkeypatch.setattr(limits, "MAX_TIED_VERTICES", 15)
    assert jb.outcomes(problem, [problem.c], []).status[0] == jb.ResponseStatus.NOT_CONVERGED


def test_work_that_would_ignore_the_terms_refuses_them():
    problem = toll_road()
    with pytest.raises(jb.InputError, match=r"expectation does not support C and Q.*sample"):
        jb.objective(problem, jb.Sphere(2))
    with pytest.raises(jb.InputError, match="smoothed_objective does not support C and Q"):
        jb.smoothed_objective(problem, [[0, 3]])
    with pytest.raises(jb.InputError, match="does not support Q"):
        high_point_value(problem)
    with pytest.raises(jb.InputError, match="Give a new d_price"):
        problem.replace(d_price=[1]).replace(B=[[1, 1]], b=[1], B_eq=None, b_eq=None)


def test_a_pickled_problem_keeps_its_terms():
    problem, data, x = side_by_side(range(2))
    copy = pickle.loads(pickle.dumps(problem))
    found = (jb.outcomes(each, jb.Scenarios(**data), x).leader_value for each in (problem, copy))
    np.testing.assert_array_equal(*found)


@reference.needs_reference
@pytest.mark.parametrize(
    "case",
    [
        *(f"general/{name}-1" for name in ("tolls", "offers", "quantities", "payments")),
        *(f"real/{name}" for name in ("pglib30-offers", "siouxfalls-tolls", "pjm-tariff-3")),
    ],
)
def test_the_reference_decisions_give_the_reference_values(case):
    problem, scenarios, expected = load_reference(case)
    value = objective_values(problem, scenarios, np.array([expected["x"]], float))
    assert value[0] == reference.close_to(expected["value"])


def load_reference(case):
    folder, name = case.split("/")
    stem = reference.ROOT / "instances" / case
    problem = jb.load(f"{stem}.json")
    return problem, jb.load_scenarios(f"{stem}.csv", problem), reference.expected(folder)[name]
