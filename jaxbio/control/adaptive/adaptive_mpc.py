"""Economic model predictive control that adapts its model while it runs."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ...compilation.jit import compiled, is_transformed
from ...compilation.pytrees import is_traced
from ...core import equations, parameters
from ...core.checks.arguments import floats, positive
from ...core.errors import JaxbioError, check_names, listed, warn
from ...core.initial_values import plain_state
from ...core.model import Model
from ...core.types import AnyArray, ScalarLike, Values, ValuesLike
from ...observers.observer import Readings, reading
from ...planning.box import Box
from ...planning.problem import Problem
from ...planning.task import Task
from ...simulation.integrator import Integrator
from ..controller import Controller, PerName, StageCost, per_name
from ..hidden_states import reckoned
from ..nmpc.planner import Planner
from ..nmpc.state import NMPCState, needs_warning
from .adaptation import Adaptation, Belief
from .fitted_discrepancy import FittedDiscrepancy
from .state import AdaptiveInfo, AdaptiveState, Learned
from .window import Evidence, FitDiagnostics, Window

_PLAN_TOLERANCE = 1e-5  # the integrator's relative tolerance while planning
_DITHER = 0.02  # of an input's range, where the adaptation needs one


class _Wrapping(Protocol):
    """The state of an `Observed`, which holds that of its controller."""

    @property
    def controller(self) -> AdaptiveState: ...


def _amplitudes(dither: PerName | None, planned: Box, needed: bool) -> Float[AnyArray, " inputs"]:
    """The checked amplitude of the dither on each planned input."""
    if dither is None:
        dither = dict(zip(planned.names, _DITHER * (planned.high - planned.low), strict=True)) if needed else {}
        if not is_traced(dither) and (unbounded := [name for name, size in dither.items() if np.isinf(size)]):
            raise JaxbioError(
                f"Gradient matching needs a dither. Give one for {listed(unbounded)}, or both its bounds."
            )
    dither = per_name(dither, planned.names)
    check_names(dither, planned.names, "planned input", "dither")
    return floats(
        [positive(dither.get(name, 0.0), f"dither[{name!r}]", or_zero=True) for name in planned.names], "dither"
    )


def _readings(given: Readings, names: Sequence[str], what: str) -> dict[str, Float[AnyArray, ""]]:
    return {name: reading(given.get(name), f"{what}[{name!r}]") for name in names}


class AdaptiveMPC(Controller):
    """Adaptive MPC: at each sample, fit the model to recent measurements, plan as `NMPC` does, and add a dither.

    - `dt`: the time between two samples, in the model's unit of time.
    - `adaptation`: `FittedDiscrepancy()`, `EstimationOnly()`, `GradientMatching()`, or None to learn nothing.
    - `dither`: the amplitude of a square wave on each input, in its unit; one number or a dict. That of the first
      changes sign at every sample, that of the second at every other, then every fourth. The plan leaves room for it
      within the bounds and any `rate_limit`. By default it is 2% of the input's range if the adaptation needs one.
    - `first`: the inputs of the first sample, in place of a plan that is made before anything is learnt.
    - `integrator`: for the fits and the plans. By default it is only as accurate as each needs.
    - `options`: `moves`, `move_penalty`, `rate_limit`, `u0`, `end`, `checks` and `max_iterations`, as for `NMPC`.

    `step` needs every state in `y`, with NaN for a lost one. Outputs in `y` are fitted as well. A simulation
    starts from zero where a concentration reads below it, unless the model lists it in `signed_states`. For a state
    that is never measured, write `jb.Observed(observer, controller)`.
    """

    _planner: Planner
    adaptation: Adaptation | None
    dither: Float[AnyArray, " inputs"]
    first: Float[AnyArray, " inputs"]
    _fitting: Integrator

    def __init__(
        self,
        model: Model,
        problem: Problem,
        dt: float,
        *,
        adaptation: Adaptation | None = FittedDiscrepancy(),
        dither: PerName | None = None,
        first: ValuesLike | None = None,
        integrator: Integrator | None = None,
        **options: Any,  # noqa: ANN401
    ) -> None:
        if not isinstance(adaptation, Adaptation | None):
            raise JaxbioError(
                "adaptation must be jb.FittedDiscrepancy(), jb.EstimationOnly(), jb.GradientMatching() or None, "
                f"not {adaptation!r}."
            )
        allowed = "moves", "move_penalty", "rate_limit", "u0", "end", "checks", "max_iterations"
        check_names(options, (*allowed, "adaptation", "dither", "first", "integrator"), "argument", "AdaptiveMPC")
        planning, self._fitting = (
            Integrator(rtol=rtol, atol=1e-7, max_steps=2000) if integrator is None else integrator
            for rtol in (_PLAN_TOLERANCE, _PLAN_TOLERANCE if adaptation is None else adaptation._tolerance)
        )
        planner = Planner(model, problem, dt, integrator=planning, **options)
        planned = planner.task.planned
        self.adaptation = None if adaptation is None else adaptation._prepared(model, planner.task)
        self.dither = _amplitudes(dither, planned, adaptation is not None and adaptation._needs_dither())
        self._planner = planner.narrowed(self.dither)
        check_names(first or {}, planned.names, "planned input", "first", complete=first is not None)
        self.first = np.full(len(planned), np.nan)
        if first is not None:
            self.first = floats([first[name] for name in planned.names], "first", ndim=1)
            if not is_traced(self.first, planned) and np.any((self.first < planned.low) | (self.first > planned.high)):
                raise JaxbioError(f"first = {dict(first)} is outside the bounds of the problem.")

    @property  # type: ignore[misc]
    def dt(self) -> float:  # type: ignore[override]
        """The time between two samples, in the model's unit of time."""
        return self._planner.dt

    @property
    def model(self) -> Model:
        """The model before any adaptation."""
        return self._planner.model

    @property
    def stage_cost(self) -> StageCost | None:
        """The problem's `stage_cost(t, y, u)`, or None."""
        return self._planner.stage_cost

    @property
    def _task(self) -> Task:
        return self._planner.task

    def init(self, x0: ValuesLike, t0: ScalarLike = 0.0) -> AdaptiveState:
        """The state before the first sample, at `t0`. `x0` has a number for each state, in the model's units."""
        x0 = {name: x0[name] for name in self.model.states if name in x0} if isinstance(x0, Mapping) else x0
        return _first_state(self, plain_state(self.model, x0), floats(t0, "t0", ndim=0))

    def step(self, state: AdaptiveState, t: ScalarLike, y: Readings) -> tuple[Values, AdaptiveState, AdaptiveInfo]:
        """The inputs to hold for `dt`, the next state, and an `AdaptiveInfo`.

        `t` is in the model's unit of time. `y` has one number for each state and each disturbance without a forecast,
        and may have outputs. Readings and inputs are in the units that the model declares.
        """
        return observed_step(self, state, t, y, {}, {})

    def learned(self, state: AdaptiveState | _Wrapping) -> Learned:
        """The adapted model, its parameters and any fitted terms. Print it.

        `state` is this controller's, or that of an `Observed` around it.
        """
        return _learned(self, _own_state(state, "learned"))

    def held_move(self, state: AdaptiveState | _Wrapping) -> Values:
        """The value that the last plan holds each input at to its end, in the input's unit.

        Slopes that are supplied from outside are taken there. `state` is as for `learned`.
        """
        return self._task.planned.named(_own_state(state, "held_move").plan.moves[0, -1])

    def _evidence(self, plan: NMPCState, window: Window, y: ValuesLike) -> Evidence:
        planner = self._planner
        task = planner.task.with_constants({name: window.inputs[name][-1] for name in planner.held})
        return Evidence(self.model, task, self._fitting, planner.integrator, window, plan.moves[0, -1], self.dither, y)

    def _belief(self, memory: PyTree) -> Belief:
        return Belief(self.model, {}) if self.adaptation is None else self.adaptation._belief(self.model, memory)


def observed_step(
    controller: AdaptiveMPC,
    state: AdaptiveState,
    t: ScalarLike,
    y: Readings,
    estimated: ValuesLike,
    taken: Readings,
) -> tuple[Values, AdaptiveState, AdaptiveInfo]:
    """A step that fits the readings `y`, of which some were `taken` earlier, and plans from the `estimated` states."""
    if not isinstance(state, AdaptiveState) or not isinstance(y, Mapping):
        raise JaxbioError("Call step(state, t, y) with the state from init or step, and a dict of measurements.")
    t = floats(t, "t", ndim=0)
    known = {**reckoned(state.plan.hidden, t), **y, **estimated}
    if missing := [name for name in (*controller.model.states, *controller._planner.held) if name not in known]:
        raise JaxbioError(
            f"AdaptiveMPC needs {listed(missing)} in y. Pass NaN for a lost measurement, and estimate a state that "
            "is never measured with an observer: jb.Observed(observer, controller)."
        )
    if not is_traced(t, state) and t < (last := np.asarray(state.window.ts)[-1]):
        raise JaxbioError(f"t = {t:g} is before the last step, at {last:g}. Keep one clock, or call init again.")
    supplied = (
        () if controller.adaptation is None else controller.adaptation._supplied(controller.model, controller._task, y)
    )
    observed = equations.observed_names(controller.model)
    u, state, info = _step(
        controller,
        state,
        t,
        _readings(known, (*observed, *controller._planner.held, *supplied), "y"),
        _readings(y, observed, "y"),
        _readings(taken, observed, "taken"),
    )
    if not is_transformed() and not is_traced(info) and (needs_warning(info.plan) or not info.adaptation["ok"]):
        warn(f"At t = {float(t):g}: {info.message}")
    return u, state, info


def _own_state(state: object, method: str) -> AdaptiveState:
    state = getattr(state, "controller", state)
    if not isinstance(state, AdaptiveState):
        raise JaxbioError(f"{method} takes the state of an AdaptiveMPC, such as loop.state after a closed loop.")
    return state


@compiled
def _first_state(controller: AdaptiveMPC, x0: ValuesLike, t0: ScalarLike) -> AdaptiveState:
    planner, adaptation, model = controller._planner, controller.adaptation, controller.model
    plan = planner.init(x0, t0)
    held = planner.task.planned.named(plan.previous) | dict.fromkeys(planner.held, jnp.full((), jnp.nan, float))
    window = Window.empty(1 if adaptation is None else adaptation.window, t0, held, equations.observed_names(model))
    vector = jnp.stack([x0[name] for name in model.states])
    memory = None if adaptation is None else adaptation._first(controller._evidence(plan, window, {}), vector)
    return AdaptiveState(plan, window, memory, held, jnp.int32(0), jnp.asarray(True))


@compiled
def _step(
    controller: AdaptiveMPC,
    state: AdaptiveState,
    t: Float[AnyArray, ""],
    y: ValuesLike,
    sensed: ValuesLike,
    taken: ValuesLike,
) -> tuple[Values, AdaptiveState, AdaptiveInfo]:
    model, planner, planned = controller.model, controller._planner, controller._task.planned
    # An output may depend on the inputs, so it is of no use until they are known.
    known = jnp.isfinite(sum(state.held.values()))
    estimated, sensed = (
        {name: values[name] if name in model.states else jnp.where(known, values[name], jnp.nan) for name in sensed}
        for values in (y, sensed)
    )
    prompt = {name: jnp.where(jnp.isnan(taken[name]), value, jnp.nan) for name, value in sensed.items()}
    window, source = state.window.appended(t, state.held, prompt, estimated)
    window = window.with_late(sensed, taken)
    memory = None
    diagnostics: FitDiagnostics = {"ok": jnp.asarray(True)}
    if controller.adaptation is not None:
        evidence = controller._evidence(state.plan, window, y)
        memory, diagnostics = controller.adaptation._update(evidence, state.memory, source)
    belief = controller._belief(memory)
    moves, plan, info = planner.adapted(belief.model, belief.correction).persistent_step(state.plan, t, y)

    signs = 1 - 2 * (state.samples // 2 ** np.arange(len(planned)) % 2)
    u = jnp.stack([moves[name] for name in planned.names]) + signs * controller.dither
    u = jnp.clip(u, *planner.whole_bounds)
    given = (state.samples == 0) & jnp.isfinite(controller.first)
    u, plan = (
        jnp.where(given, controller.first, u),
        plan._replace(previous=jnp.where(given, controller.first, plan.previous)),
    )
    held = planned.named(u) | {n: jnp.where(jnp.isfinite(y[n]), y[n], state.held[n]) for n in planner.held}
    state = AdaptiveState(plan, window, memory, held, state.samples + 1, diagnostics["ok"])
    diagnostics |= {} if belief.correction is None else {"correction": belief.correction}
    units = tuple((name, parameters.declaration(model, name).unit) for name in belief.params)
    return (
        planned.named(u),
        state,
        AdaptiveInfo(t, info, belief.params, belief.terms or {}, diagnostics, units, model.time_unit),
    )


@compiled
def _learned(controller: AdaptiveMPC, state: AdaptiveState) -> Learned:
    model, params, correction, terms, stderr = controller._belief(state.memory)
    return Learned(model, params, correction, terms or {}, stderr, controller.model, state.samples, state.fitted)
