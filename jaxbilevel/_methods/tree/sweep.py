"""The exact optimum of a mean over one leader variable: a sweep over its breakpoints."""

import numpy as np

from jaxbilevel._linear.runs import ranges
from jaxbilevel._methods.common.batch import Batch
from jaxbilevel._methods.tree.tiling import Tiling


def sweep(batch: Batch, tiling: Tiling) -> None:
    """Go from −1 to 1, exchanging a term's affine map wherever its next piece begins."""
    counts = tiling.counts.ravel()
    piece = ranges(tiling.starts.ravel(), counts)
    term = np.arange(len(counts)).repeat(counts)
    walls = tiling.walls[piece]
    begins = np.where(walls[..., 0] < 0, -walls[..., 1], -1).max(1)
    order = np.lexsort((begins, term))
    begins = begins[order]
    maps = tiling.losses[piece[order]] * tiling.weights.ravel()[term, None]
    changes = maps.copy()
    changes[1:] -= maps[:-1] * (term[1:] == term[:-1])[:, None]
    begins[np.cumsum(counts) - counts] = -1

    # One row per task, which ends in at least one padding event at 1.
    sizes = tiling.counts.sum(1)
    real = np.arange(sizes.max() + 1) < sizes[:, None]
    points = np.ones(real.shape)
    points[real] = begins
    steps = np.zeros((*real.shape, 2))
    steps[real] = changes
    task = np.arange(len(sizes))
    order = points.argsort(1, kind="stable")
    points = points[task[:, None], order]
    sums = steps[task[:, None], order].cumsum(1)
    values = sums[..., 0] * points + sums[..., 1]
    values[:, :-1][points[:, :-1] == points[:, 1:]] = np.inf  # more changes follow at this point
    best = values.argmin(1)
    batch.offer_if_better(task, points[task, best, None], values[task, best])
    for each, value in zip(batch.tasks, values[task, best], strict=True):
        each.monitor.raise_bound(value)
