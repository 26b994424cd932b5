"""Files that commit 81681df wrote: `solution.json`, and `study.jsonl` by `commands.txt`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csr_array, eye_array

import jaxbilevel as jb
from jaxbilevel._cli.costs import CostSource
from jaxbilevel._cli.digests import content_digest
from jaxbilevel._files.journal import open_journal

RELEASED = Path(__file__).with_name("released")


@pytest.fixture(autouse=True)
def released_files(folder):
    shutil.copytree(RELEASED, folder, dirs_exist_ok=True)


def test_the_journal_opens_whole():
    written = [json.loads(line) for line in Path("study.jsonl").read_text().splitlines()]
    with open_journal(Path("study.jsonl")) as journal:
        assert list(journal.records.values()) == written


def test_every_study_resumes_and_repeats_no_run(cli):
    before = Path("study.jsonl").read_bytes()
    resumed = 0
    for command in Path("commands.txt").read_text().splitlines():
        result = cli(f"{command} --csv runs.csv --json")
        assert (result.status, result.json["resumed"]) == (0, result.json["planned"]), command
        resumed += result.json["resumed"]
    assert resumed == before.count(b"\n") and Path("study.jsonl").read_bytes() == before


def test_a_released_study_can_be_extended(cli):
    before = Path("study.jsonl").read_bytes()
    found = cli("study models/market.mps --samples 3 --seeds 0-2 --json").json
    assert (found["resumed"], found["runs"], found["failed"]) == (2, 3, 0)
    assert Path("study.jsonl").read_bytes().startswith(before)


def test_a_solution_has_every_released_key_with_its_value(cli):
    old = json.loads(Path("solution.json").read_text())
    assert cli("solve models/market.json -o new.json").status == 0
    new = json.loads(Path("new.json").read_text())
    assert old.keys() <= new.keys()
    for key in old.keys() - {"seconds", "method", "message", "details"}:
        assert new[key] == pytest.approx(old[key], abs=1e-6), key
    point = ",".join(map(str, old["x"]))
    values = cli(f"evaluate models/market.json --at {point} --json").json["values"]
    assert values == pytest.approx([old["value"]])


def test_a_digest_sees_the_content_but_neither_storage_nor_row_names():
    problem = jb.instances.dense(1, 2, 3)
    costs = CostSource(np.ones((1, 2)), None, "")
    same = problem.replace(B=csr_array(problem.B), b_names=["a", "b", "c"])
    assert content_digest(same, costs) == content_digest(problem, costs)
    scenarios = [jb.Scenarios(c=[[1, 1]], b=[[1, 1, last]]) for last in (1, 2)]
    digests = [
        content_digest(problem, costs),
        content_digest(problem.replace(follower_sense="max"), costs),
        *(content_digest(problem, costs._replace(costs=listed)) for listed in scenarios),
    ]
    assert len(set(digests)) == 4


def test_a_large_sparse_problem_gets_a_digest_without_being_made_dense(monkeypatch):
    n = 20_000
    monkeypatch.setattr(csr_array, "toarray", lambda *_: pytest.fail("It was made dense."))
    costs = CostSource(jb.Sphere(n), None, "")
    problems = [
        jb.Problem(d_x=[1], d_y=np.ones(n), A=np.ones((n, 1)), B=B, b=np.ones(n))
        for B in (eye_array(n), 2 * eye_array(n), eye_array(n, k=1))
    ]
    assert len({content_digest(problem, costs) for problem in problems}) == 3
