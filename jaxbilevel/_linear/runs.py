"""Indices into flat arrays that hold runs of unequal length."""

import numpy as np
from jaxtyping import Int


def ranges(starts: Int[np.ndarray, " k"], counts: Int[np.ndarray, " k"]) -> np.ndarray:
    """`range(start, start + count)` for each, one after the other."""
    return np.arange(counts.sum()) + (starts - (np.cumsum(counts) - counts)).repeat(counts)
