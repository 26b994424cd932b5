"""Compares `solve` with an exact oracle. Run `python -m benchmarks.differential --help`."""

from benchmarks.differential.case import Case
from benchmarks.differential.generator import ALL_KINDS, KINDS, PRICE_KINDS, draw
from benchmarks.differential.oracle import Answer, solve_exactly

__all__ = ["ALL_KINDS", "KINDS", "PRICE_KINDS", "Answer", "Case", "draw", "solve_exactly"]
