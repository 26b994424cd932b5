"""The `jaxbilevel` program. Commands import what they need when they run, so help is instant."""

import sys
from collections.abc import Sequence
from typing import NoReturn

import click

import jaxbilevel as jb
from jaxbilevel._cli import process, report
from jaxbilevel._cli.evaluate import evaluate
from jaxbilevel._cli.files import convert, generate
from jaxbilevel._cli.info import info
from jaxbilevel._cli.plot import plot
from jaxbilevel._cli.process import Exit
from jaxbilevel._cli.solve import solve
from jaxbilevel._cli.study import study
from jaxbilevel._model.errors import BilevelError


@click.group(
    commands=[solve, evaluate, info, generate, convert, plot, study],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(jb.__version__, prog_name="jaxbilevel")
def program() -> None:
    """Stochastic linear bilevel programming.

    \b
    Start with:
      jaxbilevel generate dispatch --output dispatch.json
      jaxbilevel solve dispatch.json

    Exit status: 0 an answer, 1 no answer was found, 2 bad input, 3 infeasible or unbounded,
    130 interrupted.
    """


def main() -> NoReturn:
    """Run the program as a process of its own."""
    with process.owned():
        status = run(sys.argv[1:])
    process.leave(status)


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    message, exit_status = "", Exit.BAD_INPUT
    with report.showing_warnings():
        try:
            return program.main(list(arguments), "jaxbilevel", standalone_mode=False) or Exit.ANSWER
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            return Exit.BAD_INPUT
        except click.ClickException as error:
            status, message = "bad_input", error.format_message()
            if context := getattr(error, "ctx", None):
                message += f" See '{context.command_path} --help'."
        except (click.Abort, KeyboardInterrupt):
            status, message, exit_status = "interrupted", "Interrupted.", Exit.INTERRUPTED
        except (BilevelError, MemoryError) as error:
            status, exit_status = process.classified(error)
            message = str(error) if isinstance(error, BilevelError) else _OUT_OF_MEMORY
        report.failure(status, message, as_json="--json" in arguments)
    return exit_status


_OUT_OF_MEMORY = "The memory ran out. Use fewer scenarios or points, or a smaller problem."
