"""One fit to every batch of a campaign, with a prior of standard deviation 1 on each parameter's coordinate."""

import numpy as np

from .batch import Batch
from .coordinates import Coordinates
from .descent import Descent, descend
from .process import Process
from .scheme import Batches, Memory
from .search import sobol

# The fit expects each value to be off by this fraction of itself, or of the floor's fraction of its peak.
_MISFIT, _FLOOR = 0.1, 0.05
_POOR_FIT = 5.0  # the mean squared residual at which other starts are tried


class _Terms:
    """The residuals of one batch: its samples, and its cost and limits, which count as much as a whole time course.

    A wrong model cannot fit everything, so it should fit what decides the optimum.
    """

    def __init__(self, batch: Batch, theta: np.ndarray, cost_size: float) -> None:
        self.batch, trial, reading = batch, batch.trial, batch.read(theta)
        sd = np.hypot(_MISFIT * np.maximum(np.abs(trial.values), _FLOOR * trial.peaks), np.nan_to_num(trial.sd))
        course = max(len(sd) / max(trial.direct.sum(), 1), 1.0)
        self.told = np.isfinite(batch.cost)
        self.of_cost = np.sqrt(course) / np.hypot(_MISFIT * cost_size, np.nan_to_num(batch.cost_sd))
        spreads = np.abs(reading.weights) @ sd
        scored = np.isfinite(reading.measured) & (spreads > 0)
        scored[0] &= not self.told
        self.of_samples = 1 / np.where(sd > 0, sd, np.inf)
        self.of_scores = np.sqrt(course - 1) * reading.weights[scored] / spreads[scored, None]

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """A row for each residual: its derivative, then its value."""
        prediction = self.batch.trial.predict(theta)
        errors = np.column_stack(self.batch.trial.errors(prediction)[::-1])
        cost = self.of_cost * np.append(prediction.of_rows[0], prediction.rows[0] - self.batch.cost)
        return np.vstack([self.of_samples[:, None] * errors, self.of_scores @ errors, *[cost] * int(self.told)])


def pooled_fit(process: Process, memory: Memory, batches: Batches, factor: float) -> Memory:
    """With the new theta and its `covariance`."""
    coordinates, terms, size = Coordinates(process, factor), list[_Terms](), 0
    start, cost_size = coordinates.point(memory.theta), np.nanmax(np.abs([1e-300, *(b.cost for b in batches)]))
    for number, batch in enumerate(batches, 1):
        if batch.usable:
            rows = (own := _Terms(batch, memory.theta, cost_size if cost_size > 1e-300 else 1.0))(memory.theta)
            if np.isfinite(rows).all():
                terms, size = [*terms, own], size + len(rows)
            else:
                memory = memory.troubled(f"The model fails on batch {number}, so it is left out. Check its inputs.")

    def theta_at(point: np.ndarray) -> np.ndarray:
        return memory.theta if np.array_equal(point, start) else coordinates.theta(point)

    def residuals(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta = theta_at(point)
        stretch = np.append(coordinates.stretch(theta), 1.0)
        rows = np.vstack([np.column_stack([np.eye(len(point)), point]), *(own(theta) * stretch for own in terms)])
        return rows[:, -1], rows[:, :-1]

    def fit(start: np.ndarray) -> Descent:
        # A gain of less than half a squared residual is of no statistical meaning.
        tolerance = 0.5 / max(size, 50)
        return descend(residuals, start, coordinates.low, coordinates.high, tolerance=tolerance, negligible=1e-6)

    best, restarted = fit(start), memory.arrays.get("restarted", 0)
    # A fit to the first few batches can end in a valley that later ones cannot pull it out of.
    if len(start) and best.cost > _POOR_FIT * size > 0 and len(terms) >= 3 * restarted:
        others = [np.zeros(len(start)), *(3 * sobol(len(start))[1 + len(terms) % 50 :][:2] - 1.5)]
        best, restarted = min([best, *map(fit, others)], key=lambda found: found.cost), len(terms)
    theta = theta_at(best.point)
    root = coordinates.stretch(theta)[:, None] * np.linalg.pinv(np.nan_to_num(best.jacobian))
    trouble = best.trouble and f"The fit did not converge: {best.trouble}."
    return memory.but(theta=theta).keeping(covariance=root @ root.T, restarted=restarted).troubled(trouble)
