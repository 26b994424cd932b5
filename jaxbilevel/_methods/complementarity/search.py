"""The global optimum by complementarity, for badly scaled data and for an open leader.

The search works on the extensive form (`relaxation`), and branches on which of the follower's
limits are tight (`branching`, `tree`). It needs no big M and no box. In exact arithmetic it needs
no tolerance either. Its time grows quickly with the number of scenarios.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._lp import highs
from jaxbilevel._methods.complementarity import diagnosis
from jaxbilevel._methods.complementarity.arithmetic import EXACT, FLOAT, Limits, as_written
from jaxbilevel._methods.complementarity.evaluation import Evaluation
from jaxbilevel._methods.complementarity.levels import Levels, as_levels, distinct_scenarios
from jaxbilevel._methods.complementarity.rescaling import choose_frame, in_frame, users_frame
from jaxbilevel._methods.complementarity.rounding import in_floats
from jaxbilevel._methods.complementarity.tree import RayFound, Tree
from jaxbilevel._model.errors import ray_error
from jaxbilevel._model.problem import Problem, is_coupling
from jaxbilevel._model.risk import CVaR
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.ties import Ties

QUICK_EXACT_SIZE = 1e5
"""Up to this `exact_size`, the exact search typically ends within seconds."""


class Found(NamedTuple):
    """An optimum. The loss and its bound are the leader's objective, as one to minimise."""

    x: Float[np.ndarray, " nx"]
    loss: float
    bound: float
    y: Float[np.ndarray, "scenarios ny"]
    nodes: int


@highs.session()
def search(
    problem: Problem,
    sample: Sample,
    ties: Ties,
    risk: CVaR | None,
    *,
    exact: bool,
    start: Float[np.ndarray, " nx"] | None = None,
    on_point: Callable[[np.ndarray, float, np.ndarray], object] = lambda x, loss, y: None,
    on_bound: Callable[[float], object] = lambda loss: None,
    numbers: Sequence[int] | None = None,
) -> Found:
    """Solve the problem on a sample whose weights are all positive.

    Args:
        exact: Whether to compute in rational numbers, or in floats on HiGHS.
        start: An x to try first.
        on_point: Called with x, its loss and y whenever a better x is found.
        on_bound: Called whenever the lower bound on the loss rises.
        numbers: What messages call the sample's scenarios; by default, their positions.

    Raises:
        InfeasibleError: No x is feasible.
        UnboundedError: The loss falls for ever along a ray, or a follower is unbounded.
        NumericalError: In floats, an LP failed or the gap could not be closed.
    """
    arithmetic = EXACT if exact else FLOAT
    numbers = range(sample.size) if numbers is None else numbers
    levels, merged = as_levels(problem, sample, ties, risk)
    levels = _with_whole_bounds(levels)
    frame = users_frame(levels) if exact else choose_frame(levels)
    if not exact:
        levels = in_frame(levels, frame)
    tree = Tree(levels, arithmetic, least_scale=min(1.0, 1 / frame.loss_scale))
    diagnosis.check_followers(levels, tree.evaluator.followers, arithmetic, numbers)

    def in_users_terms(point: Evaluation) -> tuple[np.ndarray, float, np.ndarray]:
        x = frame.x_origin + frame.x_scale * np.asarray(point.x, float)
        y = frame.y_origin + frame.y_scale * np.asarray(point.y, float)
        loss = float(frame.loss_scale * point.loss)
        return x.clip(*np.asarray(problem.x_bounds).T), loss, y[merged]

    tree.on_point = lambda point: on_point(*in_users_terms(point))
    tree.on_bound = lambda bound: on_bound(float(frame.loss_scale * bound))
    if start is not None and np.isfinite(start).all():
        tree.try_point(arithmetic.read((start - frame.x_origin) / frame.x_scale))
    try:
        best = tree.run()
    except RayFound as ray:
        moves = abs(ray.direction) > arithmetic.slack * abs(ray.direction).max(initial=0)
        raise ray_error(np.where(moves, ray.direction, 0).tolist(), problem.x_names) from None
    if best is None:
        raise diagnosis.infeasible_error(levels, arithmetic, numbers)
    x, loss, y = in_users_terms(in_floats(best, levels, tree.evaluator) if exact else best)
    return Found(x, loss, min(loss, float(frame.loss_scale * tree.bound)), y, tree.nodes)


def exact_size(problem: Problem, sample: Sample, ties: Ties) -> float:
    """A rough measure of the exact search's work, to be compared with `QUICK_EXACT_SIZE`.

    It is the number of entries in the extensive form, for the work on a node, times the square
    root of that number and a factor for the leader's dimension, for the number of nodes.
    """
    n_coupling = int(is_coupling(problem).sum())
    copies = len(set(distinct_scenarios(sample).tolist()))
    if ties == "pessimistic":
        copies *= 1 + n_coupling
    columns = problem.nx + copies * problem.ny
    rows = copies * (len(problem.b) + len(problem.b_eq) + n_coupling + 1)
    rows += len(problem.b_leader) + len(problem.b_leader_eq)
    return float(rows * columns) ** 1.5 * (1 + problem.nx)


def _with_whole_bounds(levels: Levels) -> Levels:
    lower, upper = levels.leader_limits.copy()
    for j in np.flatnonzero(levels.integer):
        if math.isfinite(lower[j]):
            lower[j] = math.ceil(as_written(float(lower[j])))
        if math.isfinite(upper[j]):
            upper[j] = math.floor(as_written(float(upper[j])))
    return levels._replace(leader_limits=Limits(lower, upper))
