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
from ..core.checks.arguments import as_dict, count, floats
from ..core.errors import JaxbioError, check_names, listed, warn
from ..core.initial_values import completed, given_state
from ..core.model import Model
from ..core.shapes import array_name, shapes_of, size_of, split
from ..core.types import BoolLike, BoolScalar, Bounds, FloatsLike, IntScalar, Scalar, ScalarLike, Values, ValuesLike
from ..simulation.integrator import Integrator
from .history import History, Layout, recorded
from .measurements import Sample, is_given, measurement, shapes_among
from .observer import Observer, Readings, StateEstimate, Verdict, reading
from .settings import ArraysLike, Settings
from .state_space import INITIAL_UNCERTAINTY, Guess, System, Vector

_Output = TypeVar("_Output")
# The history, the newest innovation of each measured variable, and whether the model could be evaluated.
_Pass: TypeAlias = tuple[History, Float[Array, " measured"], BoolScalar]


class Filter(Observer):
    """An observer that keeps a `History`, filters it, and may then refine the result."""

    _settings: eqx.AbstractVar[Settings]
    max_delay: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _refined(self, system: System, history: History) -> tuple[History, BoolLike]:
        """The history with a better last mean, and whether the search for it converged."""

    def init(self, x0: ArraysLike, t0: ScalarLike = 0.0) -> History:
        """The observer's state at `t0`. `x0` has a guess for each state of the model, in its unit and shape.

        It may have one for a disturbance in `free`, which starts at 0 otherwise.
        """
        x0, names = as_dict(x0), self._settings.disturbances
        states = {name: x0[name] for name in x0 if name not in names} if isinstance(x0, Mapping) else x0
        start = completed(self.model, given_state(self.model, states))
        disturbances = {name: floats(x0.get(name, 0.0), f"x0[{name!r}]", ndim=0) for name in names}
        return _first_history(self, start | disturbances, floats(t0, "t0", ndim=0))

    def step(
        self,
        state: History,
        t: ScalarLike,
        y: Sample,
        u: ValuesLike | None = None,
        *,
        taken: Readings | None = None,
    ) -> tuple[Values, History, StateEstimate]:
        """One step of the observer. Returns the estimated states at `t`, its next state, and a `StateEstimate`.

        Times are in the model's unit of time, and each value is in the unit that the model declares.

        - `y`: the measurements. One that is absent, None or NaN is missing. Other states and outputs are ignored.
          An array comes whole or by entries, such as "c[3]".
        - `u`: the inputs and known disturbances held since the last step. A first step, at `t0`, needs none.
        - `taken`: for a value in `y` that arrives late, the time at which its sample was taken.
        """
        if not isinstance(state, History) or not all(isinstance(given, Mapping) for given in (y, u or {}, taken or {})):
            raise JaxbioError("Call step(state, t, y, u) with the state from init or step, and dicts of values.")
        model, settings, t = self.model, self._settings, floats(t, "t", ndim=0)
        inputs, known = settings.inputs(model), not is_traced(t, state.ts)
        if {*state.readings} != {*settings.measured} or {*state.inputs} != {*inputs}:
            raise JaxbioError("This state is that of an observer with other sensors or inputs. Call init again.")
        if known and t < (last := np.asarray(state.ts)[-1]):
            raise JaxbioError(
                f"t = {t:g} is before the last step, at {last:g}. Pass a late value with the present time, and "
                "taken={name: the time of its sample}."
            )
        if u is None and inputs and not (known and t == last):
            raise JaxbioError(f"step needs u, with the values of {listed(inputs)} that were held since the last step.")
        if u is None:
            u = {name: np.asarray(state.inputs[name])[-1] for name in inputs}
        if estimated := [name for name in u if name in settings.disturbances]:
            raise JaxbioError(f"{listed(estimated)} is estimated, because it is in `free`. Leave it out of u.")
        check_names(u, inputs, "input", "u", complete=True)
        held = {name: floats(u[name], f"u[{name!r}]", ndim=0) for name in inputs}
        values, times = _checked_sample(model, state, y, taken or {})
        x, state, estimate = _step(self, state, *cast(tuple[Scalar, Values, Values, Values], (t, values, held, times)))
        if not is_transformed() and not is_traced(estimate) and np.asarray(estimate._verdict):
            warn(f"At t = {float(t):g}: {estimate.message}")
        return {name: x[name] for name in equations.state_units(model)}, state, estimate


def estimated_disturbances(observer: Observer) -> tuple[str, ...]:
    """The disturbances that `observer` estimates, and so is not told."""
    return observer._settings.disturbances if isinstance(observer, Filter) else ()


def _checked_sample(model: Model, state: History, y: Sample, taken: Readings) -> tuple[ArraysLike, ValuesLike]:
    """The reading of each measured variable and the time of its sample, with NaN for what is not given."""
    given = [name for name in state.readings if is_given(name, y)]
    check_names(taken, dict.fromkeys([*given, *map(array_name, given)]), "measured variable of y", "taken")
    if len(given) < len(state.readings):  # then a name that the model does not know is likely misspelt
        inputs = ((name, ()) for name in equations.input_names(model))
        shapes_among(y, (*equations.observed_shapes(model, state.states.shapes), *inputs), "y")
    return (
        {name: measurement(y, name, column.shape[1:]) for name, column in state.readings.items()},
        {name: reading(taken.get(name, taken.get(array_name(name))), f"taken[{name!r}]") for name in state.readings},
    )


@compiled
def _first_history(observer: Filter, x0: ValuesLike, t0: ScalarLike) -> History:
    """Rows without length or readings, which change nothing."""
    model, settings = observer.model, observer._settings
    shapes = shapes_of({name: x0[name] for name in equations.state_units(model)})
    system, zero = System.of(model, settings, shapes), jnp.zeros(())
    mean, covariance = system.prior(model, x0)
    inputs = dict.fromkeys(settings.inputs(model), zero)
    readings = {name: jnp.full(shape, jnp.nan) for name, shape in system.measured}
    optional = system.guess(x0), system.disturbance_sizes(mean)
    row = History(jnp.asarray(t0), zero, inputs, readings, mean, covariance, mean, Layout(shapes), *optional)
    return row.repeated(observer.max_delay + len(readings) + 1)


def _linearised(
    function: Callable[[Float[Array, " n"]], _Output], point: Float[Array, " n"]
) -> tuple[_Output, _Output]:
    """The Jacobian and the value of `function` at `point`."""
    return jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(point)


def _filtered(
    model: Model, system: System, before: History, row: History
) -> tuple[History, Float[Array, " measured"], BoolScalar]:
    """One step of the extended Kalman filter: predict from `before` to `row`, and update with its readings.

    Returns the row with its estimate, the scaled innovations, and whether the model could be evaluated.
    """

    def predicted(vector: Vector) -> tuple[Vector, tuple[Vector, Guess]]:
        vector, algebraic = system.advance(model, vector, before, row)
        return vector, (vector, algebraic)

    transition, (mean, algebraic) = jax.jacfwd(predicted, has_aux=True)(before.means)
    row = row._replace(algebraic=select(jnp.isfinite(jnp.sum(mean)), algebraic, before.algebraic))
    noise = system.process_variance(model, mean, before.ts, row)
    covariance = transition @ before.covariances @ transition.T + jnp.diag(noise)
    advanced = jnp.isfinite(jnp.sum(covariance) + jnp.sum(mean))
    inflated = before.covariances + jnp.diag((INITIAL_UNCERTAINTY * before.means) ** 2)
    mean, covariance = select(advanced, (system.clipped(mean), covariance), (before.means, inflated))

    y = system.stacked(row.readings)
    present, variance = jnp.isfinite(y), system.sensor_noise(y) ** 2
    sensors, expected = _linearised(lambda z: system.readings(model, z, row), mean)
    sensors, innovation = jnp.where(present[:, None], sensors, 0.0), jnp.where(present, y - expected, 0.0)
    innovation_covariance = sensors @ covariance @ sensors.T + jnp.diag(variance)
    gain = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(innovation_covariance), True), sensors @ covariance).T
    # Joseph's form stays positive under round-off.
    kept = jnp.eye(len(mean)) - gain @ sensors
    updated = system.clipped(mean + gain @ innovation), kept @ covariance @ kept.T + (gain * variance[None, :]) @ gain.T
    finite = jnp.isfinite(jnp.sum(updated[0]) + jnp.sum(updated[1]))
    innovations = jnp.where(present, innovation / jnp.sqrt(jnp.diag(innovation_covariance)), jnp.nan)
    mean, covariance = select(finite, updated, (mean, covariance))
    return row._replace(means=mean, covariances=covariance), innovations, advanced & finite


def _refiltered(model: Model, system: System, history: History, new: Bool[Array, " rows"]) -> _Pass:
    """Filter from the earliest `new` row on, which is the last unless a sample came late."""

    def one_row(index: IntScalar, carry: _Pass) -> _Pass:
        history, innovations, ok = carry
        row, found, finite = _filtered(model, system, history.row(index - 1), history.row(index))
        history = history._replace(
            means=history.means.at[index].set(row.means),
            covariances=history.covariances.at[index].set(row.covariances),
            smoothed=history.smoothed.at[index].set(row.means),
            algebraic=jax.tree.map(lambda column, value: column.at[index].set(value), history.algebraic, row.algebraic),
        )
        return history, jnp.where(new[index] & ~jnp.isnan(found), found, innovations), ok & (finite | ~new[index])

    first = history, jnp.full(size_of(system.measured), jnp.nan), jnp.asarray(True)
    return jax.lax.fori_loop(jnp.argmax(new), len(new), one_row, first)


@compiled
def _step(
    observer: Filter, state: History, t: Scalar, y: Values, u: Values, taken: Values
) -> tuple[Values, History, StateEstimate]:
    model = observer.model
    system = System.of(model, observer._settings, state.states.shapes)
    valid = jnp.isfinite(t + sum(u.values())) & (t >= state.ts[-1])
    history, new, unused = recorded(state, t, y, u, taken)
    history, innovations, finite = _refiltered(model, system, history, new)
    history, converged = observer._refined(system, history)
    last = history.row(-1)
    slopes, values = _linearised(lambda z: system.variables(model, z, last), last.means)
    for name in model.algebraic_states:  # an update may lead to where there is no root
        finite &= jnp.all(jnp.isfinite(values[name]))
    verdict = jnp.select(
        [~valid, ~finite, unused, ~converged],
        [int(code) for code in (Verdict.BAD_CALL, Verdict.FAILED, Verdict.UNUSED_SAMPLE, Verdict.UNFINISHED)],
    )
    stderr = {name: jnp.sqrt(jnp.sum(jnp.dot(of, last.covariances) * of, axis=-1)) for name, of in slopes.items()}
    values, stderr = nan_unless(valid & finite, (values, stderr))
    named = (*equations.observed_shapes(model, state.states.shapes), *system.disturbances)
    free = tuple(name for name, _ in system.parameters)
    units = [(name, equations.unit_of(model, name)) for name, _ in named]
    units += [(name, parameters.declaration(model, name).unit) for name in free]
    by_name = split(innovations, system.measured)
    estimate = StateEstimate(values, stderr, by_name, verdict, tuple(units), free, model.time_unit, t)
    return {name: values[name] for name, _ in state.states.shapes}, select(valid, history, state), estimate


class ExtendedKalmanFilter(Filter):
    """An extended Kalman filter: estimates the states of `model`, and the parameters in `free`, from measurements.

    - `sigma`: each measured state or output, with the standard deviation of its noise in its own unit. An array is
      measured whole, or by entries such as "c[3]".
    - `relative_sigma`: further noise, as a fraction of the reading, added in quadrature; one number or a dict.
    - `process_noise`: the noise on a state or free parameter, as a standard deviation per square root of the unit of
      time. By default a parameter is constant, and in each step a state's noise is 5% of what the largest term of its
      balance moves, but between 0.1 and 30% of its value.
    - `initial_sigma`: the standard deviation of the first guess of a state or free parameter, in its own unit. By
      default it is 30% of the guess, and 70% for a state that is not measured.
    - `free`: parameters and disturbances to estimate. A disturbance is a random walk, by default of 2% of its size in
      each step.
    - `bounds`: (low, high) for a state or free parameter. By default concentrations, amounts and volumes are not
      negative, and parameters keep their declared bounds. An estimate beyond a bound is advanced onto it.
    - `max_delay`: how many steps late a sample may arrive. Each late value counts as a step too.
    - `integrator`: a `jb.Integrator` for the predictions.

    For an array, each of these takes one number or an array. Algebraic states follow from the others.
    """

    model: Model
    _settings: Settings
    max_delay: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        sigma: ArraysLike,
        *,
        relative_sigma: ArraysLike | ScalarLike = 0.0,
        process_noise: Mapping[str, FloatsLike] | None = None,
        initial_sigma: Mapping[str, FloatsLike] | None = None,
        free: Sequence[str] = (),
        bounds: Mapping[str, Bounds] | None = None,
        max_delay: int = 100,
        integrator: Integrator | None = None,
    ) -> None:
        self._settings = Settings.checked(
            model, sigma, relative_sigma, process_noise, initial_sigma, free, bounds, integrator
        )
        self.model, self.max_delay = model, count(max_delay, "max_delay")

    def _refined(self, system: System, history: History) -> tuple[History, BoolLike]:
        return history, jnp.asarray(True)
