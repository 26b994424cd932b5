"""The independent blocks of a matrix: the connected parts of the graph of its entries."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int


class Blocks(NamedTuple):
    """The block of each row and column. Blocks are numbered in the order of their first column."""

    of_row: Int[np.ndarray, " rows"]
    """−1 for a row without entries."""
    of_column: Int[np.ndarray, " columns"]
    n_blocks: int


def find_blocks(
    row: Int[np.ndarray, " entries"], column: Int[np.ndarray, " entries"], shape: tuple[int, int]
) -> Blocks:
    """The blocks of a matrix, given where its entries are, as `matrix.nonzero()` lists them."""
    m, n = shape
    if n and len(row) == m * n > 0:
        return Blocks(np.zeros(m, int), np.zeros(n, int), 1)
    # Each column points to a smaller one of its block. Rows pull those pointers together, and
    # following them twice at a time halves every chain, so few rounds are needed.
    root = np.arange(n)
    while True:
        least = np.full(m, n)
        np.minimum.at(least, row, root[column])
        if (least[row] == root[column]).all():
            break
        np.minimum.at(root, root[column], least[row])
        while (root[root] != root).any():
            root = root[root]
    roots, of_column = np.unique(root, return_inverse=True)
    return Blocks(np.append(of_column, -1)[least], of_column, len(roots))
