"""Problem files that version 1 wrote open whole, and are still written the same."""

from pathlib import Path

import pytest
from files.samples import PROBLEM, assert_same

import jaxbilevel as jb
from jaxbilevel._files.problems import read_problem

pytestmark = pytest.mark.filterwarnings("error")

RELEASED = Path(__file__).parent / "released"
UNNAMED = PROBLEM.replace(b_names=None, b_eq_names=None)


def test_a_problem_with_a_distribution():
    file = read_problem(RELEASED / "distribution.json")
    assert_same(file.problem, UNNAMED.replace(x_integer=[True], A_leader_eq=[[3]], b_leader_eq=[6]))
    assert isinstance(file.costs, jb.Normal)
    assert (file.costs.mean.tolist(), file.costs.cov.tolist()) == ([1, 2], [[2, 1], [1, 2]])


def test_a_problem_with_weighted_scenarios():
    file = read_problem(RELEASED / "weighted.json")
    assert_same(file.problem, UNNAMED)
    assert (file.costs.tolist(), file.weights.tolist()) == ([[1, 2], [3, -0.1]], [1, 3])


def test_a_model_with_its_auxiliary_file():
    assert_same(jb.load(RELEASED / "pair.mps"), UNNAMED)


@pytest.mark.parametrize("name", ["distribution.json", "weighted.json", "pair.mps"])
def test_saving_gives_the_same_text(tmp_path, name):
    file = read_problem(RELEASED / name)
    jb.save(file.problem, tmp_path / name, costs=file.costs, weights=file.weights)
    for source in file.sources:
        assert (tmp_path / source.name).read_text() == source.read_text()
