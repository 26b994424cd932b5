"""Many independent followers, against their closed form."""

import numpy as np
import pytest
from random_models import Households
from reference import close_to

import jaxbilevel as jb
from jaxbilevel._data.samples import as_sample
from jaxbilevel._presolve.presolve import presolve

RISKS = [None, jb.CVaR(0.6, mean_weight=0.3)]
each_risk = pytest.mark.parametrize("risk", RISKS, ids=["mean", "cvar"])


def test_each_household_is_a_block():
    town = Households(20)
    instance = presolve(town.problem, as_sample(town.problem, town.scenarios))
    variables = sorted(block.variables.tolist() for block in instance.blocks)
    assert variables == np.arange(60).reshape(20, 3).tolist()


@each_risk
@pytest.mark.parametrize("seed", range(2))
def test_the_optimum_is_proved_with_pieces_that_add_up(seed, risk):
    town = Households(20, seed)
    solution = jb.solve(town.problem, town.scenarios, risk=risk)
    assert solution.status == "optimal"
    assert solution.value == close_to(town.optimum(town.problem, risk))
    # As the capacity grows it replaces the backup, then the tariff, and then nothing.
    assert 0 < solution.details.pieces <= 3 * 20 * len(town.scenarios)
    np.testing.assert_allclose(solution.outcomes.y, town.answers(solution.x), atol=1e-6)


@each_risk
def test_local_search_finds_the_same_optimum(risk):
    town = Households(20)
    solution = jb.solve(town.problem, town.scenarios, jb.LocalSearch(starts=6), risk=risk)
    assert solution.value == close_to(town.optimum(town.problem, risk))


@each_risk
@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("streets", [1, 5])
def test_coupling_rows_that_span_households(streets, ties, risk):
    town = Households(20)
    free = jb.solve(town.problem, town.scenarios, risk=risk)
    # The households of each street may draw only so much from the plants.
    rows = np.kron(np.eye(streets), np.tile([1, 0, 0], 20 // streets))
    limits = 0.8 * (town.answers(free.x) @ rows.T).max(0)
    problem = town.problem.replace(B_leader=rows, b_leader=limits)
    solution = jb.solve(problem, town.scenarios, ties=ties, risk=risk)
    assert solution.status == "optimal"
    assert solution.value == close_to(town.optimum(problem, risk))
    assert solution.value > free.value + 0.01
