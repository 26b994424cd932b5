"""No command destroys its input, and none ends in a traceback for lack of room."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxbilevel as jb

needs_a_full_device = pytest.mark.skipif(not Path("/dev/full").exists(), reason="no /dev/full")


@pytest.fixture
def models(cli):
    """An MPS pair, an LP pair, a pair with a .txt file, an unreadable pair, and links to them."""
    cli("generate knapsack --weights 1,2 -o m.mps")
    Path("q.lp").write_text("Minimize\n obj: x + y\nSubject To\n r: x + y >= 1\nEnd\n")
    Path("q.aux").write_text("N 1\nM 1\nLC y\nLR r\nLO 1\nOS 1\n")
    shutil.copy("q.lp", "t.lp")
    shutil.copy("q.aux", "t.txt")
    shutil.copy("m.mps", "broken.mps")
    Path("broken.aux").write_text("N 99\n")
    Path("m.sto").write_text("STOCH\n")
    Path("points.csv").write_text("0,0\n")
    shutil.copy("signs.csv", "held.csv")
    shutil.copy("signs.csv", "costs.aux")
    Path("soft.png").symlink_to("m.aux")
    os.link("m.aux", "hard.csv")
    Path("here").symlink_to(".")
    Path("dangling.csv").symlink_to("new.csv")


@pytest.mark.parametrize(
    ("command", "victim"),
    [
        ("solve m.mps -o m.aux", "m.aux"),
        ("solve m.aux -o m.mps", "m.mps"),
        ("solve m.mps -o m.sto", "m.sto"),
        ("solve m.mps -o here/m.aux", "m.aux"),
        ("solve m.mps --outcomes hard.csv", "m.aux"),
        ("solve q.lp --aux t.txt -o t.txt", "t.txt"),
        ("solve q.lp --aux t.txt -o q.aux", "q.aux"),
        ("solve diamond.json --scenarios signs.csv --outcomes signs.csv", "signs.csv"),
        ("solve diamond.json --held-out held.csv -o held.csv", "held.csv"),
        ("solve diamond.json -o new.csv --outcomes here/new.csv", "one file"),
        ("solve diamond.json -o new.csv --outcomes dangling.csv", "one file"),
        ("evaluate diamond.json --points points.csv --outcomes points.csv", "points.csv"),
        ("evaluate diamond.json --at 0,0 -o new.csv --outcomes new.csv", "one file"),
        ("evaluate m.aux --at 1 -o m.mps", "m.mps"),
        ("convert q.lp q.mps", "q.aux"),
        ("convert t.lp t.mps", "t.aux"),
        ("convert m.mps m.mps.gz", "m.aux"),
        ("convert m.aux m.mps", "m.mps"),
        ("generate diamond --costs costs.aux -o costs.mps", "costs.aux"),
        ("plot m.mps -o soft.png", "m.aux"),
        ("study m.mps --csv m.aux", "m.aux"),
        ("study m.aux -o m.mps", "m.mps"),
        ("study broken.aux --csv broken.mps", "broken.mps"),
        ("study diamond.json -o new.csv --csv dangling.csv", "new.csv"),
    ],
)
def test_an_output_that_would_destroy_a_file_is_refused(cli, models, command, victim):
    def contents():
        return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}

    before = contents()
    status, out, err = cli(command)
    assert (status, out) == (2, "") and victim in err and err.count("\n") == 1
    assert contents() == before


def test_earlier_outputs_and_devices_may_be_written_again(cli, models):
    for _ in range(2):
        assert cli("convert diamond.json diamond.mps").status == 0
        assert cli("convert m.mps m.json").status == 0
        assert cli("solve m.mps --samples 2 -o m.txt --outcomes m.csv").status == 0
    assert cli(f"solve m.mps --samples 2 -o {os.devnull} --outcomes {os.devnull}").status == 0


def program(command, **streams):
    arguments = [sys.executable, "-m", "jaxbilevel", *command.split()]
    return subprocess.run(arguments, text=True, timeout=120, **streams)


@needs_a_full_device
@pytest.mark.parametrize("command", ["--help", "info diamond.json --json"])
def test_a_full_standard_output_gives_one_line(command):
    with Path("/dev/full").open("w") as full:
        result = program(command, stdout=full, stderr=subprocess.PIPE)
    assert result.returncode == 2
    assert result.stderr.count("\n") == 1 and "No space" in result.stderr


@pytest.mark.parametrize("command", ["--help", "generate diamond"])
def test_a_closed_pipe_gives_one_line(command):
    reader, writer = os.pipe()
    os.close(reader)
    result = program(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert result.returncode == 2
    assert result.stderr.count("\n") == 1 and "pipe was closed" in result.stderr


@needs_a_full_device
def test_a_full_standard_error_does_not_cost_the_result():
    with Path("/dev/full").open("w") as full:
        result = program("convert dispatch.json d.mps --json", stdout=subprocess.PIPE, stderr=full)
    assert result.returncode == 0 and "cannot hold" in result.stdout


@needs_a_full_device
def test_outcomes_that_cannot_be_saved_do_not_cost_the_result(cli):
    result = cli("solve diamond.json --costs signs.csv --outcomes /dev/full -o x.csv --json")
    assert result.status == 2 and result.err.count("\n") == 1 and "No space" in result.err
    assert result.json["value"] == pytest.approx(-1) and Path("x.csv").exists()


def test_a_study_on_a_full_disk_goes_on_later(cli, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        status, _, err = cli("study diamond.json --samples 2 --seeds 0-1")
    assert status == 2 and err.count("\n") == 1 and "No space" in err
    assert cli("study diamond.json --samples 2 --seeds 0-1 --json").json["runs"] == 2


def allocate_in_xla(*_, **__):
    jax.numpy.zeros(2**50).block_until_ready()


def allocate_in_python(*_, **__):
    bytearray(2**60)


def fail_in_native_code(*_, **__):
    raise RuntimeError("std::bad_alloc")


@pytest.mark.parametrize("fail", [allocate_in_xla, allocate_in_python, fail_in_native_code])
def test_lack_of_memory_gives_one_line(cli, monkeypatch, fail):
    monkeypatch.setattr(jb, "validate", fail)
    result = cli("solve diamond.json --samples 2 --validate --json")
    assert (result.status, result.json["status"]) == (1, "optimal") and "memory" in result.err
    monkeypatch.setattr(jb, "solve", fail)
    result = cli("solve diamond.json --json")
    assert (result.status, result.json["status"]) == (1, "failed")
    assert result.err.count("\n") == 1 and "The memory ran out" in result.err
    assert "The memory ran out" in cli("study diamond.json").out


def test_a_bug_keeps_its_traceback(cli, monkeypatch):
    monkeypatch.setattr(jb, "solve", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli("solve diamond.json")
