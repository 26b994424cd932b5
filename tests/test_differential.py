"""The library against the exact oracle, and the oracle against answers from elsewhere."""

import dataclasses
import json
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
import reference
from scipy.optimize import linprog

import jaxbilevel as jb
from benchmarks.differential import KINDS, Case, cache, draw, solve_exactly, workers
from benchmarks.differential.__main__ import main
from benchmarks.differential.case import RANDOM_FIELDS
from benchmarks.differential.verdict import check, judge

CHUNKS = 10
CHUNK_SIZE = 60
PLAIN_KINDS = set(KINDS) - {"big-m", "penalty", "wide", "far", "scaled"}


@pytest.mark.parametrize("chunk", range(CHUNKS))
def test_solve_agrees_with_the_oracle(chunk):
    seeds = range(chunk * CHUNK_SIZE, (chunk + 1) * CHUNK_SIZE)
    results = (workers.run_one(workers.Job(seed, None, "automatic", 60)) for seed in seeds)
    assert {seed: verdict for seed, _, verdict in results if verdict.fault} == {}


def single(ties="optimistic", **fields):
    problem = jb.Problem(**fields)
    return Case(problem, jb.Scenarios(c=[problem.c]), ties)


def outcome(case):
    answer = solve_exactly(case)
    return answer.statuses if answer.value is None else answer.value


# The follower takes y = |x − 1|.
DISTANCE = {"c": [1], "A": [[1], [-1]], "B": [[-1], [-1]], "b": [1, -1]}
# The follower takes any y in [0, x].
INDIFFERENT = {"c": [0], "A": [[-1]], "B": [[1]], "b": [0], "y_bounds": (0, None)}
CAPPED = INDIFFERENT | {"B_leader": [[1]], "b_leader": [2], "x_bounds": (0, 5)}


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        (DISTANCE | {"d_x": [0.1], "d_y": [1]}, Fraction(1, 10)),
        (DISTANCE | {"d_x": [1], "d_y": [1]}, 1),
        (DISTANCE | {"d_x": [1.000001], "d_y": [1]}, ("unbounded",)),
        (DISTANCE | {"d_x": [0], "d_y": [1], "follower_sense": "max"}, ("unbounded",)),
        (DISTANCE | {"d_x": [0], "d_y": [1], "B_leader": [[1]], "b_leader": [-1]}, ("infeasible",)),
        (
            DISTANCE | {"d_x": [0], "d_y": [1], "B_leader": [[1]], "b_leader": [-1], "c": [-1]},
            ("infeasible", "unbounded"),
        ),
        (DISTANCE | {"d_x": [0], "d_y": [1], "b": [1e9 + 0.25, -1e9 - 0.25]}, 0),
        (DISTANCE | {"d_x": [0], "d_y": [1], "b": [7.75, -7.75], "x_integer": [1]}, Fraction(1, 4)),
        (CAPPED | {"d_x": [-1], "d_y": [-1]}, -7),
        (CAPPED | {"d_x": [-1], "d_y": [-1], "ties": "pessimistic"}, -2),
        (INDIFFERENT | {"d_x": [-1], "d_y": [2]}, ("unbounded",)),
        (INDIFFERENT | {"d_x": [-1], "d_y": [2], "ties": "pessimistic"}, 0),
        ({"d_x": [], "d_y": [1, 1], "c": [1, 1], "B": [[-1, -1]], "b": [-3]}, 3),
        ({"d_x": [], "d_y": [1, 2], "c": [1, 1], "B": [[-1, -1]], "b": [-3]}, ("unbounded",)),
    ],
)
def test_the_oracle_on_closed_forms(fields, expected):
    assert outcome(single(**fields)) == expected


def test_the_oracle_finds_a_cvar_optimum_off_every_wall():
    # The outcomes are x and 2 (1 − x), each on one piece, and cross at 2/3.
    problem = jb.Problem(d_x=[0], d_y=[1], c=[1], B=[[-1]], b=[0], x_bounds=(0, 1))
    scenarios = jb.Scenarios(A=[[[1]], [[-2]], [[0]]], b=[[0], [-2], [-9]], weights=[1, 1, 0])
    for risk in (jb.CVaR(0.5), jb.CVaR(1)):
        assert solve_exactly(Case(problem, scenarios, risk=risk)).x == (Fraction(2, 3),)
    assert outcome(Case(problem, scenarios, risk=jb.CVaR(0.5, mean_weight=0.5))) == Fraction(2, 3)
    assert outcome(Case(problem, scenarios)) == Fraction(1, 2)


@reference.needs_reference
@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("family", ["rhs", "matrix", "equality", "all"])
def test_the_oracle_on_references_with_random_data(family, number):
    path = reference.ROOT / "instances" / "general" / f"{family}-{number}.json"
    problem = jb.Problem(**json.loads(path.read_text()))
    scenarios = jb.load_scenarios(path.with_suffix(".csv"), problem)
    assert_reference_values(problem, scenarios, reference.expected("general")[path.stem])


@pytest.mark.parametrize("name", reference.cases("tricky"))
def test_the_oracle_on_degenerate_references(name):
    problem, costs, answers = reference.instance(name)
    assert_reference_values(problem, jb.Scenarios(c=costs), answers)


def assert_reference_values(problem, scenarios, answers):
    for ties, key in (("optimistic", "value"), ("pessimistic", "pessimistic")):
        assert float(outcome(Case(problem, scenarios, ties))) == reference.close_to(answers[key])


@reference.needs_reference
def test_the_oracle_on_known_faults():
    folder = reference.ROOT / "faults"
    tried = 0
    for name, fault in json.loads((folder / "cases.json").read_text()).items():
        command, file, *flags = fault["run"].split()
        if command != "solve" or not file.endswith(".json") or fault["value"] is None:
            continue
        fields = json.loads((folder / file).read_text())
        if len(fields["d_x"]) > 3:
            continue
        costs = fields.pop("costs")["scenarios"] if "costs" in fields else [fields["c"]]
        ties = "pessimistic" if "pessimistic" in flags else "optimistic"
        found = outcome(Case(jb.Problem(**fields), jb.Scenarios(c=costs), ties))
        if fault["value"] == "infeasible":
            assert found == ("infeasible",), name
        else:
            assert float(found) == reference.close_to(fault["value"]), name
        tried += 1
    assert tried >= 20


def scenario_outcome_by_highs(problem, ties, x):
    """The outcome as a cost, or None if there is none."""
    rows = {"A_eq": problem.B_eq, "b_eq": problem.b_eq - problem.A_eq @ x}
    rows |= {"bounds": problem.y_bounds, "options": {"presolve": False}}
    limits = problem.b - problem.A @ x
    c = problem.c if problem.follower_sense == "min" else -problem.c
    d_y = problem.d_y if problem.sense == "min" else -problem.d_y
    first = linprog(c, problem.B, limits, **rows)
    if first.status:
        return None
    face = np.vstack([problem.B, c])
    limits = np.append(limits, first.fun)
    room = problem.b_leader - problem.A_leader @ x
    coupling = np.zeros((len(room), problem.ny)) if problem.B_leader is None else problem.B_leader
    if ties == "optimistic":
        best = linprog(d_y, np.vstack([face, coupling]), np.append(limits, room), **rows)
        return None if best.status else best.fun
    *largest, worst = (linprog(-row, face, limits, **rows) for row in (*coupling, d_y))
    broken = any(lp.status or -lp.fun > top + 1e-7 for lp, top in zip(largest, room, strict=True))
    return None if broken or worst.status else -worst.fun


def value_by_highs(case, x):
    """The objective at x, or None if it has none."""
    problem = case.problem
    if not np.allclose(problem.A_leader_eq @ x, problem.b_leader_eq):
        return None
    weights = case.scenarios.weights
    weights = np.ones(len(case.scenarios)) if weights is None else weights
    outcomes = []
    for s in np.flatnonzero(weights):
        own = {field: getattr(case.scenarios[s], field) for field in RANDOM_FIELDS}
        own = {field: array for field, array in own.items() if array is not None}
        outcomes.append(scenario_outcome_by_highs(problem.replace(**own), case.ties, x))
    if None in outcomes:
        return None
    outcomes = np.array(outcomes)
    weights = weights[weights > 0] / weights.sum()
    value = weights @ outcomes
    if case.risk:
        tail = max(1 - case.risk.level, 1e-9)
        cvar = min(t + weights @ np.maximum(outcomes - t, 0) / tail for t in outcomes)
        value = case.risk.mean_weight * value + (1 - case.risk.mean_weight) * cvar
    return problem.offset + problem.d_x @ x + (value if problem.sense == "min" else -value)


def assert_oracle_agrees_with_highs(seed):
    case = draw(seed, PLAIN_KINDS)
    problem = case.problem
    answer = solve_exactly(case)
    if answer.value is not None:
        at_optimum = value_by_highs(case, np.array(answer.x, float))
        assert at_optimum == reference.close_to(float(answer.value)), seed
    steps = np.where(problem.x_integer, 1, 2)
    low, high = problem.x_bounds.clip(-6, 6).T * steps
    rng = np.random.default_rng(seed)
    for x in rng.integers(np.ceil(low), np.floor(high) + 1, (2, problem.nx)) / steps:
        value = value_by_highs(case, x)
        exact = solve_exactly(case, within=[(Fraction(entry),) * 2 for entry in x]).value
        if value is None:
            assert exact is None, seed
            continue
        assert float(exact) == reference.close_to(value), seed
        if answer.statuses != ("unbounded",):
            assert exact >= answer.value if problem.sense == "min" else exact <= answer.value, seed


def test_the_oracle_agrees_with_highs_at_single_points():
    for seed in range(80):
        assert_oracle_agrees_with_highs(seed)


def test_an_open_set_gives_the_limit_of_growing_boxes():
    seen = Counter()
    for seed in range(150):
        case = draw(seed, ["open", "integers", "cvar", "random-c", "coupling"])
        small, large = (
            solve_exactly(case, within=[(-size, size)] * case.problem.nx).value
            for size in (10**12, 10**24)
        )
        if small is not None:
            seen[small == large] += 1
            assert outcome(case) == (small if small == large else ("unbounded",)), seed
    assert min(seen[True], seen[False]) >= 5


@pytest.mark.parametrize("kind", ["far", "scaled"])
def test_shifts_and_units_keep_the_answer(kind, monkeypatch):
    # Without random d_y, a shift by thousands adds a multiple of 250, as costs are in quarters.
    kinds = PLAIN_KINDS - {"random-d_y"}
    changed = {seed: draw(seed, {*kinds, kind}) for seed in range(120)}
    change = KINDS[kind].apply

    def draw_the_same_numbers(draft):
        """Use up the same random numbers as the kind does, and change nothing."""
        state = dict(vars(draft))
        vars(draft).update({k: v.copy() for k, v in state.items() if isinstance(v, np.ndarray)})
        change(draft)
        vars(draft).update(state)

    monkeypatch.setitem(KINDS, kind, KINDS[kind]._replace(apply=draw_the_same_numbers))
    for seed, case in changed.items():
        plain = solve_exactly(draw(seed, {*kinds, kind}))
        answer = solve_exactly(case)
        assert answer.statuses == plain.statuses, seed
        if answer.value is not None:
            difference = answer.value - plain.value
            assert (difference % 250 if kind == "far" else difference) == 0, seed


def test_the_generator_is_seeded_and_draws_everything():
    cases = [draw(seed) for seed in range(300)]
    assert {kind for case in cases for kind in case.kinds} == set(KINDS)
    assert {case.problem.nx for case in cases} == {0, 1, 2, 3}
    statuses = Counter(solve_exactly(case).statuses[0] for case in cases)
    assert statuses["optimal"] > len(cases) / 2
    assert min(statuses["infeasible"], statuses["unbounded"]) >= 10
    assert cache.digest(draw(7)) == cache.digest(cases[7]) != cache.digest(cases[8])
    assert {draw(seed, ["far"]).kinds for seed in range(10)} == {("far",)}
    with pytest.raises(ValueError, match="kinds must be"):
        draw(0, ["near"])


# The optimum is 1, at x = 1.
VALLEY = single(**DISTANCE, d_x=[1], d_y=[2], x_bounds=(0, 3))
RIGHT = jb.Solution(np.ones(1), 1.0, 1.0, "optimal", "branch-and-bound", 0.0)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({}, None),
        ({"x": np.array([1 + 1e-7]), "value": 1 + 3e-7}, None),
        ({"value": 1.00001, "bound": 1.00001}, "wrong value"),
        ({"value": 0.99999, "bound": 0.99999}, "wrong value"),
        ({"value": np.nan}, "wrong value"),
        ({"bound": -np.inf}, "invalid bound"),
        ({"bound": np.nan}, "invalid bound"),
        ({"status": "time_limit", "x": np.zeros(1), "value": 2.0, "bound": 1.5}, "invalid bound"),
        ({"x": np.array([1.00001])}, "wrong x"),
        ({"x": np.array([4.0])}, "wrong x"),
        ({"status": "time_limit", "bound": 0.0}, "refusal"),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_wrong_solution_is_flagged(changes, fault, sign):
    case = VALLEY
    solution = dataclasses.replace(RIGHT, **changes)
    if sign < 0:
        case = single(**DISTANCE, d_x=[-1], d_y=[-2], x_bounds=(0, 3), sense="max")
        solution = dataclasses.replace(solution, value=-solution.value, bound=-solution.bound)
    assert judge(case, solve_exactly(case), solution).fault == fault


def test_a_solution_of_an_infeasible_problem_is_flagged():
    case = single(**DISTANCE, d_x=[1], d_y=[2], B_leader=[[1]], b_leader=[-1])
    assert judge(case, solve_exactly(case), RIGHT).fault == "wrong status"


def raising(error):
    def solve(*_, **__):
        raise error("made up")

    return solve


@pytest.mark.parametrize(
    ("error", "fault"),
    [
        (jb.InfeasibleError, "wrong status"),
        (jb.UnboundedError, "wrong status"),
        (jb.NumericalError, "refusal"),
        (ZeroDivisionError, "crash"),
    ],
)
def test_a_wrong_error_is_flagged(error, fault, monkeypatch):
    monkeypatch.setattr(jb, "solve", raising(error))
    assert check(VALLEY, solve_exactly(VALLEY)).fault == fault


def test_the_command_lists_failures_and_keeps_answers(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(jb, "solve", raising(jb.InfeasibleError))
    path = tmp_path / "answers.json"
    arguments = ["--count", "20", "--seed", "5", "--jobs", "0", "--cache", str(path)]
    answers = {seed: solve_exactly(draw(seed)) for seed in range(5, 25)}
    failing = [str(seed) for seed in answers if "infeasible" not in answers[seed].statuses]
    for _ in range(2):
        assert main(arguments) == 1
        assert f"Failing seeds: {' '.join(failing)}\n" in capsys.readouterr().out
        monkeypatch.setattr(workers, "solve_exactly", raising(AssertionError))
    assert cache.load(path) == {cache.digest(draw(seed)): answers[seed] for seed in answers}


def test_a_shown_problem_loads(capsys, tmp_path):
    for seed in range(30):
        assert main(["--show", str(seed)]) == 0
        shown = capsys.readouterr()
        (tmp_path / "problem.json").write_text(shown.out)
        options = json.loads(shown.err)
        scenarios = jb.Scenarios(**options["scenarios"])
        risk = options["risk"] and jb.CVaR(**options["risk"])
        case = Case(jb.load(tmp_path / "problem.json"), scenarios, options["ties"], risk)
        assert solve_exactly(case) == solve_exactly(draw(seed))


def test_a_worker_past_its_deadline_is_replaced(monkeypatch):
    monkeypatch.setattr(workers, "GRACE", -60.0)
    jobs = [workers.Job(seed, None, "automatic", 1.0) for seed in range(2)]
    monkeypatch.setattr(workers, "wait", lambda *_, **__: None)
    assert [result.verdict.fault for result in workers.run_all(jobs, 1)] == ["crash", "crash"]
