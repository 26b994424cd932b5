"""The default method: a proof where one is within reach, and a local answer beyond."""

import dataclasses
import math
from collections.abc import Sequence

from jaxbilevel._methods.common.monitor import TimeUp
from jaxbilevel._methods.common.task import FEATURES, Method, Task
from jaxbilevel._methods.tree.branch_and_bound import BranchAndBound
from jaxbilevel._model.errors import InputError

BUDGET_SECONDS = 60.0
"""What the default method takes at most when it is given no time limit."""


@dataclasses.dataclass(frozen=True)
class Automatic(Method):
    """Branch and bound, then local search if the pieces are too many."""

    _name = "auto"
    _features = frozenset(FEATURES)

    def _run(self, task: Task) -> None:
        monitor = task.monitor
        with monitor.at_most(_budget(task)):
            self._choose_and_run(task)
            return
        if monitor.x is None:
            raise TimeUp
        monitor.message = (
            f"The default budget of {BUDGET_SECONDS:g} s ran out. {monitor.message}".strip()
        )

    def _run_together(self, tasks: Sequence[Task]) -> Sequence[Task]:
        # A batch follows its first task's clock.
        with tasks[0].monitor.at_most(len(tasks) * _budget(tasks[0])):
            return BranchAndBound()._run_together(tasks)
        return [task for task in tasks if not task.monitor.proved()]

    def _choose_and_run(self, task: Task) -> None:
        if task.features & {"distribution", "function"}:
            from jaxbilevel._methods.enumeration import Enumeration

            for feature in sorted(task.features - Enumeration._features):
                raise InputError(
                    f"With {FEATURES[feature]}, the default method needs a cost sample. "
                    "Pass distribution.sample(key, n)."
                )
            task.monitor.method = Enumeration._name
            Enumeration()._run(task)
        else:
            BranchAndBound()._run(task)


def _budget(task: Task) -> float:
    return BUDGET_SECONDS if math.isinf(task.monitor.deadline) else math.inf
