"""One step of the tracking controller.

The paper solves all rows of the Euler model exactly, which divides by states that start at zero and has no solution
at a peak of the growth rate. Here the rows of the sacrificed states give their targets as functions of the inputs, and
the tracked rows, at those targets, are met in the least-squares sense inside the bounds.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from ..core import equations, units
from ..core.arrays import select
from ..core.compiling import compiled
from .bounded import bounded_step

if TYPE_CHECKING:
    from .tracking import TrackingController

Values = dict[str, Any]
_GAUSS_NEWTON_STEPS = 3


class TrackingState(NamedTuple):
    integrals: dict[str, list[Any]]  # U1, ..., Um of each tracked state
    shadow: Values  # the part of its error that the inputs could not remove
    offsets: Values  # the last known distance of each measurement from its reference, or from zero
    inputs: Values


def _reference_at(controller: "TrackingController", t: Any) -> Values:
    return {name: controller.reference[name](t) if name in controller.reference else 0.0 for name in controller.needs}


@compiled
def first_state(controller: "TrackingController", x0: Values, t0: Any) -> TrackingState:
    zero, wanted = jnp.zeros(()), _reference_at(controller, t0)
    return TrackingState(
        {name: [zero] * controller.integrators for name in controller.tracked},
        dict.fromkeys(controller.tracked, zero),
        {name: jnp.where(jnp.isfinite(x0[name]), x0[name] - wanted[name], 0.0) for name in controller.needs},
        {name: jnp.clip(zero, *pair) for name, pair in controller.bounds.items()},
    )


def _columns(function: Callable[[Values], Any], point: Values) -> tuple[Any, dict[str, Any]]:
    """A function's value, and its slopes along each entry of `point`."""
    value, push = jax.linearize(function, point)
    return value, {name: push({other: jnp.asarray(other == name, float) for other in point}) for name in point}


def _solve_inputs(
    controller: "TrackingController", t: Any, y: Values, demanded: Values, drift: Values, start: Values
) -> tuple[Values, Values, dict[str, Any]]:
    """The inputs that come nearest to the `demanded` rates, the rates that they give, and diagnostics."""
    model, dt, gains, bounds = controller.model, controller.dt, controller.gains, controller.bounds
    start_rates, slopes = _columns(lambda u: equations.rates(model, t, y, {**y, **u}), start)

    def rate(name: str, u: Values) -> Any:
        return start_rates[name] + sum(slopes[of][name] * (u[of] - start[of]) for of in u)

    def target(name: str, u: Values) -> Any:
        return y[name] + (dt * rate(name, u) - drift[name]) / (1 - gains[name][0])

    def floored(name: str, value: Any) -> Any:
        has_floor = units.is_never_negative(model.states[name]) and name not in model.signed_states
        return jnp.maximum(value, 0.0) if has_floor else value

    def gauss_newton(u: Values, _: None) -> tuple[Values, Any]:
        # The floor moves the point at which the rates are taken and leaves the slope of the target as it is, so that
        # an input can still lift a target off the floor.
        lift = {name: floored(name, target(name, u)) - target(name, u) for name in drift}

        def residual(moved: Values) -> list[Any]:
            x = {**y, **{name: target(name, moved) + lift[name] for name in drift}}
            rates = equations.rates(model, t, x, {**y, **moved})
            return [(rates[name] - demanded[name]) / controller.scales[name] for name in demanded]

        excess, columns = _columns(residual, u)
        room = ([bounds[name][side] - u[name] for name in u] for side in (0, 1))
        step, found = bounded_step([columns[name] for name in u], excess, *room)
        moves = dict(zip(u, step, strict=True))
        left = sum((row + sum(columns[of][i] * moves[of] for of in u)) ** 2 for i, row in enumerate(excess))
        return {name: _inside(u[name] + moves[name], bounds[name]) for name in u}, (found, left)

    u, (found, left) = jax.lax.scan(gauss_newton, start, length=_GAUSS_NEWTON_STEPS)
    diagnostics = {
        "ok": found[-1] & jnp.isfinite(left[-1]),
        "residual": jnp.sqrt(jax.lax.stop_gradient(left[-1])),
        "targets": {name: floored(name, target(name, u)) for name in drift},
    }
    return u, {name: rate(name, u) for name in demanded}, diagnostics


def _inside(value: Any, bounds: tuple[Any, Any]) -> Any:
    """`value` within the bounds, and exactly on one that it misses only by round-off."""
    near = [jnp.where(jnp.isfinite(end), 4 * jnp.finfo(float).eps * jnp.abs(end), 0.0) for end in bounds]
    return jnp.where(value <= bounds[0] + near[0], bounds[0], jnp.where(value >= bounds[1] - near[1], bounds[1], value))


@compiled
def tracking_step(
    controller: "TrackingController", state: TrackingState, t: Any, y: Values
) -> tuple[Values, TrackingState, dict[str, Any]]:
    dt, gains, bounds, reference = controller.dt, controller.gains, controller.bounds, controller.reference
    now, then = _reference_at(controller, t), _reference_at(controller, t + dt)
    known = {name: jnp.isfinite(value) for name, value in y.items()}
    y = {name: jnp.where(known[name], value, now[name] + state.offsets[name]) for name, value in y.items()}

    integrals, demanded = {}, {}
    for name in controller.tracked:
        error, (k, *integral_gains) = now[name] - y[name], gains[name]
        sums = [error - state.shadow[name]]
        for old in state.integrals[name]:
            sums.append(old + jnp.where(known[name], dt * sums[-1], 0.0))
        integrals[name] = sums[1:]
        push = sum(gain * value for gain, value in zip(integral_gains, sums[1:], strict=True))
        demanded[name] = (then[name] - k * error + push - y[name]) / dt

    # The middle of the interval is safe from round-off at the corners of a stepped feed.
    start = {
        name: _inside(reference[name](t + dt / 2), bounds[name]) if name in reference else state.inputs[name]
        for name in bounds
    }
    drift = {name: then[name] - now[name] for name in controller.sacrificed}
    u, rates, diagnostics = _solve_inputs(controller, t, y, demanded, drift, start)
    shadow = state.shadow
    if controller.anti_windup:
        shadow = {name: gains[name][0] * shadow[name] + dt * (demanded[name] - rates[name]) for name in demanded}

    solved = diagnostics["ok"]
    offsets = {name: y[name] - now[name] for name in y}
    state = select(solved, TrackingState(integrals, shadow, offsets, u), state._replace(inputs=start))
    diagnostics["ok"] = solved & jnp.all(jnp.stack(list(known.values())))
    diagnostics["saturated"] = {
        name: (u <= bounds[name][0]) | (u >= bounds[name][1]) for name, u in state.inputs.items()
    }
    return state.inputs, state, diagnostics
