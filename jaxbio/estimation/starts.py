"""Starting a fit from many points."""

import numpy as np

from .objective import Estimator, Targets
from .unknowns import Unknowns


def spread_starts(unknowns: Unknowns, count: int, seed: int) -> np.ndarray:
    """The user's start, then a Latin hypercube, as points of shape (`count`, unknowns).

    It fills the bounds, by decades where they are positive. An open side reaches ten times the start.
    """
    random, start = np.random.default_rng(seed), unknowns.start
    strata = random.permuted(np.tile(np.arange(count - 1)[:, None], (1, len(start))), axis=0)
    fractions = (strata + random.random(strata.shape)) / (count - 1)
    far = 10 * np.where(start == 0, 1.0, np.abs(start))
    low = np.where(np.isfinite(unknowns.low), unknowns.low, np.where(start > 0, start / 10, -far))
    high = np.where(np.isfinite(unknowns.high), unknowns.high, np.where(start < 0, start / 10, far))
    by_decades = np.geomspace(np.where(low > 0, low, 1.0), np.where(low > 0, high, 1.0), 2)
    points = np.where(
        low > 0,
        unknowns.point(by_decades[0] * (by_decades[1] / by_decades[0]) ** fractions),
        unknowns.point(low) + fractions * (unknowns.point(high) - unknowns.point(low)),
    )
    return np.vstack([unknowns.point(start), points])


def best_start(estimator: Estimator, targets: Targets, count: int, seed: int, progress: bool) -> tuple[np.ndarray, str]:
    """The best point that `count` searches reach, and a sentence on how they fared."""
    found = estimator.solve_each(targets, spread_starts(estimator.objective.unknowns, count, seed), "starts", progress)
    best = np.argmin(found.cost)
    alike = np.sum(found.cost <= found.cost[best] * 1.001 + 1e-12 * np.sum((targets.values * targets.weights) ** 2))
    failed = np.sum(~np.isfinite(found.cost))
    note = f"{alike} of {count} starts reached this optimum" + (
        f"; {failed} could not be simulated." if failed else "."
    )
    return found.point[best], note + (" A better one may exist: raise starts." if alike == 1 else "")
