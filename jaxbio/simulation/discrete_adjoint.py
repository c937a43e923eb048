"""Derivatives across one segment: forward mode through the steps, and reverse mode by the discrete adjoint.

The adjoint integrates again, keeps the steps on a tape, and takes the transpose of each in reverse order. A field is
split into its `moving` part, which is differentiated, and the `rest`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..compilation.linear_map import linear_map
from ..compilation.pytrees import computed_if, frozen, select
from ..core.types import IntScalar, Scalar
from .hybrid.event_location import Mode, hybrid_stepper
from .hybrid.held_field import HeldField
from .hybrid.regime import HybridState
from .stepping.diffeqsolve import solve
from .stepping.time_stepping import Control, Progress, Step, Stepper, StepperState, is_finite, march, smooth_stepper
from .trajectory import Status
from .vector_field import Field, Packed

# Steps kept for the adjoint. A longer segment is integrated again for each further block of this size.
_TAPE_LENGTH = 128

# Of the moving part of the field, and of the vector.
_Cotangents: TypeAlias = tuple[Field, PyTree]


def _marches(field: Field, control: Control) -> bool:
    """Whether `march` takes the steps: for the default solvers, for the stateless Euler, and to find switches."""
    return control.integrator.solver is None or type(control.integrator.solver) is diffrax.Euler or not field.is_smooth


def _stepper(field: Field, control: Control, progress: Progress) -> Stepper:
    return smooth_stepper(field, control) if field.is_smooth else hybrid_stepper(field, control, progress)


def _cross(field: Field, vector: PyTree, control: Control, progress: Progress) -> tuple[PyTree, Progress]:
    if _marches(field, control):
        return march(_stepper(field, control, progress), vector, progress)
    return solve(field, vector, control, progress, diffrax.ForwardMode())


def _pulled_back(
    replay: Callable[[Field, Step], PyTree], moving: Field, rest: Field, step: Step, after: _Cotangents
) -> _Cotangents:
    def again(moving: Field, vector: PyTree) -> PyTree:
        return replay(eqx.combine(moving, rest), step._replace(vector=vector))

    of_field, of_vector = jax.vjp(again, moving, step.vector)[1](after[1])
    return jax.tree.map(jnp.add, after[0], of_field), of_vector


def _march_back(
    moving: Field, rest: Field, vector: PyTree, control: Control, progress: Progress, cotangent: PyTree
) -> _Cotangents:
    """The discrete adjoint of `march`, from the `cotangent` of the last vector."""
    unfinished, attempt, replays, detail = _stepper(eqx.combine(moving, rest), control, progress)
    first = StepperState.at_start(vector, progress)
    blank = Step(first.clock, first.clock, vector, progress.stiffness, detail)
    tape = jax.tree.map(lambda value: jnp.zeros((_TAPE_LENGTH, *value.shape), value.dtype), blank)

    def record(carry: tuple[StepperState, Step]) -> tuple[StepperState, Step]:
        before, steps = carry
        after, step = attempt(before)
        slot = before.attempts % _TAPE_LENGTH
        return after, jax.tree.map(
            lambda kept, new: jax.lax.dynamic_update_index_in_dim(kept, new, slot, 0), steps, step
        )

    def reverse_block(carry: tuple[IntScalar, _Cotangents]) -> tuple[IntScalar, _Cotangents]:
        until, cotangents = carry
        last, steps = jax.lax.while_loop(lambda s: unfinished(s[0]) & (s[0].attempts < until), record, (first, tape))

        def reverse_step(back: IntScalar, cotangents: _Cotangents) -> _Cotangents:
            step = jax.tree.map(lambda kept: kept[(last.attempts - 1 - back) % _TAPE_LENGTH], steps)

            for happened, replay in replays:
                pull = functools.partial(_pulled_back, replay, moving, rest, step, cotangents)
                done = happened(step)
                cotangents = select(done, pull(), cotangents) if detail is None else computed_if(done, pull, cotangents)
            return cotangents

        held = jnp.minimum(last.attempts, _TAPE_LENGTH)
        return last.attempts - held, jax.lax.fori_loop(0, held, reverse_step, cotangents)

    start = (jnp.int32(np.iinfo(np.int32).max), (jax.tree.map(jnp.zeros_like, moving), cotangent))
    return jax.lax.while_loop(lambda carry: carry[0] > 0, reverse_block, start)[1]


def _cross_back(
    moving: Field, rest: Field, vector: Packed, control: Control, progress: Progress, cotangent: Packed
) -> _Cotangents:
    if _marches(rest, control):
        return _march_back(moving, rest, vector, control, progress, cotangent)
    adjoint = control.integrator.adjoint or diffrax.RecursiveCheckpointAdjoint()

    def end(moving: Field, vector: Packed) -> Packed:
        return solve(eqx.combine(moving, rest), vector, control, progress, adjoint)[0]

    return jax.vjp(end, moving, vector)[1](cotangent)


@eqx.filter_custom_jvp
def _cross_either_way(field: Field, vector: Packed, control: Control, progress: Progress) -> tuple[Packed, Progress]:
    return _cross(field, vector, control, progress)


@_cross_either_way.def_jvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[tuple[Packed, Progress], tuple[Packed, Progress]]:
    field, vector, control, progress = primals
    result = _cross_either_way(*primals)

    def is_none(value: object) -> bool:
        return value is None

    moving = jax.tree.map(
        lambda tangent, value: None if tangent is None else value, tangents[0], field, is_leaf=is_none
    )
    rest = jax.tree.map(lambda tangent, value: value if tangent is None else None, tangents[0], field, is_leaf=is_none)
    of_vector = jax.tree.map(lambda t, v: jnp.zeros_like(v) if t is None else t, tangents[1], vector, is_leaf=is_none)
    arrays, static = eqx.partition((moving, rest, vector, control, progress), eqx.is_array)
    point, point_structure = jax.tree.flatten(arrays)
    vectors, structure = jax.tree.flatten((tangents[0], of_vector))
    layout = jax.tree.structure(vector)

    def push(point: list[Array], vectors: list[Array]) -> list[Array]:
        moving, rest, vector, *others = eqx.combine(jax.tree.unflatten(point_structure, point), static)

        def end(moving: Field, vector: Packed) -> Packed:
            return _cross(eqx.combine(moving, rest), vector, *others)[0]

        return jax.tree.leaves(jax.jvp(end, (moving, vector), jax.tree.unflatten(structure, vectors))[1])

    def pull(point: list[Array], cotangents: list[Array]) -> list[Array]:
        arguments = eqx.combine(jax.tree.unflatten(point_structure, point), static)
        return jax.tree.leaves(_cross_back(*arguments, cotangent=jax.tree.unflatten(layout, cotangents)))  # type: ignore[misc]

    tangent = jax.tree.unflatten(layout, linear_map(push, pull, point, vectors, jax.tree.leaves(vector)))
    return result, (tangent, jax.tree.map(lambda _: None, progress))


@eqx.filter_custom_jvp
def _opened(length: Scalar, rates: Field | HeldField, vector: Packed) -> Packed:
    """The identity. A segment of no length takes no step, yet moving one of its ends would open it."""
    return vector


@_opened.def_jvp
def _opened_tangent(primals: tuple, tangents: tuple) -> tuple[Packed, Packed]:
    length, rates, vector = primals
    tangent = jax.tree.map(lambda v, t: jnp.zeros_like(v) if t is None else t, vector, tangents[2])
    if tangents[0] is not None:
        # A segment before the start may lie where an input has no value yet.
        slopes = jax.tree.map(lambda rate: jnp.where((length == 0) & ~jnp.isnan(rate), rate, 0.0), rates(0.0, vector))
        tangent = jax.tree.map(lambda change, slope: change + slope * tangents[0], tangent, slopes)
    return _opened(*primals), tangent


def flow(
    field: Field, state: Packed | HybridState, control: Control, progress: Progress, forward_only: bool
) -> tuple[PyTree, Progress]:
    """Integrate one segment. `forward_only` rules out reverse mode, and halves the program that is compiled."""
    (control, progress), per_time = frozen((control, progress)), dataclasses.replace(field, length=jnp.ones(()))
    cross = _cross if forward_only else _cross_either_way
    if isinstance(state, HybridState):
        regime = cast(Mode, progress.mode).regime
        free = HeldField(per_time, regime.at(jnp.full_like(regime.levels, jnp.nan)), state.firings.latest)
        state, progress = cross(
            field, state._replace(vector=_opened(field.length, free, state.vector)), control, progress
        )
        vector: PyTree = cast(HybridState, state).vector
    else:
        vector, progress = cross(field, _opened(field.length, per_time, state), control, progress)
    if control.integrator.dt is None or not _marches(field, control):
        vector = field.conserving(vector)
    values, end, progress = jax.lax.stop_gradient((vector, field.start + field.length, progress))
    progress = progress.failing(~is_finite(values), int(Status.NOT_FINITE), end).watching(control, values, end)
    return state._replace(vector=vector) if isinstance(state, HybridState) else vector, progress
