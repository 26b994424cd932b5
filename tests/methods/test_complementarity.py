from fractions import Fraction

import numpy as np
import oracles
import pytest
import reference
from reference import close_to

import jaxbilevel as jb
from benchmarks.differential.generator import draw
from benchmarks.differential.oracle import solve_exactly
from jaxbilevel._data.samples import as_sample
from jaxbilevel._methods.complementarity.search import QUICK_EXACT_SIZE, exact_size, search
from jaxbilevel._model import clock
from jaxbilevel._model.problem import leader_sign

both_arithmetics = pytest.mark.parametrize("exact", [True, False], ids=["exact", "float"])
# The follower copies x₁: y = x₁.
COPYING = {"A": [[1, 0]], "B": [[-1]], "b": [0], "c": [1]}


def run(problem, scenarios=None, ties="optimistic", risk=None, **options):
    sample = as_sample(problem, problem.c if scenarios is None else scenarios)
    return search(problem, sample.take(np.flatnonzero(sample.weights)), ties, risk, **options)


def check_against_oracle(case, exact):
    answer = solve_exactly(case)
    bounds = []
    try:
        found = run(
            case.problem, case.scenarios, case.ties, case.risk, exact=exact, on_bound=bounds.append
        )
    except jb.InfeasibleError:
        assert "infeasible" in answer.statuses
    except jb.UnboundedError:
        assert "unbounded" in answer.statuses
    else:
        assert answer.statuses == ("optimal",)
        optimum = close_to(
            leader_sign(case.problem) * float(answer.value), 1e-12 if exact else 1e-7
        )
        assert found.bound == optimum
        # The loss is that of the floats in x, which may be a rounding off the exact optimum.
        assert found.loss == (close_to(found.bound, 1e-8) if exact else optimum)
        assert bounds == sorted(bounds)
        assert bounds[-1] == optimum


@pytest.mark.parametrize("seed", range(80))
def test_exact_search_agrees_with_exhaustion(seed):
    check_against_oracle(draw(seed), exact=True)


@pytest.mark.parametrize("seed", range(80))
def test_float_search_agrees_with_exhaustion(seed):
    check_against_oracle(draw(seed), exact=False)


@both_arithmetics
@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
def test_every_reported_point_has_its_reported_loss(exact, ties):
    problem, costs = oracles.degenerate(4, scenarios=3)
    costs = np.vstack([costs, 2 * costs[:1]])  # merged with the first
    risk = jb.CVaR(0.6, mean_weight=0.25)
    points = []
    found = run(
        problem,
        costs,
        ties,
        risk,
        exact=exact,
        start=np.zeros(2),
        on_point=lambda *point: points.append(point),
    )
    assert len(points) > 1
    assert not points[0][0].any()
    assert points[-1][1] == found.loss
    for x, loss, y in points:
        assert loss == close_to(oracles.theta(problem, x, costs, ties=ties, risk=risk))
        outcomes = problem.d_x @ x + y @ problem.d_y
        assert outcomes == close_to(oracles.outcomes(problem, x, costs, ties))


@both_arithmetics
def test_a_wall_that_many_scenarios_share_is_searched_once(exact):
    # Each follower takes y = |x| + its own constant, and the leader wants y large and x = 0.
    problem = jb.Problem(
        d_x=[0, 2],
        d_y=[-1],
        A=[[1, 0], [-1, 0]],
        B=[[-1], [-1]],
        b=[0, 0],
        A_leader=[[1, -1], [-1, -1]],
        b_leader=[0, 0],
        x_bounds=(-1, 1),
        y_bounds=(0, 50),
        c=[1],
    )
    found = run(problem, jb.Scenarios(b=-np.arange(12.0).repeat(2).reshape(12, 2)), exact=exact)
    assert found.loss == close_to(-5.5)
    assert found.nodes < 200


@both_arithmetics
def test_unbounded_needs_a_ray_of_the_bilevel_problem(exact):
    problem = jb.Problem(d_x=[2, 0], d_y=[-1], x_bounds=(0, None), x_names=["a", "idle"], **COPYING)
    assert run(problem, exact=exact).loss == 0  # though the relaxation is unbounded
    with pytest.raises(jb.UnboundedError, match=r"as a rises\."):
        run(problem.replace(d_x=[0.5, 0]), exact=exact)


@both_arithmetics
@pytest.mark.parametrize("d_y", [-1, 0, 1])
def test_open_integers_that_no_row_lets_be_whole_end_as_infeasible(exact, d_y):
    problem = jb.Problem(
        d_x=[0, 0], d_y=[d_y], A_leader_eq=[[2, -2]], b_leader_eq=[1], x_integer=[1, 1], **COPYING
    )
    with pytest.raises(jb.InfeasibleError, match="integrality"):
        run(problem, exact=exact)


@both_arithmetics
def test_open_integers_with_a_periodic_loss(exact):
    # The loss is 6 x₁ − 9 x₂, which is a multiple of 3, and at least 1.
    problem = jb.Problem(
        d_x=[0, -9], d_y=[6], A_leader=[[-6, 9]], b_leader=[-1], x_integer=[1, 1], **COPYING
    )
    assert run(problem, exact=exact).loss == close_to(3)
    with pytest.raises(jb.UnboundedError, match="x1 falls and x2 falls"):
        run(problem.replace(d_y=[7]), exact=exact)


@both_arithmetics
def test_errors_name_their_cause(exact):
    problem = jb.Problem(d_x=[1], d_y=[1], A_eq=[[1]], B_eq=[[1]], b_eq=[0], y_bounds=(0, 2), c=[1])
    with pytest.raises(jb.InfeasibleError, match=r"scenarios 11 and 13 .* conflict"):
        run(problem, jb.Scenarios(b_eq=[2, 0, 2, 4]), exact=exact, numbers=[10, 11, 12, 13])
    with pytest.raises(jb.InfeasibleError, match="leader's own rows"):
        run(problem.replace(A_leader=[[1], [-1]], b_leader=[0, -1]), exact=exact)
    no_leader = jb.Problem(d_x=[], d_y=[1], B_leader=[[1]], b_leader=[1], y_bounds=(0, 2), c=[0])
    assert run(no_leader, exact=exact).loss == 0
    with pytest.raises(jb.InfeasibleError, match="coupling rows"):
        run(no_leader, ties="pessimistic", exact=exact)
    open_follower = jb.Problem(d_x=[], d_y=[-1], y_bounds=(0, None))
    with pytest.raises(jb.UnboundedError, match=r"scenario 1 .*its cost"):
        run(open_follower, [[1], [-1]], exact=exact)
    with pytest.raises(jb.UnboundedError, match=r"scenario 2 .*tied optima"):
        run(open_follower, [[1], [2], [0]], exact=exact)


@pytest.mark.parametrize("limit", [10**12 + k for k in (1, 3, 4, 7)])
def test_a_fraction_is_rounded_to_the_side_on_which_a_big_row_holds(limit):
    problem = jb.Problem(d_x=[-1], d_y=[0], A=[[3e6]], B=[[1]], b=[limit], y_bounds=(0, 1), c=[1])
    (x,) = run(problem, exact=True).x
    assert 3_000_000 * Fraction(x) <= limit < 3_000_000 * Fraction(np.nextafter(x, np.inf))


@both_arithmetics
def test_a_search_that_runs_out_of_time_has_reported_its_point(exact):
    problem, costs = oracles.degenerate(4)
    points = []

    def stop(x, loss, y):
        points.append(x)
        clock._DEADLINE.set(0.0)

    with pytest.raises(clock.TimeUp), clock.until(np.inf):
        run(problem, costs, exact=exact, on_point=stop)
    assert np.isfinite(oracles.theta(problem, points[-1], costs))


def test_the_size_counts_distinct_scenarios():
    problem, costs = oracles.degenerate(1, scenarios=60)
    repeated = as_sample(problem, np.tile(costs[:3], (20, 1)))
    assert exact_size(problem, repeated, "optimistic") < QUICK_EXACT_SIZE
    assert exact_size(problem, as_sample(problem, costs), "optimistic") > QUICK_EXACT_SIZE


@both_arithmetics
@pytest.mark.parametrize("case", reference.cases("paper"))
def test_published_problems_with_their_own_cost(case, exact):
    problem, _, answers = reference.instance(case)
    if "nominal_optimistic" not in answers:
        pytest.skip("there is no published value for a single cost")
    for ties in ("optimistic", "pessimistic"):
        found = run(problem, ties=ties, exact=exact)
        assert leader_sign(problem) * found.loss == close_to(answers[f"nominal_{ties}"])
