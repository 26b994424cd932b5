"""The rule by which a follower chooses among several optima."""

from typing import Literal

from jaxbilevel._model.arrays import check_choice

Ties = Literal["optimistic", "pessimistic"]


def tie_sign(ties: Ties) -> float:
    """+1 if the follower breaks ties in the leader's favour, and −1 if against."""
    check_choice("ties", ties, ("optimistic", "pessimistic"))
    return 1.0 if ties == "optimistic" else -1.0
