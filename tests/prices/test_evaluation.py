"""The checked evaluation of a decision under price terms."""

import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel._data.samples import as_sample
from jaxbilevel._objectives.answers import answers
from jaxbilevel._objectives.decisions import objective_values
from tests import reference
from tests.prices.vertex_pairs import TERMS, outcome, small_problem

TIES = ("optimistic", "pessimistic")


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("seed", range(12))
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
