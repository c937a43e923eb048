"""The default scheme: one fit to all batches, a Gaussian process on what remains, a trust region and a back-off."""

import dataclasses
from typing import ClassVar

import numpy as np

from ..core.errors import listed
from . import scouting
from .pooling import pooled_fit
from .process import Process
from .remainder import Remainder
from .scheme import Batches, Belief, Memory, Scheme, Suggestion, keep_out, search_trouble
from .search import Correction, Landscape

_GROSS_MISFIT = 0.25  # root mean square error, as a fraction of each variable's peak
_TOLERANCE = 1e-5


@dataclasses.dataclass(frozen=True, kw_only=True)
class PooledFit(Scheme):
    """Fit all batches at once, learn what the model still misses, and move a limited step. It runs no probes.

    - `move_limit`: how far the recommendation may move after a batch, as a fraction of each decision's range.
    - `back_off`: how many standard deviations to stay inside each limit. It is widened while batches are few.
    - `exploration`: how many standard deviations of the cost the next batch may count in its favour.
    - `factor`: how many times a parameter may grow or shrink.

    Where the campaign comes to rest, up to three scouts test what lies around it, and three more from further out if
    that is next to the first batch. `exploration=0` sends none.
    """

    move_limit: float = 0.25
    back_off: float = 2.0
    exploration: float = 1.0
    factor: float = 10.0

    name: ClassVar = "pooled-fit"
    _positive: ClassVar = ("move_limit", "factor")
    _not_negative: ClassVar = ("back_off", "exploration")

    def _learn(self, process: Process, memory: Memory, batches: Batches) -> Memory:
        return self._plan(process, pooled_fit(process, memory, batches, self.factor), batches)

    def _believed(self, process: Process, memory: Memory, remainder: Remainder) -> Belief:
        model = process.model_at(memory.theta)
        return Belief(model, None, lambda at: remainder(at)[0], lambda at: remainder(at)[1], remainder.units[0])

    def _belief(self, process: Process, memory: Memory, batches: Batches) -> Belief:
        return self._believed(process, memory, Remainder(process, memory, batches))

    def _cautious(self, remainder: Remainder, hope: float) -> Correction:
        multiples = np.append(-hope, remainder.widened(self.back_off))

        def correction(points: np.ndarray) -> np.ndarray:
            mean, sd = remainder(points)
            return mean + sd * multiples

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
        return Landscape(process, belief.model, None, centre, self.move_limit)

    def _plan(self, process: Process, memory: Memory, batches: Batches) -> Memory:
        remainder = Remainder(process, memory, batches)
        belief, away = self._believed(process, memory, remainder), keep_out(batches)
        centre = self._centre(process, memory, batches, belief)
        landscape = self._landscape(process, belief, centre)
        found = landscape.best(self._cautious(remainder, 0.0), away, _TOLERANCE)
        best, notes = belief.forecast(process, found.point, "recipe"), remainder.notes()
        point, role = found.point, "recipe"
        if remainder.batches and self.exploration:
            scout = scouting.scout(
                process, belief, batches, found.point, self.move_limit, remainder.widened(self.back_off)
            )
            if scout is None:
                point = landscape.best(self._cautious(remainder, self.exploration), away, _TOLERANCE).point
            else:
                point, role = scout, "scout"
        if batches and batches[-1].usable and (names := _named(process, remainder.astonished())):
            notes.append(
                f"Batch {len(batches)} is very far from its forecast of {names}. If its data hold a slip, correct them "
                "and tell it again to the campaign as it was before."
            )
        if scouting.lingers(batches, found.point, self.move_limit):
            scouts = sum(batch.role == "scout" for batch in batches)
            notes.append(
                f"The recommendation has stayed next to the first batch, after {scouts} scouts. That may be a local "
                "optimum: if you expected more, tell a batch from elsewhere."
            )
        memory = memory.but(best=best, pending=(belief.forecast(process, point, role),), notes=tuple(notes))
        memory = memory.keeping(centre=found.point if centre is None else centre)
        return memory.troubled(
            *search_trouble(process, found, best.scores[1:]), *_disagreement(process, memory, remainder)
        )

    def _several(self, process: Process, memory: Memory, batches: Batches, n: int) -> tuple[Suggestion, ...]:
        chosen, remainder = list(memory.pending), Remainder(process, memory, batches)
        belief = self._believed(process, memory, remainder)
        landscape = self._landscape(process, belief, memory.arrays.get("centre", chosen[0].point))
        allowed = np.maximum(chosen[0].scores[1:], 0) + 1e-4
        while len(chosen) < n:
            away = [*keep_out(batches), *((each.point, self.move_limit / 5) for each in chosen)]
            point = landscape.best(self._cautious(remainder, self.exploration), away, _TOLERANCE).point
            further = belief.forecast(process, point, "recipe")
            if (further.scores[1:] > allowed).any() or any(np.linalg.norm(point - at) < r / 2 for at, r in away):
                break
            chosen.append(further)
        return tuple(chosen)


def _named(process: Process, scores: list[int]) -> str:
    return listed(dict.fromkeys(process.sides[score - 1].key if score else "cost" for score in scores))


def _disagreement(process: Process, memory: Memory, remainder: Remainder) -> list[str]:
    advice = "Check units and data, free more parameters, or add what the model lacks; until then trust no forecast."
    names = _named(process, remainder.surprised())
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
