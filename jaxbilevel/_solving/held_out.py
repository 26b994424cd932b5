"""The scenarios on which `validate` judges a decision: drawn afresh, or given as a list."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeGuard

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxbilevel._data.samples import as_sample
from jaxbilevel._model.arrays import ArrayLike, is_traced
from jaxbilevel._model.distributions import Distribution
from jaxbilevel._model.errors import InputError
from jaxbilevel._model.problem import Problem
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.scenarios import Scenarios

Sampler: TypeAlias = Callable[[jax.Array, int], Scenarios | ArrayLike]

_FEWEST_REPLICATIONS = 5
"""A short list is cut into smaller samples rather than fewer: Student's factor grows fast below."""
_FEWEST_BARE_ROWS = 10


class HeldOut(NamedTuple):
    """Scenarios that the solve did not see, and what each is used for."""

    sample: Sample
    for_value: Bool[np.ndarray, " scenarios"]
    for_gap: Int[np.ndarray, " some"]
    """In an order that has no pattern."""


def is_drawn(source: object) -> TypeGuard[Distribution | Sampler]:
    """Whether scenarios come from this source by a key."""
    return isinstance(source, Distribution) or callable(source)


def draw(
    problem: Problem, source: Distribution | Sampler, key: jax.Array, n_value: int, n_gap: int
) -> HeldOut:
    """Independent scenarios for the value and for the gap."""
    if isinstance(source, Distribution) and source.ny != problem.ny:
        raise InputError(
            f"The distribution has {source.ny} costs, but the follower has {problem.ny} variables. "
            f"Use one such as Sphere({problem.ny})."
        )
    count = n_value + n_gap
    with jax.enable_x64(True):
        drawn = (
            source.sample(key, count) if isinstance(source, Distribution) else source(key, count)
        )
        sample = _on_host(as_sample(problem, drawn))
    if sample.size != count:
        raise InputError(
            f"The function was asked for {count:,} scenarios and gave {sample.size:,}. "
            "It must map (key, n) to n scenarios."
        )
    return HeldOut(sample, np.arange(count) < n_value, np.arange(n_value, count))


def listed(problem: Problem, source: Scenarios | ArrayLike) -> HeldOut:
    """A given list serves both the value and the gap."""
    sample = _on_host(as_sample(problem, source))
    is_bare = isinstance(source, list | tuple | np.ndarray | jax.Array)
    if is_bare and sample.size < _FEWEST_BARE_ROWS:  # it may be a mean and a spread
        raise InputError(
            f"validate needs a distribution, such as Sphere({problem.ny}), or many held-out "
            f"scenarios, but the array has only {sample.size}. If those are all, pass "
            "Scenarios(c=...)."
        )
    if np.count_nonzero(sample.weights) < 2:
        raise InputError(
            "One held-out scenario gives no interval. Give more, or score it with objective."
        )
    # A list is often sorted, by date for one, and each replication should be a fair sample of it.
    order = np.random.default_rng(0).permutation(sample.size)
    return HeldOut(sample, np.ones(sample.size, bool), order)


def replicate(
    pool: Int[np.ndarray, " some"], n_scenarios: int, replications: int
) -> Int[np.ndarray, "replications n_scenarios"]:
    """Disjoint samples from the pool: as many and as large as asked for, if it has enough."""
    count = min(replications, len(pool), max(len(pool) // n_scenarios, _FEWEST_REPLICATIONS))
    if count < 2:
        return np.zeros((0, 0), int)
    size = min(n_scenarios, len(pool) // count)
    return pool[: count * size].reshape(count, size)


def _on_host(sample: Sample) -> Sample:
    if is_traced(sample):
        raise InputError("validate works on the host. Call it outside jit, vmap and grad.")
    return jax.tree.map(lambda array: np.asarray(array, float), sample)
