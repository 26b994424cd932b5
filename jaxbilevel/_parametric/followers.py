"""Followers solved from the host, for one problem or a stack of them."""

import numpy as np
from jaxtyping import Float, Int

from jaxbilevel._kernels.chunks import slices
from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._kernels.respond import Follower, follower_programs
from jaxbilevel._kernels.simplex import Vertices
from jaxbilevel._lp.dense import COMPILE_WORK, run_simplex, settle_with_highs, work
from jaxbilevel._model.errors import UnboundedError

_ENTRIES_AT_ONCE = 1 << 23


def solve_followers(
    followers: Follower,
    owner: Int[np.ndarray, " lanes"] | None,
    x: Float[np.ndarray, "lanes nx"],
    costs: Float[np.ndarray, "lanes ny"],
    *,
    expected: float = 0,
    fallback: bool = False,
) -> Vertices:
    """The response in each lane, of `followers[owner]` or, with no owner, of the one follower.

    `expected` is the number of such lanes that the caller foresees in all. With `fallback`,
    HiGHS finishes the lanes that do not converge, though without a basis.
    """
    if owner is not None and len(followers.B) == 1:
        followers, owner = Follower(*(array[0] for array in followers)), None
    m, n = followers.B.shape[-2:]
    compiled = work(max(expected, len(x)), m, n) > COMPILE_WORK
    step = max(1, _ENTRIES_AT_ONCE // ((m + 2 * n) * (1 if owner is None else n)))
    parts = []
    for part in slices(max(len(x), 1), step):
        own = followers if owner is None else Follower(*(a[owner[part]] for a in followers))
        lp, size = follower_programs(own, x[part], costs[part])
        found = run_simplex(lp, size, compiled=compiled)
        found = settle_with_highs(lp, found) if fallback else found
        parts.append(found._replace(y=found.y * own.y_scale))
    return Vertices(*map(np.concatenate, zip(*parts, strict=True)))


def check_bounded(
    status: Int[np.ndarray, " scenarios"], rows: Int[np.ndarray, " scenarios"] | None = None
) -> None:
    """Refuse an unbounded follower, naming the scenario by its row in the user's costs."""
    unbounded = np.flatnonzero(status == ResponseStatus.UNBOUNDED)
    if len(unbounded):
        first = unbounded[0] if rows is None else rows[unbounded[0]]
        others = f" and {len(unbounded) - 1:,} more" if len(unbounded) > 1 else ""
        raise UnboundedError(
            f"The follower is unbounded in scenario {first} (counting from 0){others}: its cost, "
            "or the leader's outcome among its tied optima, has no limit. Variables are free by "
            "default: set y_bounds, add the missing bounds with --box 1000 (box=1000 in load), "
            "or change the costs."
        )
