"""Branch and bound on the leader's box, which proves the optimum with no big-M."""

import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbilevel._methods.common.cells import Batch
from jaxbilevel._methods.common.task import Method, Task
from jaxbilevel._methods.local_search import LocalSearch, descend, search
from jaxbilevel._methods.tree.search import Tree
from jaxbilevel._methods.tree.sweep import sweep
from jaxbilevel._methods.tree.tiling import Tiling
from jaxbilevel._model import tolerances
from jaxbilevel._model.arrays import check_range
from jaxbilevel._model.errors import BilevelError, InfeasibleError, InputError, SizeLimitError

_FIRST_STEPS = 3
_EARLY_STARTS = 6
_PATIENCE_SECONDS = 3.0


class TreeSize(NamedTuple):
    """The `Solution.details` of `BranchAndBound`."""

    pieces: int
    """Over all distinct scenarios."""
    nodes: int

    def as_dict(self) -> dict[str, int]:
        """The same as plain JSON values."""
        return self._asdict()


@dataclasses.dataclass(frozen=True, kw_only=True)
class BranchAndBound(Method):
    """Proves the optimum for a cost sample. With one leader variable it is an exact sweep.

    Whenever it stops, it returns its best decision and a valid bound. If the scenarios' pieces
    cannot be listed within the memory or the time limit, it says so and runs `LocalSearch`.

    Args:
        gap: Stop once value and bound are this close, relative to max(1, |value|). The status is
            `"optimal"` only within 1e-6.
        max_memory: About how many gigabytes the pieces and the open nodes may take.
    """

    gap: float = tolerances.GAP
    max_memory: float = 4.0

    _name = "branch-and-bound"
    _features = frozenset({"risk", "coupling", "integers"})

    def __post_init__(self) -> None:
        check_range("gap", self.gap, 0, math.inf)
        check_range("max_memory", self.max_memory, 0, math.inf, strict=True)

    def _run(self, task: Task) -> None:
        monitor, batch = task.monitor, Batch([task])
        try:
            self._prove(batch)
        except SizeLimitError as error:
            monitor.method, monitor.details = LocalSearch._name, None
            monitor.message = (
                f"{error} This is the best local answer, with the bound of the high-point "
                "relaxation. Fewer scenarios, or BranchAndBound with more time and memory, may "
                "prove it; LocalSearch with more starts may improve it."
            )
            search(batch, LocalSearch.starts, LocalSearch.max_steps)

    def _run_together(self, tasks: Sequence[Task]) -> Sequence[Task]:
        with contextlib.suppress(BilevelError):  # one task's trouble is not the others'
            self._prove(Batch(tasks))
        return [task for task in tasks if not self._closed(task)]

    def _closed(self, task: Task) -> bool:
        return task.monitor.proved(max(self.gap, tolerances.GAP))

    def _prove(self, batch: Batch) -> None:
        for task in batch.tasks:
            task.monitor.method, task.monitor.details = self._name, TreeSize(0, 0)
            task.monitor.message = "More time would narrow the gap."
        if batch.nx > 1:
            starts = np.stack([task.reduced.high_point_x for task in batch.tasks]).clip(-1, 1)
            descend(batch, np.arange(len(starts)), starts, _FIRST_STEPS)
        if not all(task.monitor.proved(self.gap) for task in batch.tasks):
            bytes_per_piece = 150 * (batch.nx + 1) ** 2
            max_pieces = int(self.max_memory * 1e9 / bytes_per_piece)
            self._search(batch, Tiling(batch, max_pieces, _Watch(batch)))
        for task in filter(self._closed, batch.tasks):
            loose = f"The gap is within gap={self.gap:g}; lower it for a proof."
            task.monitor.message = "" if task.monitor.proved() else loose

    def _search(self, batch: Batch, tiling: Tiling) -> None:
        tree, finished = Tree(batch, tiling, self.gap, self.max_memory * 1e9 / 2), True
        try:
            if batch.nx == 1 and batch.plain:
                sweep(batch, tiling)
            else:
                finished = tree.run()
        finally:
            for task, pieces, nodes in zip(batch.tasks, tiling.counts, tree.n_nodes, strict=True):
                task.monitor.details = TreeSize(int(pieces.sum()), int(nodes))
        for task in itertools.filterfalse(self._closed, batch.tasks):
            full = f"The open nodes filled max_memory={self.max_memory:g} GB. Raise it."
            task.monitor.message = _explain_open_gap(task, tiling) if finished else full


class _Watch:
    """Watches the listing of pieces. If that takes long, it makes sure of a good local answer,
    and it gives up as soon as the time cannot suffice."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._monitor = batch, batch.tasks[0].monitor
        self._started, self._searched = time.perf_counter(), len(batch.tasks) > 1
        self._patience = min(_PATIENCE_SECONDS, self._monitor.seconds_left / 4)

    def __call__(self, done: float) -> None:
        self._monitor.check()
        spent = time.perf_counter() - self._started
        if spent <= self._patience:
            return
        if spent * (1 - done) > done * self._monitor.seconds_left:
            raise SizeLimitError("The scenarios have too many pieces to list in this time.")
        if not self._searched:
            with self._monitor.at_most(spent):
                search(self._batch, _EARLY_STARTS, LocalSearch.max_steps)
            self._started, self._searched = time.perf_counter() - spent, True


def _explain_open_gap(task: Task, tiling: Tiling) -> str:
    """Why a finished search has left no proof: an error, or a message."""
    monitor = task.monitor
    if monitor.bound == math.inf:
        needs = {"coupling": "the coupling rows in every scenario", "integers": "integrality"}
        unmet = " and ".join(text for feature, text in needs.items() if feature in task.features)
        raise InfeasibleError(f"The problem is infeasible: no decision satisfies {unmet}.")
    if tiling.tied:
        raise InputError(
            "The optimum depends on which of several tied optima the follower takes: some satisfy "
            "a coupling row and some do not. Perturb the costs to break the ties, hand the rows to "
            "the follower (--coupling follower), or use LocalSearch for a decision without a proof."
        )
    return "A cell's optimum failed its check, so the gap stays open. Rescale the problem."
