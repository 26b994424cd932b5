"""Joining the other processes of a cluster job, through `jax.distributed`."""

import contextlib
from typing import Any

import click

from jaxbilevel._cli.options import Count, Options, given, option, switch, together
from jaxbilevel._cli.process import reserve_standard_output
from jaxbilevel._model.errors import BilevelError, InputError

NAMES = "distributed coordinator processes process_id"

cluster_options = together(
    switch("--distributed", "Share the work with the other processes of a Slurm or MPI job."),
    option("--coordinator", "HOST:PORT", str, "Share the work through process 0 at this address."),
    option("--processes", "N", Count(), "With --coordinator: the number of processes."),
    option("--process-id", "I", click.IntRange(0), "With --coordinator: this one, from 0."),
)


def all_or_none(options: Options) -> contextlib.AbstractContextManager[Any]:
    """A block that fails in every process if it fails in one, which the others would wait for."""
    if not _is_asked_for(options):
        return contextlib.nullcontext()
    from jaxbilevel._runtime.processes import Team

    return Team((InputError, BilevelError))


def join(options: Options) -> bool:
    """Join the job if the options ask for it. Returns whether this process reports the result."""
    if not _is_asked_for(options):
        return True
    address, size, rank = options["coordinator"], options["processes"], options["process_id"]
    if not options["distributed"] and None in (address, size, rank):
        raise InputError(
            "Give --coordinator, --processes and --process-id together, or use --distributed "
            "under Slurm or MPI."
        )
    if address is not None and not address.rpartition(":")[2].isdecimal():
        raise InputError(f"--coordinator needs HOST:PORT, such as node1:1234, not {address!r}.")
    if None not in (size, rank) and rank >= size:
        raise InputError(f"--process-id counts from 0, so it must be below --processes {size}.")
    import jax

    reserve_standard_output()  # Gloo announces its connections there
    try:
        jax.distributed.initialize(address, size, rank)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the job ({error}). Start the processes with srun or mpirun, or give "
            "each --coordinator, --processes and --process-id."
        ) from None
    return jax.process_index() == 0


def _is_asked_for(options: Options) -> bool:
    return any(given(options, name) for name in NAMES.split())
