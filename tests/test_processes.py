import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest


def run(*arguments, devices=1):
    """The report of one process for each list of arguments, all started at once."""
    flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}"}
    environment = os.environ | flags | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, Path(__file__).with_name("sampling_job.py")]
    jobs = [
        subprocess.Popen([*command, *own], env=environment, stdout=subprocess.PIPE, text=True)
        for own in arguments
    ]
    try:
        outputs = [job.communicate(timeout=240)[0] for job in jobs]
    finally:
        for job in jobs:
            job.kill()
    assert [job.returncode for job in jobs] == [0] * len(jobs)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def single():
    return run([])[0]


@pytest.fixture(scope="module")
def pair():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    return run([port, "0"], [port, "1"])


def test_four_devices_give_the_answer_of_one(single):
    (four,) = run([], devices=4)
    assert (single["devices"], four["devices"]) == (1, 4)
    assert four["same"] == single["same"]


def test_two_processes_split_the_points_and_both_give_the_answer_of_one(single, pair):
    assert pair[0]["same"] == pair[1]["same"] == single["same"]
    assert pair[0]["labelled"] + pair[1]["labelled"] == single["labelled"] == 2000
    assert min(pair[0]["labelled"], pair[1]["labelled"]) > 900


def test_a_stop_in_one_process_stops_both_with_one_answer(pair):
    assert [answer[0] for answer in pair[0]["stopped"]] == ["time_limit", "interrupted"]
    assert pair[0]["stopped"] == pair[1]["stopped"]


def test_different_jobs_are_refused_unless_each_process_keeps_its_own(single, pair):
    assert all("distributed=False" in report["refusal"] for report in pair)
    assert pair[0]["alone"] == single["same"][0]


def test_shares_and_gathered_data(pair):
    assert [report["share"] for report in pair] == [[0, 2, 4], [1, 3]]
    expected = [[0, [1, 3000], 2**63], [1, [2, 3000], 2**63 + 1]]
    assert pair[0]["gathered"] == pair[1]["gathered"] == expected
