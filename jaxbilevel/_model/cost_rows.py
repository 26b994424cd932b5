"""A finite sample of follower costs, and the rule for the follower's ties."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbilevel._model.arrays import as_floats, as_vector, is_traced
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.limits import check_sample_size


class Scenarios(NamedTuple):
    """Follower costs, one per row, with weights that sum to one."""

    costs: Float[Any, "scenarios ny"]
    weights: Float[Any, " scenarios"]

    def counted_costs(self) -> Float[np.ndarray, "scenarios ny"]:
        """The costs, with the heaviest in place of each weightless one, which may be unbounded."""
        return np.where(self.weights[:, None] > 0, self.costs, self.costs[self.weights.argmax()])


def as_scenarios(costs: Any, weights: Any, ny: int) -> Scenarios:
    """Check a cost sample and normalise its weights. One cost vector is one scenario."""
    if costs is None:
        raise InputError(
            f"costs is None. Pass an (N, {ny}) array, such as Sphere({ny}).sample(key, 100)."
        )
    costs = as_floats("costs", costs)
    if costs.size == 0:
        raise InputError("costs is empty. Give at least one scenario.")
    if costs.ndim < 2 and (costs.size == ny or ny == 1):
        costs = costs.reshape(-1, ny)
    if costs.ndim != 2 or costs.shape[1] != ny:
        raise InputError(
            f"costs has shape {costs.shape}, but it needs (N, {ny}): one row per scenario and "
            "one column per follower variable."
        )
    n = len(costs)
    check_sample_size(n, ny)
    weights = as_vector("weights", [1.0] * n if weights is None else weights, n, "row of costs")
    if not is_traced(weights):
        if weights.min() < 0:
            raise InputError(
                f"weights[{weights.argmin()}] is {weights.min():g}. Weights cannot be negative."
            )
        if weights.max() == 0:
            raise InputError("weights are all zero. Give at least one scenario a positive weight.")
        weights = weights / weights.max()
    return Scenarios(costs, weights / weights.sum())
