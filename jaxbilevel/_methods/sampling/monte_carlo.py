"""The paper's Algorithm 2: sample points, and solve the LP of each chamber that one falls in."""

import contextlib
import dataclasses
import hashlib
from typing import Any, Literal

import jax
import numpy as np

from jaxbilevel._geometry.polyhedron import Polyhedron
from jaxbilevel._geometry.vertex_walk import all_pieces
from jaxbilevel._kernels.chunks import bucket, slices
from jaxbilevel._methods.common.task import FEATURES, Method, Task
from jaxbilevel._methods.sampling.points import HitAndRun, box_points, generator
from jaxbilevel._methods.sampling.region_programs import (
    DistributionPrograms,
    FunctionPrograms,
    RegionPrograms,
    SamplePrograms,
)
from jaxbilevel._methods.sampling.regions import Cells, Chambers
from jaxbilevel._methods.sampling.volume import Visits
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import check_choice, check_count, check_range
from jaxbilevel._model.clock import TimeUp
from jaxbilevel._model.distributions import Distribution
from jaxbilevel._model.errors import (
    BilevelError,
    InputError,
    NumericalError,
    OpenSetError,
    SizeLimitError,
)
from jaxbilevel._model.limits import MAX_FIBER_PIECES
from jaxbilevel._model.sample import Sample
from jaxbilevel._objectives.expectation import expectation_of, refuse_coupling
from jaxbilevel._runtime import processes

_PIECES_BEFORE_CELLS = 20_000
_PILOT_POINTS = 512
_SLIVER = 0.02
"""A leader's set that fills less of its box than this is sampled by hit-and-run."""

_BLOCKS = 16  # so that a job of any size can be split over processes
_FEWEST_POINTS = 256
_PILOT, _BLOCK = 0, 1  # the streams of a key
_SHARED_ERRORS = (TimeUp, SizeLimitError, InputError, NumericalError, BilevelError)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method):
    """The best decision in the chambers that random points fall in, and the volume they missed.

    It needs a key and gives no proof. The solution's `details` hold the visited chambers, their
    visit counts and bounds on the missed volume.

    Args:
        n_train: The number of training points.
        n_test: The number of test points. They estimate the volume error, and their chambers are
            searched as well.
        sampling: `"box"` draws uniformly from the smallest box around the leader's feasible set,
            and `"hit-and-run"` from the set itself, though not uniformly. `"auto"` takes the box
            unless the set fills less than 2 % of it.
        confidence: The probability with which each volume bound holds.
        max_pieces: The largest fiber map to build. Beyond it, a cost sample's cells take the place
            of chambers. By default 20,000, or 100,000 for a distribution or a function.
        distributed: Under `jax.distributed`, all processes share the run and get one result, so
            all must make the same call. False keeps the run in this process.
    """

    n_train: int = 1000
    n_test: int = 1000
    sampling: Literal["auto", "box", "hit-and-run"] = "auto"
    confidence: float = 0.95
    max_pieces: int | None = None
    distributed: bool = True

    _name = "monte-carlo"
    _features = frozenset(FEATURES) - {"polyhedra"}
    _needs_key = True

    def __post_init__(self) -> None:
        check_count("n_train", self.n_train)
        check_count("n_test", self.n_test, 0)
        check_choice("sampling", self.sampling, ("auto", "box", "hit-and-run"))
        check_range("confidence", self.confidence, 0, 1, strict=True)
        if self.max_pieces is not None:
            check_count("max_pieces", self.max_pieces, 0)
        if not isinstance(self.distributed, bool):
            raise InputError(f"distributed must be True or False, not {self.distributed!r}.")

    def _run(self, task: Task) -> None:
        if not isinstance(task.job.objective, Sample):
            refuse_coupling(task.instance)
        if task.features >= {"function", "risk"}:
            raise InputError(
                "A CVaR risk measure needs a cost sample or a distribution, not a function. "
                "Drop risk, or pass the costs."
            )
        with contextlib.nullcontext() if self.distributed else processes.alone():
            _check_same_job(self, task)
            with processes.Team(_SHARED_ERRORS) as team:
                run = _Run(self, task, team)
                try:
                    run.search()
                finally:
                    run.report()


class _Run:
    """One search. Its blocks of points depend on the job alone, and are merged in their order."""

    def __init__(self, options: MonteCarlo, task: Task, team: processes.Team) -> None:
        self.options, self.task, self.team = options, task, team
        self.total = int(options.n_train) + int(options.n_test)
        self.polyhedron = Polyhedron.of(task.instance)
        self.notes: list[str] = []
        self.programs = self._programs()
        self.regions: Chambers | Cells = self.programs.regions
        self.walks = HitAndRun(self.polyhedron, task.monitor.check) if self._needs_walks() else None
        self.block = min(
            self.regions.points_per_block, bucket(self.total // _BLOCKS, _FEWEST_POINTS)
        )
        self.labelled = np.zeros(2, int)
        self.visits: dict[int, list[int]] = {}
        """Of training and test points, for the key of each region in the order of discovery."""
        self.found = [np.zeros((0, 2 * task.instance.nx + 1))]
        """For each region: its first point, its best point and the value there."""

    def search(self) -> None:
        """Label every block, and solve the LPs of its new regions before it counts."""
        blocks = range(-(-self.total // self.block))
        for size, keys, points, visits in self.team.map(self._label, blocks):
            new = [key not in self.visits for key in keys.tolist()]
            found = self._solve(points[new])
            for key, (train, test) in zip(keys.tolist(), visits.tolist(), strict=True):
                counts = self.visits.setdefault(key, [0, 0])
                counts[:] = counts[0] + train, counts[1] + test
            self.found += found
            self.labelled += size
            self.task.monitor.record()

    def report(self) -> None:
        """Describe the blocks that were finished."""
        monitor = self.task.monitor
        instance = self.task.instance
        found = np.concatenate(self.found)
        # Ctrl-C may have come between the counts of a block and its regions.
        visits = np.array([*self.visits.values()], int).reshape(-1, 2)[: len(found)]
        n_train, n_test = np.maximum(self.labelled, visits.sum(0)).tolist()
        monitor.details = details = Visits(
            regions=self.regions.name,
            measure="box" if self.walks is None else "hit-and-run",
            confidence=float(self.options.confidence),
            n_train=n_train,
            n_test=n_test,
            points=instance.user_x(found[:, : instance.nx]),
            train_visits=visits[:, 0],
            test_visits=visits[:, 1],
            optima=instance.user_x(found[:, instance.nx : -1]),
            values=monitor.sign * found[:, -1],
        )
        summary = f"{n_train + n_test:,} points found {len(found):,} of the {details.regions}."
        monitor.message = " ".join([summary, *self.notes])
        if unsolved := int(np.isnan(details.values).sum()):
            monitor.warnings.append(
                f"Rounding kept {unsolved:,} of the visited {details.regions} from being searched, "
                "which the volume error does not show. Rescale the problem."
            )
        if n_train and not len(found):
            monitor.warnings.append(
                "No point fell in the leader's feasible set, so the volume error says nothing of "
                "it. Use sampling='hit-and-run', or more points."
            )

    def _programs(self) -> RegionPrograms:
        task, limit = self.task, self.options.max_pieces
        sampled = isinstance(task.job.objective, Sample)
        if limit is None:
            limit = _PIECES_BEFORE_CELLS if sampled else MAX_FIBER_PIECES
        try:
            pieces = all_pieces(self.polyhedron, limit, task.monitor.check)
        except (SizeLimitError, OpenSetError, NumericalError) as error:
            if not sampled:
                raise
            reason = {
                SizeLimitError: f"The fiber map is too large (max_pieces={limit:,})",
                OpenSetError: "The follower's set is unbounded",
            }.get(type(error), "Rounding spoilt the fiber map")
            self.notes.append(f"{reason}, so the scenarios' cells took the place of chambers.")
            return SamplePrograms(task, Cells(task, self.polyhedron, self.total))
        chambers = Chambers(pieces, self.total)
        if sampled:
            return SamplePrograms(task, chambers)
        if not isinstance(task.job.objective, Distribution):
            return FunctionPrograms(task, chambers)
        theta = expectation_of(
            self.polyhedron,
            pieces,
            task.job.objective,
            task.job.ties,
            task.job.risk,
            task.monitor.check,
        )
        if theta.error:
            task.monitor.bound -= theta.error  # an estimate that meets the bound proves no more
            self.notes.append(f"Values carry a quasi-Monte-Carlo error of {theta.error:.1e}.")
        return DistributionPrograms(task, chambers, theta)

    def _needs_walks(self) -> bool:
        if self.options.sampling != "auto":
            return self.options.sampling == "hit-and-run"
        pilot = box_points(
            generator(self.task.job.key, _PILOT), _PILOT_POINTS, self.task.instance.nx
        )
        sliver = bool(self.regions.feasible(pilot).mean() < _SLIVER)
        if sliver:
            self.notes.append(
                "The feasible set is a sliver of its box, so the points come from hit-and-run, "
                "and volumes are shares of such points."
            )
        return sliver

    def _label(self, block: int) -> list[np.ndarray]:
        """The block's numbers of training and test points; its regions' keys, points and visits.

        Each block has its share of both kinds, so that a stopped run has a volume error too.
        """
        self.task.monitor.check()
        start, end = block * self.block, min((block + 1) * self.block, self.total)
        n_test = end * int(self.options.n_test) // self.total
        n_test -= start * int(self.options.n_test) // self.total
        rng, count = generator(self.task.job.key, _BLOCK, block), end - start
        if self.walks is None:
            points = box_points(rng, count, self.task.instance.nx)
        else:
            points = self.walks.points(rng, count)
        keys, first, region = np.unique(
            self.regions.keys(points), return_index=True, return_inverse=True
        )
        kinds = np.split(region, [count - n_test])
        visits = np.column_stack([np.bincount(kind, minlength=len(keys)) for kind in kinds])
        order = np.argsort(first)
        order = order[keys[order] != 0]
        return [
            np.array([count - n_test, n_test]),
            keys[order],
            points[first[order]],
            visits[order],
        ]

    def _solve(self, points: Any) -> list[np.ndarray]:
        """Search the regions of these points, and offer the monitor whatever improves on it."""
        monitor, size = self.task.monitor, self.programs.regions_at_once
        groups = [points[part] for part in slices(len(points), size)]
        expected, found = len(self.visits) + len(points), []
        results = self.team.map(lambda group: self.programs.optima(group, expected), groups)
        for group, optima in zip(groups, results, strict=True):
            for i in np.argsort(optima[:, -1], kind="stable"):
                x, value = optima[i, :-1], optima[i, -1]
                if not value + tolerances.ZERO * abs(value) < monitor.value:
                    break
                x[:], optima[i, -1] = self.programs.confirmed(x, value, group[i])
                self.task.offer(x, optima[i, -1])
            found.append(np.hstack([group, optima]))
        return found


def _check_same_job(options: MonteCarlo, task: Task) -> None:
    """Processes that merged the blocks of different jobs would all get a wrong answer."""
    if processes.process_count() == 1:
        return
    problem, costs = task.instance.problem, task.job.objective
    numbers = vars(costs) if isinstance(costs, Distribution) else () if callable(costs) else costs
    settings = (
        options,
        task.job.ties,
        task.job.risk,
        type(costs).__name__,
        problem.sense,
        problem.x_integer,
    )
    digest = hashlib.sha256(repr(settings).encode())
    for leaf in jax.tree.leaves((problem, numbers, jax.random.key_data(task.job.key))):
        digest.update(np.asarray(leaf).tobytes())
    if len(set(processes.gather(digest.hexdigest()))) > 1:
        raise InputError(
            "Under jax.distributed the processes share one MonteCarlo run, but their problems, "
            "costs, keys or options differ. Make the same call in each, or pass distributed=False."
        )
