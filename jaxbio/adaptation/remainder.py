"""What the fitted model still misses of the cost and of each limit, over all batches."""

from types import SimpleNamespace

import numpy as np

from ..core.errors import listed
from .batch import Trial
from .gaussian_process import GaussianProcess
from .process import Process
from .scheme import PRIOR_SD, Batches, Memory

_STACKED = ("measured", "modelled", "of_theta", "noise", "scatter")


def _agrees(misses: np.ndarray, noise: np.ndarray) -> bool:
    """Whether measurement noise, which is NaN where unknown, explains the misses."""
    errors = misses / (np.nan_to_num(noise) + 1e-6)
    return not len(errors) or bool(np.abs(errors).max() < 5 and abs(errors.sum()) < 3.5 * np.sqrt(len(errors)))


class Remainder:
    """A Gaussian process for each score that was measured, and a constant uncertainty for each that was not.

    A limit that no free parameter moves, such as a volume, is taken as exact until a measurement contradicts it.
    """

    def __init__(self, process: Process, memory: Memory, batches: Batches) -> None:
        self.batches = [batch for batch in batches if batch.usable]
        readings = [batch.read(memory.theta) for batch in self.batches]
        points, count = np.array([batch.point for batch in self.batches]), 1 + len(process.sides)
        known = readings or [Trial(process, process.top / 2, None).read(memory.theta)]
        every = SimpleNamespace(**{name: np.array([getattr(each, name) for each in known]) for name in _STACKED})
        misses = every.measured - every.modelled
        costs = np.abs(np.where(np.isfinite(misses[:, 0]), [every.measured[:, 0], misses[:, 0]], 0.0)).max()
        # The measured quantity itself, to which its noise is in proportion.
        ends = process.setting.ends / process.setting.sizes * [side.sign for side in process.sides]
        sizes = np.abs((every.measured + every.modelled) / 2 + np.append(0.0, ends))
        # So is the model's error, which can dwarf a floor that the variable stays far above.
        limits = [np.median(np.append(own[np.isfinite(own)], 1.0)).clip(1.0) for own in sizes.T[1:]]
        self.units = np.append(costs or np.nan_to_num(np.abs(every.modelled[:, 0])).max() or 1.0, limits)
        sizes /= self.units

        self.fitted: dict[int, GaussianProcess] = {}
        self.constant, self.unmeasured = np.zeros(count), []
        self.noise = np.full(misses.shape, np.nan)
        for score, unit in enumerate(self.units):
            seen, slopes = np.isfinite(misses[:, score]), np.nan_to_num(every.of_theta[:, score])
            noise = every.noise[seen, score]
            moved = np.abs(slopes * np.where(memory.theta == 0, 1.0, memory.theta)).max(initial=0) > 1e-8 * unit
            if score and process.cannot_be_broken(score - 1):
                continue
            if score and not moved and _agrees(misses[seen, score], np.fmax(noise, every.scatter[seen, score])):
                continue
            if seen.any():
                relative = np.maximum(sizes[seen, score], max(0.2 * sizes[seen, score].max(), 0.01))
                self.fitted[score] = GaussianProcess(points[seen], misses[seen, score] / unit, noise / unit, relative)
                self.noise[seen, score] = unit * self.fitted[score].noise
                continue
            self.constant[score] = PRIOR_SD * unit
            if readings:
                spread = np.sqrt(slopes[-1] @ memory.arrays["covariance"] @ slopes[-1])
                self.constant[score] = min(spread, PRIOR_SD * unit)
                self.unmeasured.append(process.sides[score - 1].key if score else "cost")

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation, each of shape (points, scores)."""
        mean, sd = np.zeros((len(points), len(self.units))), np.tile(self.constant, (len(points), 1))
        for score, fitted in self.fitted.items():
            mean[:, score], sd[:, score] = self.units[score] * np.array(fitted(points))
        return mean, sd

    def widened(self, back_off: float) -> np.ndarray:
        """For each limit, the multiple of its standard deviation that is as safe as `back_off` times a known one.

        The spread is learnt from few batches, to which the model was fitted too. This is Student's t to first order.
        """
        known = [len(self.fitted[s].points) if s in self.fitted else np.inf for s in range(1, len(self.units))]
        return back_off * (1 + (back_off**2 + 1) / (4 * (np.array(known) + 1)))

    def notes(self) -> list[str]:
        names = listed(dict.fromkeys(self.unmeasured))
        return [f"No batch has measured {names}, so the forecast of that rests on the model alone."] * bool(names)

    def astonished(self) -> list[int]:
        """The scores in which the last batch is so far from a well-founded forecast that a slip is likely."""
        if len(self.batches) <= 3:
            return []
        last = self.batches[-1]
        half = 0.5 * np.append(np.fmax.reduce([abs(b.measured[0]) for b in self.batches[:-1]]), self.units[1:])
        return np.flatnonzero(np.abs(last.measured - last.expected) > np.fmax(10 * last.expected_sd, half)).tolist()

    def surprised(self) -> list[int]:
        """The scores that missed their forecast by three standard deviations in three of the last four batches."""
        recent = list(zip(self.batches, self.noise, strict=False))[-4:]
        far = [np.abs(b.measured - b.expected) > 3 * np.hypot(b.expected_sd, noise) for b, noise in recent]
        return np.flatnonzero(np.sum(far, axis=0) >= 3).tolist()
