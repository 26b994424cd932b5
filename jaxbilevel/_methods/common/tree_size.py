"""What a proof by branch and bound reports of itself."""

from typing import NamedTuple


class TreeSize(NamedTuple):
    """The `Solution.details` of `BranchAndBound`."""

    pieces: int
    """Over all distinct scenarios and blocks."""
    nodes: int

    def as_dict(self) -> dict[str, int]:
        """The same as plain JSON values."""
        return self._asdict()
