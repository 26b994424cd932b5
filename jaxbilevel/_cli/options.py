"""The options that several commands share."""

import math
import re
from collections.abc import Callable
from typing import Any

import click

from jaxbilevel._model.errors import InputError

Options = dict[str, Any]
"""A command's options by name. One that was not given is None, or False if it is a flag."""
Decorator = Callable[[Callable[..., object]], Callable[..., object]]

DEFAULT_SAMPLES = 100
DEFAULT_SPREAD = 0.2
TUNING = {
    "monte-carlo": ("train", "test", "sampling", "max_pieces"),
    "enumeration": ("mip", "max_chambers", "max_faces", "max_pieces"),
    "branch-and-bound": ("gap", "max_memory"),
    "local-search": ("starts",),
}
"""The options of each method."""
METHODS = ("auto", *TUNING)
SEED = click.IntRange(0, 2**63 - 1)

_MAX_RANGE = 1_000_000


class Count(click.IntRange):
    """A whole number, which may be written as 1e6."""

    name = "whole number"

    def __init__(self, least: int = 1) -> None:
        super().__init__(least)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        """Read and check one value."""
        try:
            value = int(float(value)) if float(value).is_integer() else value
        except ValueError:
            self.fail(f"{value!r} is not a whole number.", param, ctx)
        return super().convert(value, param, ctx)


class Number(click.FloatRange):
    """A finite number within a range."""

    name = "number"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        """Read and check one value."""
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value!r} is not a finite number.", param, ctx)
        return number


def option(
    flag: str,
    metavar: str | None,
    kind: type | click.ParamType | tuple[str, ...],
    text: str,
    **more: Any,
) -> Decorator:
    """An option with a value. A tuple lists its choices."""
    kind = click.Choice(kind, case_sensitive=False) if isinstance(kind, tuple) else kind
    return click.option(*flag.split(), metavar=metavar, type=kind, help=text, **more)


def switch(flag: str, text: str) -> Decorator:
    """An option without a value."""
    return click.option(*flag.split(), is_flag=True, help=text)


def several(flag: str, metavar: str, kind: click.ParamType, text: str) -> Decorator:
    """An option that takes a list with commas, or ranges such as 0-9, and may be repeated."""

    def listed(
        context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]
    ) -> tuple[object, ...]:
        words: list[str] = []
        for word in (word.strip() for text in texts for word in text.split(",")):
            ends = re.fullmatch(r"([0-9]{1,19})-([0-9]{1,19})", word)
            if ends and not 0 <= int(ends[2]) - int(ends[1]) < _MAX_RANGE:
                raise click.BadParameter(f"{word} must rise, by less than {_MAX_RANGE:,}.")
            words += map(str, range(int(ends[1]), int(ends[2]) + 1)) if ends else [word]
        return tuple(dict.fromkeys(kind.convert(word, parameter, context) for word in words))

    return option(flag, metavar, str, text, multiple=True, callback=listed)


def together(*decorators: Decorator) -> Decorator:
    """Several options as one decorator."""

    def decorate(command: Callable[..., object]) -> Callable[..., object]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def given(options: Options, name: str) -> bool:
    """Whether the user set this option."""
    value = options.get(name)
    return value is not None and value is not False and value != ()


def refuse(options: Options, names: str, reason: str) -> None:
    """Refuse the options that have no effect here, rather than ignore them."""
    for name in names.split():
        if given(options, name):
            raise InputError(f"--{name.replace('_', '-')} {reason}")


problem_argument = click.argument("path", metavar="PROBLEM", type=click.Path(readable=False))
json_option = switch("--json as_json", "Print one JSON object in place of the report.")
reading_options = together(
    option("--box", "M", Number(0, min_open=True), "Replace every missing bound by ±M."),
    option("--aux", "FILE", str, "The auxiliary file of an MPS or LP model."),
    switch("--relax-integers", "Make the variables of both levels continuous."),
    switch("--relax-follower", "Make the follower's variables continuous, but not the leader's."),
    option(
        "--coupling",
        None,
        ("keep", "follower"),
        "Keep the leader's rows that hold follower variables (default), or hand them over.",
    ),
)
cost_options = together(
    option(
        "--costs --scenarios costs",
        "SOURCE",
        str,
        "A file of scenarios, sphere, nominal, or normal, uniform or lognormal around the nominal "
        "cost. By default what the problem file holds, "
        "else sphere, or nominal with price terms.",
    ),
    option(
        "--spread",
        "S",
        Number(0),
        f"The relative scatter around the nominal cost (default {DEFAULT_SPREAD}).",
    ),
)
sample_options = together(
    option("--samples", "N", Count(), f"Scenarios to draw (default {DEFAULT_SAMPLES})."),
    option("--seed", "N", SEED, "The seed of whatever is random (default 0)."),
)
outcomes_option = option(
    "--outcomes", "FILE", str, "Save as CSV what the follower does in each scenario."
)
exact_option = switch("--exact", "Take the true expectation over the distribution, with no sample.")
objective_options = together(
    option(
        "--ties",
        None,
        ("optimistic", "pessimistic"),
        "Among equal optima the follower takes the best for the leader (default), or the worst.",
    ),
    option("--cvar", "LEVEL", Number(0, 1), "Average the worst outcomes: 0.9 is the worst 10 %."),
    option("--mean-weight", "W", Number(0, 1), "With --cvar: the share of the mean in the mix."),
)
tuning_options = together(
    option("--time-limit", "S", Number(0), "Stop after S seconds with the best answer so far."),
    option("--train", "N", Count(), "monte-carlo: the points that look for chambers."),
    option("--test", "N", Count(0), "monte-carlo: the points that estimate the volume error."),
    option(
        "--sampling", None, ("auto", "box", "hit-and-run"), "monte-carlo: where points come from."
    ),
    switch("--mip", "enumeration: find the vertices with the paper's MIP."),
    option("--max-chambers", "N", Count(), "enumeration: refuse past this many chambers."),
    option("--max-faces", "N", Count(), "enumeration with --mip: refuse past this many faces."),
    option("--max-pieces", "N", Count(), "enumeration, monte-carlo: the most bases to hold."),
    option("--gap", "G", Number(0), "branch-and-bound: stop at this relative gap."),
    option("--max-memory", "GB", Number(0, min_open=True), "branch-and-bound: the memory to use."),
    option("--starts", "N", Count(), "local-search: the number of starting points."),
)
