"""The commands on problems with price terms."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import jaxbilevel as jb
from jaxbilevel._cli import other_ties
from jaxbilevel._cli.costs import CostSource
from jaxbilevel._cli.digests import content_digest
from jaxbilevel._model import clock

# The drivers pay up to 1/3, 2/3 or 1, so a toll of 2/3 earns 40/3 if those who are tied pay.
TOLL = jb.Problem(
    **{"sense": "max", "d_x": [0], "d_y": [0, 0], "C": [[1], [0]], "Q": [[1, 0]]},
    **{"B_eq": [[1, 1]], "b_eq": [30], "x_bounds": (0, 2), "y_bounds": (0, None)},
)
DAYS = np.array([[0, 1], [0, 2], [0, 3]]) / 3
# The cheaper plant alone meets the demand, so the price is anything from its cost to the other's.
MARKET = jb.Problem(
    **{"d_x": [], "d_y": [0, 0], "c": [2, 5], "B_eq": [[1, 1]], "b_eq": [4]},
    **{"y_bounds": (0, 4), "b_eq_names": ["demand"]},
)


@pytest.fixture(autouse=True)
def files(folder):
    jb.save(TOLL, "toll.json", costs=DAYS)
    jb.save(MARKET, "market.json")
    Path("bill.csv").write_text("d_price[demand]\n4\n")


def test_a_decision_on_a_jump_keeps_its_value_through_files(cli):
    found = cli("solve toll.json --json -o x.csv --outcomes outcomes.csv").json
    assert (found["status"], found["value"]) == ("optimal", pytest.approx(40 / 3))
    other = {"ties": "pessimistic", "status": "feasible", "value": 20 / 3, "on_jump": True}
    assert found["other_ties"] == pytest.approx(other)
    text = cli("solve toll.json -o saved.json").out
    assert "lies on a jump" in text and "xᵀQ y" in text
    saved = json.loads(Path("saved.json").read_text())
    for point in (f"--at {found['x'][0]!r}", f"--at {saved['x'][0]!r}", "--points x.csv"):
        assert cli(f"evaluate toll.json {point} --json").json["values"] == [found["value"]]
    with Path("outcomes.csv").open() as file:
        rows = [(row["leader_value"], row["follower_value"]) for row in csv.DictReader(file)]
    assert np.array(rows, float) == pytest.approx(np.array([[0, 10], [20, 20], [20, 20]]))


def test_a_pessimistic_decision_lies_beside_the_jump(cli):
    found = cli("solve toll.json --ties pessimistic --json").json
    assert found["other_ties"]["ties"] == "optimistic" and not found["other_ties"]["on_jump"]
    again = cli(f"evaluate toll.json --ties pessimistic --at {found['x'][0]!r} --json").json
    assert again["values"] == [found["value"]] == [pytest.approx(40 / 3)]


def test_the_other_rule_may_break_a_coupling_row(cli):
    jb.save(TOLL.replace(B_leader=[[0, 1]], b_leader=[10]), "quiet.json", costs=DAYS)
    result = cli("solve quiet.json --json")
    other = {"ties": "pessimistic", "status": "infeasible", "value": None, "on_jump": True}
    assert (result.status, result.json["other_ties"]) == (0, other)


def test_the_other_rule_may_have_no_limit(cli):
    assert cli("solve market.json --scenarios bill.csv --json").json["other_ties"]["value"] == 20
    jb.save(MARKET.replace(b_eq=[8]), "tight.json")
    result = cli("solve tight.json --scenarios bill.csv --json")
    assert (result.status, result.json["value"]) == (0, 20)
    assert result.json["other_ties"]["status"] == "unbounded"
    result = cli("solve tight.json --scenarios bill.csv --ties pessimistic --json")
    assert (result.status, result.json["status"]) == (3, "unbounded")


def test_the_other_rule_gives_way_to_the_time_limit(cli, monkeypatch):
    def slow(*_, **__):
        assert clock.seconds_left() < 30
        raise clock.TimeUp

    monkeypatch.setattr(other_ties, "objective_values", slow)
    result = cli("solve toll.json --time-limit 30 --json")
    assert (result.status, result.json["other_ties"]["status"]) == (0, "unknown")


def test_the_default_cost_is_the_problems_own(cli):
    jb.save(TOLL.replace(c=DAYS[1]), "own.json")
    found = cli("evaluate own.json --at 0.5 --json").json
    assert (found["values"], found["costs"]) == ([15], "the nominal cost c")
    jb.save(TOLL, "none.json")
    result = cli("solve none.json")
    assert result.status == 2 and "add c" in result.err
    assert cli("info none.json").status == 0


def test_info_names_the_terms_and_gives_no_bound_that_ignores_them(cli):
    found = cli("info toll.json --json").json
    assert (found["price_terms"], found["high_point_value"]) == ({"C": 1, "Q": 1}, None)
    found = cli("info market.json --scenarios bill.csv --json").json
    assert (found["price_terms"], found["high_point_value"]) == ({"d_price": 1}, None)
    jb.save(TOLL.replace(Q=None, d_y=[1, 2], follower_sense="max"), "steer.json")
    found = cli("info steer.json --json").json
    assert (found["follower_sense"], found["high_point_value"]) == ("max", 60)


@pytest.mark.parametrize(("sense", "value"), [("min", 1 - 2 * 600 + 7), ("max", None)])
def test_info_on_many_blocks(cli, sense, value):
    rows = {"A": -np.ones((600, 1)), "B": sparse.eye_array(600), "b": np.ones(600)}
    aim = {"d_x": [1], "d_y": -np.ones(600), "offset": 7, "sense": sense}
    jb.save(jb.Problem(**rows, **aim, x_bounds=(0, 1)), "many.json")
    assert cli("info many.json --json").json["high_point_value"] == value


def test_mps_is_refused(cli):
    for command in ("convert toll.json toll.mps", "generate tolls -o toll.mps"):
        result = cli(command)
        assert result.status == 2 and "C and Q" in result.err and ".json" in result.err


def test_each_term_changes_the_key_of_a_run():
    plain = TOLL.replace(C=None, Q=None)
    terms = [{}, {"C": [[1], [0]]}, {"C": [[2], [0]]}, {"Q": [[1, 0]]}, {"R": [[1, 0]]}]
    problems = [plain.replace(**term) for term in (*terms, {"d_price": [1]})]
    assert len({content_digest(p, CostSource(DAYS, None, "")) for p in problems}) == len(problems)


def test_a_study_solves_what_generate_writes(cli):
    size = "--nx 1 --n-rivals 1"
    assert cli(f"generate offers {size} -o offers.json").status == 0
    assert cli(f"study offers.json --generator offers {size}").status == 0
    first, second = map(json.loads, Path("study.jsonl").read_text().splitlines())
    assert first["status"] == "optimal" and first["value"] == second["value"]


def test_the_plot_shows_one_price(cli):
    pytest.importorskip("matplotlib")
    assert cli("generate tolls --samples 1 --n-towns 2 --n-groups 1 -o two.json").status == 0
    assert cli("plot two.json --at 1,1 --json").json["kind"] == "slice"
    assert cli("plot two.json --kind chambers").status == 2
