"""Price terms: the library against the exact oracle, and the oracle against other answers."""

import dataclasses
import json
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
import reference
from scipy.optimize import linprog

import jaxbilevel as jb
from benchmarks.differential import (
    ALL_KINDS,
    KINDS,
    PRICE_KINDS,
    Case,
    draw,
    generator,
    solve_exactly,
    workers,
)
from benchmarks.differential.__main__ import main
from benchmarks.differential.case import RANDOM_FIELDS
from benchmarks.differential.prices.oracle import Objective, solve_with_prices
from benchmarks.differential.verdict import judge

SEEDS = 40


def test_solve_agrees_with_the_oracle():
    jobs = (workers.Job(seed, ALL_KINDS, "automatic", 60) for seed in range(SEEDS))
    results = map(workers.run_one, jobs)
    assert {seed: verdict for seed, _, verdict in results if verdict.fault} == {}


def single(ties="optimistic", **fields):
    problem = jb.Problem(**fields)
    return Case(problem, jb.Scenarios(c=[problem.c]), ties)


def outcome(case):
    answer = solve_exactly(case)
    return answer.statuses if answer.value is None else answer.value


# One unit takes the toll road, or a free one that costs 1.
ROAD = {"d_x": [0], "d_y": [0, 0], "c": [0, 1], "C": [[3], [0]], "Q": [[3, 0]], "sense": "max"}
ROAD |= {"B_eq": [[1, 1]], "b_eq": [1], "y_bounds": (0, None), "x_bounds": (0, 2)}
# The middle of three routes is optimal at x = 1 alone.
ROUTES = {"d_x": [0], "d_y": [0, -1, 0], "c": [2, 1, 0], "C": [[0], [1], [2]]}
ROUTES |= {"B_eq": [[1, 1, 1]], "b_eq": [1], "y_bounds": (0, None), "x_bounds": (0, 2)}
# A demand of x is met at 2 up to one unit, and at 5 for one more.
SUPPLY = {"d_x": [0], "d_y": [0, 0], "c": [2, 5], "A_eq": [[-1]], "B_eq": [[1, 1]], "b_eq": [0]}
SUPPLY |= {"y_bounds": (0, 1), "x_bounds": (1, 2)}
TWICE = SUPPLY | {"A_eq": [[-1], [-2]], "B_eq": [[1, 1], [2, 2]], "b_eq": [0, 0]}
# The follower is unbounded for x < 1, and indifferent at 1.
SLOPE = {"d_x": [1], "d_y": [1], "c": [-1], "C": [[1]], "B": [[-1]], "b": [0], "x_bounds": (0, 2)}
UNBOUNDED = ("unbounded",)
EITHER = ("infeasible", "unbounded")


@pytest.mark.parametrize(
    ("fields", "optimistic", "pessimistic"),
    [
        (ROAD, 1, 1),
        (ROAD | {"c": [0, 3], "x_integer": [True]}, 3, 0),
        (ROAD | {"y_bounds": [(0, 1), (0, 0)], "x_bounds": (0, None)}, UNBOUNDED, UNBOUNDED),
        (ROUTES, -1, 0),
        (SUPPLY | {"d_price": [1]}, 2, 5),
        (SUPPLY | {"d_price": [-1]}, UNBOUNDED, -5),
        (SUPPLY | {"d_price": [1], "x_bounds": (2, 3)}, 5, EITHER),
        (SUPPLY | {"R": [[0, 1]], "d_x": [-6]}, -7, -7),
        (SUPPLY | {"d_price": [-1], "c": [-2, -5], "follower_sense": "max"}, 2, 5),
        (TWICE | {"d_price": [1, 2]}, 2, 5),
        (TWICE | {"d_price": [1, 0]}, UNBOUNDED, EITHER),
        (SLOPE, 1, 1),
        (SLOPE | {"x_bounds": (0, 1)}, 1, EITHER),
        (SLOPE | {"x_bounds": (0, 0.5)}, EITHER, EITHER),
    ],
)
def test_the_oracle_on_closed_forms(fields, optimistic, pessimistic):
    assert outcome(single(**fields)) == optimistic
    assert outcome(single("pessimistic", **fields)) == pessimistic


@reference.needs_reference
@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("family", ["tolls", "tolls-whole", "offers", "quantities", "payments"])
def test_the_oracle_on_references(family, number):
    path = reference.ROOT / "instances" / "general" / f"{family}-{number}.json"
    problem = jb.Problem(**json.loads(path.read_text()))
    case = Case(problem, jb.load_scenarios(path.with_suffix(".csv"), problem))
    expected = reference.expected("general")[path.stem]["value"]
    assert float(outcome(case)) == reference.close_to(expected)


def assert_oracles_agree(seed):
    case = draw(seed)
    answer = solve_exactly(case)
    # Without price terms an unbounded follower, or a loss without limit, is an error at any x.
    if case.problem.nx <= 2 and "unbounded" not in answer.statuses:
        assert solve_with_prices(case).value == answer.value, seed


def test_the_two_oracles_agree_without_price_terms():
    for seed in range(40):
        assert_oracles_agree(seed)


def outcome_by_highs(problem, ties, x):
    """Without R, y and the prices each come from one LP over their optimal face."""
    sign = (1 if problem.sense == "min" else -1) * (1 if ties == "optimistic" else -1)
    follower_sign = 1 if problem.follower_sense == "min" else -1
    cost = follower_sign * (problem.c + (0 if problem.C is None else problem.C @ x))
    low, high = problem.y_bounds.T
    rows = np.vstack([problem.B, problem.B_eq, -problem.B_eq, np.eye(len(low)), -np.eye(len(low))])
    sides = problem.b_eq - problem.A_eq @ x
    limits = np.concatenate([problem.b - problem.A @ x, sides, -sides, high, -low])
    rows = rows[np.isfinite(limits)]
    limits = limits[np.isfinite(limits)]
    exact = {"options": {"presolve": False}}
    first = linprog(cost, rows, limits, bounds=(None, None), **exact)
    if first.status:
        return None
    on_y = problem.d_y + (0 if problem.Q is None else x @ problem.Q)
    face = (np.vstack([rows, cost]), np.append(limits, first.fun))
    y = linprog(sign * on_y, *face, bounds=(None, None), **exact)
    on_prices = np.zeros(len(rows))
    if problem.d_price is not None:
        weights = np.concatenate([problem.d_price, -problem.d_price[problem.b.size :]])
        on_prices[: len(weights)] = follower_sign * weights
    prices = linprog(sign * on_prices, [-limits], [-first.fun], rows.T, cost, (None, 0), **exact)
    return None if y.status or prices.status else sign * (y.fun + prices.fun)


def assert_oracle_agrees_with_highs(seed):
    left_out = {"offers", "quantities", "coupling", "infeasible", "cvar", "weights", "scaled"}
    case = draw(seed, set(ALL_KINDS) - left_out - {"leader-equality", "flat-leader", "far"})
    problem = case.problem
    answer = solve_exactly(case)
    if problem.R is not None or answer.value is None:
        return
    x = np.array(answer.x, float)
    outcomes = []
    for s in range(len(case.scenarios)):
        own = {name: getattr(case.scenarios[s], name) for name in (*RANDOM_FIELDS, "d_price")}
        own = {name: array for name, array in own.items() if array is not None}
        outcomes.append(outcome_by_highs(problem.replace(**own), case.ties, x))
    objective = Objective(case)
    cost = objective.at(answer.x)
    if None in outcomes:
        assert (cost, case.ties) == (None, "pessimistic"), seed
        return
    value = objective.data.sign * cost
    assert float(value) == reference.close_to(problem.d_x @ x + np.mean(outcomes)), seed
    assert case.ties == "pessimistic" or value == answer.value, seed


def test_the_oracle_agrees_with_highs_at_its_optimum():
    for seed in range(40):
        assert_oracle_agrees_with_highs(seed)


def assert_change_keeps_the_answer(seed, kind, monkeypatch):
    # Without random d_y, a shift by hundreds adds a multiple of 25, as costs are in quarters.
    kinds = set(ALL_KINDS) - {"far", "scaled", "random-d_y", "zero-sum", "quadratic"}
    kinds -= {"maximise", "follower-maximises", "pessimistic", "weights", "cvar"}
    answers = []
    for apply in (generator._AFTER_PRICES[kind].apply, lambda _: None):
        with monkeypatch.context() as patch:
            for table in (generator._AFTER_PRICES, generator._WITH_PRICES):
                patch.setitem(table, kind, generator.Kind(apply, 1))
            answers.append(solve_exactly(draw(seed, {*kinds, kind})))
    changed, plain = answers
    assert changed.statuses == plain.statuses, seed
    if plain.statuses == ("optimal",):
        difference = changed.value - (-plain.value if kind == "maximise" else plain.value)
        assert (difference % 25 if kind == "far" else difference) == 0, seed


@pytest.mark.parametrize("kind", ["far", "scaled", "maximise", "follower-maximises"])
def test_shifts_units_and_senses_keep_the_answer(kind, monkeypatch):
    for seed in range(12):
        assert_change_keeps_the_answer(seed, kind, monkeypatch)


def test_price_terms_are_drawn_only_on_request():
    cases = [draw(seed, ALL_KINDS) for seed in range(150)]
    assert all(case.has_prices for case in cases)
    assert {kind for case in cases for kind in case.kinds} >= set(PRICE_KINDS)
    assert not any(draw(seed, KINDS).has_prices for seed in range(50))
    assert {draw(seed, ["tolls"]).kinds for seed in range(10)} == {("tolls",)}
    statuses = Counter(solve_exactly(case).statuses[0] for case in cases[:SEEDS])
    assert statuses["optimal"] > SEEDS / 2


def test_a_shown_problem_has_its_price_terms(capsys):
    for seed in range(10):
        assert main(["--prices", "--show", str(seed)]) == 0
        shown = capsys.readouterr()
        options = json.loads(shown.err)
        risk = options["risk"] and jb.CVaR(**options["risk"])
        problem = jb.Problem(**json.loads(shown.out))
        case = Case(problem, jb.Scenarios(**options["scenarios"]), options["ties"], risk)
        assert solve_exactly(case) == solve_exactly(draw(seed, ALL_KINDS))


def fault_of(case, x, value, bound, status="optimal"):
    solution = jb.Solution(np.array([x]), value, bound, status, "branch-and-bound", 0.0)
    return judge(case, solve_exactly(case), solution).fault


def test_a_decision_on_the_wrong_side_of_a_jump_is_flagged():
    case = single(**ROAD)
    assert solve_exactly(case).x == (Fraction(1, 3),)
    assert fault_of(case, np.nextafter(1 / 3, 1), 1.0, 1.0) is None
    assert fault_of(case, 1 / 3 + 1e-7, 1.0, 1.0) == "wrong x"
    assert fault_of(case, 0.3, 0.9, 1.0, "feasible") == "refusal"
    case = dataclasses.replace(case, ties="pessimistic")
    assert fault_of(case, 1 / 3 - 1e-7, 1 - 3e-7, 1.0) is None
    assert fault_of(case, np.nextafter(1 / 3, 1), 1.0, 1.0) == "wrong x"
    assert fault_of(case, 1 / 3 - 1e-5, 1 - 3e-5, 1.0) == "wrong value"
    edge = single("pessimistic", **SUPPLY | {"d_price": [1], "d_x": [-1]})
    assert fault_of(edge, 2 - 1e-7, 3 + 1e-7, 3.0) is None
    assert fault_of(edge, 2.0, 3.0, 3.0) == "wrong x"


def test_a_quadratic_outcome_needs_a_true_value_and_a_valid_bound():
    # The follower buys y = 1 − x, and the revenue x·y is at most 1/4.
    fields = {"d_x": [0], "d_y": [0], "c": [-1], "A": [[1]], "B": [[1]], "b": [1], "Q": [[1]]}
    case = single(**fields, x_bounds=(0, 1), sense="max")
    assert fault_of(case, 0.1, 0.09, 1.0, "feasible") is None
    assert fault_of(case, 0.5, 0.25, 0.25) is None
    assert fault_of(case, 0.1, 0.08, 1.0, "feasible") == "wrong x"
    assert fault_of(case, 0.1, 0.09, 0.1, "feasible") == "invalid bound"
    assert fault_of(case, 0.1, 0.09, 0.09) == "wrong value"
