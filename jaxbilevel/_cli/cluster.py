"""Joining the other processes of a cluster job, through `jax.distributed`."""

import contextlib
import errno
import math
import os
import socket
import threading

import click

from jaxbilevel._cli import process
from jaxbilevel._cli.options import Count, Number, Options, given, option, several, switch, together
from jaxbilevel._model.errors import BilevelError, InputError
from jaxbilevel._runtime.errors import ClusterError

NAMES = "distributed coordinator processes process_id local_device_ids join_timeout"

_JOIN_SECONDS = 300
_LONGEST_JOIN_SECONDS = 1_000_000
_GRACE_SECONDS = 30
"""JAX aborts the process when its own timeout ends, so that comes this long after ours."""

cluster_options = together(
    switch("--distributed", "Share the work with the other processes of a Slurm or MPI job."),
    option("--coordinator", "HOST:PORT", str, "Share the work through process 0 at this address."),
    option("--processes", "N", Count(), "With --coordinator: the number of processes."),
    option("--process-id", "I", click.IntRange(0), "With --coordinator: this one, from 0."),
    several("--local-device-ids", "I,I,…", Count(0), "The GPUs of this host that this one takes."),
    option(
        "--join-timeout",
        "S",
        Number(0, _LONGEST_JOIN_SECONDS, min_open=True),
        f"Give up if the processes have not met after S seconds (default {_JOIN_SECONDS}).",
    ),
)


def all_or_none(options: Options) -> contextlib.AbstractContextManager[object]:
    """A block that fails in every process if it fails in one, which the others would wait for."""
    if not _is_asked_for(options):
        return contextlib.nullcontext()
    from jaxbilevel._runtime.processes import Team

    return Team((InputError, BilevelError))


def join(options: Options) -> bool:
    """Join the job if the options ask for it. Returns whether this process reports the result."""
    if not _is_asked_for(options):
        return True
    _check(options)
    import jax

    from jaxbilevel._cli import witness

    # That service takes SIGTERM for a notice, which the program would have to poll for.
    jax.config.update("jax_enable_preemption_service", False)
    with witness.present(options["as_json"]):
        _initialize(options)
    process.reserve_standard_output()  # Gloo announces its connections there
    return jax.process_index() == 0


def _is_asked_for(options: Options) -> bool:
    return any(given(options, name) for name in NAMES.split())


def _check(options: Options) -> None:
    address = options["coordinator"]
    size = options["processes"]
    rank = options["process_id"]
    if not options["distributed"] and None in (address, size, rank):
        raise InputError(
            "Give --coordinator, --processes and --process-id together, or use --distributed "
            "under Slurm or MPI."
        )
    if address is not None:
        host, _, port = address.rpartition(":")
        if not (host and port.isdecimal() and len(port) <= 5 and 0 < int(port) < 2**16):
            raise InputError(f"--coordinator needs HOST:PORT, such as node1:1234, not {address!r}.")
    if None not in (size, rank) and rank >= size:
        raise InputError(f"--process-id counts from 0, so it must be below --processes {size}.")
    if address is not None and rank == 0:
        _check_port(os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", f":{port}"))


def _check_port(address: str) -> None:
    """JAX crashes on a port in use, or shares it with the coordinator of another job."""
    host, _, port = address.rpartition(":")
    try:
        socket.create_server((host, int(port))).close()
    except (OSError, ValueError) as error:  # any other fault is left for JAX to judge
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise InputError(
                f"Port {port} is in use. Give --coordinator a free port, and only one process "
                "--process-id 0."
            ) from None


def _initialize(options: Options) -> None:
    """The call blocks in native code, so a thread makes it while this one minds time and Ctrl-C."""
    import jax

    seconds = options["join_timeout"] or _JOIN_SECONDS
    errors: list[Exception] = []

    def connect() -> None:
        try:
            jax.distributed.initialize(
                options["coordinator"],
                options["processes"],
                options["process_id"],
                local_device_ids=list(options["local_device_ids"]) or None,
                initialization_timeout=math.ceil(seconds) + _GRACE_SECONDS,
            )
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=connect, daemon=True)
    thread.start()
    try:
        thread.join(seconds)
    finally:
        if thread.is_alive() or errors:
            process.skip_shutdown()
    if thread.is_alive():
        raise ClusterError(
            f"Cannot join the job: its processes did not all meet within {seconds:g} s. Check that "
            "each has started and can reach the coordinator, or raise --join-timeout."
        )
    for error in errors:
        raise InputError(
            f"Cannot join the job ({error}). Start the processes with srun or mpirun, or give "
            "each --coordinator with a free port, --processes and --process-id."
        )
