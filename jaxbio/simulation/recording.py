"""The states, outputs and inputs of a run at its output times, and the result that they make."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..compilation.pytrees import nan_unless, tied_to
from ..compilation.switches.dataflow import STATE
from ..compilation.switches.evaluation import with_safe_powers
from ..core import equations
from ..core.errors import warn
from ..core.profiles import Profile, piece_of
from ..core.shapes import Shapes, entry_names, shapes_of, split
from ..core.types import AnyArray, IntLike, IntScalar, Scalar, Values
from .algebraic_states import consistent
from .hybrid.held_field import by_entry
from .stepping.time_stepping import Progress
from .stops import Stops
from .trajectory import (
    Culprits,
    EventTimes,
    Status,
    Trajectory,
    Variables,
    blaming,
    unlocated_in_states,
    unlocated_in_time,
)
from .vector_field import Field, Overrides, Packed


class Snapshot(NamedTuple):
    """The integrated values at a stop. A hybrid run adds a guess of the algebraic states, and its `overrides`."""

    vector: Packed
    guess: Float[Array, " algebraic"] | None
    overrides: Overrides | None


class Record(NamedTuple):
    """`unsolved` is -1 or an algebraic equation for each time. `observed` has the shapes of the states and outputs."""

    values: dict[str, Float[Array, "times ..."]]
    unsolved: Int[Array, " times"]
    observed: Shapes
    equations: tuple[str, ...]


def recorded(
    field: Field, ts: Float[AnyArray, " times"], inputs: Mapping[str, Profile], stops: Stops, snapshots: Snapshot
) -> Record:
    """Evaluate everything at `ts`, from the `snapshots` there."""
    model, names = field.model, list[Shapes]()

    def observe(t: Scalar, x: Values, u: Values) -> Values:
        y = equations.observe(model, t, x, u)
        names.extend([shapes_of(y), shapes_of(equations.residuals(model, t, x, u))])
        return y

    def record(t: Scalar, snapshot: Snapshot, passed: Mapping[str, IntLike]) -> tuple[Values, IntScalar]:
        u = {name: jnp.asarray(piece_of(profile, passed[name])(t)) for name, profile in inputs.items()}
        if snapshot.overrides is not None:
            u = snapshot.overrides.applied(model, field.triggers, t, u)
        guess = {} if snapshot.guess is None else split(snapshot.guess, field.algebraic)
        x, unsolved = consistent(model, t, field.states_in(snapshot.vector) | guess, u)
        return with_safe_powers(observe, (t, x, u), (STATE,) * 3, field.slope_at_zero) | u, unsolved

    # A switch that is ranked after the start still holds in what is recorded there.
    passed = {
        name: jnp.where(ts == ts[0], jnp.sum(profile.times <= ts[0]), stops.passed[name][stops.of_outputs])
        if len(profile.times)
        else np.zeros(len(ts), int)
        for name, profile in inputs.items()
    }
    values, unsolved = jax.vmap(record)(jnp.asarray(ts), snapshots, passed)
    return Record(values, unsolved, names[0], entry_names(names[1]))


def _warning_if_differentiated(values: dict[str, Array], message: str) -> dict[str, Array]:
    identity = jax.custom_jvp(lambda values: values)

    @identity.defjvp
    def tangent(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        warn(message)
        return primals[0], tangents[0]

    return identity(values)


def _variables(field: Field, record: Record) -> Variables:
    findings, places = field.findings, tuple(map(str, by_entry(field, "place")))
    culprits = Culprits(
        record.equations, places, findings.hidden_in_time, findings.hidden_in_states, bool(findings.powers)
    )
    positions = tuple(trigger.position for trigger in field.triggers)
    return dataclasses.replace(Variables.of(field.model, dict(record.observed)), triggers=positions, culprits=culprits)


def trajectory_of(
    field: Field,
    ts: Float[AnyArray, " times"],
    record: Record,
    progress: Progress,
    event_times: EventTimes | None,
    arguments: PyTree,
) -> Trajectory:
    """The result of a run. If it failed, so do its derivatives in all of `arguments`, unless those are None."""
    values, findings = record.values, field.findings
    if field.algebraic:
        first = jnp.argmax(record.unsolved >= 0)
        unsolved = record.unsolved[first]
        progress = progress.failing(unsolved >= 0, blaming(Status.NO_SOLUTION, unsolved), jnp.asarray(ts)[first])
    negative_at: dict[str, AnyArray] = {
        name: jnp.min(times) if times.ndim else times
        for name, times in field.states_in(progress.negative_at).items()
        if equations.is_nonnegative(field.model, name)
    }
    ok = progress.status == 0
    if arguments is not None:
        tie = tied_to(arguments, ok)
        values = {name: value + tie for name, value in values.items()}
    if findings.hidden_in_time:
        warn(unlocated_in_time(findings.hidden_in_time))
    if findings.hidden_in_states:
        values = _warning_if_differentiated(values, unlocated_in_states(findings.hidden_in_states))
    ending = progress.status, jax.lax.stop_gradient(progress.failed_at), negative_at, event_times
    return Trajectory(ts, {**nan_unless(ok, values)}, _variables(field, record), *ending)
