"""One sample of a closed loop: measure, step the controller, and apply its inputs with a zero-order hold."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...compilation.jit import compiled
from ...core import equations
from ...core.checks.user_code import one_number, user_code
from ...core.errors import JaxbioError, check_names, kind_of, listed
from ...core.events.schedule import Schedule
from ...core.initial_values import completed
from ...core.profiles import Constant
from ...core.types import AnyArray, BoolScalar, Scalar, ScalarLike, Values, ValuesLike
from ...simulation.algebraic_states import consistent
from ...simulation.rollout import Memory, resumed_rollout
from ...simulation.trajectory import Trajectory
from ..controller import ControllerState, Diagnostics, diagnostic
from .signal_noise import noise_adder
from .wiring import Wiring

Tree = TypeVar("Tree")

_SAME_INSTANT = 1e-9  # of a sampling interval


class Carry(NamedTuple):
    """What one sample hands to the next. `held` is the input that still acts when the plant is measured."""

    x: ValuesLike
    held: ValuesLike
    state: ControllerState
    memory: Memory


class Interval(NamedTuple):
    """One sampling interval, or all of them as columns, with the fewest steps that the integrator takes in it."""

    index: Int[AnyArray, "*samples"]  # type: ignore[assignment]  # hides tuple.index
    start: Float[AnyArray, "*samples"]
    end: Float[AnyArray, "*samples"]
    fewest_steps: Float[AnyArray, "*samples"]


class Sample(NamedTuple):
    """The record of one sample. `run` holds both ends of the interval."""

    run: Trajectory
    cost: Scalar | None
    measured: Values
    commanded: Values
    diagnostics: Diagnostics
    fell_back: BoolScalar


def _strongly_typed(tree: Tree) -> Tree:
    """Convert every leaf to a strongly typed array, as the carry of a loop must be."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.asarray(leaf).dtype), tree)


@compiled
def first_carry(wiring: Wiring, x0: ValuesLike, t0: ScalarLike, state: ControllerState | None) -> Carry:
    """The carry before the first sample. Without a `state`, the controller's `init` gives it."""
    x0 = completed(wiring.plant, x0)
    if state is None:
        with user_code(f"{type(wiring.controller).__name__}.init", "init(self, x0, t0=0.0)"):
            state = wiring.controller.init(dict(x0), t0)
    return _strongly_typed(
        Carry(x0, dict.fromkeys(wiring.manipulated, 0.0), state, Memory.blank(wiring.plant, wiring.events))
    )


def _checked_inputs(wiring: Wiring, asked: object, where: str) -> Values:
    if not isinstance(asked, Mapping):
        raise JaxbioError(f"{where} must return its inputs as a dict of name to value, not {kind_of(asked)}.")
    check_names(asked, equations.input_names(wiring.plant), "input of the plant", f"what {where} returns")
    if twice := [name for name in asked if name in wiring.inputs]:
        raise JaxbioError(f"The controller sets {listed(twice)}, so leave that out of `inputs`.")
    if unset := [name for name in wiring.manipulated if name not in asked]:
        raise JaxbioError(f"The controller does not set {listed(unset)}. Give a number or a profile in `inputs`.")
    return {name: one_number(value, f"{name!r} in what {where} returns") for name, value in asked.items()}


def _check_state(old: ControllerState, new: ControllerState, where: str) -> None:
    before, after = (jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", state) for state in (old, new))
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        raise JaxbioError(
            f"{where} must return a state with the structure, shapes and types of the one it was given, but turns "
            f"{before} into {after}. Start a running sum as 0.0, not 0."
        )


def _checked_step(
    wiring: Wiring, state: ControllerState, t: ScalarLike, y: Values
) -> tuple[Values, ControllerState, Diagnostics]:
    where = f"{type(wiring.controller).__name__}.step"
    with user_code(where, "step(self, state, t, y)"):
        returned = wiring.controller.step(state, t, y)
    if not isinstance(returned, tuple) or len(returned) != 3:
        raise JaxbioError(f'{where} must return (inputs, state, diagnostics), such as ({{"F": 0.1}}, state, {{}}).')
    new_state, diagnostics = _strongly_typed(returned[1:])
    _check_state(state, new_state, where)
    return _checked_inputs(wiring, returned[0], where), new_state, diagnostics


def _snapped(events: Schedule, interval: Interval) -> Schedule:
    """An event that only round-off parts from a sample comes after that sample's measurement."""
    if not len(events.times):
        return events
    times, nearness = events.times, _SAME_INSTANT * (interval.end - interval.start)
    for instant in interval.start, interval.end:
        fixed = jax.lax.stop_gradient(times)
        times = jnp.where(jnp.abs(fixed - instant) <= nearness, instant + (times - fixed), times)
    return dataclasses.replace(events, times=times)


@compiled
def sample(wiring: Wiring, carry: Carry, interval: Interval) -> tuple[Carry, Sample]:
    """Measure the plant, step the controller, and integrate the plant over `interval` with the inputs held."""
    plant, t = wiring.plant, interval.start
    add_noise = noise_adder(
        cast(Array, wiring.seed), interval.index, t, (*wiring.observed, *equations.input_names(plant))
    )
    known = {name: profile(t) for name, profile in wiring.inputs.items()}
    acting = carry.memory.overrides.applied(plant, wiring.events.triggers, t, {**carry.held, **known})
    known = {name: acting[name] for name in known}
    true = equations.observe(plant, t, consistent(plant, t, carry.x, acting)[0], acting)
    measured = add_noise({name: true[name] for name in wiring.measured}, wiring.noise)
    commanded, state, diagnostics = _checked_step(wiring, carry.state, t, {**measured, **known})
    applied = add_noise(commanded, wiring.input_noise)
    run, costs, memory = resumed_rollout(
        plant,
        carry.x,
        jnp.stack([t, interval.end]),
        {**wiring.inputs, **{name: Constant(value=value) for name, value in applied.items()}},
        wiring.integrator,
        _snapped(wiring.events, interval),
        wiring.cost,
        interval.fewest_steps,
        carry.memory,
    )
    ok = diagnostic(diagnostics, "ok", True)
    cost = None if wiring.cost is None else costs[0, -1]
    record = Sample(run, cost, measured, commanded, diagnostics, ~jnp.all(jnp.asarray(ok)))
    return _strongly_typed(Carry(run.final_state, applied, state, memory)), record
