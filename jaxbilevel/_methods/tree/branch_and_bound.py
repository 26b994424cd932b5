"""Branch and bound on the leader's box, which proves the optimum with no big-M."""

import dataclasses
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
        monitor.method = self._name
        try:
            tiling = self._prepare(batch)
        except SizeLimitError as error:
            monitor.method = LocalSearch._name
            monitor.message = (
                f"{error} This is the best local answer, with the bound of the high-point "
                "relaxation. Fewer scenarios, or BranchAndBound with more time and memory, may "
                "prove it; LocalSearch with more starts may improve it."
            )
            search(batch, LocalSearch.starts, LocalSearch.max_steps)
            return
        if self._search(batch, tiling) and not monitor.proved(max(self.gap, tolerances.GAP)):
            _explain_open_gap(task, tiling)

    def _run_together(self, tasks: Sequence[Task]) -> Sequence[Task]:
        batch = Batch(tasks)
        for task in tasks:
            task.monitor.method = self._name
        try:
            self._search(batch, self._prepare(batch))
        except BilevelError:  # one task's trouble is not the others'
            return tasks
        return [task for task in tasks if not task.monitor.proved(max(self.gap, tolerances.GAP))]

    def _prepare(self, batch: Batch) -> Tiling:
        """Find a first incumbent and the pieces, giving up early if time cannot suffice."""
        monitor = batch.tasks[0].monitor
        _say(batch, "More time would narrow the gap.")
        if batch.nx > 1:
            starts = np.stack([task.reduced.high_point_x for task in batch.tasks]).clip(-1, 1)
            descend(batch, np.arange(len(starts)), starts, _FIRST_STEPS)
        started = time.perf_counter()

        def check(done: float) -> None:
            monitor.check()
            spent = time.perf_counter() - started
            if spent > _PATIENCE_SECONDS and spent * (1 - done) > done * monitor.seconds_left:
                raise SizeLimitError("The scenarios have too many pieces to list in this time.")

        bytes_per_piece = 150 * (batch.nx + 1) ** 2
        return Tiling(batch, int(self.max_memory * 1e9 / bytes_per_piece), check)

    def _search(self, batch: Batch, tiling: Tiling) -> bool:
        """Run to the end, and return whether the memory sufficed for that."""
        tree = Tree(batch, tiling, self.gap, self.max_memory * 1e9 / 2)
        try:
            if batch.nx == 1 and batch.plain:
                sweep(batch, tiling)
            elif not tree.run():
                _say(batch, f"The open nodes filled max_memory={self.max_memory:g} GB; raise it.")
                return False
        finally:
            for task, pieces, nodes in zip(batch.tasks, tiling.counts, tree.n_nodes, strict=True):
                task.monitor.details = TreeSize(int(pieces.sum()), int(nodes))
        for task in batch.tasks:
            loose = not task.monitor.proved()
            task.monitor.message = (
                loose * f"The gap is within gap={self.gap:g}; lower it for a proof."
            )
        return True


def _say(batch: Batch, message: str) -> None:
    for task in batch.tasks:
        task.monitor.message = message


def _explain_open_gap(task: Task, tiling: Tiling) -> None:
    """Say why a finished search has left no proof."""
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
    monitor.message = (
        "A cell's optimum failed its check, so the gap stays open. Rescale the problem."
    )
