"""Keys of 64 bits for sets of integers, by which bases and walls are told apart.

Equal keys are taken for equal sets. Among n distinct sets two share a key with a probability of
about n² / 2⁶⁵, which is 3e-8 for a million.
"""

import numpy as np
from jaxtyping import Bool, Float, Int, UInt


def hashed(numbers: Int[np.ndarray, "*shape"] | UInt[np.ndarray, "*shape"]) -> np.ndarray:
    """The key of each integer, from the finaliser of SplitMix64."""
    z = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def set_keys(members: Int[np.ndarray, "sets size"]) -> UInt[np.ndarray, " sets"]:
    """The key of each set, whatever the order of its members."""
    return hashed(np.arange(members.max(initial=0) + 1))[members].sum(1)


def row_keys(rows: Float[np.ndarray, "k n"], resolution: float) -> UInt[np.ndarray, " k"]:
    """The key of each row, once its entries are rounded to this resolution."""
    key = np.zeros(len(rows), np.uint64)
    for column in np.round(rows.T / resolution).astype(np.int64):
        key = hashed(key + column.view(np.uint64))
    return key


def tagged(keys: UInt[np.ndarray, " sets"], tags: Int[np.ndarray, " sets"]) -> np.ndarray:
    """Keys that also depend on a tag. Its complement keeps it apart from the sets' members."""
    return keys + hashed(~tags)


def among(keys: UInt[np.ndarray, " k"], known: UInt[np.ndarray, " n"]) -> Bool[np.ndarray, " k"]:
    """Whether each key is one of the `known`, which are sorted."""
    if not len(known):
        return np.zeros(len(keys), bool)
    return known[np.searchsorted(known, keys) % len(known)] == keys
