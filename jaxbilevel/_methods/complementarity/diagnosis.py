"""Why a problem has no optimum, in the user's terms."""

from collections.abc import Sequence

import numpy as np

from jaxbilevel._lp.highs import Verdict
from jaxbilevel._methods.complementarity.arithmetic import Arithmetic
from jaxbilevel._methods.complementarity.evaluation import Follower
from jaxbilevel._methods.complementarity.levels import Levels
from jaxbilevel._methods.complementarity.relaxation import Relaxation
from jaxbilevel._methods.complementarity.tree import Tree
from jaxbilevel._model.errors import InfeasibleError, unbounded_follower_error
from jaxbilevel._model.text import listed


def check_followers(
    levels: Levels, followers: list[Follower], arithmetic: Arithmetic, numbers: Sequence[int]
) -> None:
    """Raise if a follower's cost has no limit, or the leader's loss among its tied optima.

    Neither depends on x, so the directions in which y can go on for ever decide it.
    """
    cones = [follower.limits.cone() for follower in followers]
    unbounded = [
        s for s, cone in enumerate(cones) if followers[s].respond(cone).verdict is Verdict.UNBOUNDED
    ]
    if not unbounded:
        return
    by_cost = [s for s in unbounded if followers[s].optimum(cones[s]).verdict is Verdict.UNBOUNDED]
    asked = levels.without_coupling() if by_cost else levels.without_objective()
    if Tree(asked, arithmetic).run() is None:
        raise infeasible_error(levels, arithmetic, numbers)
    raise unbounded_follower_error(
        [numbers[levels.scenarios[s].position] for s in by_cost or unbounded],
        "its cost" if by_cost else "the leader's outcome among its tied optima",
    )


def infeasible_error(
    levels: Levels, arithmetic: Arithmetic, numbers: Sequence[int]
) -> InfeasibleError:
    """The error for a problem that is known to have no feasible x."""
    plain = levels.without_coupling()
    conflict = _conflicting_scenarios(plain, arithmetic)
    if conflict is None:
        if levels.n_coupling and (not levels.integer.any() or Tree(plain, arithmetic).run()):
            whole = " that keeps integrality" if levels.integer.any() else ""
            cause = (
                f"at every x{whole}, the follower's answer breaks the coupling rows in some "
                "scenario. Relax B_leader or b_leader."
            )
        else:
            cause = "some x keep all rows, but none keeps integrality too. Check x_integer."
    elif not conflict:
        cause = "the leader's own rows and bounds contradict each other. Check them."
    else:
        named = listed([str(numbers[levels.scenarios[s].position]) for s in conflict])
        if len(conflict) == 1:
            cause = (
                f"no x within the leader's rows and bounds leaves the follower a feasible y in "
                f"scenario {named} (counting from 0). Check the rows and bounds."
            )
        else:
            cause = (
                f"scenarios {named} (counting from 0) conflict, as no x leaves the follower a "
                "feasible y in all of them. Drop one, or let the follower miss its rows at a cost."
            )
    return InfeasibleError(f"The problem is infeasible: {cause}")


def _conflicting_scenarios(levels: Levels, arithmetic: Arithmetic) -> list[int] | None:
    """Scenarios that no x serves together, none of which can be spared. None if an x serves all."""
    relaxation = Relaxation(levels, arithmetic)
    limits = relaxation.limits
    if relaxation.some_point(limits) is not None:
        return None
    needed = []
    for copy in reversed(relaxation.copies):
        without = limits.copy()
        without.lower[copy.constraints] = -np.inf
        without.upper[copy.constraints] = np.inf
        if relaxation.some_point(without) is None:
            limits = without
        else:
            needed.append(copy.scenario)
    return sorted(needed)
