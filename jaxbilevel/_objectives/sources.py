"""Choosing who solves the followers under JAX: the dense simplex, or HiGHS on the host."""

import math
from collections.abc import Collection

import numpy as np

from jaxbilevel._kernels.followers import (
    Followers,
    coupling_rows,
    follower_matrix,
    scaled_followers,
)
from jaxbilevel._kernels.layout import Stack, stacks_of
from jaxbilevel._kernels.solved import Solved
from jaxbilevel._model import limits
from jaxbilevel._model.arrays import is_traced
from jaxbilevel._model.matrices import Matrix, is_sparse
from jaxbilevel._model.problem import Problem
from jaxbilevel._model.sample import Sample
from jaxbilevel._model.ties import Ties
from jaxbilevel._objectives.followers_at import is_paid_at_prices
from jaxbilevel._objectives.hosted import Hosted
from jaxbilevel._objectives.referee import HostReferee

_SPARSE_DENSITY = 0.1


def solving_source(problem: Problem, sample: Sample, ties: Ties) -> Solved | Hosted:
    """What θ calls to solve every scenario at a point."""
    own = sample.varying()
    followers = kernel_followers(problem, sample, ties, own=own, coupled=True)
    if followers is None:
        return Hosted.of(problem, sample, ties, coupled=True)
    if is_paid_at_prices(problem, sample):
        referee = HostReferee.of(problem, sample, ties, coupled=True)
        return Solved.of(problem, sample, followers, referee=referee)
    if followers.n_coupling and _rows_link_blocks(problem, followers):
        apart = kernel_followers(problem, sample, ties, own=own, coupled=False)
        if apart is not None:
            return Solved.of(problem, sample, apart, linked=followers)
    return Solved.of(problem, sample, followers)


def _rows_link_blocks(problem: Problem, linked: Followers) -> bool:
    """Whether the coupling rows make the widest block more than twice as wide."""
    apart = stacks_of(follower_matrix(problem, np.zeros(0, int)))
    widest = max(stack.columns.shape[1] for stack in apart)
    return max(stack.columns.shape[1] for stack in linked.stacks) > 2 * widest + 1


def kernel_followers(
    problem: Problem, sample: Sample, ties: Ties, *, own: Collection[str], coupled: bool
) -> Followers | None:
    """The followers as the dense simplex takes them, or None if they are HiGHS's to solve.

    Args:
        problem: On the host, unless it is traced.
        sample: Its scenarios.
        ties: The tie rule.
        own: The fields of the sample that differ from lane to lane.
        coupled: Whether an optimistic follower keeps the coupling rows if its ties allow.
    """
    coupling = coupling_rows(problem) if coupled and ties == "optimistic" else np.zeros(0, int)
    B = follower_matrix(problem, coupling)
    stacks = stacks_of(B)
    if is_traced(B):
        limits.check_problem_size(problem.nx + problem.ny, len(problem.b) + len(problem.b_eq))
    elif _is_large(stacks, problem.nx) and not _is_dense(B, problem):
        return None
    return scaled_followers(problem, sample, ties, own=own, B=B, stacks=stacks, coupling=coupling)


def _is_large(stacks: list[Stack], nx: int) -> bool:
    shapes = [(*rows.shape, columns.shape[1]) for rows, columns in stacks]
    entries = sum(blocks * (m + n + nx) * (n + nx) for blocks, m, n in shapes)
    widest = max(n for _, _, n in shapes)
    return widest > limits.MAX_KERNEL_VARIABLES or entries > limits.MAX_KERNEL_ENTRIES


def _is_dense(B: Matrix, problem: Problem) -> bool:
    """Whether sparse algebra would gain nothing, and dense algebra has room."""
    nonzeros = B.nnz if is_sparse(B) else int(np.count_nonzero(B))
    variables = problem.nx + problem.ny
    return (
        nonzeros > _SPARSE_DENSITY * math.prod(B.shape)
        and variables <= limits.MAX_DENSE_VARIABLES
        and variables * (len(problem.b) + len(problem.b_eq)) <= limits.MAX_DENSE_ENTRIES
    )
