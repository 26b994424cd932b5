"""`jaxbilevel study`."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxbilevel._cli import cluster, report
from jaxbilevel._cli import options as shared
from jaxbilevel._cli.failures import Exit
from jaxbilevel._cli.files import GENERATOR_NAMES, generator_options
from jaxbilevel._cli.options import SEED, Count, Options, option, refuse, several, switch
from jaxbilevel._cli.process import uninterrupted
from jaxbilevel._model.errors import BilevelError, InputError

if TYPE_CHECKING:
    from jaxbilevel._cli.runs import Plan, Run
    from jaxbilevel._files.journal import Journal
    from jaxbilevel._runtime.processes import Sent, Team

_EXCHANGE_SECONDS = 2.0


@click.command()
@click.argument("paths", metavar="[FILE|FOLDER]...", nargs=-1)
@option("--generator", "NAME", str, "Study problems of a generator, as in generate.")
@option("--instances", "N", Count(), "With --generator: N problems, with the seeds 0 to N − 1.")
@generator_options
@several(
    "--method --methods",
    "M,M,…",
    click.Choice(shared.METHODS, case_sensitive=False),
    f"Any of {', '.join(shared.METHODS)}.",
)
@several("--samples", "N,N,…", Count(), f"Sample sizes (default {shared.DEFAULT_SAMPLES}).")
@several("--seeds --seed", "N,N-N,…", SEED, "Seeds, such as 0-9 for ten of them (default 0).")
@shared.tuning_options
@shared.cost_options
@shared.exact_option
@shared.objective_options
@shared.reading_options
@option("--output -o", "FILE", str, "The results file (default study.jsonl).")
@option("--csv", "FILE", str, "Also export this study's runs as a table.")
@switch("--retry-failed", "Do again the runs that ended in an error.")
@shared.json_option
@cluster.cluster_options
def study(paths: tuple[str, ...], **options: Any) -> Exit:
    """Cross problems with seeds, methods and sample sizes.

    Each finished run adds one line to the results file. After any stop, the same command goes on
    with the runs that are missing.
    """
    _check(paths, options)
    speaks = cluster.join(options)
    from jaxbilevel._cli import outputs
    from jaxbilevel._cli.runs import Plan
    from jaxbilevel._cli.study_report import conclude
    from jaxbilevel._files.journal import open_journal
    from jaxbilevel._runtime.processes import Team

    output = "study.jsonl" if options["output"] is None else options["output"]
    with cluster.all_or_none(options), report.busy("reading the instances"):
        plan = Plan(paths, options)
    keys = [run.key for run in plan.runs]
    journal = None
    finished = None
    status = Exit.ANSWER
    try:
        with contextlib.ExitStack() as stack, Team((InputError, BilevelError)) as team:
            if speaks:
                read = [*plan.files, *outputs.named_inputs(options)]
                outputs.check_outputs([output], read)
                outputs.check_outputs([options["csv"]], [*read, output])
                journal = stack.enter_context(open_journal(Path(output)))
            finished = _finished(team, keys, journal, options["retry_failed"])
            with _progress_bar(len(keys), len(finished), speaks) as advance:
                pending = [run for run in plan.runs if run.key not in finished]
                _work(team, plan, pending, journal, advance)
    except KeyboardInterrupt:
        if finished is None:
            raise
        status = Exit.INTERRUPTED
    if journal is not None and finished is not None:
        with uninterrupted():
            records = [journal.records[key] for key in keys if key in journal.records]
            conclude(records, output, len(keys), len(finished), options)
        if status is Exit.ANSWER and all("error" in record for record in records):
            return Exit.NO_ANSWER
    return status


def _check(paths: tuple[str, ...], options: Options) -> None:
    """Refuse what would fail in every run, or have no effect in any."""
    if not paths and options["generator"] is None:
        raise InputError("Name problem files or folders, or a --generator such as dense.")
    if options["generator"] is None:
        refuse(options, f"instances {GENERATOR_NAMES}", "belongs to a generator. Add --generator.")
    if not paths:
        refuse(
            options, "aux relax_integers relax_follower coupling", "applies to files. Leave it out."
        )
    if len(paths) != 1 or Path(paths[0]).is_dir():
        refuse(options, "aux", "fits one model. Name each auxiliary file like its model.")
    if options["exact"]:
        refuse(options, "samples", "has no effect with --exact. Leave one of them out.")
    from jaxbilevel._cli import costs, inputs

    costs.check_costs(options)
    inputs.check_tuning(options["method"], options)
    inputs.objective_settings(options)


def _finished(
    team: "Team", keys: list[str], journal: "Journal | None", retry_failed: bool
) -> set[str]:
    """The keys of the runs that process 0 has on file."""
    records = {} if journal is None else journal.records
    own = [key for key, record in records.items() if not (retry_failed and "error" in record)]
    states = _from_each(team, lambda: (keys, own))
    if any(other != keys for other, _ in states):
        raise InputError("The processes see different runs. Give all the same files and options.")
    return set(states[0][1]) & set(keys)


def _work(
    team: "Team",
    plan: "Plan",
    pending: list["Run"],
    journal: "Journal | None",
    advance: Callable[[], None],
) -> None:
    """Do the runs in rounds. After each, process 0 records all results and the rest is redealt."""
    from jaxbilevel._runtime import processes

    def record(line: str | None) -> str | None:
        """Process 0 writes a line at once; the others return it, to be sent."""
        if journal is None or line is None:
            return line
        with uninterrupted():
            journal.append(line)
        advance()
        return None

    def work_a_while() -> list[tuple[int, str | None]]:
        results = []
        until = time.monotonic() + _EXCHANGE_SECONDS
        for i in processes.process_share(len(pending)):
            with processes.alone():
                results.append((i, record(plan.perform(pending[i]))))
            if time.monotonic() > until:
                break
        return results

    while pending:
        done = {i: record(line) for part in _from_each(team, work_a_while) for i, line in part}
        pending = [run for i, run in enumerate(pending) if i not in done]


def _from_each(team: "Team", function: Callable[[], "Sent"]) -> list["Sent"]:
    from jaxbilevel._runtime.processes import process_count

    return list(team.map(lambda _: function(), range(process_count())))


@contextlib.contextmanager
def _progress_bar(total: int, completed: int, speaks: bool) -> Iterator[Callable[[], None]]:
    if not (speaks and sys.stderr.isatty()):
        yield lambda: None
        return
    from rich import console, progress

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()
    stderr = console.Console(stderr=True)
    with progress.Progress(*columns, console=stderr, transient=True, redirect_stdout=False) as bar:
        line = bar.add_task("runs", total=total, completed=completed)
        yield lambda: bar.advance(line)
