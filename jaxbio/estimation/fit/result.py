"""The result of a fit, and loading a saved one."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ...core.errors import JaxbioError
from ...core.events.schedule import EventsLike
from ...core.initial_values import completed
from ...core.model import Model
from ...core.profiles import InputLike
from ...core.result import Report, Result, Table
from ...core.types import FilePath, ScalarLike
from ...data.experiment import Experiment
from ..unknowns import Estimates
from .covariance import quantile
from .diagnostics import flag_notes, flags, on_bound, residual_notes
from .fit_file import load_record, save_record
from .record import Record

_MOST_ROWS = 24


class Fit(Result):
    """Estimates with their uncertainty. Dicts are by the names in `params`, and matrices are in their order."""

    _record: Record

    def _by_name(self, vector: Float[np.ndarray, " p"]) -> Estimates:
        return self._record.unknowns.by_name(np.array(vector), self._record.runs)

    @property
    def params(self) -> Estimates:
        """The estimates, each in the unit and shape of its parameter or state."""
        return self._by_name(self._record.values)

    @property
    def model(self) -> Model:
        """The model with the estimates. A per-run parameter has its mean over the runs."""
        record = self._record
        local = record.values[record.unknowns.local]
        return record.unknowns.applied(record.model, {}, local[0] + np.mean(local - local[0], axis=0))[0]

    def _of_runs(self) -> dict[str, tuple[Model, dict[str, ScalarLike]]]:
        record = self._record
        applied = {
            name: record.unknowns.applied(record.model, run.x0, record.values[local])
            for (name, run), local in zip(record.experiments, record.unknowns.local, strict=True)
        }
        return {name: (model, {**x0, **completed(model, x0)}) for name, (model, x0) in applied.items()}

    @property
    def models(self) -> dict[str, Model]:
        """The model of each run, with its own values of the per-run parameters."""
        return {name: model for name, (model, _) in self._of_runs().items()}

    @property
    def x0(self) -> dict[str, dict[str, ScalarLike]]:
        """The initial state of each run, with the estimated entries: one number a state, in its unit."""
        return {name: x0 for name, (_, x0) in self._of_runs().items()}

    @property
    def experiments(self) -> dict[str, Experiment]:
        """The runs that were fitted, under the names that `residuals`, `models` and `x0` use."""
        return dict(self._record.experiments)

    @property
    def covariance(self) -> Float[np.ndarray, "p p"]:
        """The covariance of p estimates, arrays flattened: shape (p, p), in their units. Infinite if unidentifiable."""
        return self._record.precision.covariance

    @property
    def correlation(self) -> Float[np.ndarray, "p p"]:
        """The covariance over the standard errors: shape (p, p), without unit. NaN where an error is infinite."""
        errors = np.sqrt(np.diag(self.covariance))
        with np.errstate(invalid="ignore"):
            return self.covariance / np.outer(errors, errors)

    def _errors(self) -> Float[np.ndarray, " p"]:
        errors = np.sqrt(np.diag(self.covariance))
        return np.where(on_bound(self._record) & np.isfinite(errors), np.nan, errors)

    @property
    def stderr(self) -> Estimates:
        """Standard errors, in the units and shapes of `params`. Infinite if not identifiable, and NaN on a bound."""
        return self._by_name(self._errors())

    def _ends(self, level: float) -> Float[np.ndarray, "2 p"]:
        record, errors = self._record, self._errors()
        half_width = quantile(level, record.precision.degrees) * np.where(np.isfinite(errors), errors, np.nan)
        return np.clip(
            [record.values - half_width, record.values + half_width], record.unknowns.low, record.unknowns.high
        )

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]]:
        """Confidence intervals (low, high) at `level`, in the units and shapes of `params`.

        They come from the standard errors and Student's t, cut at the bounds, and are NaN without a finite error.
        """
        low, high = map(self._by_name, self._ends(level))
        return {name: (low[name], high[name]) for name in low}

    @property
    def flags(self) -> dict[str, str]:
        """The estimates that are "not identifiable", "poorly determined", or "on its lower bound" or upper one."""
        return flags(self._record)

    @property
    def sse(self) -> float:
        """The sum of (residual / sigma)^2 over the measured values, whatever the loss and the priors."""
        return float(np.sum(self._record.misfits**2))

    @property
    def residuals(self) -> dict[str, dict[str, Float[np.ndarray, " times"]]]:
        """Measured minus predicted, by run and variable, in its unit and the shape of `ts`. NaN where not measured."""
        record, data = self._record, self._record.data
        tables = {}
        for position, (name, run) in enumerate(record.experiments):
            rows, table = data.run == position, np.full((len(data.names), len(run.ts)), np.nan)
            table[data.variable[rows], data.row[rows]] = (record.misfits * record.sigma)[rows]
            tables[name] = dict(zip(data.names, table, strict=True))
        return tables

    @property
    def aic(self) -> float:
        """Akaike's criterion for normal noise. Of two fits to the same values, prefer the lower."""
        record = self._record
        if record.loss != "linear":
            raise JaxbioError(f"AIC assumes normal noise, which the {record.loss} loss does not. Fit without it.")
        count, effective_parameters = len(record.misfits), np.sum(record.precision.leverage)
        constant = np.sum(np.log(2 * np.pi * record.sigma**2))
        if record.noise.absolute:
            return float(constant + self.sse + 2 * effective_parameters)
        with np.errstate(divide="ignore"):
            return float(constant + count * (np.log(self.sse / count) + 1) + 2 * (effective_parameters + 1))

    @property
    def ok(self) -> bool:
        """Whether the search converged. `flags` says whether the estimates mean anything."""
        return not self._record.trouble

    def _sentences(self) -> list[str]:
        record = self._record
        ending = f"did not converge: {record.trouble}" if record.trouble else "converged"
        return [f"The fit {ending}.", *flag_notes(record), *residual_notes(record), *record.notes]

    @property
    def message(self) -> str:
        """Whether the search converged, and whatever else is in doubt."""
        return " ".join(self._sentences())

    def save(self, path: FilePath) -> None:
        """Write the fit and its data as JSON, for `jb.load_fit`. A crash leaves any earlier file as it was."""
        save_record(self._record, path, {"params": self.params, "stderr": self.stderr, "sse": self.sse})

    def _report(self) -> Report:
        record, flags = self._record, self.flags
        columns = record.labels, record.values, self._errors(), *self._ends(0.95), record.unknowns.units(record.model)
        rows = []
        for label, value, error, low, high, unit in zip(*columns, strict=True):
            ends = (None, None) if label in flags or np.isnan(low) else (low, high)
            rows.append([label, value, error if np.isfinite(error) else None, *ends, unit, flags.get(label, "")])
        hidden = f"... and {len(rows) - _MOST_ROWS} more in params." if len(rows) > _MOST_ROWS else ""
        runs = f"{len(record.runs)} run{'s' * (len(record.runs) > 1)}"
        title = f"Fit of {type(record.model).__name__} to {len(record.misfits)} values of {runs}: SSE {self.sse:.5g}"
        table = Table(["name", "estimate", "stderr", "95% low", "95% high", "unit", ""], rows[:_MOST_ROWS])
        return Report(title, [table, hidden, *self._sentences()])


def record_of(fit: object) -> Record:
    """Check that `fit` is a `Fit`, and return the data that it keeps."""
    if not isinstance(fit, Fit):
        raise JaxbioError(f"fit must be the result of jb.fit, not {type(fit).__name__}.")
    return fit._record


def load_fit(
    path: FilePath,
    model: Model,
    *,
    inputs: Mapping[str, Mapping[str, InputLike]] | None = None,
    events: Mapping[str, EventsLike] | None = None,
) -> Fit:
    """Read what `Fit.save` wrote. A file holds no code, so `model` gives the equations; every number is the file's.

    Nor does it hold an input that was a function of time, or a `When`. To simulate those runs again, give them in
    `inputs`, as run name -> input name -> function, and in `events`, as run name -> its `When`s in their order.
    """
    return Fit(load_record(path, model, inputs, events))
