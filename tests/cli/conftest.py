import json
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from jaxbilevel._cli.main import run

EXAMPLES = Path(__file__).parents[2] / "examples"


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Every test works in a folder with the example problems, and has its own cache."""
    for example in EXAMPLES.glob("*.json"):
        shutil.copy(example, tmp_path)
    (tmp_path / "signs.csv").write_text("-1\n1\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return tmp_path


@pytest.fixture
def cli(capsys):
    def invoke(command):
        return Result(run(shlex.split(command)), *capsys.readouterr())

    return invoke


@pytest.fixture
def start():
    """Start the program as a process. `before` is Python code to run in it first."""
    started = []

    def begin(command, before=None):
        code = f"{before}\nfrom jaxbilevel._cli.main import main\nmain()"
        program = ["-m", "jaxbilevel"] if before is None else ["-c", code]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = subprocess.Popen([sys.executable, *program, *shlex.split(command)], **pipes)

        def finish():
            out, err = process.communicate(timeout=300)
            return Result(process.returncode, out, err)

        process.finish = finish
        started.append(process)
        return process

    yield begin
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def job(port, monkeypatch):
    """The options of one process of a job on the loopback interface."""
    address = f"127.0.0.1:{port}"
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", address)
    monkeypatch.setenv("JAX_LOCAL_DEVICE_IDS", "0")  # with this too, JAX looks for no cluster
    return lambda index, of=2: f"--coordinator {address} --processes {of} --process-id {index}"
