"""Check the arguments of a closed loop, and connect the plant to the controller."""

import math
from collections.abc import Mapping, Sequence
from typing import cast

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...compilation.pytrees import is_traced
from ...compilation.tracing import Traced, trace
from ...core import equations
from ...core.checks.arguments import as_dict, floats, positive
from ...core.checks.user_code import Named, one_number, user_code
from ...core.errors import JaxbioError, as_names, check_names, listed
from ...core.events.schedule import EventsLike, Schedule, schedule
from ...core.initial_values import completed
from ...core.model import Model
from ...core.noise import Noise
from ...core.profiles import InputsLike, Profile, as_profile, input_profiles
from ...core.shapes import Shapes, ones_of, shapes_of
from ...core.types import Scalar, ScalarLike, Values, ValuesLike
from ...simulation.integrator import Integrator, as_integrator
from ..controller import Controller, RunningCost, check_controller
from .signal_noise import NoiseLike, NoiseSource, Seed, SeedData, noise_sources, seed_data


class Wiring(eqx.Module):
    """The checked arguments of a closed loop: everything that stays the same from sample to sample."""

    plant: Model
    controller: Controller
    inputs: dict[str, Profile]
    noise: dict[str, NoiseSource]
    input_noise: dict[str, NoiseSource]
    cost: Traced | None
    seed: SeedData
    integrator: Integrator
    events: Schedule
    observed: tuple[str, ...] = eqx.field(static=True)
    measured: tuple[str, ...] = eqx.field(static=True)

    @property
    def manipulated(self) -> tuple[str, ...]:
        """The inputs that the controller must set."""
        return tuple(name for name in equations.input_names(self.plant) if name not in self.inputs)


def sample_times(controller: Controller, t0: ScalarLike, duration: ScalarLike) -> Float[np.ndarray, " times"]:
    """Every sample instant and the end. The last interval is shorter if `dt` does not divide the duration."""
    check_controller(controller)
    if is_traced(controller.dt, t0, duration):
        raise JaxbioError(
            "duration, t0 and the controller's dt set the number of samples, so JAX cannot trace them. Close over "
            "them instead of passing them to the transformed function, or declare `dt = eqx.field(static=True)`."
        )
    dt, duration = positive(controller.dt, "The controller's dt"), positive(duration, "duration")
    samples = math.ceil(duration / dt * (1 - 1e-9))  # round-off must not add a sample
    return cast(np.ndarray, floats(t0, "t0", ndim=0) + np.append(np.arange(samples) * dt, duration))


def _known_inputs(plant: Model, inputs: object, t0: ScalarLike) -> dict[str, Profile]:
    inputs = {} if inputs is None else as_dict(inputs)
    if not isinstance(inputs, Mapping):
        raise JaxbioError("inputs must be a dict with a number or a profile for what the controller does not set.")
    profiles = input_profiles(plant, {**dict.fromkeys(equations.input_names(plant), as_profile(0.0, "")), **inputs}, t0)
    return {name: profiles[name] for name in inputs}


def _traced_cost(cost: object, plant: Model, observed: Shapes) -> Traced:
    if not callable(cost):
        raise JaxbioError(f"cost must be a function such as `lambda t, y, u: u.F`, not {cost!r}.")

    def integrand(t: Scalar, y: Values, u: Values) -> list[Scalar]:
        y, u = {name: y[name] for name, _ in observed}, {name: u[name] for name in equations.input_names(plant)}
        value = cost(t, Named(y, "state or output", "cost"), Named(u, "input", "cost"))
        return [one_number(value, "What cost returns")]

    one = np.ones(())
    with user_code("cost", "lambda t, y, u: ..."):
        return trace(integrand, one, ones_of(observed), dict.fromkeys(equations.input_names(plant), one))


def _running_cost(cost: RunningCost | None, controller: Controller, plant: Model, observed: Shapes) -> Traced | None:
    if cost is not None:
        return _traced_cost(cost, plant, observed)
    own = getattr(controller, "stage_cost", None)
    try:
        return None if own is None else _traced_cost(own, plant, observed)
    except (JaxbioError, TypeError):  # it needs a name or a decision that only the controller has
        return None


def wire(
    plant: Model,
    controller: Controller,
    x0: ValuesLike,
    t0: ScalarLike = 0.0,
    *,
    inputs: InputsLike | None = None,
    measured: Sequence[str] | None = None,
    noise: NoiseLike | None = None,
    input_noise: NoiseLike | None = None,
    cost: RunningCost | None = None,
    seed: Seed = 0,
    integrator: Integrator | None = None,
    events: EventsLike = (),
) -> Wiring:
    """Check the arguments of `closed_loop`, and trace the user's functions among them. `x0` is checked already."""
    shapes = equations.observed_shapes(plant, shapes_of(completed(plant, x0)))
    observed = tuple(name for name, _ in shapes)
    measured = observed if measured is None else as_names(measured, "measured")
    check_names(measured, observed, "state or output", "measured")
    known = _known_inputs(plant, inputs, t0)
    manipulated = [name for name in equations.input_names(plant) if name not in known]
    on_inputs = noise_sources(input_noise, manipulated, "manipulated input", "input_noise")
    losing = [name for name, on in on_inputs.items() if isinstance(on, Noise) and not is_traced(on) and on.lost > 0]
    if losing:
        raise JaxbioError(f"Only a measurement can be lost. Take `lost` out of the input_noise of {listed(losing)}.")
    return Wiring(
        plant,
        controller,
        known,
        noise_sources(noise, measured, "measured variable", "noise"),
        on_inputs,
        _running_cost(cost, controller, plant, shapes),
        seed_data(seed),
        as_integrator(integrator),
        schedule(plant, events, t0, x0),
        observed,
        measured,
    )
