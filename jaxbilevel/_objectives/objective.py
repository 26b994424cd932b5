"""Building the leader's objective for a sample or a distribution of costs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbilevel._kernels.chunks import bucket
from jaxbilevel._kernels.objective import Objective
from jaxbilevel._kernels.solved import Solved
from jaxbilevel._kernels.table import Table
from jaxbilevel._linear.scaling import column_scales
from jaxbilevel._model.arrays import check_count, concatenated, is_traced, namespace
from jaxbilevel._model.cost_rows import as_scenarios
from jaxbilevel._model.distributions import Distribution
from jaxbilevel._model.errors import (
    InfeasibleError,
    InputError,
    NumericalError,
    SizeLimitError,
    UnboundedError,
)
from jaxbilevel._model.limits import MAX_TABLE_PIECES
from jaxbilevel._model.problem import Problem, check_problem, leader_sign, on_host
from jaxbilevel._model.risk import CVaR, as_risk
from jaxbilevel._model.ties import Ties, tie_sign
from jaxbilevel._model.tolerances import NEAR_ORIGIN
from jaxbilevel._objectives.table import build_table
from jaxbilevel._presolve.presolve import presolve


def objective(
    problem: Problem,
    costs: Any,
    *,
    weights: Any = None,
    ties: Ties = "optimistic",
    risk: CVaR | None = None,
    max_pieces: int = MAX_TABLE_PIECES,
) -> Callable[[Any], Float[Array, ""]]:
    """The leader's objective θ as a JAX function of x, and a pytree.

    θ composes with `jit`, `vmap`, `scan` and both modes of differentiation. Derivatives exist with
    respect to x, the weights and the problem's data; on a wall they are those of an adjacent piece.
    Outside the feasible set, which includes a fractional value of an integer variable, θ is +inf
    (−inf when maximising).

    Args:
        problem: The problem, which may hold traced arrays.
        costs: An `(N, ny)` sample, or a distribution for the true expectation.
        weights: One weight per scenario. They are scaled to sum to one.
        ties: Among several optima the follower takes the best or the worst for the leader.
        risk: A `CVaR` in place of the mean.
        max_pieces: θ looks x up in a table of at most this many pieces. With more, with 0, or with
            a traced problem or costs, it solves the followers at each call, to the same values.
            A distribution needs the table, and is refused past this limit.
    """
    check_problem(problem)
    tie_sign(ties)
    check_count("max_pieces", max_pieces, 0)
    risk = as_risk(risk)
    if isinstance(costs, Distribution):
        from jaxbilevel._objectives.expectation import exact_objective

        if weights is not None:
            raise InputError("weights belong to a cost sample. Drop them, or pass a sample.")
        return exact_objective(problem, costs, ties=ties, risk=risk, max_pieces=max_pieces)
    costs, weights = sample = as_scenarios(costs, weights, problem.ny)
    problem = problem if is_traced(problem) else on_host(problem)
    if not is_traced((costs, weights)) and not weights.all():
        costs = sample.counted_costs()
    source, rows = None, None
    if max_pieces >= len(costs) and not is_traced((problem, costs)):
        source, rows = _table(problem, costs, ties, max_pieces)
    theta = Objective(
        source or Solved.of(problem, costs, ties),
        weights,
        _domain(problem, rows),
        *(leader_sign(problem), risk, problem.x_integer),
    )
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else jax.device_put(leaf), theta)


def _table(problem: Problem, costs: Any, ties: Ties, limit: int) -> tuple[Table | None, Any]:
    """The table and its domain, or nothing where the simplex has to do the work."""
    try:
        reduced = presolve(problem)
    except (InfeasibleError, UnboundedError, NumericalError):  # θ is defined all the same
        return None, None
    try:
        return build_table(reduced, costs, ties, limit)
    except (SizeLimitError, NumericalError):
        return None, None


def _domain(problem: Problem, more: Float[np.ndarray, "more nx+1"] | None) -> Any:
    """The rows in x alone, each with the size of its terms, padded to one of few shapes."""
    xp = namespace(problem)
    p = problem if xp is np else jax.lax.stop_gradient(problem)
    identity = np.eye(p.nx)
    own = p.b_leader if p.B_leader is None else xp.where(p.B_leader.any(1), np.inf, p.b_leader)
    a = concatenated([p.A_leader, p.A_leader_eq, -p.A_leader_eq, -identity, identity], axis=0)
    b = concatenated(
        [own, p.b_leader_eq, -p.b_leader_eq, -p.x_bounds[:, 0], p.x_bounds[:, 1]], axis=0
    )
    if more is not None:
        padding = bucket(len(a) + len(more), 32, 4) - len(a) - len(more)
        a = np.vstack([a, more[:, :-1], np.zeros((padding, p.nx))])
        b = np.concatenate([b, more[:, -1], np.ones(padding)])
    matrix = concatenated([concatenated([p.A, p.A_eq], 0), concatenated([p.B, p.B_eq], 0)], axis=1)
    scale = column_scales(
        matrix, concatenated([p.b, p.b_eq], 0), concatenated([p.x_bounds, p.y_bounds], 0)
    )
    unit = xp.clip(xp.ones_like(scale), NEAR_ORIGIN * scale, scale)[None, : p.nx]
    size = (abs(a) * unit).sum(1) + xp.where(xp.isfinite(b), abs(b), 0)
    if more is not None:  # these rows have the rounding errors of the reduced variables
        size[-len(more) - padding :] += NEAR_ORIGIN
    return xp.column_stack([a, b, size])
