"""Integrating a whole run, segment by segment.

Nothing here checks arguments or raises on a failure, so all of it can be traced.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compilation.jit import is_batched
from ..compilation.kernels import as_one_kernel
from ..compilation.pytrees import nan_unless
from ..core import equations
from ..core.events.mixing import mixed
from ..core.events.schedule import Schedule
from ..core.initial_values import completed
from ..core.model import Model
from ..core.profiles import Clock, Profile, piece_of
from ..core.shapes import flattened, shapes_of, size_of
from ..core.types import AnyArray, BoolLike, IntScalar, Scalar, ScalarLike, ValuesLike
from .discrete_adjoint import flow
from .hybrid.event_location import Mode, Search
from .hybrid.held_field import by_entry
from .hybrid.regime import Firings, HybridState, Latches, Regime
from .integrator import Integrator
from .recording import Snapshot, recorded, trajectory_of
from .stepping.tape import Tape
from .stepping.time_stepping import Control, Progress, is_finite
from .stops import Stops, stops_of, times_fit
from .trajectory import (
    EventTimes,
    Status,
    Trajectory,
)
from .vector_field import MODEL_TIME, Field, Integrand, Overrides, Packed, packed

# Errors are controlled in the states alone. This bound on the step keeps derivatives right where the states rest.
FEWEST_STEPS = 16
# `atol` shrinks with a value that starts below 1, but by no more than this factor.
_SMALLEST_SIZE = 1e-6
_TAPED_STEPS = 400  # at least, beside those that end a segment

# Its start and its end, and the `passed` and `event` of the stop there.
_Segment: TypeAlias = tuple[Scalar, Scalar, dict[str, IntScalar], IntScalar]


class Memory(NamedTuple):
    """What the triggers remember from one run to the next."""

    firings: Firings
    latches: Latches

    @classmethod
    def blank(cls, model: Model, events: Schedule | None) -> "Memory":
        triggers = () if events is None else events.triggers
        return cls(Firings.none(triggers), Latches.none(len(triggers), len(equations.input_names(model))))

    @property
    def overrides(self) -> Overrides:
        return Overrides(self.latches.sources, self.firings.latest)


class _Job(NamedTuple):
    model: Model
    x0: ValuesLike
    ts: Float[AnyArray, " times"]
    inputs: Mapping[str, Profile]
    integrator: Integrator
    events: Schedule | None = None
    integrand: Integrand | None = None
    integrals: int = 0
    forward_only: bool = False
    fewest_steps: ScalarLike = FEWEST_STEPS
    begins: BoolLike = False
    slope_at_zero: ScalarLike = 0.0
    memory: Memory | None = None
    taped_steps: int = 0


class _Carry(NamedTuple):
    vector: Packed
    progress: Progress
    firings: Firings | None


class _Outcome(NamedTuple):
    run: Trajectory
    integrals: Float[Array, "integrals times"]
    last: _Carry


def rollout(
    model: Model,
    x0: ValuesLike,
    ts: Float[AnyArray, " times"],
    inputs: Mapping[str, Profile],
    integrator: Integrator,
    *,
    events: Schedule | None = None,
    integrand: Integrand | None = None,
    integrals: int = 0,
    forward_only: bool = False,
    fewest_steps: ScalarLike = FEWEST_STEPS,
    begins: BoolLike = False,
    slope_at_zero: ScalarLike = 0.0,
) -> tuple[Trajectory, Float[Array, "integrals times"]]:
    """Integrate from `x0` at `ts[0]`, and return the run and the running integrals of `integrand`.

    `begins` says that no other run leads up to this one. `slope_at_zero` stands in for the infinite slope of a root.
    """
    options = events, integrand, integrals, forward_only, fewest_steps, begins, slope_at_zero
    return _rollout(_Job(model, x0, ts, inputs, integrator, *options))[:2]


def resumed_rollout(
    model: Model,
    x0: ValuesLike,
    ts: Float[AnyArray, " times"],
    inputs: Mapping[str, Profile],
    integrator: Integrator,
    events: Schedule,
    integrand: Integrand | None,
    fewest_steps: ScalarLike,
    memory: Memory,
) -> tuple[Trajectory, Float[Array, "integrals times"], Memory]:
    """A part of a longer run, with at most one integral, and what its triggers remember after it."""
    job = _Job(model, x0, ts, inputs, integrator, events, integrand, int(integrand is not None), False, fewest_steps)
    run, integrals, last = _rollout(job._replace(memory=memory))
    return run, integrals, memory if last.firings is None else Memory(last.firings, last.progress.mode.regime.latches)


def taped_rollout(
    model: Model,
    x0: ValuesLike,
    ts: Float[AnyArray, " times"],
    inputs: Mapping[str, Profile],
    integrator: Integrator,
    events: Schedule | None,
    integrand: Integrand,
) -> tuple[Trajectory, Float[Array, "1 times"], Tape]:
    """A whole run with one integral, and its steps. It takes the default solver, and is not to be differentiated."""
    job = _Job(model, x0, ts, inputs, integrator, events, integrand, 1, True, begins=True, taped_steps=_TAPED_STEPS)
    run, integrals, last = _rollout(job)
    return run, integrals, cast(Tape, last.progress.tape)


def _control(job: _Job, first: list[Array], longest_step: Scalar, apart: bool) -> Control:
    sizes = [jnp.where(value == 0, 1.0, jnp.clip(jnp.abs(value), _SMALLEST_SIZE, 1.0)) for value in first]
    unsigned = [name not in job.model.signed_states for name in job.model.states] + [False] * len(first)
    guarded = [jnp.asarray(np.full(value.shape, guard)) for value, guard in zip(first, unsigned, strict=False)]
    atol = [cast(Array, job.integrator.atol * size) for size in sizes]
    return Control(job.integrator, packed(atol, apart), packed(guarded, apart), longest_step)


def _first_carry(job: _Job, field: Field, stops: Stops, first: list[Array], apart: bool) -> tuple[_Carry, Control]:
    model, ts, event_times = job.model, job.ts, np.zeros(0) if job.events is None else job.events.times
    held = equations.holdups(model, job.x0).values() if equations.is_conservative(model) else []
    longest_step, vector = (ts[-1] - ts[0]) / job.fewest_steps, packed([*first, *held], apart)
    control = _control(job, [*first, *held], longest_step, apart)
    never = jax.tree.map(lambda atol: jnp.full_like(atol, jnp.inf), control.atol)
    progress = Progress(longest_step, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32), ts[0], never)
    if job.taped_steps:
        spare = len(stops.times) + len(event_times)
        progress = progress._replace(tape=Tape.starting(ts[0], first, job.taped_steps, spare))
    progress, firings = progress.failing(~times_fit(ts, job.inputs, event_times), int(Status.BAD_TIMES), ts[0]), None
    if not field.is_smooth:
        firings, latches = job.memory or Memory.blank(model, job.events)
        guess = flattened(job.x0[name] for name in model.algebraic_states)
        regime = Regime.unread(len(by_entry(field, "size")), guess, latches)
        progress = progress._replace(mode=Mode(regime, Search.first(field, cast(Array, vector))))
    return _Carry(vector, jax.lax.stop_gradient(progress), firings), control


def _across(job: _Job, field: Field, control: Control, carry: _Carry) -> _Carry:
    vector, progress, firings = carry
    if equations.is_conservative(job.model):
        vector = field.with_states(vector, field.states_in(vector))
    if firings is None:
        return _Carry(*flow(field, vector, control, progress, job.forward_only), None)
    # A measurement sees the state before a trigger at its instant. A part of a run leaves no crossing to the next.
    defers = bool(field.triggers) & ((job.memory is None) | (field.time(1.0) < job.ts[-1]))
    regime, search = progress.mode
    # The states or the inputs may have jumped off a surface that the run slid along.
    progress = progress._replace(mode=Mode(regime.at(regime.levels), search.restarted(defers)))
    state, progress = flow(
        field, HybridState(cast(Array, vector), firings, field.start), control, progress, job.forward_only
    )
    return _Carry(state.vector, progress, state.firings)


def _after_event(field: Field, events: Schedule, carry: _Carry, end: Scalar, event: IntScalar) -> _Carry:
    volume, contents = jnp.asarray(events.volumes)[event], jnp.asarray(events.contents)[event]
    x = field.states_in(carry.vector)
    x, possible = mixed(field.model, x, jnp.where(event >= 0, volume, 0.0), contents, ~jnp.signbit(volume))
    progress = carry.progress.failing((event >= 0) & ~possible, int(Status.EMPTIED), jax.lax.stop_gradient(end))
    vector = field.with_states(carry.vector, x)
    if progress.tape is not None:
        progress = progress._replace(tape=progress.tape.written(end, vector, event >= 0, True, event))
    return _Carry(vector, progress, carry.firings)


def _snapshot(carry: _Carry) -> Snapshot:
    if carry.firings is None:
        return Snapshot(carry.vector, None, None)
    regime = carry.progress.mode.regime
    return Snapshot(carry.vector, regime.guess, Overrides(regime.latches.sources, carry.firings.latest))


def _event_times(job: _Job, last: _Carry) -> EventTimes | None:
    if job.events is None or not (len(job.events.times) or job.events.triggers):
        return None
    ok = last.progress.status == 0
    happened = ok & (job.events.times >= job.ts[0]) & (job.events.times < job.ts[-1])
    scheduled = jnp.where(happened, job.events.times, jnp.nan)
    if last.firings is None:
        return EventTimes(scheduled, ())
    counted = zip(last.firings.times, last.progress.mode.regime.latches.counts, strict=True)
    return EventTimes(
        scheduled, tuple(jnp.where(ok & (jnp.arange(len(t)) < count), t, jnp.nan) for t, count in counted)
    )


def _result(job: _Job, field: Field, stops: Stops, snapshots: Snapshot, last: _Carry) -> _Outcome:
    record, ts, size = recorded(field, job.ts, job.inputs, stops, snapshots), job.ts, size_of(field.states)
    progress = last.progress.failing(
        ~is_finite(jax.lax.stop_gradient(job.x0)), int(Status.NOT_FINITE), jnp.asarray(ts[0])
    )
    arguments = None if job.forward_only else (job.model, job.x0, job.inputs, job.events)
    run = trajectory_of(field, ts, record, progress, _event_times(job, last), arguments)
    columns = snapshots.vector if isinstance(snapshots.vector, tuple) else snapshots.vector.T
    integrals = jnp.asarray(columns[size : size + job.integrals]) if job.integrals else jnp.zeros((0, len(ts)))
    return _Outcome(run, nan_unless(run.ok, integrals), last)


def _rollout(job: _Job) -> _Outcome:
    model, events, ts = job.model, job.events, jnp.asarray(job.ts, dtype=float)
    x0 = {name: jnp.asarray(value, dtype=float) for name, value in completed(model, job.x0).items()}
    if any(name not in x0 for name in model.algebraic_states):
        equations.check_plain(model, x0)
    job, shapes, count = job._replace(x0=x0, ts=ts), shapes_of(x0), len(model.states)
    jumps = equations.jumps_in_rhs(model, shapes)
    profiles = {**job.inputs, MODEL_TIME: Clock(jumps)} if len(jumps) else job.inputs
    stops = stops_of(ts, profiles, np.zeros(0) if events is None else events.times, job.begins)
    triggers, slope = () if events is None else events.triggers, jnp.asarray(job.slope_at_zero, float)
    field = Field(model, {}, job.integrand, triggers, ts[0], ts[0], slope, shapes[:count], shapes[count:])
    field = field.examined(profiles)
    apart = is_batched() and field.is_smooth and not any(shape for _, shape in shapes)
    first = [*(x0[name] for name in model.states), *[jnp.zeros(())] * job.integrals]
    carry, control = _first_carry(job, field, stops, first, apart)

    def segment(carry: _Carry, stop: _Segment) -> tuple[_Carry, Snapshot]:
        start, end, passed, event = stop
        pieces = {name: piece_of(profile, passed[name]) for name, profile in profiles.items()}
        here = dataclasses.replace(field, pieces=pieces, start=start, length=end - start)
        carry = _across(job, here, control, carry)
        if events is not None and len(events.times):
            carry = _after_event(here, events, carry, end, event)
        return carry, _snapshot(carry)

    starts = jnp.concatenate([ts[:1], stops.times[:-1]])
    # The segment that ends at the first time has no length. The optimiser's short runs are much faster without it.
    skipped = int(job.forward_only and len(stops.times) == len(ts) > 1)
    segments = jax.tree.map(lambda rows: rows[skipped:], (starts, stops.times, stops.passed, stops.event))
    last, snapshots = as_one_kernel(lambda: jax.lax.scan(segment, carry, segments))
    if skipped:
        snapshots = jax.tree.map(
            lambda start, later: jnp.concatenate([start[None], later]), _snapshot(carry), snapshots
        )
    return _result(job, field, stops, jax.tree.map(lambda rows: rows[stops.of_outputs], snapshots), last)
