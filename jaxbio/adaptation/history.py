"""Entering what the user tells into the history, and striking off the suggestion that it answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import floats, positive
from ..core.errors import JaxbioError
from ..data.experiment import Experiment
from .batch import Batch, Trial, shunned
from .locating import follows, locate, tabulated
from .process import Process
from .scheme import Batches, Belief, Memory


class Told(NamedTuple):
    """The arguments of `Campaign.tell` for one batch."""

    experiment: Experiment | None
    decisions: Any = None
    cost: Any = None
    cost_sd: Any = None
    failed: bool = False


def _point(process: Process, memory: Memory, told: Told, name: str) -> np.ndarray:
    points = [each.point for each in memory.pending] or [process.top / 2]
    if told.decisions is not None:
        return process.point(told.decisions, "decisions", inside=False)
    if told.experiment is None:
        return points[0]
    for point in points:
        if follows(process, point, told.experiment):
            return point
    return locate(process, told.experiment, name, points[0])


def retold(batches: Batches, process: Process) -> list[Told]:
    """The batches of another campaign, for one on `process`. Decisions of another kind are worked out afresh."""
    reports = []
    for batch in batches:
        old = batch.trial.process
        alike = (old.box.names, old.box.shapes) == (process.box.names, process.box.shapes)
        decisions = old.decisions(batch.point) if alike or batch.experiment is None else None
        cost, cost_sd = (None if np.isnan(number) else number for number in (batch.cost, batch.cost_sd))
        reports.append(Told(batch.experiment, decisions, cost, cost_sd, batch.failed))
    return reports


def twin(batches: Batches, batch: Batch) -> int | None:
    """The number of the first of `batches` with the very samples of `batch`, which noise would never allow."""
    for number, other in enumerate(batches, 1):
        if other.usable and len(batch.trial.values) > 2 and np.array_equal(other.trial.values, batch.trial.values):
            return number
    return None


def _as_proposed(process: Process, proposed: np.ndarray, point: np.ndarray, experiment: Experiment | None) -> bool:
    if not np.allclose(proposed, point, rtol=0, atol=1e-9):
        return False
    return experiment is None or (not experiment.events and follows(process, proposed, experiment))


def entered(
    process: Process, memory: Memory, batches: Batches, told: Told, believed: Callable[[], Belief]
) -> tuple[Memory, Batches]:
    """`believed()` forecasts a batch that differs from its proposal, as nearly every real one does."""
    name, experiment, pending = f"batch {len(batches) + 1}", told.experiment, list(memory.pending)
    if experiment is None and told.cost is None and not told.failed:
        raise JaxbioError("There is nothing to tell. Give an Experiment, a measured cost, or failed=True.")
    if told.cost is None and told.cost_sd is not None:
        raise JaxbioError("cost_sd belongs to a measured cost. Give cost too, or give sd in the Experiment.")
    cost = np.nan if told.cost is None else float(floats(told.cost, "cost", ndim=0))
    cost_sd = np.nan if told.cost_sd is None else float(positive(told.cost_sd, "cost_sd", or_zero=True))
    point = _point(process, memory, told, name)
    if experiment is not None:
        experiment = tabulated(experiment, max(experiment.ts[-1], experiment.t0 + process.setting.task.horizon))
    unknown, role = np.full(1 + len(process.sides), np.nan), "earlier"
    trial, forecast = Trial(process, point, experiment, name), None
    if pending:
        answered = pending.pop(int(np.argmin([np.linalg.norm(each.point - point) for each in pending])))
        role = answered.role
        forecast = answered if _as_proposed(process, answered.point, point, experiment) else None
    elif memory.best is not None:
        role = "recipe"
    if forecast is None and role != "earlier":
        belief = believed()
        forecast = belief.forecast(process, point, role, trial.predict(memory.theta, belief.offset).rows)
    expected = (unknown, unknown) if forecast is None else (forecast.scores, forecast.sd)
    batch = Batch(point, role, experiment, trial, bool(told.failed), cost, cost_sd, *expected, unknown.copy())
    if batch.usable:
        batch.measured[:] = batch.read(memory.theta).measured
    # A batch that taught nothing is asked for again, unless its recipe has now failed twice.
    settled = batch.usable or len(shunned((*batches, batch))) > len(shunned(batches))
    return memory.but(pending=tuple(pending)) if settled else memory, (*batches, batch)
