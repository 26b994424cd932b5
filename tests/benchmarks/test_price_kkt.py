import numpy as np
import pytest

import jaxbilevel as jb
from benchmarks.differential.case import Case
from benchmarks.differential.oracle import solve_exactly
from benchmarks.price_kkt import solve_price_kkt

MARKET = {"d_x": [0], "B_eq": [[1, 1, 1]], "b_eq": [5], "x_bounds": (0, 9), "sense": "max"}
MARKET |= {"y_bounds": [(1, 4), (0, 3), (0, None)], "C": [[1], [0], [0]], "d_y": [-2, 0, 0]}


@pytest.mark.parametrize("solver", ["highs", "scip"])
@pytest.mark.parametrize("revenue", [{"Q": [[1, 0, 0]]}, {"R": [[1, 0, 0]]}])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_peer_finds_the_exact_optimum(solver, revenue, sign):
    if solver == "scip":
        pytest.importorskip("pyscipopt")
    sense = {"follower_sense": "min" if sign > 0 else "max", "C": sign * np.array(MARKET["C"])}
    problem = jb.Problem(**MARKET | revenue | sense)
    costs = sign * np.array([[1, 3, 8], [0, 5, 12], [0, 6, 7]])
    scenarios = jb.Scenarios(c=costs, b_eq=[[3], [8], [6]], weights=[1, 2, 3])
    found = solve_price_kkt(problem, scenarios, solver=solver)
    assert found.proved
    assert found.value == pytest.approx(float(solve_exactly(Case(problem, scenarios)).value))


def test_the_peer_refuses_what_it_cannot_make_linear():
    problem = jb.Problem(**MARKET, Q=[[0, 1, 0]])
    with pytest.raises(ValueError, match="multiple"):
        solve_price_kkt(problem, jb.Scenarios(c=np.ones((1, 3))))
