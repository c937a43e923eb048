"""Simulating a model from a user's arguments, and measuring the error of a fixed step."""

from collections.abc import Mapping
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..compilation.jit import compiled, is_transformed
from ..compilation.pytrees import is_traced
from ..core import equations
from ..core.checks.arguments import sorted_times
from ..core.errors import JaxbioError, SimulationError, listed
from ..core.events.schedule import EventsLike, Schedule, schedule
from ..core.initial_values import completed, given_state
from ..core.model import Model, check_model
from ..core.profiles import InputsLike, Profile, input_profiles
from ..core.shapes import Shapes, shapes_of
from ..core.types import AnyArray, ScalarLike, SeriesLike, Values, ValuesLike, VectorLike
from .algebraic_states import consistent
from .failures import announce
from .integrator import Integrator, as_integrator
from .rollout import rollout
from .trajectory import Trajectory, variables_of


def check_first_rates(model: Model, t: ScalarLike, x0: ValuesLike, inputs: Mapping[str, Profile]) -> None:
    """Raise if a run cannot even start, naming the rates at fault."""
    x0, u = completed(model, x0), {name: profile(t) for name, profile in inputs.items()}
    x, unsolved = consistent(model, t, {name: jnp.asarray(value) for name, value in x0.items()}, u)
    if unsolved >= 0:
        return
    if bad := [name for name, rate in equations.rates(model, t, x, u).items() if not np.isfinite(rate).all()]:
        zero = listed(name for name, value in x0.items() if np.any(value == 0))
        hint = f"Zero in x0: {zero}. Look for a division by it" if zero else "Check x0 and the parameters"
        raise SimulationError(
            f"The simulation failed at its start, t = {t:g} {model.time_unit}: "
            f"the rate of {listed(bad)} is not finite. {hint}."
        )


class Setup(NamedTuple):
    """The checked arguments of a run."""

    model: Model
    x0: ValuesLike
    ts: Float[AnyArray, " times"]
    inputs: dict[str, Profile]
    integrator: Integrator
    events: Schedule

    @classmethod
    def checked(
        cls,
        model: Model,
        x0: object,
        ts: object,
        inputs: object,
        integrator: Integrator | None,
        events: EventsLike = (),
    ) -> "Setup":
        check_model(model)
        ts = sorted_times(ts, "ts")
        x0, profiles = given_state(model, x0), input_profiles(model, inputs, ts[0])
        return cls(model, x0, ts, profiles, as_integrator(integrator), schedule(model, events, ts[0], x0))

    @property
    def observed(self) -> Shapes:
        """The names and shapes of the states and outputs."""
        return equations.observed_shapes(self.model, shapes_of(completed(self.model, self.x0)))

    def run(self, *, forward_only: bool = False, slope_at_zero: ScalarLike = 0.0) -> Trajectory:
        return rollout(*self[:5], events=self.events, forward_only=forward_only, slope_at_zero=slope_at_zero)[0]

    def announce(self, run: Trajectory) -> None:
        """Raise or warn as `failures.announce` does, naming the rates at fault if the run could not even start."""
        if not is_transformed() and not is_traced(run) and np.asarray(run._status):
            check_first_rates(self.model, self.ts[0], self.x0, self.inputs)
        announce(run)


@compiled
def _simulate(setup: Setup) -> Trajectory:
    return setup.run()


def run_shapes(setup: Setup) -> Trajectory:
    """A run of zeros with the shapes that `setup` would give, at no integration's cost."""
    shapes = jax.eval_shape(lambda: _simulate(setup))
    return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)


def simulate(
    model: Model,
    x0: ValuesLike | SeriesLike,
    ts: VectorLike,
    inputs: InputsLike | None = None,
    *,
    events: EventsLike = (),
    integrator: Integrator | None = None,
    solver: diffrax.AbstractSolver | None = None,
    dt: ScalarLike | None = None,
    rtol: ScalarLike | None = None,
    atol: ScalarLike | None = None,
) -> Trajectory:
    """Integrate `model` from the state `x0` at `ts[0]`, and record it at the sorted times `ts`.

    `ts` has shape (n,) and so has each variable of the result. `x0` has a number or an array for each state, and a
    first guess for each algebraic one. Every number is in the unit that the model declares.

    `inputs` gives each input a number, a profile such as `Steps`, or a function of time. `events` lists each
    `Bolus`, `Withdrawal` and `When`. `solver`, `dt`, `rtol` and `atol` are short for an `Integrator` with them.

    A failure raises `SimulationError`; inside a JAX transformation it gives NaN and a false `ok`. A concentration
    that goes negative warns and is listed in `negative`.
    """
    if any(setting is not None for setting in (solver, dt, rtol, atol)):
        if integrator is not None:
            raise JaxbioError("Give either integrator or solver, dt, rtol and atol, not both.")
        integrator = Integrator(solver, dt=dt, rtol=rtol, atol=atol)
    setup = Setup.checked(model, x0, ts, inputs, integrator, events)
    run = _simulate(setup)
    setup.announce(run)
    return run


def step_error(
    model: Model,
    x0: ValuesLike | SeriesLike,
    ts: VectorLike,
    inputs: InputsLike | None = None,
    *,
    dt: ScalarLike,
    solver: diffrax.AbstractSolver | None = None,
    events: EventsLike = (),
) -> Values:
    """Measure the error of the fixed step `dt`, in the model's unit of time, against the default integrator.

    For each state and output: the largest error at the times `ts`, as a fraction of that variable's largest size.
    It is infinite if the fixed-step run fails.
    """
    accurate = simulate(model, x0, ts, inputs, events=events)
    fixed = _simulate(Setup.checked(model, x0, ts, inputs, Integrator(solver, dt=dt), events))
    errors = {}
    for name in (*variables_of(fixed).states, *variables_of(fixed).outputs):
        size = jnp.max(jnp.abs(accurate[name]))
        error = jnp.max(jnp.abs(fixed[name] - accurate[name])) / jnp.where(size > 0, size, 1.0)
        errors[name] = jnp.where(fixed.ok, error, jnp.inf)
    return errors
