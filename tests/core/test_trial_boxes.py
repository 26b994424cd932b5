"""Open leader sets in floating point, as a problem too large for the exact search meets them."""

import numpy as np
import pytest

import jaxbilevel as jb
from benchmarks.differential import KINDS, draw, solve_exactly
from benchmarks.differential.verdict import check

STRAINING = {"big-m", "penalty", "wide", "far", "scaled"}


def follows_x(cap, **changes):
    """The leader earns y − x/2, and the follower takes y = min(x, cap)."""
    fields = {"d_x": [-0.5], "d_y": [1], "A": [[-1]], "B": [[1]], "b": [0], "y_bounds": (None, cap)}
    return jb.Problem(**fields | changes, sense="max")


@pytest.mark.parametrize("cap", [3, 1e4])
def test_an_optimum_far_from_the_origin_is_proved(cap):
    solution = jb.solve(follows_x(cap), [[-1]])
    assert solution.status == "optimal"
    assert solution.x[0] == pytest.approx(cap)


def test_a_ray_names_its_variable():
    with pytest.raises(jb.UnboundedError, match="as stock rises"):
        jb.solve(follows_x(None, x_names=["stock"]), [[-1]])


def test_a_flat_direction_is_no_ray():
    solution = jb.solve(follows_x(3, d_x=[0]), [[-1]])
    assert (solution.status, solution.value) == ("optimal", pytest.approx(3))


def test_the_local_search_needs_no_bounds():
    solution = jb.solve(follows_x(50), [[-1]], jb.LocalSearch(starts=3))
    assert solution.value == pytest.approx(25)


def test_a_narrow_cone_of_better_points_is_found_after_the_box_has_grown():
    # The follower takes y = min(x₂, x₁ − 20) if that is positive, and each unit earns the leader 4.
    # So the gain lies along x₁ = x₂ + 20, which leaves the first box by one side and a longer box
    # by another.
    problem = jb.Problem(
        d_x=[1, 1], d_y=[-4, 4], A=[[0, -1], [-1, 0]], B=[[1, -1], [1, -1]], b=[0, -20],
        x_bounds=[(0, None), (0, 1e6)], y_bounds=(0, None),
    )  # fmt: skip
    solution = jb.solve(problem, [[-1, 2]])
    assert solution.status == "optimal"
    np.testing.assert_allclose(solution.x, [1e6 + 20, 1e6])


def test_a_verdict_on_one_box_is_not_carried_to_the_next():
    problem = jb.Problem(
        sense="max", d_x=[0.5, -0.75, 1.5], d_y=[1, -1],
        A=[[1, 1, -3], [-3, -1, -1], [-1, -1, -2], [0, 1, -2], [0, -1e4, 0]],
        B=[[-1, 0], [-2, 3], [0, -1], [0, 2], [0, 1]], b=[-6, 0, 1, -1, 1e4],
        B_eq=[[-1, -1]], b_eq=[-3], y_bounds=[(-1, 2), (None, 3)],
        A_leader=[[3, 0, 2], [1, -3, -1]], B_leader=[[0, 2], [0, -1]], b_leader=[12, 1],
        x_bounds=[(-1e7, 1e7), (-1e7, None), (None, 1e7)],
    )  # fmt: skip
    solution = jb.solve(problem, [[0, -2]])
    # At x = (−19999990/3, 9999989, 1e7) the follower takes y = (0, 3).
    assert solution.bound >= -19999990 / 6 - 0.75 * 9999989 + 1.5e7 - 3 - 1e-3


@pytest.mark.parametrize("chunk", range(2))
def test_random_open_problems_get_no_wrong_answer(chunk):
    kinds = tuple(kind for kind in KINDS if kind not in STRAINING)
    cases = (draw(seed, kinds) for seed in range(100 * chunk, 100 * (chunk + 1)))
    faults = [check(case, solve_exactly(case)).fault for case in cases if "open" in case.kinds]
    assert set(faults) <= {None, "refusal"}
    assert faults.count(None) >= 0.8 * len(faults) > 10


def test_a_leader_without_variables_falls_back_to_floats():
    problem = jb.Problem(d_x=[], d_y=[1, 1e6], B=[[-1, -1]], b=[-3], y_bounds=(0, 2))
    solution = jb.solve(problem, [[1, 1e6]])
    assert (solution.status, solution.value) == ("optimal", pytest.approx(1e6 + 2))


def test_a_small_slope_counts_beside_a_large_value_and_a_penalty():
    problem = jb.Problem(
        d_x=[-0.25], d_y=[1e3, 1], A=[[1]], B=[[0, 1]], b=[-1], offset=-1e8,
        x_bounds=(0, 1e9), y_bounds=[(0, 1e9), (-1e9, 1e9)],
    )  # fmt: skip
    assert jb.solve(problem, [[1e3, 1]]).bound <= -1e8 - 1e9 - 0.25 * (1e9 - 1) + 2e3


def test_a_big_m_does_not_hide_the_rest_of_a_short_range():
    problem = jb.Problem(
        sense="max", d_x=[1, 2], d_y=[1e4], A=[[-1e6, 0]], B=[[1]], b=[-1e6 - 2],
        x_bounds=[(1, 2), (-1, 3)], y_bounds=(-2, -1),
    )  # fmt: skip
    solution = jb.solve(problem, [[-1]])
    assert solution.value == pytest.approx(8 - 1e4)
