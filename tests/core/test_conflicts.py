"""What a solve says when no x serves all scenarios."""

import itertools
import re

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbilevel as jb

# The follower takes y = x, which must lie between two limits.
BETWEEN = jb.Problem(
    d_x=[1],
    d_y=[1],
    c=[1],
    B=[[-1], [1]],
    b=[0, 10],
    A_eq=[[-1]],
    B_eq=[[1]],
    b_eq=[0],
    x_bounds=(0, 10),
    y_bounds=(0, 10),
    b_names=["least", "most"],
)
RANGES = np.array([[0, 9], [1, 3], [2, 8], [5, 9], [0, 7]])


def named(problem, scenarios, method=None):
    with pytest.raises(jb.InfeasibleError) as caught:
        jb.solve(problem, scenarios, method)
    listed = re.search(r"scenarios? ([\d, ]+).*counting from 0", str(caught.value))
    return [int(number) for number in re.findall(r"\d+", listed[1])] if listed else []


@pytest.mark.parametrize("method", [None, jb.LocalSearch()], ids=["default", "local"])
@pytest.mark.parametrize(
    "fields",
    [
        {"b": RANGES * [-1, 1]},
        {"y_bounds": RANGES[:, None]},
        {"b_eq": [[0], [6], [1], [-6], [2]]},
        {"A": [[[0], [a]] for a in (0, 9, 0, 0, 1)], "b": [[-low, 10] for low in (0, 0, 1, 2, 0)]},
    ],
    ids=["b", "y_bounds", "b_eq", "A"],
)
def test_two_scenarios_that_conflict_are_named(fields, method):
    assert named(BETWEEN, jb.Scenarios(**fields), method) == [1, 3]


def test_weightless_scenarios_are_counted_and_never_blamed():
    ranges = np.vstack([[[20, 30], [4, 4]], RANGES])
    scenarios = jb.Scenarios(b=ranges * [-1, 1], weights=[0, 0, 1, 1, 1, 1, 1])
    assert named(BETWEEN, scenarios) == [3, 5]
    assert jb.solve(BETWEEN, scenarios.replace(weights=[0, 0, 1, 0, 1, 1, 1])).value == 10


@pytest.mark.parametrize("weights", [[1, 1, 1], [0, 1, 1], [0, 0, 1]])
def test_a_scenario_that_no_x_serves_is_named_alone(weights):
    scenarios = jb.Scenarios(b=[[0, 9], [-1, 9], [-12, 15]], weights=weights)
    assert named(BETWEEN, scenarios) == [2]


def test_the_rows_of_a_table_with_names_are_counted_from_zero(tmp_path):
    path = tmp_path / "days.csv"
    path.write_text(
        "day,b[least],b[most],weight\nSun,-20,30,0\nMon,-1,3,1\nTue,0,9,1\nWed,-5,9,1\n"
    )
    assert named(BETWEEN, jb.load_scenarios(path, BETWEEN)) == [1, 3]


def test_no_scenario_is_blamed_for_the_leaders_own_rows():
    problem = BETWEEN.replace(A_leader=[[-1]], b_leader=[-11])
    assert named(problem, jb.Scenarios(b=RANGES * [-1, 1])) == []


def test_a_conflict_keeps_its_place_among_many():
    scenarios = jb.Scenarios(b=RANGES * [-1, 1])
    first, second = jb.solve_many(BETWEEN, [scenarios, scenarios[2:]])
    assert isinstance(first, jb.InfeasibleError) and "scenarios 1, 3" in str(first)
    assert second.value == pytest.approx(10)


@pytest.mark.parametrize("seed", range(8))
def test_the_named_scenarios_conflict_and_none_can_be_spared(seed):
    rng = np.random.default_rng(seed)
    B = np.array([[1, 1], [-1, 0.5]])
    problem = jb.Problem(
        d_x=[1, 1, 1], d_y=[1, 1], c=[1, 1], B=B, b=[0, 0], x_bounds=(-9, 9), y_bounds=(0, 1)
    )
    A = rng.normal(size=(20, 2, 3))
    b = rng.uniform(-1, 0, (20, 2))

    def can_serve(chosen):
        rows = np.hstack([A[chosen].reshape(-1, 3), np.kron(np.eye(len(chosen)), B)])
        bounds = [(-9, 9)] * 3 + [(0, 1)] * 2 * len(chosen)
        return linprog(np.zeros(len(bounds)), rows, b[chosen].ravel(), bounds=bounds).status == 0

    conflict = named(problem, jb.Scenarios(A=A, b=b))
    assert len(conflict) > 1 and not can_serve(conflict)
    assert all(
        can_serve(list(rest)) for rest in itertools.combinations(conflict, len(conflict) - 1)
    )
