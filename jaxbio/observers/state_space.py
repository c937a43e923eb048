"""The stochastic state-space model of an observer: a vector of states and free unknowns, with its noise models."""

from collections.abc import Mapping
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compilation.jit import batch_layout
from ..core import equations, parameters
from ..core.model import Model
from ..core.noise import NoiseModel
from ..core.profiles import Constant
from ..core.shapes import Shapes, entry_names, flattened, size_of, split
from ..core.types import AnyArray, Scalar, Values, ValuesLike
from ..simulation.algebraic_states import consistent
from ..simulation.integrator import Integrator
from ..simulation.rollout import rollout
from .history import History
from .measurements import picked, shapes_among
from .settings import Arrays, Settings, check_shapes

Vector: TypeAlias = Float[Array, " n"]
# Where the search for the algebraic states starts, if the model has any.
Guess: TypeAlias = Float[Array, " algebraic"] | None

# Defaults, as fractions of the value itself, so that they hold in any unit.
INITIAL_UNCERTAINTY = 0.3  # the standard deviation of a first guess
_UNMEASURED_UNCERTAINTY = 0.7  # a state that nobody measures is known to about a factor of two
_LEAST_PROCESS_NOISE = 1e-3  # in one step
_RATE_ERROR = 0.05  # of the largest term in a balance
# Of a disturbance's size, in one step. Beside `_RATE_ERROR`, a step then blames it for a third of a surprise.
_DRIFT = 0.02
_LEAST_SIZE = 2.0  # of a measured variable, in sigmas, so that a disturbance is found where all values are zero


def _spread(given: Arrays, shapes: Shapes, what: str) -> Float[Array, " entries"]:
    check_shapes(given, shapes, what)
    return flattened(jnp.broadcast_to(given[name], shape) for name, shape in shapes)


class System(eqx.Module):
    """The transition, the measurement function and the noise of a vector of states, parameters and disturbances.

    Algebraic states are not in the vector: they are solved for wherever they are needed. `initial` and `process` are
    the standard deviations of the first guess and of the process noise. NaN is the default.
    """

    low: Vector
    high: Vector
    initial: Vector
    process: Vector
    sensors: NoiseModel
    integrator: Integrator
    states: Shapes = eqx.field(static=True)
    algebraic: Shapes = eqx.field(static=True)
    parameters: Shapes = eqx.field(static=True)
    disturbances: Shapes = eqx.field(static=True)
    measured: Shapes = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, settings: Settings, shapes: Shapes) -> "System":
        """The system for states of these `shapes`, against which the settings are checked."""
        states, algebraic = shapes[: len(model.states)], shapes[len(model.states) :]
        measured = shapes_among(settings.measured, equations.observed_shapes(model, shapes), "sigma")
        disturbances = tuple((name, ()) for name in settings.disturbances)
        estimated = (*states, *settings.parameters, *disturbances)
        return cls(
            _spread(settings.low, estimated, "bounds"),
            _spread(settings.high, estimated, "bounds"),
            _spread(settings.initial, estimated, "initial_sigma"),
            _spread(settings.process, estimated, "process_noise"),
            NoiseModel(
                _spread(settings.sigma, measured, "sigma"), _spread(settings.relative, measured, "relative_sigma")
            ),
            settings.integrator,
            states,
            algebraic,
            settings.parameters,
            disturbances,
            measured,
        )

    def _sigma_of_states(self) -> Float[Array, " states"]:
        """The noise of each state's own sensor, or zero."""
        measured = entry_names(self.measured)
        places = [measured.index(name) if name in measured else -1 for name in entry_names(self.states)]
        return jnp.append(self.sensors.constant, 0.0)[np.array(places)]

    def prior(self, model: Model, x0: ValuesLike) -> tuple[Vector, Float[Array, "n n"]]:
        """The first mean and covariance. A measured state that starts at zero is as uncertain as a reading of it."""
        free = parameters.values(model, dict(self.parameters)).values()
        disturbances = [x0[name] for name, _ in self.disturbances]
        mean = self.clipped(flattened([*(x0[name] for name in model.states), *free, *disturbances]))
        sigma, default = self._sigma_of_states(), INITIAL_UNCERTAINTY * jnp.abs(mean)
        unmeasured = _UNMEASURED_UNCERTAINTY * jnp.abs(mean[: len(sigma)])
        of_states = jnp.where(sigma > 0, jnp.maximum(default[: len(sigma)], sigma), unmeasured)
        default = default.at[: len(sigma)].set(of_states)
        return mean, jnp.diag(jnp.where(jnp.isnan(self.initial), default, self.initial) ** 2)

    def disturbance_sizes(self, mean: Vector) -> Float[Array, " disturbances"] | None:
        """What the first `mean` and its given uncertainty say of each disturbance's size. Zero is nothing."""
        sizes = jnp.maximum(jnp.abs(mean), jnp.nan_to_num(self.initial) / INITIAL_UNCERTAINTY)
        return sizes[-len(self.disturbances) :] if self.disturbances else None

    def guess(self, x: ValuesLike) -> Guess:
        return flattened(x[name] for name, _ in self.algebraic) if self.algebraic else None

    def clipped(self, vector: Vector) -> Vector:
        return jnp.where(vector < self.low, self.low, jnp.where(vector > self.high, self.high, vector))

    def _split(self, model: Model, vector: Vector, row: History) -> tuple[Model, Values, Values]:
        """The model, the states and the inputs that `vector` stands for. The algebraic states are the row's guess."""
        x, rest = split(vector, self.states), vector[size_of(self.states) :]
        guess = {} if row.algebraic is None else split(row.algebraic, self.algebraic)
        u = row.inputs | split(rest[size_of(self.parameters) :], self.disturbances)
        return parameters.with_values(model, split(rest, self.parameters)), x | guess, u

    def _solved(self, model: Model, vector: Vector, row: History) -> tuple[Model, Values, Values]:
        model, x, u = self._split(model, vector, row)
        return model, consistent(model, row.ts, x, u)[0], u

    def advance(self, model: Model, vector: Vector, start: History, end: History) -> tuple[Vector, Guess]:
        """The vector and the algebraic states at `end`, from `vector` at `start`, or NaN if the simulation fails."""
        model, x, u = self._split(model, vector, start._replace(inputs=end.inputs))
        ts, held = jnp.stack([start.ts, end.ts]), {name: Constant(value) for name, value in u.items()}
        with batch_layout(False):
            run, _ = rollout(model, x, ts, held, self.integrator, forward_only=True, fewest_steps=2)
        last = {name: run[name][-1] for name in x}
        return vector.at[: size_of(self.states)].set(flattened(last[name] for name in model.states)), self.guess(last)

    def variables(self, model: Model, vector: Vector, row: History) -> dict[str, Float[Array, "..."]]:
        """States, outputs, free parameters and estimated disturbances by name."""
        free = split(vector[size_of(self.states) :], (*self.parameters, *self.disturbances))
        model, x, u = self._solved(model, vector, row)
        return equations.observe(model, row.ts, x, u) | free

    def stacked(self, values: Mapping[str, Float[Array, "..."]]) -> Float[Array, " measured"]:
        """What the sensors see of `values`, as one vector."""
        return flattened(cast(Array, picked(values, name)) for name, _ in self.measured)

    def readings(self, model: Model, vector: Vector, row: History) -> Float[Array, " measured"]:
        """The measurement function: what the sensors would read without noise."""
        return self.stacked(self.variables(model, vector, row))

    def sensor_noise(self, y: Float[Array, " measured"]) -> Float[AnyArray, " measured"]:
        """The standard deviation of each reading."""
        return self.sensors.sd(jnp.nan_to_num(y))

    def _telling_sizes(
        self, model: Model, vector: Vector, row: History, moved: Float[Array, " states"]
    ) -> Float[Array, " disturbances"]:
        """For each disturbance, the least value that rivals what a step has `moved` of a state, or a whole reading."""

        def effects(disturbances: Float[Array, " disturbances"]) -> tuple[Array, Array]:
            changed, x, u = self._solved(model, vector.at[-len(disturbances) :].set(disturbances), row)
            rates = flattened(equations.rates(changed, row.ts, x, u).values())
            y = self.stacked(equations.observe(changed, row.ts, x, u))
            return jnp.append(row.step_lengths * rates, y), y

        slopes, y = jax.jacfwd(effects, has_aux=True)(vector[-len(self.disturbances) :])
        least = _LEAST_SIZE * jnp.append(self._sigma_of_states(), self.sensors.constant)
        rivals = jnp.maximum(jnp.append(moved, jnp.abs(y)), least)[:, None]
        acts = (jnp.abs(slopes) > 0) & (rivals > 0)
        sizes = jnp.min(jnp.where(acts, rivals / jnp.where(acts, jnp.abs(slopes), 1.0), jnp.inf), axis=0)
        return jnp.where(jnp.isfinite(sizes), sizes, 0.0)

    def process_variance(self, model: Model, vector: Vector, start: Scalar, row: History) -> Vector:
        """The variance of the process noise from `start` to `row`. That interval may be a part of a step."""
        changed, x, u = self._split(model, vector, row)
        size = jnp.abs(vector[: size_of(self.states)])
        passed = row.step_lengths * jnp.nan_to_num(equations.turnover(changed, row.ts, x, u))
        moved = jnp.maximum(passed, _LEAST_PROCESS_NOISE / _RATE_ERROR * size)
        # A fast state forgets its errors within the step, so they cannot add up to much of its value.
        in_a_step = jnp.minimum(_RATE_ERROR * moved, INITIAL_UNCERTAINTY * size)
        default = jnp.zeros_like(vector).at[: len(size)].set(in_a_step**2)
        if (known := row.disturbance_sizes) is not None:
            sizes = jnp.where(known > 0, known, self._telling_sizes(model, vector, row, moved))
            default = default.at[-len(sizes) :].set((_DRIFT * sizes) ** 2)
        default /= jnp.where(row.step_lengths > 0, row.step_lengths, 1.0)
        return (row.ts - start) * jnp.where(jnp.isnan(self.process), default, jnp.nan_to_num(self.process) ** 2)
