"""Laying the follower's independent blocks out as stacks of equal shape.

A pivot costs about n(m + n), so k blocks solved apart cost k times one, and solved together k³
times. Each shape is compiled once, so blocks of like size are padded to share one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxbilevel._linear.blocks import find_blocks
from jaxbilevel._model.arrays import is_traced
from jaxbilevel._model.matrices import Matrix

_TINY_FOLLOWER = 16
"""With at most this many variables, splitting costs more than it saves."""

_SMALLEST_BLOCK = 6
_DOMINANT_SHARE = 0.8
_PADDED_WORK = 2
_FREE_WORK = 4096


class Stack(NamedTuple):
    """The rows and columns of some blocks. The index one past the last is padding."""

    rows: Int[np.ndarray, "blocks m"]
    columns: Int[np.ndarray, "blocks n"]


def stacks_of(matrix: Matrix) -> list[Stack]:
    """Stacks that hold each row and column once. A traced matrix is one block."""
    m, n = matrix.shape
    whole = [Stack(np.arange(m)[None], np.arange(n)[None])]
    if n <= _TINY_FOLLOWER or is_traced(matrix):
        return whole
    row, column = matrix.nonzero()
    blocks = find_blocks(row, column, (m, n))
    widths = np.bincount(blocks.of_column)
    if widths.max() >= _DOMINANT_SHARE * n:
        return whole
    joined = _join_small(widths)
    count = joined.max() + 1
    # Rows without a follower variable still decide feasibility. They form a block of no columns.
    of_row = np.append(joined, count)[blocks.of_row]
    count += int((blocks.of_row < 0).any())
    rows = _members(of_row, count)
    columns = _members(joined[blocks.of_column], count)
    heights = np.array([len(own) for own in rows])
    widths = np.array([max(1, len(own)) for own in columns])
    return [
        Stack(
            _padded([rows[block] for block in chosen], heights[chosen].max(), m),
            _padded([columns[block] for block in chosen], widths[chosen].max(), n),
        )
        for chosen in _of_like_size(heights, widths)
    ]


def _join_small(widths: Int[np.ndarray, " blocks"]) -> Int[np.ndarray, " blocks"]:
    """A new number for each block. Very small ones share theirs, to fill a lane."""
    small = widths < _SMALLEST_BLOCK
    filled = np.cumsum(np.where(small, widths, 0)) - widths
    label = np.where(small, -1 - filled // _SMALLEST_BLOCK, np.arange(len(widths)))
    return np.unique(label, return_inverse=True)[1]


def _of_like_size(
    heights: Int[np.ndarray, " blocks"], widths: Int[np.ndarray, " blocks"]
) -> list[Int[np.ndarray, " chosen"]]:
    """The largest block left takes as many of the next as it can without doubling their work."""
    work = widths * (heights + widths)
    left = np.argsort(-work, kind="stable")
    groups = []
    while len(left):
        m = np.maximum.accumulate(heights[left])
        n = np.maximum.accumulate(widths[left])
        padded = np.arange(1, len(left) + 1) * n * (m + n)
        last = np.flatnonzero(padded <= _PADDED_WORK * np.cumsum(work[left]) + _FREE_WORK)[-1]
        groups.append(np.sort(left[: last + 1]))
        left = left[last + 1 :]
    return groups


def _members(label: Int[np.ndarray, " items"], count: int) -> list[Int[np.ndarray, " own"]]:
    ends = np.cumsum(np.bincount(label, minlength=count))
    return np.split(np.argsort(label, kind="stable"), ends[:-1])


def _padded(
    members: list[Int[np.ndarray, " own"]], length: int, padding: int
) -> Int[np.ndarray, "blocks length"]:
    table = np.full((len(members), length), padding)
    for row, own in zip(table, members, strict=True):
        row[: len(own)] = own
    return table
