"""The runs of a study: which there are, how each is recognised, and doing one."""

import contextlib
import dataclasses
import functools
import importlib.metadata
import itertools
import json
import platform
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax

import jaxbilevel as jb
from jaxbilevel._cli import inputs, outputs, report
from jaxbilevel._cli.costs import CostSource, cost_source, drawn
from jaxbilevel._cli.digests import content_digest, digest
from jaxbilevel._cli.failures import explained
from jaxbilevel._cli.files import generated, with_sample
from jaxbilevel._cli.options import DEFAULT_SAMPLES, Options
from jaxbilevel._cli.solve import run_method, solution_fields
from jaxbilevel._files.journal import HEADER, Record
from jaxbilevel._files.problem_file import ProblemFile
from jaxbilevel._files.text import as_path, plain_name, read_text, reading
from jaxbilevel._model.errors import BilevelError, BilevelWarning, InputError
from jaxbilevel._model.prices import price_terms
from jaxbilevel._model.problem import Problem

_SUFFIXES = (".json", ".jl", ".mps", ".lp")
_SHARED_SETTINGS = ("time_limit", "cvar", "mean_weight", "exact", "box", "relax_integers")


@dataclasses.dataclass(frozen=True, eq=False)
class Instance:
    """A problem of the study. It is read when needed, so that memory stays flat."""

    name: str
    path: str | None
    read: Callable[[], ProblemFile]


class Loaded(NamedTuple):
    """An instance with its costs, or the reason why it cannot be read."""

    problem: Problem | None
    source: CostSource | None
    error: BilevelError | None
    digest: str
    warnings: list[str]
    files: list[Path]


class Run(NamedTuple):
    """One solve. Its key changes with every setting and with the content of its files."""

    instance: Instance
    settings: Options
    key: str


class Plan:
    """Every instance crossed with every sample size, seed and method."""

    def __init__(self, paths: Sequence[str], options: Options) -> None:
        self._options = options
        self._load = functools.lru_cache(1)(self._load_anew)
        self.files: set[Path] = set()
        """All that the instances are read from."""
        instances = [
            Instance(file.name, str(file), functools.partial(inputs.problem_file, file, options))
            for path in paths
            for file in _problem_files(path)
        ]
        runs = (run for one in [*instances, *_generated(options)] for run in self._runs_of(one))
        self.runs = list({run.key: run for run in runs}.values())

    def perform(self, run: Run) -> str:
        """Solve one run, and return its line for the results file. A failure is a result too."""
        loaded = self._load(run.instance)
        started = time.perf_counter()
        if loaded.digest != run.settings["digest"]:
            raise InputError(f"{run.instance.name} changed during the study. Run it again.")
        record: Record = HEADER | {
            "key": run.key,
            "instance": run.instance.name,
            "path": run.instance.path,
        }
        record |= {"settings": run.settings}
        options = self._options | run.settings
        notes = list(loaded.warnings)
        try:
            if loaded.error is not None:
                raise loaded.error
            assert loaded.problem is not None and loaded.source is not None
            with _noting_warnings(notes):
                costs = drawn(loaded.source, options)
                solution = run_method(loaded.problem, costs, options["method"], options, False)
        except Exception as error:  # whatever it is, the other runs are still worth doing
            failure = explained(error)
            record["status"] = "failed" if failure is None else failure.status
            record["error"] = repr(error) if failure is None else failure.message
            record["seconds"] = time.perf_counter() - started
        else:
            if solution.status == "interrupted":
                raise KeyboardInterrupt
            notes = list(dict.fromkeys([*notes, *solution.warnings]))
            record |= solution_fields(solution) | {"costs": costs.description}
            record |= {"nx": loaded.problem.nx, "ny": loaded.problem.ny}
        return report.json_text(record | {"warnings": notes, "versions": _versions()})

    def _runs_of(self, instance: Instance) -> Iterator[Run]:
        options = self._options
        loaded = self._load(instance)
        self.files.update(loaded.files)
        draws = loaded.source is not None and loaded.source.is_random and not options["exact"]
        sizes = options["samples"] or [DEFAULT_SAMPLES if draws else None]
        grid = itertools.product(sizes, options["seeds"] or [0], options["method"] or ["auto"])
        for samples, seed, method in grid:
            settings: Options = {"method": method, "samples": samples, "seed": seed}
            settings |= inputs.tuning(method, options)
            settings |= {name: options[name] for name in _SHARED_SETTINGS}
            settings |= {"ties": options["ties"] or "optimistic", "digest": loaded.digest}
            settings |= {"coupling": options["coupling"] or "keep"}
            if options["relax_follower"]:  # stored keys were made without this setting
                settings["relax_follower"] = True
            yield Run(instance, settings, digest(instance.name, *sorted(settings.items())))

    def _load_anew(self, instance: Instance) -> Loaded:
        notes: list[str] = []
        try:
            with _noting_warnings(notes):
                file = instance.read()
                source = cost_source(file, self._options)
        except BilevelError as error:
            files = [] if instance.path is None else outputs.possible_inputs(Path(instance.path))
            return Loaded(None, None, error, digest(str(error)), notes, files)
        files = outputs.problem_inputs(file, self._options)
        return Loaded(
            file.problem, source, None, content_digest(file.problem, source), notes, files
        )


def _generated(options: Options) -> list[Instance]:
    if options["generator"] is None:
        return []

    def read(seed: int | None) -> ProblemFile:
        problem = generated(options["generator"], options | {"seed": seed})
        problem = problem if options["box"] is None else problem.with_box(options["box"])
        if problem.c is None:
            return ProblemFile(problem)
        if price_terms(problem):
            return with_sample(problem, seed, None)
        normal = cost_source(ProblemFile(problem), {"costs": "normal", "spread": None})
        return ProblemFile(problem, normal.costs)  # what `generate` would store

    seeds = [None] if options["instances"] is None else range(options["instances"])
    return [Instance(read(s).problem.name, None, functools.partial(read, s)) for s in seeds]


def _problem_files(text: str) -> list[Path]:
    path = as_path(text)
    with reading(path):
        path.stat()
        if not path.is_dir():
            return [path]
        files = [
            file
            for file in sorted(path.iterdir())
            if plain_name(file).suffix.lower() in _SUFFIXES and not file.name.startswith(".")
        ]
        if files := [file for file in files if not _is_other_json(file)]:
            return files
        raise InputError(f"The folder holds no problem. Their names end in {', '.join(_SUFFIXES)}.")


def _is_other_json(file: Path) -> bool:
    """Folders of instances also hold results and notes. A damaged problem is not skipped."""
    if plain_name(file).suffix.lower() != ".json":
        return False
    try:
        fields = json.loads(read_text(file))
    except (OSError, ValueError, RecursionError):
        return False
    if isinstance(fields, dict) and fields.keys() & {"d_x", "d_y", "A", "B", "b"}:
        return False
    report.warn(f"{file} holds no problem and is left out.")
    return True


@contextlib.contextmanager
def _noting_warnings(notes: list[str]) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BilevelWarning)
        yield
    notes += dict.fromkeys(str(warning.message) for warning in caught)


@functools.cache
def _versions() -> dict[str, str]:
    packages = ("jax", "jaxlib", "numpy", "scipy", "highspy")
    own = {"jaxbilevel": jb.__version__, "python": platform.python_version()}
    device = {"device": jax.local_devices()[0].device_kind}
    return own | {name: importlib.metadata.version(name) for name in packages} | device
