"""Scouts: batches that test the model where a campaign that has come to rest would never look.

A wrong model can confirm itself. It predicts that a step further is worse, so that step is never run, and the fit to
the batches that are run never corrects the prediction.
"""

import numpy as np

from .process import Process
from .scheme import Batches, Belief
from .search import SCAN_SIZE, sobol

# Distances, as fractions of the trust region's radius.
_AT_REST, _NEAR_FIRST, _STRIDE = 0.16, 0.5, 0.4
_MOST_SCOUTS = 3


def _distances(batches: Batches, point: np.ndarray) -> np.ndarray:
    return np.array([np.linalg.norm(batch.point - point) for batch in batches])


def at_rest(batches: Batches, best: np.ndarray, radius: float) -> bool:
    """Whether the last two batches were next to the recommendation."""
    return len(batches) >= 3 and bool(_distances(batches[-2:], best).max() < _AT_REST * radius)


def lingers(batches: Batches, best: np.ndarray, radius: float) -> bool:
    """Whether the recommendation is still where the campaign began."""
    return len(batches) >= 3 and bool(_distances(batches[:1], best)[0] < _NEAR_FIRST * radius)


def scout(
    process: Process, belief: Belief, batches: Batches, best: np.ndarray, radius: float, back_off: np.ndarray
) -> np.ndarray | None:
    """The least known recipe a stride from `best` that keeps the limits, unless three scouts have been around it."""
    if not at_rest(batches, best, radius):
        return None
    axes = np.eye(len(best))[process.top > 0]
    directions = np.vstack([axes, -axes, (2 * sobol(len(best))[1:] - 1) * process.top])[:SCAN_SIZE]
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    earlier = _distances(tuple(batch for batch in batches if batch.role == "scout"), best)
    for stride in [radius] * lingers(batches, best, radius) + [_STRIDE * radius]:
        if np.sum(np.abs(earlier - stride) < stride / 2) >= _MOST_SCOUTS:
            continue
        points = np.clip(best + stride * directions, 0, process.top)
        scores, sd = process.scores(process.scan(belief.model, points)) + belief.bias(points), belief.sd(points)
        gaps = np.array([_distances(batches, point).min() for point in points])
        allowed = (
            (scores[:, 1:] + back_off * sd[:, 1:] <= 1e-6).all(axis=1) & np.isfinite(scores[:, 0]) & (gaps > stride / 2)
        )
        if allowed.any():
            return points[max(np.flatnonzero(allowed), key=lambda index: (sd[index, 0], gaps[index]))]
    return None
