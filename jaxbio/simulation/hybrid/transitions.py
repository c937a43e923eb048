"""Passing from one regime to the next: switches are read anew, and a trigger that is due fires.

A change of the arguments moves the crossing by a `lag` whose value is zero. Following the old rates over that lag and
the new ones back gives the jump of the sensitivities, the saltation matrix, and it is exact to second order.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...compilation.pytrees import frozen, select
from ...core import equations
from ...core.shapes import flattened
from ...core.types import BoolScalar, IntScalar, Scalar
from ..vector_field import MODEL_TIME, Field
from .held_field import HeldField, Point, by_entry, can_slide
from .regime import Firings, HybridState, Regime

T = TypeVar("T")

# Two crossings are one if a change of the arguments moves them alike, to this relative difference.
_ALIKE = 1e-6


class Crossing(NamedTuple):
    """The `switch` that is being crossed, or -1, and the `slope` of its signal on the clock.

    Without one, a transition that `follows` the last at once moves with it, and any other does not move.
    `waiting` marks switches that are crossed at the same instant by chance, and have their turn next.
    """

    switch: IntScalar
    slope: Scalar
    follows: BoolScalar
    waiting: Bool[Array, " switches"]

    @classmethod
    def none(cls, switches: int) -> "Crossing":
        return cls(jnp.asarray(-1, jnp.int32), jnp.ones(()), jnp.asarray(False), jnp.zeros(switches, bool))


def _without_value(number: Scalar) -> Scalar:
    return number - jax.lax.stop_gradient(number)


def _for_derivatives(function: Callable[..., T], value: Callable[..., T]) -> Callable[..., T]:
    """`function`, of which a run that is not differentiated compiles only the simpler form `value`."""
    either = eqx.filter_custom_jvp(value)

    @either.def_jvp
    def tangent(primals: tuple, tangents: tuple) -> tuple[T, T]:
        return eqx.filter_jvp(function, primals, tangents)

    return either


def _advanced(held: HeldField, clock: Scalar, vector: Array, lag: Scalar) -> tuple[Array, Array]:
    """The vector after `lag` by the midpoint rule, and the value of its rates."""
    rates = jax.lax.stop_gradient(frozen(held)(*jax.lax.stop_gradient((clock, vector))))
    return vector + lag * held(clock + lag / 2, vector + lag / 2 * rates), rates


def _to_surface(held: HeldField, clock: Scalar, state: HybridState, crossing: Crossing) -> tuple[Scalar, Array]:
    """The lag of the crossing, by two steps of the chord method, and the vector there."""
    field, chosen = held.field, jnp.arange(len(crossing.waiting)) == crossing.switch

    def correction(clock: Scalar, vector: Array) -> Scalar:
        signals = held.point(clock, vector, held.regime.levels).reading.signals
        return -_without_value(jnp.sum(jnp.where(chosen, signals, 0.0))) / crossing.slope

    inherited = _without_value((state.last_switch - field.start) / field.length)
    lag = jnp.where(crossing.follows, inherited, correction(clock, state.vector))
    vector, rates = _advanced(held, clock, state.vector, lag)
    rest = correction(clock + lag, vector)
    return lag + rest, vector + rest * rates


_approach = _for_derivatives(_to_surface, lambda held, clock, state, crossing: (jnp.zeros(()), state.vector))
_retreat = _for_derivatives(
    lambda held, clock, vector, lag: _advanced(held, clock + lag, vector, -lag)[0],
    lambda held, clock, vector, lag: vector,
)


def _fired(
    held: HeldField, t: Scalar, vector: Array, firings: Firings, point: Point
) -> tuple[Array, Firings, Regime, BoolScalar]:
    """Fire the first trigger that is due. The last result says whether there was enough broth for it."""
    field, regime, (holding, due, counts, sources) = held.field, held.regime, held.regime.latches
    due |= point.conditions & ~holding & (counts < np.array([trigger.times for trigger in field.triggers]))
    fires = due & (jnp.cumsum(due) == 1)
    vector = held.conserving(vector)
    x, names = field.states_in(vector), equations.input_names(field.model)
    u = {name: jnp.asarray(piece(t)) for name, piece in field.pieces.items() if name != MODEL_TIME}
    assert held.overrides is not None
    y = equations.observe(
        field.model, t, x | point.algebraic, held.overrides.applied(field.model, field.triggers, t, u)
    )
    times, possible = [], jnp.asarray(True)
    for number, (trigger, chosen) in enumerate(zip(field.triggers, fires, strict=True)):
        # A trigger that does not fire may have no derivative here.
        effect = trigger.effect(t, select(chosen, y, jax.lax.stop_gradient(y)))
        x, possible = select(chosen, effect.states, x), possible & (effect.possible | ~chosen)
        times.append(jnp.where(chosen & (jnp.arange(trigger.times) == counts[number]), t, firings.times[number]))
        sources = jnp.where(chosen & np.array([name in trigger.inputs for name in names], bool), number, sources)
    latches = regime.latches._replace(
        holding=point.conditions, due=due & ~fires, counts=counts + fires, sources=sources
    )
    regime = select(jnp.any(fires), regime.at(jnp.full_like(regime.levels, jnp.nan)), regime)
    firings = Firings(tuple(times), jnp.where(fires, t, firings.latest))
    return jnp.asarray(field.with_states(vector, x)), firings, regime._replace(latches=latches), possible


def _new_regime(field: Field, old: Regime, point: Point, crossing: Crossing) -> Regime:
    """The levels that were read. After a switch on a state the run slides, until its rates say otherwise."""
    new = old.at(point.reading.used)._replace(guess=flattened(point.algebraic[name] for name, _ in field.algebraic))
    if not can_slide(field):
        return new
    chosen = jnp.arange(len(old.levels)) == crossing.switch
    slides = jnp.any(chosen & (new.levels != old.levels) & by_entry(field, "on_state")) & (old.surface < 0)
    return select(slides, new._replace(behind=old.levels, tied=new.levels != old.levels, surface=crossing.switch), new)


def transition(
    field: Field, clock: Scalar, state: HybridState, regime: Regime, crossing: Crossing
) -> tuple[HybridState, Regime, BoolScalar]:
    """The state and the regime after a transition, and whether there was enough broth for it."""
    held, firings, possible = HeldField(field, regime, state.firings.latest), state.firings, jnp.asarray(True)
    lag, vector = _approach(held, clock, state, crossing)
    t, point = (
        field.time(clock + lag),
        held.point(clock + lag, vector, jnp.where(crossing.waiting, regime.levels, jnp.nan)),
    )
    regime = _new_regime(field, regime, jax.lax.stop_gradient(point), crossing)
    if field.triggers:
        vector, firings, regime, possible = _fired(HeldField(field, regime, firings.latest), t, vector, firings, point)
    vector = _retreat(HeldField(field, regime, firings.latest), clock, vector, lag)
    return HybridState(vector, firings, t), regime, possible


def _arbitrary_change(tree: PyTree) -> PyTree:
    """A change of every float in `tree`, no two of which are in a simple ratio."""
    leaves, structure = jax.tree.flatten(tree)
    changes = [
        np.sin(7.0 * number + np.sqrt(2.0 + np.arange(leaf.size))).reshape(leaf.shape)
        * jnp.nan_to_num(leaf, posinf=0, neginf=0)
        if eqx.is_inexact_array(leaf)
        else None
        for number, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, changes)


def crossing_among(
    held: HeldField, clock: Scalar, vector: Array, arriving: Bool[Array, " switches"], slopes: Float[Array, " switches"]
) -> Crossing:
    """The crossing of the first of the switches that are `arriving` at their surfaces."""
    none = Crossing.none(len(arriving))
    if not len(arriving):
        return none
    switch, waiting = jnp.argmax(arriving).astype(jnp.int32), none.waiting
    if len(arriving) > 1:

        def signals(field: Field, vector: Array) -> Array:
            return HeldField(field, held.regime, held.latest).point(clock, vector, held.regime.levels).reading.signals

        lags = eqx.filter_jvp(signals, (held.field, vector), _arbitrary_change((held.field, vector)))[1] / slopes
        waiting = arriving & (jnp.abs(lags - lags[switch]) > _ALIKE * (jnp.abs(lags) + jnp.abs(lags[switch])))
    return select(jnp.any(arriving), Crossing(switch, slopes[switch], none.follows, waiting), none)
