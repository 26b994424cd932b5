"""Big-M bounds and penalties beside data of size one: the right answer, or a warning."""

import jax
import numpy as np
import oracles
import pytest
from compiling import quick_jit
from reference import close_to

import jaxbilevel as jb

COSTS = [[-1, -2], [-2, -1], [-1, -1], [1, -1]]
METHODS = [None, jb.LocalSearch(), jb.Enumeration(), jb.MonteCarlo(n_train=200)]
values_at = quick_jit(lambda theta, points: jax.vmap(theta)(points))


def capacity(x_limit, y_limits):
    bounds = {"x_bounds": (0, x_limit), "y_bounds": [(0, limit) for limit in y_limits]}
    return jb.Problem(d_x=[0.4], d_y=[-6, 1], A=[[-1]], B=[[1, 1]], b=[0], **bounds)


def fixed_charge(big):
    bounds = {"x_bounds": (0, 1), "y_bounds": (0, 1)}
    return jb.Problem(
        d_x=[5, 3], d_y=[-10, -4], A=-big * np.eye(2), B=np.eye(2), b=[0, 0], **bounds
    )


@pytest.mark.parametrize("big", [1e5, 1e7, 1e9, 1e12])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("max_pieces", [0, 1000])
def test_theta_keeps_its_digits_near_the_origin(big, dtype, max_pieces):
    cases = [
        (capacity(*limits), COSTS, [[-0.5], [0], [0.5], [1], [2], [3]])
        for limits in [(big, (2, 2)), (big, (2, big)), (4, (big, big)), (4, (2, big))]
    ]
    cases.append((fixed_charge(big), [[-1, -1]], [[0, 0], [1, 0], [1, 1]]))
    for problem, costs, points in cases:
        theta = jb.objective(problem, costs, max_pieces=max_pieces)
        expected = [oracles.theta(problem, x, np.array(costs, float)) for x in points]
        found = values_at(theta, np.array(points, dtype))
        np.testing.assert_allclose(found, expected, atol=1e-5 if dtype is np.float32 else 1e-7)


@pytest.mark.parametrize("big", [1e5, 1e7])
def test_generous_bounds_are_solved(big):
    for problem in (capacity(big, (2, big)), capacity(4, (2, 1e5 * big))):
        for method in (None, jb.Enumeration()):
            solution = jb.solve(problem, COSTS, method)
            assert (solution.status, solution.value) == ("optimal", close_to(-4.2))


@pytest.mark.parametrize("big", [1e8, 1e10, 1e12])
def test_a_very_wide_leader_is_proved(big):
    solution = jb.solve(capacity(big, (2, big)), COSTS)
    assert (solution.status, solution.value) == ("optimal", close_to(-4.2))


@pytest.mark.parametrize("big", [1e8, 1e10, 1e12])
@pytest.mark.parametrize("method", METHODS[1:], ids=repr)
def test_a_leader_too_wide_is_named_and_gets_no_proof(big, method):
    problem = capacity(big, (2, big))
    (solution,) = jb.solve_many(problem, COSTS, method, key=jax.random.key(0))
    if isinstance(solution, jb.NumericalError):
        assert big > 1e8
        assert "range of x1" in str(solution)
        return
    assert any("range of x1" in warning for warning in solution.warnings)
    assert (solution.status, solution.bound) == ("feasible", -np.inf)
    assert solution.value == close_to(oracles.theta(problem, solution.x, np.array(COSTS, float)))


@pytest.mark.parametrize("big", [1e3, 1e6, 1e7])
def test_a_fixed_charge_is_paid_in_full(big):
    solution = jb.solve(fixed_charge(big).replace(x_integer=[True, True]), [[-1, -1]])
    assert (solution.status, solution.x.tolist(), solution.value) == (
        "optimal",
        [1, 1],
        close_to(-6),
    )


def with_slack(d_y):
    rows = {"A": [[-1]], "B": [[1, 1, -1]], "b": [0]}
    return jb.Problem(d_x=[0.4], d_y=d_y, x_bounds=(0, 4), y_bounds=(0, 2), **rows)


@pytest.mark.parametrize("penalty", [1e6, 1e8, 1e9])
def test_penalties_leave_the_small_costs_their_say(penalty):
    follower = jb.solve(with_slack([-3, 1, 0]), [[-1, -1.01, penalty]])
    leader = jb.solve(with_slack([-6, 1, penalty]), [[-1, -2, 5]])
    assert (follower.status, follower.value) == ("optimal", close_to(-2.4))
    assert (leader.status, leader.value) == ("optimal", close_to(-8.4))


@pytest.mark.parametrize(
    ("d_y", "cost", "text", "value"),
    [
        ([-3, 1, 0], [-1, -1.01, 1e14], "follower's cost", -2.4),
        ([-6, 1, 1e14], [-1, -2, 5], "d_y", -8.4),
    ],
)
def test_a_penalty_beyond_floats_is_proved_exactly_or_named(d_y, cost, text, value):
    solution = jb.solve(with_slack(d_y), [cost])
    assert (solution.status, solution.value) == ("optimal", close_to(value))
    assert "rational" in solution.message
    with pytest.warns(jb.BilevelWarning, match=text):
        solution = jb.solve(with_slack(d_y), [cost], jb.LocalSearch())
    assert (solution.status, solution.bound) == ("feasible", -np.inf)


@pytest.mark.parametrize("tiny", [1e-17, 1e-12, 1e-9])
def test_rounding_noise_in_the_data_costs_no_proof(tiny):
    solution = jb.solve(with_slack([-6, 1, tiny]).replace(b=[tiny]), [[-1e-17, -2, 5]])
    assert (solution.status, solution.value) == ("optimal", close_to(-8.4))


def test_a_tiny_objective_is_still_optimised():
    problem = capacity(4, (2, 2)).replace(d_x=[0.4e-8], d_y=[-2e-8, 1e-8])
    assert jb.solve(problem, COSTS[:2]).x == close_to([4])


def test_an_optimum_between_two_floats_is_taken_from_its_gentle_side():
    # The follower takes y = min(1, 1e6 (x − 1e5) − 1/3), so the optimum is at 1e5 + 4e-6 / 3.
    problem = jb.Problem(
        d_x=[1], d_y=[-1], offset=-1e5, A=[[-3e6]], B=[[3]], b=[-3e11 - 1],
        x_bounds=(1e5, 1e5 + 1), y_bounds=(-1, 1),
    )  # fmt: skip
    solution = jb.solve(problem, [[-1]])
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(4e-6 / 3 - 1, abs=1e-9)


def test_an_optimum_that_no_float_comes_near_keeps_its_bound_and_says_why():
    # The leader loses |1e6 (x − 1e6) − 1/3|, and floats near 1e6 are 1e-10 apart.
    problem = jb.Problem(
        d_x=[0], d_y=[1], A=[[3e6], [-3e6]], B=[[-3], [-3]], b=[3e12 + 1, -3e12 - 1],
        x_bounds=(1e6, 1e6 + 1), y_bounds=(0, None),
    )  # fmt: skip
    solution = jb.solve(problem, [[1]])
    assert (solution.status, solution.bound) == ("feasible", 0)
    assert 1e-6 < solution.value < 1e6 * np.spacing(1e6) / 2
    assert "floats cannot write" in solution.message


def test_a_wide_integer_range_beside_a_coupling_row_is_proved():
    problem = jb.Problem(
        d_x=[-1], d_y=[0], A=[[2]], B=[[-3]], b=[0], B_leader=[[3]], b_leader=[11],
        x_bounds=(-1e9, 1e9), y_bounds=(-1e9, None), x_integer=[True],
    )  # fmt: skip
    solution = jb.solve(problem, [[1]])
    assert (solution.status, solution.x[0]) == ("optimal", 5)
