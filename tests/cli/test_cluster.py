"""Jobs of several processes that go wrong. All of them meet on the loopback interface."""

import signal
import socket

import pytest

ENDLESS = "solve diamond.json --method monte-carlo --train 1e12 --json"
ANNOUNCE = (
    "import sys, jaxbilevel as jb; solve = jb.solve\n"
    "jb.solve = lambda *a, **k: print('solving', file=sys.stderr, flush=True) or solve(*a, **k)"
)


def test_a_job_that_never_meets_is_reported(start, job):
    result = start(f"{ENDLESS} {job(1)} --join-timeout 0.5").finish()
    assert (result.status, result.json["status"]) == (1, "failed")
    assert "--join-timeout" in result.json["error"] and result.json["error"] in result.err


def test_a_port_in_use_is_reported(cli, job, port):
    with socket.create_server(("127.0.0.1", port)):
        result = cli(f"{ENDLESS} {job(0)}")
    assert "free port" in result.err
    assert (result.status, result.json["status"]) == (2, "bad_input")


def test_a_process_that_is_turned_away_is_reported_and_ctrl_c_ends_the_wait(start, job):
    coordinator = start(f"{ENDLESS} {job(0)}")
    result = start(f"{ENDLESS} {job(4, of=5)}").finish()
    assert result.status != 0 and result.json["status"] == "failed"
    assert "--processes" in result.err and "stack trace" not in result.err
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # as it is in a background job
        coordinator.send_signal(signal.SIGINT)
        assert coordinator.finish().status == 130


def test_sigterm_ends_a_process_and_the_other_reports_it(start, job):
    first, second = (start(f"{ENDLESS} {job(i)}", ANNOUNCE) for i in range(2))
    assert "solving\n" in iter(second.stderr.readline, "")
    second.terminate()
    assert second.wait(timeout=60) == -signal.SIGTERM
    result = first.finish()
    assert (result.status, result.json["status"]) == (1, "failed"), result.err
    assert "another process" in result.json["error"] and "Traceback" not in result.err


def test_a_process_chooses_its_devices(start, job):
    show = (
        "import atexit, sys, jax\n"
        "chosen = lambda: print(jax.config.values['jax_cuda_visible_devices'], file=sys.stderr)\n"
        "atexit.register(chosen)"
    )
    command = f"study diamond.json --samples 2 {job(0, of=1)} --local-device-ids 2-3,5"
    result = start(command, show).finish()
    assert result.status == 0 and result.err.endswith("2,3,5\n")


@pytest.mark.parametrize("address", ["1234", "127.0.0.1:99999", "127.0.0.1:http"])
def test_a_malformed_address_is_refused(cli, address):
    result = cli(f"{ENDLESS} --coordinator {address} --processes 2 --process-id 0")
    assert result.status == 2 and "HOST:PORT" in result.err
