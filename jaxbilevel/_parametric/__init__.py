"""A scenario as a parametric LP: its bases, the pivots between them, and its pieces."""
