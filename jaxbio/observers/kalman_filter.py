"""The extended Kalman filter, and the `init` and `step` that moving-horizon estimation shares with it."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..compilation.jit import compiled, is_transformed
from ..compilation.pytrees import is_traced, nan_unless, select
from ..core import equations, parameters
from ..core.checks.arguments import count, floats
from ..core.errors import JaxbioError, check_names, listed, warn
from ..core.initial_values import plain_state
from ..core.model import Model
from ..core.types import BoolLike, BoolScalar, Bounds, FloatsLike, IntScalar, Scalar, ScalarLike, Values, ValuesLike
from ..simulation.integrator import Integrator
from .history import History, blank_history, recorded
from .observer import Observer, Readings, StateEstimate, Verdict, reading
from .state_space import INITIAL_UNCERTAINTY, System

_Output = TypeVar("_Output")
# The history, the newest innovation of each measured variable, and whether the model could be evaluated.
_Pass: TypeAlias = tuple[History, Float[Array, " measured"], BoolScalar]


class Filter(Observer):
    """An observer that keeps a `History`, filters it, and may then refine the result."""

    _system: eqx.AbstractVar[System]
    max_delay: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _refined(self, history: History) -> tuple[History, BoolLike]:
        """The history with a better last mean, and whether the search for it converged."""

    def init(self, x0: ValuesLike, t0: ScalarLike = 0.0) -> History:
        """The observer's state at `t0`. `x0` has a guess for each state of the model: one number, in its unit."""
        return _first_history(self, plain_state(self.model, x0), floats(t0, "t0", ndim=0))

    def step(
        self,
        state: History,
        t: ScalarLike,
        y: Readings,
        u: ValuesLike | None = None,
        *,
        taken: Readings | None = None,
    ) -> tuple[Values, History, StateEstimate]:
        """One step of the observer. Returns the estimated states at `t`, its next state, and a `StateEstimate`.

        Times are in the model's unit of time, and each value is one number in the unit that the model declares.

        - `y`: the measurements. One that is absent, None or NaN is missing. Other states and outputs are ignored.
        - `u`: the inputs and disturbances that were held since the last step. A first step, at `t0`, needs none.
        - `taken`: for a value in `y` that arrives late, the time at which its sample was taken.
        """
        if not isinstance(state, History) or not all(isinstance(given, Mapping) for given in (y, u or {}, taken or {})):
            raise JaxbioError("Call step(state, t, y, u) with the state from init or step, and dicts of values.")
        model, measured, t = self.model, self._system.measured, floats(t, "t", ndim=0)
        inputs, known = equations.input_names(model), not is_traced(t, state.ts)
        if known and t < (last := np.asarray(state.ts)[-1]):
            raise JaxbioError(
                f"t = {t:g} is before the last step, at {last:g}. Pass a late value with the present time, and "
                "taken={name: the time of its sample}."
            )
        if u is None and inputs and not (known and t == last):
            raise JaxbioError(f"step needs u, with the values of {listed(inputs)} that were held since the last step.")
        if u is None:
            u = {name: np.asarray(state.inputs[name])[-1] for name in inputs}
        check_names(u, inputs, "input", "u", complete=True)
        check_names(taken or {}, [name for name in measured if name in y], "measured variable of y", "taken")
        if any(name not in y for name in measured):  # then a name that the model does not know is likely misspelt
            check_names(y, [*equations.observed_names(model), *inputs], "state or output", "y")
        sample = (
            t,
            {name: reading(y.get(name), f"y[{name!r}]") for name in measured},
            {name: floats(u[name], f"u[{name!r}]", ndim=0) for name in inputs},
            {name: reading((taken or {}).get(name), f"taken[{name!r}]") for name in measured},
        )
        x, state, estimate = _step(self, state, *cast(tuple[Scalar, Values, Values, Values], sample))
        if not is_transformed() and not is_traced(estimate) and np.asarray(estimate._verdict):
            warn(f"At t = {float(t):g}: {estimate.message}")
        return {name: x[name] for name in model.states}, state, estimate


@compiled
def _first_history(observer: Filter, x0: ValuesLike, t0: ScalarLike) -> History:
    model, system = observer.model, observer._system
    rows = observer.max_delay + len(system.measured) + 1
    return blank_history(rows, t0, equations.input_names(model), system.measured, *system.prior(model, x0))


def _linearised(
    function: Callable[[Float[Array, " n"]], _Output], point: Float[Array, " n"]
) -> tuple[_Output, _Output]:
    """The Jacobian and the value of `function` at `point`."""
    return jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(point)


def _filtered(
    model: Model, system: System, before: History, row: History
) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, " measured"], BoolScalar]:
    """One step of the extended Kalman filter: predict from `before` to `row`, and update with its readings.

    Returns the mean, the covariance, the scaled innovations, and whether the model could be evaluated.
    """
    transition, mean = _linearised(lambda z: system.advance(model, z, before.ts, row.ts, row.inputs), before.means)
    noise = system.process_variance(model, mean, before.ts, row)
    covariance = transition @ before.covariances @ transition.T + jnp.diag(noise)
    advanced = jnp.isfinite(jnp.sum(covariance) + jnp.sum(mean))
    inflated = before.covariances + jnp.diag((INITIAL_UNCERTAINTY * before.means) ** 2)
    mean, covariance = select(advanced, (system.clipped(mean), covariance), (before.means, inflated))

    y = jnp.stack([row.readings[name] for name in system.measured])
    present, variance = jnp.isfinite(y), system.sensor_noise(y) ** 2
    sensors, expected = _linearised(lambda z: system.readings(model, z, row.ts, row.inputs), mean)
    sensors, innovation = jnp.where(present[:, None], sensors, 0.0), jnp.where(present, y - expected, 0.0)
    innovation_covariance = sensors @ covariance @ sensors.T + jnp.diag(variance)
    gain = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(innovation_covariance), True), sensors @ covariance).T
    # Joseph's form stays positive under round-off.
    kept = jnp.eye(len(mean)) - gain @ sensors
    updated = system.clipped(mean + gain @ innovation), kept @ covariance @ kept.T + (gain * variance[None, :]) @ gain.T
    finite = jnp.isfinite(jnp.sum(updated[0]) + jnp.sum(updated[1]))
    innovations = jnp.where(present, innovation / jnp.sqrt(jnp.diag(innovation_covariance)), jnp.nan)
    return *select(finite, updated, (mean, covariance)), innovations, advanced & finite


def _refiltered(model: Model, system: System, history: History, new: Bool[Array, " rows"]) -> _Pass:
    """Filter from the earliest `new` row on, which is the last unless a sample came late."""

    def one_row(index: IntScalar, carry: _Pass) -> _Pass:
        history, innovations, ok = carry
        mean, covariance, found, finite = _filtered(model, system, history.row(index - 1), history.row(index))
        history = history._replace(
            means=history.means.at[index].set(mean),
            covariances=history.covariances.at[index].set(covariance),
            smoothed=history.smoothed.at[index].set(mean),
        )
        return history, jnp.where(new[index] & ~jnp.isnan(found), found, innovations), ok & (finite | ~new[index])

    first = history, jnp.full(len(system.measured), jnp.nan), jnp.asarray(True)
    return jax.lax.fori_loop(jnp.argmax(new), len(new), one_row, first)


@compiled
def _step(
    observer: Filter, state: History, t: Scalar, y: Values, u: Values, taken: Values
) -> tuple[Values, History, StateEstimate]:
    model, system = observer.model, observer._system
    valid = jnp.isfinite(t + sum(u.values())) & (t >= state.ts[-1])
    history, new, unused = recorded(state, t, y, u, taken)
    history, innovations, finite = _refiltered(model, system, history, new)
    history, converged = observer._refined(history)
    verdict = jnp.select(
        [~valid, ~finite, unused, ~converged],
        [int(code) for code in (Verdict.BAD_CALL, Verdict.FAILED, Verdict.UNUSED_SAMPLE, Verdict.UNFINISHED)],
    )
    slopes, values = _linearised(lambda z: system.variables(model, z, t, u), history.means[-1])
    stderr = {name: jnp.sqrt(jnp.sum((of @ history.covariances[-1]) * of, axis=-1)) for name, of in slopes.items()}
    values, stderr = nan_unless(valid & finite, (values, stderr))
    units = [(name, equations.unit_of(model, name)) for name in equations.observed_names(model)]
    units += [(name, parameters.declaration(model, name).unit) for name in system.free]
    by_name = dict(zip(system.measured, innovations, strict=True))
    estimate = StateEstimate(values, stderr, by_name, verdict, tuple(units), system.free, model.time_unit, t)
    return {name: values[name] for name in model.states}, select(valid, history, state), estimate


class ExtendedKalmanFilter(Filter):
    """An extended Kalman filter: estimates the states of `model`, and the parameters in `free`, from measurements.

    - `sigma`: each measured state or output, with the standard deviation of its noise in its own unit.
    - `relative_sigma`: further noise, as a fraction of the reading, added in quadrature; one number or a dict.
    - `process_noise`: the noise on a state or free parameter, as a standard deviation per square root of the unit of
      time. By default a parameter is constant, and in each step a state's noise is 5% of what the largest term of its
      balance moves, but between 0.1 and 30% of its value.
    - `initial_sigma`: the standard deviation of the first guess of a state or free parameter, in its own unit. By
      default it is 30% of the guess, and 70% for a state that is not measured.
    - `bounds`: (low, high) for a state or free parameter. By default concentrations, amounts and volumes are not
      negative, and parameters keep their declared bounds. An estimate beyond a bound is advanced onto it.
    - `max_delay`: how many steps late a sample may arrive. Each late value counts as a step too.
    - `integrator`: a `jb.Integrator` for the predictions.
    """

    model: Model
    _system: System
    max_delay: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        sigma: ValuesLike,
        *,
        relative_sigma: ValuesLike | ScalarLike = 0.0,
        process_noise: Mapping[str, FloatsLike] | None = None,
        initial_sigma: Mapping[str, FloatsLike] | None = None,
        free: Sequence[str] = (),
        bounds: Mapping[str, Bounds] | None = None,
        max_delay: int = 100,
        integrator: Integrator | None = None,
    ) -> None:
        self._system = System.checked(
            model, sigma, relative_sigma, process_noise, initial_sigma, free, bounds, integrator
        )
        self.model, self.max_delay = model, count(max_delay, "max_delay")

    def _refined(self, history: History) -> tuple[History, BoolLike]:
        return history, jnp.asarray(True)
