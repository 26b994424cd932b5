import csv
import json
import shutil
from pathlib import Path

import pytest

import jaxbilevel as jb
from jaxbilevel._files.journal import open_journal

STUDY = "study --generator dense --nx 1 --ny 2 --rows 3 --instances 2 --seeds 0-2 --samples 4"


def lines(path="study.jsonl"):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def answers(path="study.jsonl"):
    return sorted((r["key"], r["x"], r["value"], r["volume_error"]) for r in lines(path))


def test_runs_are_crossed_recorded_and_equal_those_of_solve(cli):
    result = cli(f"{STUDY},6 --method auto,local-search --starts 2 --csv runs.csv --json")
    records = lines()
    assert result.status == 0 and len({r["key"] for r in records}) == len(records) == 24
    assert [entry["runs"] for entry in result.json["summary"]] == [6] * 4
    last = records[-1]
    assert (last["format"], last["version"]) == ("jaxbilevel-run", 1)
    assert last["versions"]["jaxbilevel"] == jb.__version__ and last["settings"]["starts"] == 2
    cli("generate dense --nx 1 --ny 2 --rows 3 --seed 1 -o p.json")
    alone = cli("solve p.json --seed 2 --samples 6 --method local-search --starts 2 --json").json
    assert (alone["x"], alone["value"]) == (last["x"], last["value"])
    table = list(csv.DictReader(Path("runs.csv").read_text().splitlines()))
    assert [float(row["value"]) for row in table] == [r["value"] for r in records]


@pytest.mark.parametrize("cut", [1, 2, 40, -7])
def test_a_torn_last_line_is_done_again(cli, cut):
    cli(STUDY)
    whole, text = answers(), Path("study.jsonl").read_text().splitlines(keepends=True)
    Path("study.jsonl").write_text("".join(text[:3]) + text[3][:-cut])
    assert cli(f"{STUDY} --json").json["resumed"] == (4 if cut == 1 else 3)
    assert answers() == whole and Path("study.jsonl").read_text().startswith("".join(text[:3]))


def test_a_killed_study_goes_on_where_it_stopped(cli, start):
    die = (
        "import itertools, os, jaxbilevel as jb; solve, calls = jb.solve, itertools.count()\n"
        "jb.solve = lambda *a, **k: solve(*a, **k) if next(calls) < 2 else os.kill(os.getpid(), 9)"
    )
    assert start(STUDY, die).finish().status != 0
    before = lines()
    assert cli(f"{STUDY} --json").json["resumed"] == len(before) == 2
    cli(f"{STUDY} -o whole.jsonl")
    assert lines()[:2] == before and answers() == answers("whole.jsonl")


def test_an_interrupted_run_is_not_recorded(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxbilevel._methods.common.monitor.Monitor.check", interrupt)
    assert cli("study dispatch.json --costs nominal").status == 130
    assert lines() == []


def test_changed_settings_and_contents_are_new_runs(cli):
    def resumed(options=""):
        return cli(f"study diamond.json --costs signs.csv --json {options}").json["resumed"]

    assert [resumed(), resumed(), resumed("--ties optimistic --seed 0 --method auto")] == [0, 1, 1]
    for options in ("--ties pessimistic", "--cvar 0.5", "--seed 1", "--time-limit 99", "--box 9"):
        assert resumed(options) == 0
    Path("signs.csv").write_text("-1\n1\n1\n")
    assert [resumed(), resumed()] == [0, 1]
    jb.save(jb.instances.diamond().replace(d_x=[2, 2]), "diamond.json")
    assert resumed() == 0


def test_failing_runs_are_recorded_and_stop_nothing(cli):
    Path("set").mkdir()
    shutil.copy("diamond.json", "set/=z.json")
    Path("set/1-broken.json").write_text('{"d_x": [1')
    Path("set/2-open.json").write_text('{"d_x": [1], "d_y": [1]}')
    Path("set/notes.json").write_text('{"author": "us"}')
    result = cli("study set --csv runs.csv")
    assert [r["status"] for r in lines()] == ["bad_input", "unbounded", "optimal"]
    assert result.status == 0 and "2 failed" in result.out and "notes.json" in result.err
    assert "\n'=z.json" in Path("runs.csv").read_text()
    assert cli("study set --json").json["resumed"] == 3
    assert cli("study set --json --retry-failed").json["resumed"] == 1
    assert cli("study set/2-open.json").status == 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [("my notes", "no run"), ('{"format": "jaxbilevel-run", "version": 2}\n', "version 2")],
)
def test_other_files_are_left_alone(cli, content, cause):
    Path("study.jsonl").write_text(content)
    result = cli(STUDY)
    assert result.status == 2 and cause in result.err
    assert Path("study.jsonl").read_text() == content


def test_two_studies_cannot_share_a_file(cli):
    pytest.importorskip("fcntl")
    with open_journal(Path("study.jsonl")):
        assert "Another study" in cli(STUDY).err


def test_the_lock_also_holds_where_there_is_no_flock(cli, monkeypatch):
    monkeypatch.setattr("jaxbilevel._files.journal.fcntl", None)
    with open_journal(Path("study.jsonl")):
        assert "Another study" in cli(STUDY).err
    with open_journal(Path("study.jsonl")) as journal:
        assert journal.records == {}


def test_a_study_respects_the_lock_of_a_released_version(cli):
    fcntl = pytest.importorskip("fcntl")
    with Path("study.jsonl").open("a+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert "Another study" in cli(STUDY).err


def on_two_processes(start, job, command):
    first, second = (p.finish() for p in [start(f"{command} {job(i)}") for i in range(2)])
    assert (first.status, second.status, second.out) == (0, 0, ""), first.err + second.err
    return first.json


def test_two_processes_give_the_study_of_one(cli, start, job):
    command = f"{STUDY} --method monte-carlo --train 20 --test 20 --json"
    assert on_two_processes(start, job, command)["runs"] == 6
    cli(f"{command} -o alone.jsonl")
    assert answers() == answers("alone.jsonl")


def test_two_processes_give_the_sampling_run_of_one(cli, start, job):
    command = "solve diamond.json --costs signs.csv --method monte-carlo --train 3 --test 99 --json"
    shared, alone = on_two_processes(start, job, command), cli(command).json
    assert shared | {"seconds": 0} == alone | {"seconds": 0}
