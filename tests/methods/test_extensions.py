"""CVaR, coupling rows and integer leaders, alone and combined."""

import itertools

import numpy as np
import oracles
import pytest
from reference import close_to

import jaxbilevel as jb
from benchmarks.kkt import solve_kkt

MIXES = [mix for size in (1, 2, 3) for mix in itertools.combinations("cir", size)]


def random_case(seed, mix):
    """A problem with coupling rows (c), integers (i) or a risk measure (r), and untied costs."""
    rng, keywords, risk = np.random.default_rng([seed, *map(ord, mix)]), {}, None
    nx = 1 + seed % 3
    if "c" in mix:
        keywords |= {
            "A_leader": rng.integers(-2, 3, (2, nx)),
            "B_leader": rng.integers(-2, 3, (2, 3)),
            "b_leader": rng.integers(0, 8, 2),
        }
    if "i" in mix:
        keywords["x_integer"] = np.append(True, rng.random(nx - 1) < 0.5)
    if "r" in mix:
        risk = jb.CVaR(rng.choice([0.3, 0.7, 1]), mean_weight=rng.choice([0, 0.4]))
    problem, costs = oracles.degenerate(seed, nx=nx, rows=4, scenarios=4, **keywords)
    costs += 0.3 * rng.normal(size=costs.shape)
    return problem, costs, {"weights": rng.uniform(0.2, 1, 4), "risk": risk}


@pytest.mark.parametrize("mix", MIXES, ids="".join)
@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_the_kkt_reformulation(seed, mix):
    problem, costs, options = random_case(seed, mix)
    answer = solve_kkt(problem, costs, **options)
    if answer.infeasible:
        with pytest.raises(jb.InfeasibleError, match=r"coupling rows|integrality"):
            jb.solve(problem, costs, **options)
        return
    solution = jb.solve(problem, costs, **options)
    assert solution.status == "optimal"
    assert solution.value == close_to(answer.value)
    assert solution.value == close_to(oracles.theta(problem, solution.x, costs, **options))
    local = jb.solve(problem, costs, jb.LocalSearch(starts=8), **options)
    assert local.value == close_to(oracles.theta(problem, local.x, costs, **options))
    assert (local.x == local.x.round())[list(problem.x_integer)].all()


@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("seed", range(5))
def test_integers_agree_with_brute_force(seed, ties):
    equality = {"A_leader_eq": [[1, 2, -1]], "b_leader_eq": [0]} if seed % 2 else {}
    nx = 3 if equality else 2
    problem, costs = oracles.degenerate(seed, nx, scenarios=3, x_integer=[True] * nx, **equality)
    risk = jb.CVaR(0.5) if seed > 2 else None
    points = [
        x for x in itertools.product(range(-2, 3), repeat=nx) if not (problem.A_leader_eq @ x).any()
    ]
    values = [oracles.theta(problem, x, costs, ties=ties, risk=risk) for x in points]
    solution = jb.solve(problem, costs, ties=ties, risk=risk)
    assert solution.status == "optimal"
    assert solution.value == close_to({"min": min, "max": max}[problem.sense](values))


@pytest.mark.parametrize("level", [0.9, 1])
def test_a_thin_tail_is_proved_with_few_nodes(level):
    problem, costs = jb.instances.dense(3, 6, 12), np.random.default_rng(0).normal(size=(60, 6))
    solution = jb.solve(problem, costs, risk=jb.CVaR(level))
    assert solution.status == "optimal"
    assert solution.details.nodes < 1000
    assert solution.value == close_to(
        oracles.theta(problem, solution.x, costs, risk=jb.CVaR(level))
    )


def test_cvar_zero_is_the_mean():
    problem, costs = oracles.degenerate(1)
    assert jb.solve(problem, costs, risk=jb.CVaR(0)).value == jb.solve(problem, costs).value


def test_the_worst_case_is_best_inside_a_chamber():
    """The follower takes x or 1 − 2x, and the larger of the two is least at x = 1/3."""
    rows = {"A": [[-1], [2]], "B": [[1, 0], [0, 1]], "b": [0, 1]}
    problem = jb.Problem(d_x=[0], d_y=[1, 1], x_bounds=(0, 0.5), y_bounds=(0, None), **rows)
    solution = jb.solve(problem, [[-1, 1], [1, -1]], risk=jb.CVaR(1))
    assert (solution.status, solution.x[0]) == ("optimal", pytest.approx(1 / 3, abs=1e-12))


def tent(limit, d_x=1.0):
    """The follower answers y = 1 − |x₁|, and the leader needs y ≤ `limit`."""
    return jb.Problem(
        d_x=[d_x, 0.5],
        d_y=[-3],
        A=[[1, 0], [-1, 0]],
        B=[[1], [1]],
        b=[1, 1],
        B_leader=[[1]],
        b_leader=[limit],
        x_bounds=(-1, 1),
        y_bounds=(-1, None),
    )


@pytest.mark.parametrize(("limit", "d_x", "x"), [(0.25, 1, -0.75), (0.25, -1, 0.75), (0, 1, -1)])
def test_disconnected_and_flat_feasible_sets(limit, d_x, x):
    solution = jb.solve(tent(limit, d_x), [[-1]])
    assert solution.status == "optimal"
    assert solution.x == pytest.approx([x, -1], abs=1e-12)


def test_coupling_rows_that_nothing_satisfies():
    with pytest.raises(jb.InfeasibleError, match="coupling rows"):
        jb.solve(tent(-0.5), [[-1]])


def test_the_first_bound_heeds_the_coupling_rows():
    """With y its own to choose, the leader would take x = (−0.75, −1) and y = 0.25."""
    events = []
    jb.solve(tent(0.25), [[-1]], jb.LocalSearch(), progress=events.append)
    assert events[0].bound == close_to(-0.75 - 0.5 - 0.75)
    with pytest.raises(jb.InfeasibleError, match="no x and y at all"):
        jb.solve(tent(-2), [[-1]], jb.LocalSearch())


def test_local_search_reaches_a_far_corner_that_the_coupling_rows_allow():
    """Each yᵢ ≤ xᵢ is packed at random, and the sum must stay small in every scenario."""
    n, rng = 25, np.random.default_rng(0)
    rows = {"A": -np.eye(n), "B": np.eye(n), "b": np.zeros(n), "B_leader": np.ones((1, n))}
    bounds = {"x_bounds": (0, 1), "y_bounds": (0, 0.3)}
    problem = jb.Problem(d_x=-np.ones(n), d_y=np.zeros(n), b_leader=[2], **rows, **bounds)
    costs = rng.normal(size=(10, n))
    solution = jb.solve(problem, costs, jb.LocalSearch(starts=6, max_steps=3))
    assert solution.value == close_to(oracles.theta(problem, solution.x, costs))


def test_a_range_without_an_integer():
    problem = jb.Problem(d_x=[1], d_y=[1], x_bounds=(0.2, 0.8), y_bounds=(0, 1), x_integer=[True])
    with pytest.raises(jb.InfeasibleError, match="integrality"):
        jb.solve(problem, [[1]])


def indifferent(d_y, limit):
    """The follower is happy with any y from x − 1 to x, and the leader needs y ≤ `limit`."""
    rows = {"A": [[-1], [1]], "B": [[1], [-1]], "b": [0, 1], "B_leader": [[1]], "b_leader": [limit]}
    return jb.Problem(d_x=[-2], d_y=[d_y], x_bounds=(0, 3), **rows)


@pytest.mark.parametrize(
    ("d_y", "limit", "ties", "x"),
    [
        (1, 1, "optimistic", 2),  # the leader's favourite also suits the row
        (-1, 5, "optimistic", 3),  # every choice does
        (-1, 1, "optimistic", 2),  # the row decides how much the leader gets
        (1, 1, "pessimistic", 1),
        (-1, 1, "pessimistic", 1),  # the row must hold for the choice that is worst for it
    ],
)
def test_ties_that_decide_a_coupling_row(d_y, limit, ties, x):
    solution = jb.solve(indifferent(d_y, limit), [[0]], ties=ties)
    assert (solution.status, solution.x[0]) == ("optimal", pytest.approx(x))
