"""A batch that was run: its simulation, and the cost and limits as estimated from its measurements."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..compilation.pytrees import on_host
from ..core.errors import check_names
from ..core.types import AnyArray
from ..data.experiment import Experiment
from ..estimation.padded_runs import Run, padded_runs
from ..simulation.steady_state import constant_values
from . import programs
from .process import Process
from .programs import BatchRun, Offset, Point, RowValues, Scores, Theta

# A sample stands for its variable until this fraction of the horizon later, so a last sample may be a little early.
_REACH = 0.05
# Two points are the same recipe if no decision differs by this fraction of its range.
_SAME_RECIPE = 0.02
# A batch still follows its proposal if no decision differs by this fraction of its range.
_AS_ASKED = 0.03


class Prediction(NamedTuple):
    """The model's table, integrals and rows for a batch. Derivatives have the free parameters along a last axis."""

    table: Float[np.ndarray, "times variables"]
    integrals: Float[np.ndarray, " times"]
    rows: RowValues
    of_table: Float[np.ndarray, "times variables parameters"]
    of_rows: Float[np.ndarray, "rows parameters"]


class Reading(NamedTuple):
    """The scores of a batch as `measured`, NaN where they were not, and as `modelled`, with the latter's Jacobian.

    `noise` follows from the standard deviations that were given, and `scatter` from the samples themselves; each is
    NaN if unknown. `rows` are the measured rows, and `weights` the derivative of the scores by the samples.
    """

    measured: Scores
    modelled: Scores
    of_theta: Float[np.ndarray, "scores parameters"]
    noise: Scores
    scatter: Scores
    rows: RowValues
    weights: Float[np.ndarray, "scores samples"]


class Trial:
    """A batch as padded arrays. Sample i is `values[i]`, of the variable `columns[i]` at `ts[times[i]]`."""

    def __init__(self, process: Process, point: Point, experiment: Experiment | None, name: str = "") -> None:
        recipe, self.experiment = process.recipe(point), experiment
        if experiment is None:
            experiment = Experiment([0.0], {process.observed[0]: [np.nan]}, x0=recipe.x0, inputs=recipe.inputs)
        name, self.process = experiment.name or name, process
        check_names(experiment.measurements, process.observed, "state or output", f"the measurements of {name!r}")
        checks, samples = experiment.t0 + recipe.check_times, experiment.ts
        setup = process.setup(name, experiment, np.union1d(checks, samples))
        if process.steady:
            constant_values(setup.inputs)
            run, checks, samples = Run(setup.x0, np.zeros(1), setup.inputs, None), 0 * checks, 0 * samples  # type: ignore[arg-type]
        else:
            run = padded_runs([setup])[0]
        self.batch_run, self.ts = BatchRun(run, recipe.p, np.searchsorted(run.ts, checks)), run.ts
        self.fractions: AnyArray = (run.ts - run.ts[0]) / recipe.p["horizon"]

        def flat(by_name: dict[str, np.ndarray]) -> np.ndarray:
            return np.array([by_name.get(name, np.nan * samples) for name in process.observed])

        self.columns, which = np.nonzero(np.isfinite(flat(experiment.measurements)))
        self.values, self.sd = (flat(part)[self.columns, which] for part in (experiment.measurements, experiment.sd))
        self.times = np.searchsorted(run.ts, samples[which])
        self.direct = np.isin(np.arange(len(process.observed)), self.columns)
        self.peaks = np.array([np.abs(self.values[self.columns == column]).max() for column in self.columns])
        self.interpolation = self._interpolation()
        self._recent: tuple[tuple[bytes, Prediction], ...] = ()

    def _interpolation(self) -> Float[np.ndarray, "grid observed samples"]:
        """The linear interpolation from errors at the samples to an offset on the grid."""
        grid = 0 * self.process.grid if self.process.steady else self.process.grid
        weights = np.zeros((len(grid), len(self.direct), len(self.values)))
        for column in np.flatnonzero(self.direct):
            own = np.flatnonzero(self.columns == column)
            knots, knot, repeats = np.unique(self.fractions[self.times[own]], return_inverse=True, return_counts=True)
            anchored = knots if knots[0] == 0 else np.append(0.0, knots)  # the initial state has no error
            for sample, k in zip(own, knot, strict=True):
                hat = np.interp(grid, anchored, anchored == knots[k])
                weights[:, column, sample] = hat * (grid <= knots[-1] + _REACH) / repeats[k]
        return weights

    def predict(
        self,
        theta: Theta,
        offset: Offset | None = None,
        drift: Float[AnyArray, "grid observed parameters"] | None = None,
    ) -> Prediction:
        """Simulate the batch at `theta`, with sensitivities. The last two results without an offset are cached."""
        process, key = self.process, theta.tobytes()
        if offset is None and key in (recent := dict(self._recent)):
            return recent[key]
        drift = np.zeros((*process.no_offset.values.shape, len(theta))) if drift is None else drift
        arguments = process.setting, process.model, process.shapes, theta, self.batch_run, offset or process.no_offset
        values, slopes = on_host(programs.outcome_by_theta(*arguments, drift))
        prediction = Prediction._make((*values, slopes[0], slopes[2]))
        if offset is None:
            self._recent = (*self._recent[-1:], (key, prediction))
        return prediction

    def errors(
        self, prediction: Prediction
    ) -> tuple[Float[np.ndarray, " samples"], Float[np.ndarray, "samples parameters"]]:
        """Prediction minus measurement at each sample, and its derivative."""
        return prediction.table[self.times, self.columns] - self.values, prediction.of_table[self.times, self.columns]

    def _scatter(self, errors: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " samples"]:
        """An upper estimate of each sample's noise, from second differences of the absolute and relative errors."""
        scatter, sizes = np.full(len(errors), np.nan), np.maximum(np.abs(self.values + errors), 0.2 * self.peaks)
        for own in (self.columns == column for column in np.flatnonzero(self.direct)):
            if own.sum() >= 5 and sizes[own].all():
                plain, relative = (
                    np.mean(np.diff(part[own], 2) ** 2) / 6 for part in (errors, errors / (sizes + ~own))
                )
                scatter[own] = np.sqrt(np.maximum(plain, relative * sizes[own] ** 2))
        return scatter

    def _of_limits(self) -> Bool[np.ndarray, "sides samples"]:
        """For each side of a limit, the samples of its variable. None tell of a start, which is chosen."""
        names, sides = np.array(self.process.observed)[self.columns], self.process.sides
        return (
            np.reshape([(names == side.name) & (side.span != "start") for side in sides], (len(sides), len(names))) > 0
        )

    def misfits(self, prediction: Prediction) -> Float[np.ndarray, " sides"]:
        """The root mean square error of each limit's variable beyond its noise, as a fraction of the limit."""
        errors = self.errors(prediction)[0]
        squares, own = errors**2 - np.nan_to_num(np.fmax(self.sd, self._scatter(errors))) ** 2, self._of_limits()
        return np.sqrt(np.maximum(own @ squares, 0) / np.maximum(own.sum(axis=1), 1)) / self.process.setting.sizes

    def _from_samples(self, side: int, prediction: Prediction) -> tuple[int, float]:
        """The sample that says most of a limit, and the score that it implies.

        That is the worst one on a path. For a limit at the end it is the last, whose error is carried on.
        """
        process, own = self.process, np.flatnonzero(self._of_limits()[side])
        factor, end = process.sides[side].sign / process.setting.sizes[side], process.setting.ends[side]
        if process.sides[side].span == "path":
            worst = own[np.argmax(factor * self.values[own])]
            return int(worst), float(factor * (self.values[worst] - end))
        return int(own[-1]), float(
            process.scores(prediction.rows)[1 + side] - factor * self.errors(prediction)[0][own[-1]]
        )

    def read(self, theta: Theta) -> Reading:
        """Estimate the scores from the measurements, by shifting the model's run onto them."""
        process, prediction, checks = self.process, self.predict(theta), self.batch_run.checks
        (errors, of_errors), worst = self.errors(prediction), process.worst(prediction.rows)
        # An output that was measured only early in the batch follows the states instead.
        offset = Offset(-self.interpolation @ errors, self.interpolation[-1].any(axis=1))
        checked = self.ts[checks], prediction.table[checks], prediction.integrals[checks], self.batch_run.p
        rows, of_offset = on_host(programs.rows_by_offset(process.setting, process.model_at(theta), checked, offset))
        peaks = process.worst(rows)  # the measured peak may lie elsewhere than the model's
        weights, of_theta = (
            np.tensordot(np.nan_to_num(of_offset[peaks]), self.interpolation, 2),
            prediction.of_rows[peaks],
        )
        # A score counts as measured if the samples carry most of what the uncertain parameters do to it.
        sizes = np.where(theta == 0, 1.0, np.abs(theta))
        whole, left = (np.linalg.norm(part * sizes, axis=1) for part in (of_theta, of_theta - weights @ of_errors))
        seen = weights.any(axis=1) & (left <= 0.5 * whole + 1e-9 * np.append(abs(prediction.rows[0]), worst[1:] > 0))
        measured = np.where(seen, process.scores(rows), np.nan)
        # A limit whose variable was sampled is always measured, wherever the model has its peak.
        for side in np.flatnonzero(self._of_limits().any(axis=1)).tolist():
            sample, implied = self._from_samples(side, prediction)
            on_path, between = process.sides[side].span == "path", process.scores(rows)[1 + side]
            if (on_path and not between >= implied) or not (on_path or seen[1 + side]):
                measured[1 + side], weights[1 + side] = implied, 0.0
                weights[1 + side, sample] = process.sides[side].sign / process.setting.sizes[side]
            else:
                measured[1 + side] = between
        noise, scatter = (
            np.linalg.norm(np.where(weights != 0, weights * sd, 0.0), axis=1) for sd in (self.sd, self._scatter(errors))
        )
        return Reading(measured, prediction.rows[worst], prediction.of_rows[worst], noise, scatter, rows, weights)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """An entry of the history. `cost` is one that the user measured; `expected` is the forecast of the scores."""

    point: Point
    role: str
    experiment: Experiment | None
    trial: Trial
    failed: bool
    cost: float
    cost_sd: float
    expected: Scores
    expected_sd: Scores
    measured: Scores

    @property
    def usable(self) -> bool:
        """Whether it holds anything to learn from."""
        return not self.failed and bool(len(self.trial.values) or np.isfinite(self.cost))

    def read(self, theta: Theta) -> Reading:
        """Estimate the scores as `Trial.read` does, but prefer a cost that was measured directly."""
        reading = self.trial.read(theta)
        if np.isfinite(self.cost):
            reading.measured[0], reading.noise[0], reading.scatter[0] = self.cost, self.cost_sd, np.nan
        return reading


def follows(point: Point, proposed: Point) -> bool:
    """Whether a batch at `point` is a run of the `proposed` recipe, as nearly as a lab manages."""
    return bool(np.abs(point - proposed).max() < _AS_ASKED)


def failed_twice(batches: tuple[Batch, ...]) -> list[Point]:
    """The recipes that failed twice. One failure may be an accident."""
    failed = [batch.point for batch in batches if batch.failed]
    return [a for i, a in enumerate(failed) if any(np.abs(a - b).max() < _SAME_RECIPE for b in failed[:i])]
