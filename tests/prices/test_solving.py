"""`solve` with price terms, against reference values and closed forms."""

import json

import jax
import numpy as np
import pytest
import reference
from reference import close_to

import jaxbilevel as jb
from jaxbilevel._methods.pricing import beyond, bounding, search

KINDS = ("tolls", "tolls-whole", "offers", "quantities", "payments")


def toll_road(**changes):
    """One driver takes the toll road at 2 + x, or a free road."""
    fields = {
        "sense": "max", "d_x": [0], "d_y": [0, 0], "c": [2, 7], "C": [[1], [0]], "Q": [[1, 0]],
        "B_eq": [[1, 1]], "b_eq": [1], "y_bounds": (0, None), "x_bounds": (0, 20),
        "x_names": ["toll"],
    }  # fmt: skip
    return jb.Problem(**fields | changes)


def shop(values, **changes):
    """Each customer buys the product whose value exceeds its price most, or none."""
    n = values.shape[1]
    fields = {
        "sense": "max", "follower_sense": "max", "d_x": np.zeros(n), "d_y": np.zeros(n),
        "C": -np.eye(n), "Q": np.eye(n), "B": np.ones((1, n)), "b": [1], "y_bounds": (0, None),
        "x_bounds": (0, 12),
    }  # fmt: skip
    return jb.Problem(**fields | changes)


def revenue(values, prices):
    surplus = values - prices[..., None, :]
    best = np.maximum(surplus.max(-1, keepdims=True), 0)
    return np.where(surplus >= best - 1e-9, prices[..., None, :], 0).max(-1).mean(-1)


@reference.needs_reference
@pytest.mark.parametrize("name", [f"{kind}-{i}" for kind in KINDS for i in (1, 2)])
def test_reference_optima(name):
    folder = reference.ROOT / "instances" / "general"
    problem = jb.load(folder / f"{name}.json")
    scenarios = jb.load_scenarios(folder / f"{name}.csv", problem)
    solution = jb.solve(problem, scenarios)
    assert solution.status == "optimal"
    assert solution.value == close_to(reference.expected("general")[name]["value"])
    x = np.array(json.loads(json.dumps(solution.x.tolist())))
    again = jb.outcomes(problem, scenarios, x)
    assert problem.d_x @ x + again.weights @ again.leader_value == close_to(solution.value)


def test_one_price_is_swept():
    solution = jb.solve(toll_road(), [[2, 7], [2, 5], [2, 11]])
    assert (solution.status, solution.x[0]) == ("optimal", close_to(5))
    assert (solution.value, solution.details.nodes) == (close_to(10 / 3), 0)


def test_a_pessimistic_optimum_is_approached_from_below():
    solution = jb.solve(toll_road(), [[2, 7]], ties="pessimistic")
    assert solution.status == "optimal"
    assert 5 - 5e-6 <= solution.value < 5 <= solution.bound
    assert solution.x[0] == close_to(solution.value, 1e-12)


def test_a_whole_pessimistic_price_stays_a_unit_below_the_jump():
    solution = jb.solve(toll_road(x_integer=[True]), [[2, 7]], ties="pessimistic")
    assert (solution.status, solution.x[0], solution.value) == ("optimal", 4, 4)


def test_a_route_that_is_best_on_a_wall_alone():
    # All three routes cost 4 at x = 2, and only the middle one earns the leader anything.
    problem = jb.Problem(
        sense="max", d_x=[0], d_y=[0, 1, 0], c=[0, 2, 4], C=[[2], [1], [0]], B_eq=[[1, 1, 1]],
        b_eq=[1], y_bounds=(0, None), x_bounds=(0, 5),
    )  # fmt: skip
    solution = jb.solve(problem, [problem.c])
    assert (solution.status, solution.x[0], solution.value) == ("optimal", 2, close_to(1))


def test_two_scenarios_may_need_either_side_of_one_wall():
    scenarios = jb.Scenarios(d_y=[[1, 0], [0, 1]])
    problem = toll_road(Q=None)
    assert jb.solve(problem, scenarios).value == close_to(1)
    assert jb.solve(problem, scenarios, ties="pessimistic").value == close_to(0.5)


@pytest.mark.parametrize("bounds", [(0, None), (None, None), (0, 1e9)])
def test_a_toll_with_a_rival_needs_no_cap(bounds):
    solution = jb.solve(toll_road(x_bounds=bounds), [[2, 7], [2, 5], [2, 11]])
    assert (solution.status, solution.value) == ("optimal", close_to(10 / 3))


def test_a_toll_without_a_rival_is_unbounded():
    problem = toll_road(x_bounds=(0, None), y_bounds=[(0, None), (0, 0.5)], d_y=[0, 1])
    with pytest.raises(jb.UnboundedError, match="toll rises"):
        jb.solve(problem, [[2, 7]])


def test_a_price_without_a_limit_at_the_edge_is_unbounded():
    # The leader offers x of capacity, and a rival 6. At x = 4 the demand of 10 is only just met.
    problem = jb.Problem(
        sense="max", d_x=[0], d_y=[0, 0], c=[1, 3], A=[[-1]], B=[[1, 0]], b=[0], B_eq=[[1, 1]],
        b_eq=[10], b_eq_names=["demand"], R=[[0, 0], [1, 0]], y_bounds=[(0, None), (0, 6)],
        x_bounds=(0, 8),
    )  # fmt: skip
    with pytest.raises(jb.UnboundedError, match=r"x = \[4\], the price of demand"):
        jb.solve(problem, [problem.c])
    assert jb.solve(problem, [problem.c], ties="pessimistic").value == close_to(24)


def test_a_quadratic_outcome_is_named_and_bounded():
    # The follower buys y = 10 − x at the price x.
    problem = jb.Problem(
        sense="max", d_x=[0], d_y=[0], c=[-1], A=[[1]], B=[[1]], b=[10], Q=[[1]], x_bounds=(0, 9)
    )
    solution = jb.solve(problem, [problem.c])
    assert solution.value == close_to(25)
    assert solution.bound >= 25 - 1e-9
    assert "quadratic" in solution.message
    assert "xᵀQ y" in solution.message


@pytest.mark.parametrize("seed", range(3))
def test_many_customers_against_every_whole_price(seed, monkeypatch):
    # With whole values the optimum has whole prices. Boxes and chords do all the work here.
    monkeypatch.setattr(search, "_FEW_CANDIDATES", 0)
    pooled = []
    pool = bounding.pooled
    monkeypatch.setattr(bounding, "pooled", lambda *a: pooled.append(pool(*a)) or pooled[-1])
    values = np.random.default_rng(seed).integers(0, 60, (150, 2)).astype(float)
    grid = np.stack(np.meshgrid(*[np.arange(61.0)] * 2), axis=-1)
    solution = jb.solve(shop(values, x_bounds=(0, 60)), values)
    assert solution.status == "optimal"
    assert solution.value == close_to(revenue(values, grid).max())
    assert any(len(terms) for terms, _ in pooled)


def test_the_local_search_crosses_jumps():
    values = np.random.default_rng(0).integers(0, 12, (30, 3)).astype(float)
    grid = np.stack(np.meshgrid(*[np.arange(13.0)] * 3), axis=-1)
    best = revenue(values, grid).max()
    solution = jb.solve(shop(values), values, jb.LocalSearch(starts=24))
    assert solution.value == close_to(revenue(values, solution.x))
    assert 0.98 * best <= solution.value <= best + 1e-9 <= solution.bound + 2e-9


def test_too_many_pieces_give_a_local_answer_with_a_valid_bound():
    values = np.random.default_rng(1).integers(0, 12, (20, 2)).astype(float)
    grid = np.stack(np.meshgrid(*[np.arange(13.0)] * 2), axis=-1)
    solution = jb.solve(shop(values), values, jb.BranchAndBound(max_memory=1e-5))
    assert solution.method == "local-search"
    assert solution.value <= revenue(values, grid).max() + 1e-9 <= solution.bound + 2e-9 < np.inf


def test_ctrl_c_keeps_the_best_decision(monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(search.Search, "step", interrupt)
    values = np.random.default_rng(2).uniform(0, 12, (20, 2))
    solution = jb.solve(shop(values), values)
    assert solution.status == "interrupted"
    assert solution.value == close_to(revenue(values, solution.x))


def test_a_batch_mixes_problems_with_and_without_prices():
    results = jb.solve_many([toll_road(), toll_road(C=None, Q=None, d_y=[3, 0])], [[2, 7]])
    assert [result.value for result in results] == [close_to(5), close_to(3)]


@pytest.mark.parametrize("method", [jb.Enumeration(), jb.MonteCarlo()])
def test_other_methods_refuse_by_name(method):
    with pytest.raises(jb.InputError, match=r"C, Q, R or d_price.*BranchAndBound"):
        jb.solve(toll_road(), [[2, 7]], method, key=jax.random.key(0))


def test_a_distribution_is_refused():
    with pytest.raises(jb.InputError, match=r"does not support C and Q.*sample"):
        jb.solve(toll_road(), jb.Uniform([1, 5], [3, 9]))


def test_a_ray_along_one_of_many_prices_needs_no_list_of_all_pieces(monkeypatch):
    # The first customer must have the last product, at any price.
    monkeypatch.setattr(beyond, "_MOST_PIECES", 100)
    values = np.random.default_rng(3).uniform(0, 12, (20, 8))
    bounds = np.tile([0, np.inf], (20, 8, 1))
    bounds[0, -1, 0] = 1
    with pytest.raises(jb.UnboundedError, match=r"as x8 rises\."):
        jb.solve(shop(values, x_bounds=(0, None)), jb.Scenarios(c=values, y_bounds=bounds))


@pytest.mark.parametrize(
    ("changes", "rival", "value"),
    [
        ({"x_integer": [True], "x_bounds": (0, 1e6)}, 7.001, 5),
        ({"x_integer": [True], "x_bounds": (0, 1e4)}, 7.00001, 5),
        ({"x_bounds": (4.999, 1e6)}, 7, 5),
        ({"x_bounds": (0, 200), "d_y": [-3000, 0], "Q": [[30, 0]]}, 102.1, 3),
    ],
)
def test_a_wide_range_hides_nothing_from_a_pessimist(changes, rival, value):
    solution = jb.solve(toll_road(**changes), [[2, rival]], ties="pessimistic")
    assert (solution.status, solution.value) == ("optimal", close_to(value, 2e-6))


def test_a_very_far_wall_is_no_ray():
    # The driver feels so little of the toll that she pays up to 5e7.
    solution = jb.solve(toll_road(x_bounds=(0, None), C=[[1e-7], [0]]), [[2, 7]])
    assert (solution.status, solution.value) == ("optimal", close_to(5e7))
    two_groups = jb.Problem(
        sense="max", d_x=[0], d_y=[0] * 4, c=[2, 7, 2, 7], C=[[1], [0], [1e-7], [0]],
        Q=[[1, 0, 1, 0]], B_eq=[[1, 1, 0, 0], [0, 0, 1, 1]], b_eq=[30, 1], x_bounds=(0, None),
        y_bounds=(0, None),
    )  # fmt: skip
    assert jb.solve(two_groups, [two_groups.c]).value == close_to(5e7)


def test_scenarios_that_are_bounded_at_different_prices_conflict():
    problem = jb.Problem(
        d_x=[0], d_y=[0, 0], C=[[1], [-1]], x_bounds=(0, 10), y_bounds=(0, None)
    )  # fmt: skip
    with pytest.raises(jb.InfeasibleError, match="all scenarios at once"):
        jb.solve(problem, [[-1, 2], [-8, 9]])


def test_tiny_units_do_not_turn_a_pessimists_step_into_a_tie():
    problem = toll_road(x_bounds=(0, None), b_eq=[1e6])
    solution = jb.solve(problem, [[2e-6, 7e-6]], ties="pessimistic")
    assert (solution.status, solution.value) == ("optimal", close_to(5))
