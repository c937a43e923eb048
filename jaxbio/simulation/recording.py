"""The states, outputs and inputs of a run at its output times."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..compilation.switches.dataflow import STATE
from ..compilation.switches.evaluation import with_safe_powers
from ..core import equations
from ..core.profiles import Profile, piece_of
from ..core.shapes import Shapes, entry_names, shapes_of, split
from ..core.types import IntLike, IntScalar, Scalar, Values
from .algebraic_states import consistent
from .stops import Stops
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
    field: Field, ts: Float[Array, " times"], inputs: Mapping[str, Profile], stops: Stops, snapshots: Snapshot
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
    values, unsolved = jax.vmap(record)(ts, snapshots, passed)
    return Record(values, unsolved, names[0], entry_names(names[1]))
