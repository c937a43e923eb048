"""The default scheme: one fit to all batches, a Gaussian process on what remains, a trust region and a back-off."""

import dataclasses
from typing import ClassVar

import numpy as np

from ..core.errors import listed
from .batch import Batch
from .coordinates import Coordinates
from .descent import Descent, descend
from .process import Process
from .remainder import Remainder
from .scheme import Batches, Belief, Memory, Scheme, Suggestion, keep_out, search_trouble
from .search import Correction, Landscape, sobol

# The fit expects each value to be off by this fraction of itself, or of the floor's fraction of its peak.
_MISFIT, _FLOOR = 0.1, 0.05
_POOR_FIT = 2.0  # mean squared error, in those units, at which other starts are tried
_GROSS_MISFIT = 0.25  # root mean square error, as a fraction of each variable's peak
_MOST_SCOUTS = 3
_TOLERANCE = 1e-6


def _sd(batch: Batch) -> np.ndarray:
    trial = batch.trial
    sd = np.hypot(_MISFIT * np.maximum(np.abs(trial.values), _FLOOR * trial.peaks), np.nan_to_num(trial.sd))
    return np.where(sd > 0, sd, np.inf)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PooledFit(Scheme):
    """Fit all batches at once, learn what the model still misses, and move a limited step. It runs no probes.

    - `radius`: how far the recommendation may move after a batch, as a fraction of each decision's range.
    - `back_off`: how many standard deviations to stay inside each limit.
    - `exploration`: how many standard deviations of the cost the next batch may count in its favour.
    - `factor`: how many times a parameter may grow or shrink.

    While the recommendation stays next to the first batch, up to three scouts are sent to the edge of the radius.
    """

    radius: float = 0.25
    back_off: float = 2.0
    exploration: float = 1.0
    factor: float = 10.0

    name: ClassVar = "pooled-fit"
    _positive: ClassVar = ("radius", "factor")
    _not_negative: ClassVar = ("back_off", "exploration")

    def learn(self, process: Process, memory: Memory, batches: Batches) -> Memory:
        coordinates, used = Coordinates(process, self.factor), []
        start, first = coordinates.point(memory.theta), memory.theta
        for number, batch in enumerate(batches, 1):
            if batch.usable and np.isfinite(batch.trial.errors(batch.trial.predict(first))[1]).all():
                used.append(batch)
            elif batch.usable:
                memory = memory.troubled(f"The model fails on batch {number}, so it is left out. Check its inputs.")
        scales = [_sd(batch) for batch in used]

        def theta_at(point: np.ndarray) -> np.ndarray:
            return first if np.array_equal(point, start) else coordinates.theta(point)

        def residuals(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            theta, values, slopes = theta_at(point), [point], [np.eye(len(point))]
            for batch, sd in zip(used, scales, strict=True):
                errors, of_errors = batch.trial.errors(batch.trial.predict(theta))
                values.append(errors / sd)
                slopes.append(of_errors * coordinates.stretch(theta) / sd[:, None])
            return np.concatenate(values), np.vstack(slopes)

        def fit(start: np.ndarray) -> Descent:
            return descend(residuals, start, coordinates.low, coordinates.high, tolerance=1e-4, negligible=0.1)

        best = fit(start)
        # A fit to the first few batches can end in a valley that later ones cannot pull it out of.
        doubled = len(used) >= 2 * memory.arrays.get("restarted", 0)
        if len(start) and doubled and best.cost > _POOR_FIT * sum(map(len, scales)):
            others = [np.zeros(len(start)), *(3 * sobol(len(start))[1 + len(used) % 50 :][:3] - 1.5)]
            best = min([best, *map(fit, others)], key=lambda found: found.cost)
            memory = memory.keeping(restarted=len(used))
        theta = theta_at(best.point)
        root = coordinates.stretch(theta)[:, None] * np.linalg.pinv(np.nan_to_num(best.jacobian))
        memory = memory.but(theta=theta).keeping(covariance=root @ root.T)
        return self.plan(
            process, memory.troubled(best.trouble and f"The fit did not converge: {best.trouble}."), batches
        )

    def _believed(self, process: Process, memory: Memory, remainder: Remainder) -> Belief:
        return Belief(process.model_at(memory.theta), None, lambda at: remainder(at)[0], lambda at: remainder(at)[1])

    def belief(self, process: Process, memory: Memory, batches: Batches) -> Belief:
        return self._believed(process, memory, Remainder(process, memory, batches))

    def _cautious(self, remainder: Remainder, hope: float) -> Correction:
        def correction(points: np.ndarray) -> np.ndarray:
            mean, sd = remainder(points)
            return mean + sd * np.append(-hope, np.full(sd.shape[1] - 1, self.back_off))

        return correction

    def _centre(self, process: Process, memory: Memory, batches: Batches, belief: Belief) -> np.ndarray | None:
        """The last recommendation or, before there is one, the best of the earlier batches."""
        if memory.best is not None:
            return memory.best.point
        known = [belief.forecast(process, np.clip(b.point, 0, process.top), "") for b in batches if b.usable]
        known = [each for each in known if np.isfinite(each.scores).all()]
        return min(known, key=lambda s: (np.maximum(s.scores[1:], 0).sum(), s.scores[0])).point if known else None

    def _landscape(self, process: Process, belief: Belief, centre: np.ndarray | None) -> Landscape:
        if centre is None:
            return Landscape(process, belief.model, None, process.top / 2, None)
        return Landscape(process, belief.model, None, centre, self.radius)

    def plan(self, process: Process, memory: Memory, batches: Batches) -> Memory:
        remainder = Remainder(process, memory, batches)
        belief, away = self._believed(process, memory, remainder), keep_out(batches)
        centre = self._centre(process, memory, batches, belief)
        landscape = self._landscape(process, belief, centre)
        found = landscape.best(self._cautious(remainder, 0.0), away, _TOLERANCE)
        best, notes = belief.forecast(process, found.point, "recipe"), remainder.notes()
        point, role = found.point, "recipe"
        if remainder.batches and self.exploration:
            point = landscape.best(self._cautious(remainder, self.exploration), away, _TOLERANCE).point
        if self._lingers(found.point, remainder.batches):
            scouts = sum(batch.role == "scout" for batch in batches)
            scout = self._scout(landscape, remainder, batches) if scouts < _MOST_SCOUTS and self.exploration else None
            if scout is not None:
                point, role = scout, "scout"
            else:
                notes.append(
                    f"The recommendation has stayed next to the first batch, and {scouts} scouts found nothing better. "
                    "That may be a local optimum: if you expected more, tell a batch from elsewhere."
                )
        memory = memory.but(best=best, pending=(belief.forecast(process, point, role),), notes=tuple(notes))
        memory = memory.keeping(centre=found.point if centre is None else centre)
        return memory.troubled(
            *search_trouble(process, found, best.scores[1:]), *_disagreement(process, memory, remainder)
        )

    def _lingers(self, point: np.ndarray, batches: list[Batch]) -> bool:
        """Whether neither the recommendation nor any batch but a scout has left the first batch's neighbourhood."""
        points = np.array([point, *(batch.point for batch in batches if batch.role != "scout")])
        return len(points) > 3 and bool(np.abs(points - points[1]).max() < self.radius / 2)

    def _scout(self, landscape: Landscape, remainder: Remainder, batches: Batches) -> np.ndarray | None:
        """Of the scanned recipes that keep the limits, the one farthest from every batch."""
        scores = landscape.scores + self._cautious(remainder, 0.0)(landscape.points)
        gaps = np.min([np.linalg.norm(landscape.points - batch.point, axis=1) for batch in batches], axis=0)
        gaps = np.where((scores[:, 1:] <= 0).all(axis=1) & np.isfinite(scores[:, 0]), gaps, 0.0)
        return landscape.points[np.argmax(gaps)] if gaps.max() > self.radius / 2 else None

    def several(self, process: Process, memory: Memory, batches: Batches, n: int) -> tuple[Suggestion, ...]:
        chosen, remainder = list(memory.pending), Remainder(process, memory, batches)
        belief = self._believed(process, memory, remainder)
        landscape = self._landscape(process, belief, memory.arrays.get("centre", chosen[0].point))
        allowed = np.maximum(chosen[0].scores[1:], 0) + 1e-4
        while len(chosen) < n:
            away = [*keep_out(batches), *((each.point, self.radius / 5) for each in chosen)]
            point = landscape.best(self._cautious(remainder, self.exploration), away, _TOLERANCE).point
            further = belief.forecast(process, point, "recipe")
            if (further.scores[1:] > allowed).any() or any(np.linalg.norm(point - at) < r / 2 for at, r in away):
                break
            chosen.append(further)
        return tuple(chosen)


def _disagreement(process: Process, memory: Memory, remainder: Remainder) -> list[str]:
    advice = "Check units and data, free more parameters, or add what the model lacks; until then trust no forecast."
    names = listed(process.sides[score - 1].key if score else "cost" for score in remainder.surprised())
    found = [f"The forecasts and the batches keep disagreeing on {names}. {advice}"] * bool(names)
    misfits = []
    for trial in (batch.trial for batch in remainder.batches[-3:] if batch.trial.peaks.any()):
        errors = trial.errors(trial.predict(memory.theta))[0][trial.peaks > 0] / trial.peaks[trial.peaks > 0]
        misfits.append(np.sqrt(np.mean(errors**2)))
    if len(misfits) == 3 and min(misfits) > _GROSS_MISFIT:
        found.append(
            f"The model and the batches keep disagreeing: even refitted, it misses the last three by "
            f"{np.mean(misfits):.0%} of the measured peaks. {advice}"
        )
    return found
