"""Random data other than costs, and what the follower does, against a market solved by hand.

The leader builds wind capacity at 1 a unit, and pays 3 for each unit of gas. The follower meets the
demand with wind, which is free, and then with gas at 2. So gas is max(demand − build, 0), and the
price of demand is 2 while gas runs. With the demands 2, 4, 8 and the weights 2, 1, 1, building 4
costs 4 + 3 · (8 − 4) / 4 = 7, and nothing costs less.
"""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csr_array, eye_array

import jaxbilevel as jb

DAYS = "market.json --scenarios days.csv"


@pytest.fixture(autouse=True)
def market(folder):
    problem = jb.Problem(
        d_x=[1],
        d_y=[0, 3],
        c=[0, 2],
        A=[[-1]],
        B=[[1, 0]],
        b=[0],
        B_eq=[[1, 1]],
        b_eq=[5],
        x_bounds=(0, 10),
        y_bounds=[(0, None), (0, 6)],
        x_names=["build"],
        y_names=["wind", "gas"],
        b_names=["capacity"],
        b_eq_names=["demand"],
    )
    jb.save(problem, "market.json")
    Path("days.csv").write_text("b_eq[demand],weight\n2,2\n4,1\n8,1\n")
    return problem


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def column(path, title):
    return [float(row[title]) for row in table(path)]


def report(result):
    return [" ".join(line.split()) for line in result.out.splitlines()]


def test_solve_reports_and_saves_the_outcomes(cli):
    found = cli(f"solve {DAYS} --outcomes out.csv --json").json
    assert (found["status"], found["warnings"]) == ("optimal", [])
    assert (*found["x"], found["value"]) == pytest.approx((4, 7))
    assert found["outcome"] == pytest.approx({"mean": 3, "min": 0, "max": 12}, abs=1e-6)
    assert found["mean_y"] == pytest.approx([3, 1]) and "prices" not in found
    assert column("out.csv", "weight") == [0.5, 0.25, 0.25]
    assert column("out.csv", "y[gas]") == pytest.approx([0, 0, 4], abs=1e-6)
    assert column("out.csv", "follower_value") == pytest.approx([0, 0, 8], abs=1e-6)
    assert column("out.csv", "price[demand]")[::2] == pytest.approx([0, 2])
    lines = report(cli(f"solve {DAYS}"))
    assert {"Scenarios 3 weighted scenarios from days.csv", "Mean y wind = 3"} <= set(lines)
    assert any(line.startswith("Outcome mean 3, from 0 to 12") for line in lines)
    assert any(line.startswith("Mean prices capacity") for line in lines)


def test_one_scenario_gives_the_followers_answer_in_the_json(cli, market):
    jb.save(market.replace(x_bounds=(0, 3)), "market.json")
    found = cli("solve market.json --costs nominal --json").json
    assert found["y"] == pytest.approx([3, 2]) and found["follower_value"] == pytest.approx(4)
    prices = dict(zip(found["row_names"], found["prices"], strict=True))
    assert prices == pytest.approx({"capacity": -2, "demand": 2})
    assert "demand = 2" in report(cli("solve market.json --costs nominal"))


def test_evaluate_lists_each_point_and_names_the_scenario_without_an_answer(cli):
    result = cli(f"evaluate {DAYS} --at 3 --at 1 --outcomes out.csv --json")
    assert result.status == 0 and result.json["values"] == [pytest.approx(7.5), None]
    (warning,) = result.json["warnings"]
    assert "x = (1)" in warning and "scenario 2 " in warning
    rows = table("out.csv")
    assert [(row["point"], row["scenario"]) for row in rows] == [
        (p, s) for p in "01" for s in "012"
    ]
    assert column("out.csv", "x[build]") == [3, 3, 3, 1, 1, 1]
    assert [float(row["y[gas]"]) for row in rows[:5]] == pytest.approx([0, 1, 5, 1, 3])
    assert (rows[5]["status"], rows[5]["y[gas]"]) == ("infeasible", "")


def test_a_weightless_scenario_needs_no_answer(cli):
    Path("days.csv").write_text("b_eq[demand],weight\n4,1\n99,0\n")
    found = cli(f"solve {DAYS} --outcomes out.csv --json").json
    assert found["value"] == pytest.approx(4) and found["mean_y"] == pytest.approx([4, 0])
    assert column("out.csv", "weight") == [1, 0]


def test_the_outcomes_survive_a_time_limit_and_names_stay_text(cli, market):
    names = ["=SUM(A1)", "gaz, é\x1b[2J"]
    jb.save(market.replace(y_names=names), "market.json")
    result = cli("solve market.json --costs normal --samples 4 --time-limit 0 --outcomes out.csv")
    assert result.status == 0 and "\x1b" not in result.out
    assert len(table("out.csv")) == 4
    assert {f"y[{name}]" for name in names} <= table("out.csv")[0].keys()


def test_held_out_scenarios_score_the_decision(cli):
    Path("later.csv").write_text("b_eq[demand]\n" + "3\n5\n" * 6)
    found = cli(f"solve {DAYS} --held-out later.csv --json").json["validation"]
    assert (found["value"], found["n_fresh"]) == (pytest.approx(4 + 3 / 2), 12)


def test_scenarios_travel_through_convert_study_and_plot(cli):
    assert cli(f"convert {DAYS} both.json").status == 0
    assert cli(f"study {DAYS}").status == cli("study both.json").status == 0
    runs = [json.loads(line) for line in Path("study.jsonl").read_text().splitlines()]
    assert [run["value"] for run in runs] == pytest.approx([7, 7])
    Path("days.csv").write_text("b_eq[demand],weight\n2,2\n4,1\n9,1\n")
    assert cli(f"study {DAYS} --json").json["resumed"] == 0
    assert "scenarios of b_eq are not used" in cli("solve both.json --costs nominal").err
    pytest.importorskip("matplotlib")
    assert cli("plot both.json --json").json["x"] == pytest.approx([4])


def test_info_shows_what_is_random(cli):
    found = cli(f"info {DAYS} --json").json
    assert (found["random"], found["n_nonzeros"], found["n_blocks"]) == ({"b_eq": 1}, 4, 1)
    assert "Random entries 1 of b_eq" in report(cli(f"info {DAYS}"))


def test_info_keeps_a_large_problem_sparse(cli, monkeypatch):
    monkeypatch.setattr("jaxbilevel._model.limits.MAX_COST_ENTRIES", 10**7)  # the most made dense
    n = 8_000
    pairs = csr_array(eye_array(n) + eye_array(n, k=1))[::2]
    rows = {"A": -np.ones((n // 2, 1)), "B": pairs, "b": np.zeros(n // 2)}
    bounds = {"x_bounds": (0, 1), "y_bounds": (0, 1)}
    jb.save(jb.Problem(d_x=[1], d_y=-np.ones(n), **rows, **bounds), "large.json")
    found = cli("info large.json --json").json
    assert (found["n_blocks"], found["largest_block"]) == (n // 2, 2)
    assert (found["n_nonzeros"], found["high_point_value"]) == (
        3 * n // 2,
        pytest.approx(1 - n / 2),
    )


@pytest.mark.parametrize("name", ["market.json", "market.mps"])
def test_a_file_whose_own_cost_is_passed_over_says_so(cli, market, name):
    jb.save(market, name)
    result = cli(f"solve {name} --samples 3")
    assert "--costs nominal" in result.out and "--costs nominal" in result.err
    default = cli(f"solve {name} --samples 3 --json").json
    sphere = cli(f"solve {name} --samples 3 --costs sphere --json").json
    assert default["value"] == sphere["value"] and sphere["warnings"] == []
    assert "--costs nominal" in default["warnings"][0]
    assert "--costs nominal" in cli(f"study {name} --samples 3").err


def test_relaxing_the_follower_keeps_the_leaders_integers(cli):
    model = "Maximize\n obj: x + y\nSubject To\n r: 2 x + 2 y <= 7\nBounds\n x <= 2.5\n y <= 0.5\n"
    Path("i.lp").write_text(model + "General\n x y\nEnd\n")
    Path("i.aux").write_text("N 1\nM 1\nLC y\nLR r\nLO -1\nOS 1\n")
    assert "--relax-follower" in cli("solve i.lp").err
    assert cli("solve i.lp --costs nominal --relax-follower --json").json["value"] == 2.5
    assert cli("solve i.lp --costs nominal --relax-integers --json").json["value"] == 3


def test_a_leader_with_no_variable_works_in_every_command(cli):
    jb.save(jb.Problem(d_x=[], d_y=[3], c=[-1], B=[[1]], b=[2]), "alone.json")
    alone = "alone.json --costs nominal --json"
    found = cli(f"solve {alone} --outcomes out.csv -o x.csv").json
    assert (found["status"], found["x"], found["y"], found["value"]) == ("optimal", [], [2], 6)
    assert "the leader has no variable" in cli("solve alone.json --costs nominal").out
    assert cli(f"evaluate {alone}").json["values"] == [6]
    assert cli(f"info {alone}").json["nx"] == 0
    assert cli(f"study {alone} --csv runs.csv").json["failed"] == 0
    assert cli("convert alone.json alone.mps").status == 0
    assert cli("evaluate alone.mps --costs nominal --json").json["values"] == [6]
    pytest.importorskip("matplotlib")
    assert cli(f"plot {alone}").json["kind"] == "outcomes"
