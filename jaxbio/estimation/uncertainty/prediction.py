"""Predictions of a fitted model, with confidence bands by the delta method."""

from typing import cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ...compilation.jit import compiled
from ...core import units
from ...core.checks.arguments import sorted_times
from ...core.errors import JaxbioError, SimulationError, check_names, unknown_name, warn
from ...core.events.schedule import EventsLike
from ...core.initial_values import completed
from ...core.model import Model
from ...core.profiles import InputsLike
from ...core.result import Report, Result, Table
from ...core.shapes import array_name, entries, entry_indices
from ...core.types import AnyArray, SeriesLike, ValuesLike, VectorLike
from ...data.experiment import Experiment
from ...simulation.integrator import Integrator
from ...simulation.rollout import rollout
from ...simulation.simulate import Setup
from ...simulation.trajectory import Trajectory, at_times, variables_of, without_padding
from ..fit.covariance import quantile
from ..fit.record import Record
from ..fit.result import Fit, record_of
from ..measurements import setup_of
from ..padded_runs import Run, padded_runs
from ..unknowns import X0, Unknowns


class Prediction(Result):
    """A predicted run with its errors. `prediction["X"]` and `stderr["X"]` have the shape of `ts` and the unit of X.

    An error is infinite where the data leave it open. `trajectory` is the predicted run.
    """

    trajectory: Trajectory
    stderr: dict[str, Float[np.ndarray, " n"]]
    _noise: dict[str, Float[np.ndarray, " n"]]
    _degrees: float
    _experiment: Experiment | None
    _signed: tuple[str, ...] = eqx.field(static=True)
    _trouble: str = eqx.field(static=True)

    @property
    def ts(self) -> Float[np.ndarray, " n"]:
        """The times, shape (n,), in the model's unit."""
        return cast(np.ndarray, self.trajectory.ts)

    def __getitem__(self, name: str) -> Float[np.ndarray, " n"]:
        return cast(np.ndarray, self.trajectory[name])

    def band(
        self, name: str, level: float = 0.95, *, noise: bool = False
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """The band (low, high) of the true value or, with `noise`, a measurement: in its own unit and shape."""
        errors = self.stderr if name in self.stderr else entries(self.stderr, 1)
        if name not in errors:
            raise unknown_name(name, self.stderr, "state or output", "this prediction")
        if errors[name].ndim > 1:
            ends = [self.band(entry, level, noise=noise) for entry in entry_indices(name, errors[name].shape[1:])]
            low, high = np.moveaxis(np.array(ends), 0, -1).reshape(2, *errors[name].shape)
            return low, high
        if noise and name not in self._noise:
            raise JaxbioError(f"{name!r} was not measured, so its noise is unknown. Ask for the band without noise.")
        spread = np.hypot(errors[name], self._noise[name] if noise else 0.0)
        half_width = quantile(level, np.asarray(self._degrees)) * spread
        never_negative = not noise and units.is_never_negative(variables_of(self.trajectory).unit(name))
        floor = (
            0.0 if never_negative and array_name(name) not in self._signed and not self.trajectory.negative else -np.inf
        )
        return np.maximum(self[name] - half_width, np.minimum(floor, self[name])), self[name] + half_width

    @property
    def ok(self) -> bool:
        """Whether the fit behind the prediction converged."""
        return not self._trouble

    @property
    def message(self) -> str:
        """What the bands assume, or what is in doubt."""
        if self._trouble:
            return f"The fit behind this prediction did not converge: {self._trouble}."
        if undetermined := [name for name, error in self.stderr.items() if np.isinf(error).any()]:
            return f"The data do not determine {', '.join(undetermined)} in this run."
        return self.trajectory.message if self.trajectory.negative else "The bands assume that the model is right."

    def _report(self) -> Report:
        unit = self.trajectory.units
        names = [name for name in unit if name in self.stderr]
        rows = [[name, self[name][-1], *(end[-1] for end in self.band(name)), unit[name]] for name in names]
        title = f"Prediction at t = {self.ts[-1]:g} {variables_of(self.trajectory).time_unit}"
        return Report(title, [Table(["name", "value", "95% low", "95% high", "unit"], rows), self.message])


def experiment_of(prediction: Prediction) -> Experiment | None:
    """The experiment that was predicted, if one was given."""
    return prediction._experiment


@compiled
def _linearised(
    model: Model, run: Run, unknowns: Unknowns, local: Float[AnyArray, " local"], integrator: Integrator
) -> tuple[dict[str, Float[Array, "times local"]], Trajectory]:
    """The sensitivities of every state and output to the `local` values, and the run itself."""

    def simulated(local: Float[Array, " local"]) -> tuple[dict[str, Float[AnyArray, " times"]], Trajectory]:
        fitted, x0 = unknowns.applied(model, run.x0, local)
        result, _ = rollout(
            fitted, x0, run.ts, run.inputs, integrator, events=run.events, forward_only=True, begins=True
        )
        return {name: result[name] for name in (*variables_of(result).states, *variables_of(result).outputs)}, result

    return jax.jacfwd(simulated, has_aux=True)(local)


def _local_values(
    record: Record, position: int | None, x0: ValuesLike
) -> tuple[Float[np.ndarray, " local"], Float[np.ndarray, "local p"], Float[np.ndarray, "local local"]]:
    """A run's own values, their derivatives by the estimates, and the covariance that a new run adds to them."""
    local, selection = record.unknowns.local, np.eye(len(record.values))[record.unknowns.local]
    between = np.zeros((local.shape[1], local.shape[1]))
    if position is not None:
        return record.values[local[position]], selection[position], between
    owners = np.array(record.unknowns.owners())[local[0]]
    estimated = ~np.char.startswith(owners, X0)
    values = record.values[local].mean(axis=0)
    values[~estimated] = np.hstack(
        [[], *(np.ravel(x0[name.removeprefix(X0)]) for name in dict.fromkeys(owners[~estimated]))]
    )
    if len(local) > 1:
        between += np.cov(record.values[local].T) * np.outer(estimated, estimated)
    return values, selection.mean(axis=0) * estimated[:, None], between


def _noise(record: Record, run: Trajectory) -> dict[str, Float[np.ndarray, " n"]]:
    return {
        name: scatter * np.asarray(noise.sd(run[name]))
        for name, (noise, scatter) in record.typical_noise().items()
        if name in run
    }


def predict(
    fit: Fit,
    x0: ValuesLike | SeriesLike | Experiment | str,
    ts: VectorLike | None = None,
    inputs: InputsLike | None = None,
    *,
    events: EventsLike = (),
) -> Prediction:
    """Simulate the fitted model, with bands from the linearised uncertainty of the estimates.

    The arguments are those of `simulate`. In place of `x0` give an `Experiment`, or the name of a fitted run, to
    predict it at `ts` (by default at its sampling times). A fitted run uses its own estimates. Any other uses the mean
    of each per-run parameter, and its bands include their scatter between runs.
    """
    record, position = record_of(fit), None
    if isinstance(x0, str):
        check_names([x0], record.runs, "run", "predict")
        position = record.runs.index(x0)
        x0 = record.experiments[position][1]
    experiment = x0 if isinstance(x0, Experiment) else None
    if experiment is None:
        setup = Setup.checked(record.model, x0, ts, inputs, record.integrator, events)
    else:
        if inputs is not None or events:
            raise JaxbioError("An experiment has its own inputs and events. To change them, give x0, ts and inputs.")
        if position is None:
            position = next((i for i, (_, run) in enumerate(record.experiments) if run is experiment), None)
        ts = experiment.ts if ts is None else sorted_times(ts, "ts")
        if ts[0] < experiment.t0:
            raise JaxbioError(f"ts begins at {ts[0]:g}, before the experiment's start at {experiment.t0:g}.")
        setup = setup_of(record.model, experiment.name or "to predict", experiment, record.integrator, ts)

    local, selection, between = _local_values(record, position, completed(record.model, setup.x0))
    arguments = record.model, padded_runs([setup])[0], record.unknowns, local, record.integrator
    slopes, run = jax.device_get(_linearised(*arguments))
    if not run.ok:
        raise SimulationError(run.message)
    if run.negative:
        warn(run.message)
    kept = slice(int(experiment is not None), len(setup.ts))
    run = without_padding(at_times(run, kept), len(setup.events.times))
    covariance, errors = selection @ record.precision.seen @ selection.T + between, {}
    for name, gradients in slopes.items():
        shape, gradients = gradients[kept].shape[:-1], gradients[kept].reshape(-1, len(local))
        variance = np.maximum(np.sum(gradients @ covariance * gradients, axis=1), 0.0)
        # Where a variable has died away its gradient is round-off, which points in any direction.
        gradients = gradients @ selection
        sizes = np.linalg.norm(gradients / record.precision.norms, axis=1)
        undetermined = record.precision.is_undetermined(gradients) & (sizes > 1e-6 * np.nan_to_num(sizes).max())
        errors[name] = np.where(undetermined, np.inf, np.sqrt(variance)).reshape(shape)
    signed = (*record.model.signed_states, *variables_of(run).outputs)
    degrees = float(np.min(record.precision.degrees))
    return Prediction(run, errors, _noise(record, run), degrees, experiment, signed, record.trouble)
