"""The linear-algebra tracking controller of Pantano et al. (2018), for any input-affine model.

The paper solves all rows of the Euler model exactly, which divides by states that start at zero and has no solution
at a peak of the growth rate. Here the rows of the sacrificed states give their targets as functions of the inputs, and
the tracked rows, at those targets, are met in the least-squares sense inside the bounds.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypedDict, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...compilation.jit import compiled
from ...compilation.pytrees import select
from ...core import equations
from ...core.checks.arguments import as_dict, count, floats, positive
from ...core.errors import JaxbioError, as_names, check_names, listed
from ...core.model import Model, check_model
from ...core.result import Report, Table
from ...core.types import AnyArray, BoolScalar, Bounds, Scalar, ScalarLike, SeriesLike, Values, ValuesLike
from ...observers.observer import Readings
from ...solvers.bounded_least_squares import bounded_step_of_scalars
from ..hidden_states import Reckoning, first_reckoning, next_reckoning, reckoned
from .input_affine import check_scalar_states, check_suitable
from .pole_placement import GainsLike, Roots, RootsLike, checked_roots, gains_from_roots
from .reference import (
    Range,
    Reference,
    ReferenceLike,
    ReferenceTracker,
    as_reference,
    check_state,
    checked_scales,
    input_bounds,
    readings,
    require,
)

Output = TypeVar("Output")

_GAUSS_NEWTON_STEPS = 3


class TrackingState(NamedTuple):
    """What a `TrackingController` carries from sample to sample."""

    integrals: dict[str, list[Scalar]]  # U1, ..., Um of each tracked state
    shadow: Values  # for anti-windup: the part of its error that the inputs could not remove
    offsets: Values  # the last known distance of each measurement from its reference, or from zero
    inputs: Values
    hidden: Reckoning | None = None


class TrackingDiagnostics(TypedDict, total=False):
    ok: BoolScalar
    residual: Scalar
    targets: Values
    saturated: dict[str, BoolScalar]


class TrackingController(ReferenceTracker):
    """Steer the `tracked` states along `reference` by solving the model's rates for the inputs at each sample.

    - `model`: x' = f(x) + G(x) u. Every state must be one number with a rate, and be measured or estimated.
    - `reference`: a plan, a run, or a dict with a number, a profile or a function of time for each name. A run is
      interpolated linearly. Its inputs, if it has any, are where the search for the inputs starts.
    - `dt`: the sample time. It, the reference, the bounds and the scales are in the model's units.
    - `sacrificed`: states that may leave their reference, so that the inputs can act through them.
    - `bounds`: (low, high) for each input that the controller sets. It reads any other input from the measurements.
    - `integrators`: m of them remove a disturbance that is a polynomial in time of degree below m. The default is 1.
    - `roots`: the m + 1 roots of the error polynomial, each the factor by which one mode shrinks in a sample. A
      number, a list, or a dict of either by state. The default is 0.7; nearer 1 is gentler, and a root of
      exactly 1 switches one integrator off.
    - `gains`: (k, L1, ..., Lm) in place of `roots`, for all states or in a dict.
    - `scales`: what each tracked error is divided by. The default is the largest size of its reference.
    - `anti_windup`: keep from the integrators the error that the inputs cannot remove.

    A lost measurement keeps its last distance from the reference, and its integrators stop. Diagnostics: `ok`,
    `saturated` by input, the `targets` of the sacrificed states, and the scaled `residual` of the demanded rates.
    """

    model: Model
    reference: Reference
    roots: dict[str, Roots]
    bounds: dict[str, Range]
    scales: dict[str, Float[AnyArray, ""]]
    tracked: tuple[str, ...] = eqx.field(static=True)
    sacrificed: tuple[str, ...] = eqx.field(static=True)
    anti_windup: bool = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        reference: ReferenceLike,
        dt: float,
        *,
        tracked: Sequence[str],
        bounds: Mapping[str, Bounds],
        sacrificed: Sequence[str] = (),
        integrators: int | None = None,
        roots: RootsLike | None = None,
        gains: GainsLike | None = None,
        scales: ValuesLike | None = None,
        anti_windup: bool = True,
    ) -> None:
        check_model(model)
        self.model, self.dt, self.anti_windup = model, float(positive(dt, "dt")), bool(anti_windup)
        self.tracked, self.sacrificed = as_names(tracked, "tracked"), as_names(sacrificed, "sacrificed")
        whole = as_reference(reference)
        check_scalar_states(model, [*self.tracked, *self.sacrificed, *whole])
        _check_roles(model, self.tracked, self.sacrificed)
        self.bounds = input_bounds(bounds)
        check_names(self.bounds, model.inputs, "input", "bounds")
        known = (*model.states, *equations.input_names(model))
        if isinstance(reference, Mapping):
            check_names(whole, (*known, *equations.observed_names(model)), "variable", "reference")
        require(whole, self.tracked)
        self.reference = {name: whole[name] for name in known if name in whole}
        self.scales = checked_scales(scales, whole, self.tracked, self.dt)
        integrators = None if integrators is None else count(integrators, "integrators", least=0)
        self.roots = checked_roots(roots, gains, self.tracked, self.sacrificed, integrators, self.dt)
        check_suitable(model, self.reference, self.bounds, self.tracked, self.sacrificed, self.dt)

    @property
    def integrators(self) -> int:
        """The number of integrators on each tracked state."""
        return len(self.roots[self.tracked[0]]) - 1

    @property
    def gains(self) -> dict[str, list[float | Scalar]]:
        """The gains k, L1, ..., Lm of each tracked state, with Lj in 1/time^j, and k alone of each sacrificed one."""
        gains = {name: gains_from_roots(self.roots[name], self.dt) for name in (*self.tracked, *self.sacrificed)}
        return {name: of[:1] if name in self.sacrificed else of for name, of in gains.items()}

    @property
    def needs(self) -> tuple[str, ...]:
        """The names that `step` reads: every state, and the inputs that others set."""
        return (*self.model.states, *(name for name in equations.input_names(self.model) if name not in self.bounds))

    def tunable(self) -> dict[str, Bounds]:
        """What `jb.tune` varies by default: every root, between 0 and 1."""
        return {"roots": (0.0, 1.0)}

    def init(self, x0: ValuesLike | SeriesLike, t0: ScalarLike = 0.0) -> TrackingState:
        """The state before the first sample, from one number for each state at `t0`, in the model's units."""
        if not isinstance(x0 := as_dict(x0), Mapping):
            raise JaxbioError(f"x0 must be a dict with a number for each of {listed(self.model.states)}.")
        equations.check_plain(self.model, x0)
        start = readings({**dict.fromkeys(self.needs, np.nan), **x0}, self.needs, "TrackingController")
        t0 = floats(t0, "t0", ndim=0)
        return _first_state(self, start, t0)._replace(hidden=first_reckoning(self.model, x0, t0))

    def step(
        self, state: TrackingState, t: ScalarLike, y: Readings | SeriesLike
    ) -> tuple[Values, TrackingState, TrackingDiagnostics]:
        """The inputs to hold for `dt`, the next state and diagnostics, from one number in `y` for each of `needs`."""
        check_state(state, TrackingState)
        t = floats(t, "t", ndim=0)
        if state.hidden is not None and isinstance(y := as_dict(y), Mapping):
            y = {**reckoned(state.hidden, t), **y}
        return _step(self, state, t, readings(y, self.needs, "TrackingController"))

    def _report(self) -> Report:
        rows = [
            [name, "tracked" if name in self.tracked else "sacrificed", self.roots[name], self.scales.get(name)]
            for name in (*self.tracked, *self.sacrificed)
        ]
        title = f"TrackingController on {type(self.model).__name__}, every {self.dt:g} {self.model.time_unit}"
        inputs = [[name, self.model.inputs[name], *ends] for name, ends in self.bounds.items()]
        tables = Table(["state", "role", "roots", "scale"], rows), Table(["input", "unit", "low", "high"], inputs)
        return Report(title, tables)


def _check_roles(model: Model, tracked: tuple[str, ...], sacrificed: tuple[str, ...]) -> None:
    check_names(tracked, model.states, "state", "tracked")
    check_names(sacrificed, model.states, "state", "sacrificed")
    if not tracked:
        raise JaxbioError(f"tracked is empty. Name at least one of {listed(model.states)}.")
    names = (*tracked, *sacrificed)
    if twice := [name for name in model.states if names.count(name) > 1]:
        raise JaxbioError(f"{listed(twice)} is named twice. A state is tracked, sacrificed or neither.")


def _reference_at(controller: TrackingController, t: ScalarLike) -> dict[str, float | Scalar]:
    return {name: controller.reference[name](t) if name in controller.reference else 0.0 for name in controller.needs}


@compiled
def _first_state(controller: TrackingController, x0: ValuesLike, t0: ScalarLike) -> TrackingState:
    zero, wanted = jnp.zeros(()), _reference_at(controller, t0)
    return TrackingState(
        {name: [zero] * controller.integrators for name in controller.tracked},
        dict.fromkeys(controller.tracked, zero),
        {name: jnp.where(jnp.isfinite(x0[name]), x0[name] - wanted[name], 0.0) for name in controller.needs},
        {name: jnp.clip(zero, *pair) for name, pair in controller.bounds.items()},
    )


def _columns(function: Callable[[Values], Output], point: Values) -> tuple[Output, dict[str, Output]]:
    """A function's value, and the column of its Jacobian for each entry of `point`."""
    value, jvp = jax.linearize(function, point)
    return value, {name: jvp({other: jnp.asarray(other == name, float) for other in point}) for name in point}


def _solve_inputs(
    controller: TrackingController,
    t: ScalarLike,
    y: Values,
    demanded: Values,
    drift: Mapping[str, float | Scalar],
    start: Values,
) -> tuple[Values, Values, TrackingDiagnostics]:
    """Fit the inputs to the `demanded` rates by bounded Gauss-Newton. Also gives their rates, and diagnostics."""
    model, dt, gains, bounds = controller.model, controller.dt, controller.gains, controller.bounds
    start_rates, slopes = _columns(lambda u: equations.rates(model, t, y, {**y, **u}), start)

    def rate(name: str, u: Values) -> Scalar:
        return start_rates[name] + sum(slopes[of][name] * (u[of] - start[of]) for of in u)

    def target(name: str, u: Values) -> Scalar:
        return y[name] + (dt * rate(name, u) - drift[name]) / (1 - gains[name][0])

    def floored(name: str, value: Scalar) -> Scalar:
        return jnp.maximum(value, 0.0) if equations.is_nonnegative(model, name) else value

    def gauss_newton(u: Values, _: None) -> tuple[Values, tuple[BoolScalar, Scalar]]:
        # The floor moves the point at which the rates are taken and leaves the slope of the target as it is, so that
        # an input can still lift a target off the floor.
        lift = {name: floored(name, target(name, u)) - target(name, u) for name in drift}

        def residual(moved: Values) -> list[Scalar]:
            x = {**y, **{name: target(name, moved) + lift[name] for name in drift}}
            rates = equations.rates(model, t, x, {**y, **moved})
            return [(rates[name] - demanded[name]) / controller.scales[name] for name in demanded]

        excess, columns = _columns(residual, u)
        room = ([cast(Scalar, bounds[name][side] - u[name]) for name in u] for side in (0, 1))
        step, found = bounded_step_of_scalars([columns[name] for name in u], excess, *room)
        moves = dict(zip(u, step, strict=True))
        squares = sum((row + sum(columns[of][i] * moves[of] for of in u)) ** 2 for i, row in enumerate(excess))
        return {name: _clipped(u[name] + moves[name], bounds[name]) for name in u}, (found, cast(Scalar, squares))

    u, (found, squares) = jax.lax.scan(gauss_newton, start, length=_GAUSS_NEWTON_STEPS)
    diagnostics: TrackingDiagnostics = {
        "ok": found[-1] & jnp.isfinite(squares[-1]),
        "residual": jnp.sqrt(jax.lax.stop_gradient(squares[-1])),
        "targets": {name: floored(name, target(name, u)) for name in drift},
    }
    return u, {name: rate(name, u) for name in demanded}, diagnostics


def _clipped(value: Scalar, bounds: Range) -> Scalar:
    """Clip `value` to the bounds, and put it exactly on one that it misses only by round-off."""
    near = [jnp.where(jnp.isfinite(end), 4 * jnp.finfo(float).eps * jnp.abs(end), 0.0) for end in bounds]
    return jnp.where(value <= bounds[0] + near[0], bounds[0], jnp.where(value >= bounds[1] - near[1], bounds[1], value))


@compiled
def _step(
    controller: TrackingController, state: TrackingState, t: ScalarLike, measured: ValuesLike
) -> tuple[Values, TrackingState, TrackingDiagnostics]:
    dt, gains, bounds, reference = controller.dt, controller.gains, controller.bounds, controller.reference
    now, then = _reference_at(controller, t), _reference_at(controller, t + dt)
    known = {name: jnp.isfinite(value) for name, value in measured.items()}
    y = {name: jnp.where(known[name], value, now[name] + state.offsets[name]) for name, value in measured.items()}

    integrals, demanded = {}, {}
    for name in controller.tracked:
        error, (k, *integral_gains) = now[name] - y[name], gains[name]
        sums = [error - state.shadow[name]]
        for old in state.integrals[name]:
            sums.append(old + jnp.where(known[name], dt * sums[-1], 0.0))
        integrals[name] = sums[1:]
        integral_action = sum(gain * value for gain, value in zip(integral_gains, sums[1:], strict=True))
        demanded[name] = (then[name] - k * error + integral_action - y[name]) / dt

    # The middle of the interval is safe from round-off at the corners of a stepped feed.
    start = {
        name: _clipped(reference[name](t + dt / 2), bounds[name]) if name in reference else state.inputs[name]
        for name in bounds
    }
    drift = {name: then[name] - now[name] for name in controller.sacrificed}
    u, rates, diagnostics = _solve_inputs(controller, t, y, demanded, drift, start)
    shadow = state.shadow
    if controller.anti_windup:
        shadow = {name: gains[name][0] * shadow[name] + dt * (demanded[name] - rates[name]) for name in demanded}

    solved = diagnostics["ok"]
    offsets = {name: y[name] - now[name] for name in y}
    state = select(solved, TrackingState(integrals, shadow, offsets, u, state.hidden), state._replace(inputs=start))
    state = state._replace(hidden=next_reckoning(state.hidden, controller.model, t, y, y | state.inputs))
    diagnostics["ok"] = solved & jnp.all(jnp.stack(list(known.values())))
    diagnostics["saturated"] = {
        name: (u <= bounds[name][0]) | (u >= bounds[name][1]) for name, u in state.inputs.items()
    }
    return state.inputs, state, diagnostics
