"""`jaxbilevel generate` and `jaxbilevel convert`, which write problem files."""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxbilevel as jb
from jaxbilevel._cli import options as shared
from jaxbilevel._cli import report
from jaxbilevel._cli.options import (
    DEFAULT_SAMPLES,
    SEED,
    Count,
    Number,
    Options,
    given,
    option,
    refuse,
)
from jaxbilevel._model.errors import InputError

if TYPE_CHECKING:
    from jaxbilevel._files.problem_file import ProblemFile


class Numbers(click.ParamType):
    """Numbers with commas between."""

    name = "numbers"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[float]:
        """Read one list."""
        return [Number().convert(word, param, ctx) for word in value.split(",")]


# The generators' parameters, but for the seed.
generator_options = shared.together(
    option(
        "--nx",
        "N",
        Count(),
        "dense, network, dispatch, tolls, tariff, offers: the leader's variables.",
    ),
    option("--ny", "N", Count(), "dense, network, dispatch: the follower's variables."),
    option("--rows", "N", Count(), "dense: the follower's rows."),
    option("--n", "N", Count(), "cut-diamond: the cuts. truncated-pyramid: the dimension."),
    option("--epsilon", "E", Number(0, 1), "cut-diamond: the depth of the cuts."),
    option("--n-items", "N", Count(), "knapsack: the items."),
    option("--weights", "W,W,…", Numbers(), "knapsack: the items' weights."),
    option("--price", "P", Number(0), "knapsack: what a unit of capacity costs."),
    option("--n-towns", "N", Count(2), "tolls: the towns."),
    option("--n-groups", "N", Count(), "tolls, tariff: the groups of drivers or customers."),
    option("--n-rivals", "N", Count(), "offers: the plants of other producers."),
)
GENERATOR_NAMES = "nx ny rows n epsilon n_items weights price n_towns n_groups n_rivals"


@click.command()
@click.argument("name")
@generator_options
@option("--seed", "N", SEED, "The seed of a generator that has one (default 0).")
@option(
    "--samples",
    "N",
    Count(),
    f"tolls, tariff, offers: the scenarios to store (default {DEFAULT_SAMPLES}).",
)
@shared.cost_options
@option("--output -o", "FILE", str, "A .json or .mps file. By default JSON is printed.")
@shared.json_option
def generate(name: str, **options: Any) -> None:
    """Write a ready-made problem.

    NAME is diamond, cut-diamond, truncated-pyramid, knapsack, dense, network, dispatch, tolls,
    tariff or offers. JSON stores --costs. By default that is a sample of scenarios for the last
    three, and normal for others that have a nominal cost.
    """
    from jaxbilevel._cli import outputs
    from jaxbilevel._files.json_format import format_json
    from jaxbilevel._files.problem_file import ProblemFile
    from jaxbilevel._files.text import plain_name
    from jaxbilevel._model.prices import price_terms

    file = ProblemFile(generated(name, options))
    output = options["output"]
    if output is not None:
        outputs.check_problem_output(output, outputs.named_inputs(options))
    holds_costs = output is None or plain_name(Path(output or "-")).suffix.lower() != ".mps"
    if options["costs"] is None and price_terms(file.problem):
        file = with_sample(file.problem, options["seed"], options["samples"])
    else:
        refuse(options, "samples", "belongs to tolls, tariff and offers, without --costs.")
        if options["costs"] is None and file.problem.c is not None and holds_costs:
            options["costs"] = "normal"
    file = _with_costs(file, options)
    if output is None:
        click.echo(format_json(file.problem, file.costs, file.weights), nl=False)
    else:
        _write(file, output, options)


@click.command()
@shared.problem_argument
@click.argument("target", metavar="[OUTPUT]", required=False)
@option("--output -o", "FILE", str, "The same as OUTPUT.")
@shared.reading_options
@shared.cost_options
@shared.json_option
def convert(path: str, target: str | None, **options: Any) -> None:
    """Write a problem in another format.

    OUTPUT ends in .json, or in .mps, which also writes an .aux file. A further .gz packs it.
    JSON stores --costs or --scenarios as the problem's default.
    """
    if (target is None) == (options["output"] is None):
        raise InputError("Name one output file, as in: jaxbilevel convert model.mps model.json")
    from jaxbilevel._cli import inputs, outputs

    output = options["output"] if target is None else target
    file = inputs.problem_file(path, options)
    read = [*outputs.problem_inputs(file, options), *outputs.named_inputs(options)]
    outputs.check_problem_output(output, read)
    _write(_with_costs(file, options), output, options)


def generated(name: str, options: Options) -> "jb.Problem":
    """The problem of a generator. Parameters that it does not have are refused."""
    from jaxbilevel._files.text import quoted, suggestion

    generators = jb.instances.GENERATORS
    generator = generators.get(name.lower().replace("_", "-"))
    if generator is None:
        raise InputError(
            f"There is no generator {quoted(name)}.{suggestion(name, generators)} "
            f"The generators are {', '.join(generators)}."
        )
    known = inspect.signature(generator).parameters
    takes = ", ".join(f"--{key.replace('_', '-')}" for key in known) or "no parameters"
    others = [key for key in (*GENERATOR_NAMES.split(), "seed") if key not in known]
    if "seed" not in known:
        others.insert(0, "instances")  # those of a study differ only in their seeds
    refuse(options, " ".join(others), f"is no parameter of {name}, which takes {takes}.")
    return generator(**{key: options[key] for key in known if given(options, key)})


def with_sample(problem: "jb.Problem", seed: int | None, n: int | None) -> "ProblemFile":
    """A generated problem with price terms, and scenarios that fit it."""
    import jax

    from jaxbilevel._files.problem_file import ProblemFile

    with jax.enable_x64(True):
        key = jax.random.key(seed or 0)
    return ProblemFile(problem, jb.instances.random_scenarios(problem, key, n or DEFAULT_SAMPLES))


def _with_costs(file: "ProblemFile", options: Options) -> "ProblemFile":
    from jaxbilevel._cli.costs import cost_source

    source = cost_source(file, options)
    if options["costs"] is None:
        return file
    if source.caveat is not None:
        report.warn(source.caveat)
    return file._replace(costs=source.costs, weights=source.weights)


def _write(file: "ProblemFile", output: str, options: Options) -> None:
    p = file.problem
    jb.save(p, output, costs=file.costs, weights=file.weights)
    fields = {"output": output, "nx": p.nx, "ny": p.ny}
    pair = " and its auxiliary file" if ".mps" in output.lower() else ""
    report.show(
        fields, [("Wrote", f"{output}{pair} (nx = {p.nx}, ny = {p.ny})")], options["as_json"]
    )
