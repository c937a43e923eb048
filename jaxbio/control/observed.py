"""Output feedback: a controller that acts on the estimates of an observer."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..compilation.jit import compiled
from ..core import equations, parameters
from ..core.checks.arguments import floats
from ..core.errors import JaxbioError, check_names, listed
from ..core.initial_values import completed
from ..core.model import Model
from ..core.result import Report, Result
from ..core.shapes import array_name, shapes_of
from ..core.types import AnyArray, BoolLike, FloatsLike, ScalarLike, ValuesLike
from ..observers.history import Layout
from ..observers.kalman_filter import estimated_disturbances
from ..observers.measurements import Sample
from ..observers.observer import Observer, Readings, StateEstimate, reading
from ..observers.settings import ArraysLike
from .adaptive.adaptive_mpc import AdaptiveMPC, observed_step
from .controller import Controller, ControllerState, Diagnostics, StageCost, check_controller, diagnostic


class ObservedState(NamedTuple):
    """The states of the observer and the controller, and the inputs that have been held since the last step."""

    observer: PyTree
    controller: ControllerState
    held: Mapping[str, Float[AnyArray, ""]]
    observed: Layout


class ObservedInfo(Result):
    """One sample of `Observed`: the observer's diagnostics, as `estimate`, and those of the `controller`."""

    estimate: Diagnostics
    controller: Diagnostics

    @property
    def ok(self) -> BoolLike:
        """Whether both parts were ok: one flag, or one for each sample of a closed loop."""
        return diagnostic(self.estimate, "ok", True) & diagnostic(self.controller, "ok", True)

    @property
    def message(self) -> str:
        """The observer's message, and then the controller's."""
        return " ".join(diagnostic(part, "message", "") for part in (self.estimate, self.controller)).strip()

    def _report(self) -> Report:
        return Report("Observer and controller", [repr(self.estimate), repr(self.controller)])


class Observed(Controller):
    """Output feedback: `controller` acts on what `observer` estimates, in place of the measurements.

    - `guess`: first values of any states and estimated disturbances, in place of those given to `init`. In a simulated
      loop, use it for the unmeasured ones, or the observer starts from the truth. One number fills an array.
    - `share_parameters`: whether the controller's `model` takes the parameters that the observer estimates. An
      `AdaptiveMPC` never does: it fits its own to the measurements, and only plans from the estimated states.

    The observer is told the inputs that the controller commanded. Other inputs and disturbances are read from `y`, and
    held until the next step. A disturbance that the observer estimates goes to the controller in `y` instead.
    """

    observer: Observer
    controller: Controller
    guess: dict[str, Float[AnyArray, "..."]]
    share_parameters: bool

    def __init__(
        self,
        observer: Observer,
        controller: Controller,
        *,
        guess: ArraysLike | None = None,
        share_parameters: bool = True,
    ) -> None:
        if not isinstance(observer, Observer):
            raise JaxbioError(
                f"observer must be one such as jb.ExtendedKalmanFilter(...), not {type(observer).__name__}. "
                "Write jb.Observed(observer, controller)."
            )
        check_controller(controller)
        if not isinstance(guess, Mapping | None):
            raise JaxbioError(f'guess must be a dict of state to value, such as {{"S": 2.0}}, not {guess!r}.')
        check_names(guess or {}, _guessed(observer), "state", "guess")
        self.observer, self.controller, self.share_parameters = observer, controller, bool(share_parameters)
        self.guess = {name: floats(value, f"guess[{name!r}]") for name, value in (guess or {}).items()}

    @property  # type: ignore[misc]
    def dt(self) -> float:  # type: ignore[override]
        """The controller's time between two samples."""
        return self.controller.dt

    @property
    def stage_cost(self) -> StageCost | None:
        """The controller's `stage_cost(t, y, u)`, or None."""
        return getattr(self.controller, "stage_cost", None)

    def init(self, x0: ArraysLike, t0: ScalarLike = 0.0) -> ObservedState:
        """The state before the first sample, at `t0`. `x0` has a value for each state that `guess` leaves out."""
        if not isinstance(x0, Mapping):
            raise JaxbioError(f'x0 must be a dict of state to value, such as {{"X": 1.0}}, not {x0!r}.')
        model, estimated = self.observer.model, estimated_disturbances(self.observer)
        guess = {name: _shaped_like(value, x0.get(name), name) for name, value in self.guess.items()}
        start = cast(ValuesLike, {**x0, **guess})
        # A plant may have states that the observer's model lacks.
        own = {name: start[name] for name in _guessed(self.observer) if name in start}
        observer_state, x = self.observer.init(own, t0), completed(model, own)
        shapes = shapes_of({name: x.get(name, 0.0) for name in equations.state_units(model)})
        held = {name: np.zeros(()) for name in equations.input_names(model) if name not in estimated}
        observed = Layout(equations.observed_shapes(model, shapes))
        return ObservedState(observer_state, self.controller.init(start, t0), held, observed)

    def step(
        self, state: ObservedState, t: ScalarLike, y: Sample, *, taken: Readings | None = None
    ) -> tuple[ValuesLike, ObservedState, ObservedInfo]:
        """The inputs to hold for `dt`, the next state, and diagnostics with the parts `estimate` and `controller`.

        `y` has the value of each measurement, in the unit that the model declares; a missing one may be left out.
        `taken` gives the sampling time of each value in `y` that arrives late, on the same clock as `t`.
        """
        if not isinstance(state, ObservedState) or not isinstance(y, Mapping):
            raise JaxbioError("Call step(state, t, y) with the state from init or step, and a dict of measurements.")
        late, disturbances = {} if taken is None else {"taken": taken}, estimated_disturbances(self.observer)
        observed, y = dict(state.observed.shapes), cast(Readings, y)
        sensed = {name: value for name, value in y.items() if name in observed or array_name(str(name)) in observed}
        if not sensed and (unexpected := [name for name in y if name not in (*state.held, *disturbances)]):
            check_names(unexpected, observed, "state or output", "y")
        x, observer_state, estimate = self.observer.step(state.observer, t, sensed, state.held, **late)
        controller = self.controller
        if isinstance(estimate, StateEstimate):
            x = {name: estimate[name] for name in (*observed, *disturbances)}
            controller = self._informed(estimate)
        u: ValuesLike
        if isinstance(controller, AdaptiveMPC):
            # Estimates obey the observer's model, so a fit to them would learn that model's faults.
            u, controller_state, info = observed_step(controller, state.controller, t, y, x, taken or {})
        else:
            # A None in y is passed on as it is. The built-in controllers take it for a lost value.
            others = {name: value for name, value in y.items() if array_name(str(name)) not in x}
            u, controller_state, info = controller.step(state.controller, t, cast(ValuesLike, {**others, **x}))
        if unknown := [name for name in state.held if name not in u and name not in y]:
            raise JaxbioError(f"The observer needs {listed(unknown)}, which the controller does not set. Put it in y.")
        now = {name: reading(u[name] if name in u else y[name], name) for name in state.held}
        return (
            u,
            ObservedState(observer_state, controller_state, finite_or(now, state.held), state.observed),
            ObservedInfo(estimate, info),
        )

    def _informed(self, estimate: StateEstimate) -> Controller:
        """The controller with the estimated parameters."""
        model, estimated = vars(self.controller).get("model"), estimate.params
        if not (self.share_parameters and estimated and isinstance(model, Model)):
            return self.controller
        names = [name for name in parameters.numeric_names(model) if name in estimated]
        values = finite_or({name: estimated[name] for name in names}, parameters.values(model, names))
        return parameters.with_values(self.controller, {"model": parameters.with_values(model, values)})


def _guessed(observer: Observer) -> tuple[str, ...]:
    return (*equations.state_units(observer.model), *estimated_disturbances(observer))


def _shaped_like(guess: Float[AnyArray, "..."], given: FloatsLike | None, name: str) -> Float[AnyArray, "..."]:
    """One number fills an array. An array keeps its shape, for the plant may have a finer grid than the model."""
    shape = None if given is None else shapes_of({name: given})[0][1]
    if guess.ndim and shape == ():
        raise JaxbioError(f"guess[{name!r}] must be one number, as it is in x0, but has shape {guess.shape}.")
    return guess * np.ones(shape) if shape and not guess.ndim else guess


@compiled
def finite_or(
    values: Mapping[str, Float[AnyArray, "..."]], others: Mapping[str, Float[AnyArray, "..."]]
) -> dict[str, AnyArray]:
    return {name: jnp.where(jnp.isfinite(value), value, others[name]) for name, value in values.items()}
