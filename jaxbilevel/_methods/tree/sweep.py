"""The exact optimum of a mean over one leader variable: a sweep over its breakpoints."""

import numpy as np

from jaxbilevel._methods.common.cells import Batch
from jaxbilevel._methods.local_search import offer
from jaxbilevel._methods.tree.nodes import ranges
from jaxbilevel._methods.tree.tiling import Tiling


def sweep(batch: Batch, tiling: Tiling) -> None:
    """Go from −1 to 1, exchanging a term's affine map wherever its next piece begins."""
    counts = tiling.counts.ravel()
    piece, term = ranges(tiling.starts.ravel(), counts), np.arange(len(counts)).repeat(counts)
    walls = tiling.walls[piece]
    begins = np.where(walls[..., 0] < 0, -walls[..., 1], -1).max(1)
    order = np.lexsort((begins, term))
    begins, maps = begins[order], tiling.losses[piece[order]] * tiling.weights.ravel()[term, None]
    changes = maps.copy()
    changes[1:] -= maps[:-1] * (term[1:] == term[:-1])[:, None]
    begins[np.cumsum(counts) - counts] = -1

    # One row per task, which ends in at least one padding event at 1.
    sizes = tiling.counts.sum(1)
    real = np.arange(sizes.max() + 1) < sizes[:, None]
    points, steps = np.ones(real.shape), np.zeros((*real.shape, 2))
    points[real], steps[real] = begins, changes
    task, order = np.arange(len(sizes)), points.argsort(1, kind="stable")
    points, sums = points[task[:, None], order], steps[task[:, None], order].cumsum(1)
    values = sums[..., 0] * points + sums[..., 1]
    values[:, :-1][points[:, :-1] == points[:, 1:]] = np.inf  # more changes follow at this point
    best = values.argmin(1)
    offer(batch, task, points[task, best, None], values[task, best])
    for each, value in zip(batch.tasks, values[task, best], strict=True):
        each.monitor.raise_bound(value)
