"""Pictures, with Matplotlib (the `plot` extra).

Each function draws on the axes `ax`, or on a new pyplot figure, and returns the axes. A decision
`x` may be an array or a `Solution`. `costs`, `weights`, `ties` and `risk` are as for `solve`.
"""

from jaxbilevel.plot._decision import belief, outcomes, progress
from jaxbilevel.plot._landscape import chambers, objective, slice_through

__all__ = ["belief", "chambers", "objective", "outcomes", "progress", "slice_through"]
