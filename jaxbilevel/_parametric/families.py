"""All programs of some followers, sorted into families."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbilevel._kernels.pivoting import ResponseStatus
from jaxbilevel._linear.keys import hashed
from jaxbilevel._model.errors import SizeLimitError, unbounded_follower_error
from jaxbilevel._parametric.family import Family, Program, shape_class
from jaxbilevel._parametric.pieces import Pieces, joined
from jaxbilevel._parametric.walk import Territory, list_pieces
from jaxbilevel._runtime.policy import grouped


class Families:
    """Followers whose programs agree, one by one, in their `shape_class`."""

    def __init__(self, followers: Sequence[Sequence[Program]], n_scenarios: int) -> None:
        self.n_followers = len(followers)
        self.n_programs = len(followers[0])
        self.n_scenarios = n_scenarios
        self.members = grouped(range(self.n_programs), lambda i: shape_class(followers[0][i]))
        """Which of each follower's programs each family holds."""
        self.families = [
            Family([programs[i] for programs in followers for i in members], n_scenarios)
            for members in self.members
        ]

    def pieces(
        self,
        wanted: Bool[np.ndarray, "followers scenarios"],
        leader_rows: Float[np.ndarray, "followers rows nx+1"],
        start: Float[np.ndarray, "followers nx"],
        max_pieces: int,
        *,
        watch_ties: bool,
        on_progress: Callable[[float], None] = lambda done: None,
    ) -> Pieces:
        """`list_pieces` for all families. Terms are numbered by follower, scenario and program."""
        if any(family.is_sparse for family in self.families):
            raise SizeLimitError("A block of the follower is too large to list its pieces.")
        parts: list[Pieces] = []
        programs_done = 0
        for family, members in zip(self.families, self.members, strict=True):
            shape = (self.n_followers, len(members), self.n_scenarios)

            def report(done: float, before: int = programs_done, own: int = len(members)) -> None:
                on_progress((before + done * own) / self.n_programs)

            pieces = list_pieces(
                family,
                np.flatnonzero(np.broadcast_to(wanted[:, None], shape)),
                Territory(leader_rows.repeat(len(members), 0), start.repeat(len(members), 0)),
                max_pieces - sum(len(part.term) for part in parts),
                watch_ties=watch_ties,
                on_progress=report,
            )
            follower, member, scenario = np.unravel_index(pieces.term, shape)
            term = (follower * self.n_scenarios + scenario) * self.n_programs
            # The keys of two families know nothing of each other.
            key = hashed(pieces.key) + np.uint64(len(parts))
            parts.append(pieces._replace(term=term + np.array(members)[member], key=key))
            programs_done += len(members)
        return parts[0] if self.n_programs == 1 else joined(parts)


def check_bounded(
    status: Int[np.ndarray, "programs scenarios"], numbers: Int[np.ndarray, " scenarios"]
) -> None:
    """Refuse an unbounded follower, naming the scenario by its number among the user's."""
    unbounded = np.flatnonzero((status == ResponseStatus.UNBOUNDED).any(0))
    if len(unbounded):
        what = "its cost, or the leader's outcome among its tied optima,"
        raise unbounded_follower_error(numbers[unbounded].tolist(), what)
