"""Time stepping across one smooth segment, with fixed steps or with error control.

Every loop runs until no run of a batch is left, with finished runs masked by hand. Its counter is then shared by the
batch, which keeps `vmap` from copying whole buffers at each step.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, cast

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...compilation.pytrees import computed_once, nan_unless, select
from ...core.types import AnyArray, BoolLike, BoolScalar, IntLike, IntScalar, Scalar, ScalarLike
from ..integrator import Integrator, stepwise_solver
from ..trajectory import Status
from ..vector_field import Field, Packed
from .runge_kutta import RK4, Switching
from .tape import Tape

# The step-size controller: a safety factor, the exponent for an error of order 5, and the limits of one change.
_SAFETY, _ERROR_EXPONENT, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 0.2, 5.0
# A step that falls too far towards zero may be cut by more.
_LEAST_FACTOR_NEAR_ZERO = 0.01
# A step grows by up to this factor to reach the end of the segment, so that no sliver is left.
_LAST_STEP_GROWTH = 1.05
# A value counts as negative below minus this many absolute tolerances.
_NEGATIVE_MARGIN = 1e3
# A segment that round-off has made longer than a whole number of fixed steps gets no further one.
_LENGTH_SLACK = 1e-6


class Control(NamedTuple):
    """What stays the same over a run. `guarded` marks the values that may approach zero only gradually."""

    integrator: Integrator
    atol: Packed
    guarded: Packed
    longest_step: Scalar


class Progress(NamedTuple):
    """What one segment hands to the next, beside the state. None of it is differentiated.

    `mode` is the discrete part of a hybrid run.
    """

    step_size: Scalar
    stiffness: IntScalar
    status: IntScalar
    failed_at: Scalar
    negative_at: Packed
    tape: Tape | None = None
    mode: PyTree = None

    def failing(self, condition: BoolScalar, status: IntLike, time: Scalar) -> "Progress":
        """Record a failure, unless there is an earlier one."""
        first = condition & (self.status == 0)
        return self._replace(
            status=jnp.where(first, status, self.status).astype(jnp.int32),
            failed_at=jnp.where(first, time, self.failed_at),
        )

    def watching(self, control: Control, vector: Packed, time: Scalar) -> "Progress":
        """Record the values that are negative by more than an integration error."""

        def first(earlier: Array, value: Array, atol: Array) -> Array:
            return jnp.minimum(earlier, jnp.where(value < -_NEGATIVE_MARGIN * atol, time, jnp.inf))

        return self._replace(negative_at=jax.tree.map(first, self.negative_at, vector, control.atol))

    def recording(self, control: Control, vector: Packed, time: Scalar, new: BoolLike, last: BoolLike) -> "Progress":
        """Watch the end of a step, and tape it if it is `new`. The `last` one ends its segment."""
        progress = self.watching(control, jax.lax.stop_gradient(vector), time)
        return progress if self.tape is None else progress._replace(tape=self.tape.written(time, vector, new, last))


class StepperState(NamedTuple):
    """The state of the loop over steps. `clock` runs from 0 to 1 across the segment."""

    clock: Scalar
    vector: PyTree
    progress: Progress
    attempts: IntScalar

    @classmethod
    def at_start(cls, vector: PyTree, progress: Progress) -> "StepperState":
        return cls(jnp.zeros(()), vector, progress, jnp.zeros((), jnp.int32))


class Step(NamedTuple):
    """A step as the adjoint replays it. A rejected one ends where it starts."""

    start: Scalar
    end: Scalar
    vector: PyTree
    stiffness: IntScalar
    detail: PyTree = None


class Stepper(NamedTuple):
    """The condition and the body of a loop over steps.

    Each of `replays` says whether a step did one kind of thing, and does it again. `detail` is like a step's.
    """

    unfinished: Callable[[StepperState], BoolScalar]
    attempt: Callable[[StepperState], tuple[StepperState, Step]]
    replays: Sequence[tuple[Callable[[Step], BoolScalar], Callable[[Field, Step], PyTree]]]
    detail: PyTree = None


class _Rates(Protocol):
    def __call__(self, clock: ScalarLike, vector: PyTree, args: object = None, /) -> PyTree: ...

    def conserving(self, vector: PyTree, /) -> PyTree: ...


def _largest(tree: Packed | list[Scalar]) -> Scalar:
    first, *rest = (jnp.max(leaf) for leaf in jax.tree.leaves(tree))
    for value in rest:
        first = jnp.maximum(first, value)
    return first


def is_finite(vector: PyTree) -> BoolScalar:
    return ~_largest(jax.tree.map(lambda value: ~jnp.isfinite(value), vector))


def take_step(field: _Rates, integrator: Integrator, step: Step) -> tuple[PyTree, PyTree, IntScalar]:
    """One step of the Diffrax solver: the new vector, its error and the new count of stiff steps."""
    term, stiffness = diffrax.ODETerm(field), step.stiffness
    if integrator.solver is not None:
        solver = stepwise_solver(integrator)
        vector, error, _, _, result = solver.step(term, *step[:3], None, solver.init(term, *step[:3], None), True)
        vector = nan_unless(result == diffrax.RESULTS.successful, vector)
    elif integrator.dt is None:
        vector, error, _, stiffness, _ = Switching().step(term, *step[:3], None, stiffness, True)
    else:
        vector, error, *_ = RK4().step(term, *step[:3], None, None, True)
    if integrator.dt is None:
        return vector, error, stiffness
    return field.conserving(vector), jax.tree.map(jnp.zeros_like, vector), stiffness


def _control_error(
    control: Control, before: Packed, after: Packed, error: Packed, fraction: Scalar
) -> tuple[BoolScalar, Scalar]:
    """Whether to accept a step, and by what factor to change its size."""
    resolution = 64 * jnp.finfo(fraction.dtype).eps

    def relative_error(old: Array, new: Array, error: Array, atol: Array) -> Array:
        allowed = atol + control.integrator.rtol * jnp.maximum(jnp.abs(old), jnp.abs(new))
        # A rate that switches on by itself cannot be located more finely than the clock resolves.
        allowed += jnp.where(old == 0, jnp.abs(new) * resolution / fraction, 0.0)
        return jnp.where(jnp.isfinite(error + new), jnp.abs(error) / allowed, jnp.inf)

    def relative_fall(old: Array, new: Array, atol: Array, guarded: Array) -> Array:
        # A pole just below zero is invisible to a step that clears it. So a state may close in on zero, and leave it
        # downwards, only one decade at a time.
        room = jnp.where(old > 0, jnp.where(new < 0, old, jnp.inf), -9 * old) + 10 * atol
        return jnp.where(guarded & (new < old), (old - new) / room, 0.0)

    size = _largest(jax.tree.map(relative_error, before, after, error, control.atol))
    overshoot = _largest(jax.tree.map(relative_fall, before, after, control.atol, control.guarded))
    size, overshoot = computed_once((size, overshoot), fraction)
    factor = jnp.clip(_SAFETY * jnp.exp(-_ERROR_EXPONENT * jnp.log(size)), _LEAST_FACTOR, _GREATEST_FACTOR)
    factor = jnp.where(
        overshoot > 1, jnp.minimum(factor, jnp.maximum(_SAFETY / overshoot, _LEAST_FACTOR_NEAR_ZERO)), factor
    )
    return (size <= 1) & (overshoot <= 1), factor


def _is_running(field: Field, state: StepperState) -> BoolScalar:
    return (state.clock < 1) & (field.length > 0) & (state.progress.status == 0)


def next_end(field: Field, control: Control, clock: Scalar, progress: Progress) -> Scalar:
    """Where on the clock the next step is to end."""
    length = jax.lax.stop_gradient(field.length)
    if control.integrator.dt is not None:
        steps = fixed_step_count(length / control.integrator.dt)
        return jnp.minimum((jnp.floor(clock * steps + _LENGTH_SLACK) + 1) / steps, 1.0)
    wanted, left = progress.step_size / jnp.where(length > 0, length, 1.0), 1 - clock
    return jnp.where(_LAST_STEP_GROWTH * wanted >= left, 1.0, clock + jnp.minimum(wanted, left / 2))


def judged(
    field: Field,
    control: Control,
    state: StepperState,
    step: Step,
    taken: tuple[Packed, Packed, IntScalar],
    running: BoolScalar,
    cut_short: BoolLike = False,
) -> tuple[BoolScalar, Progress]:
    """Whether to accept what `take_step` gave, and the progress with the next step size or with a failure."""
    (clock, _, progress, attempts), integrator = state, control.integrator
    start, length, before, (after, error, stiffness) = jax.lax.stop_gradient(
        (field.start, field.length, step.vector, taken)
    )
    if integrator.dt is not None:
        accepted, most = running & is_finite(after), integrator.max_steps + 2 * length / integrator.dt
        progress = progress.failing(running & ~accepted, int(Status.NOT_FINITE), start + step.end * length)
        return accepted, progress.failing(
            running & (attempts >= most), int(Status.TOO_MANY_STEPS), start + clock * length
        )
    accepted, factor = _control_error(control, before, after, error, step.end - clock)
    accepted &= running
    step_size, reached = (step.end - clock) * length * factor, jnp.where(accepted, step.end, clock)
    # A step cut short by a switch or by the end of the segment says nothing against the size before it.
    kept = accepted & ((step.end == 1) | cut_short) & (factor >= 1)
    step_size, time = jnp.where(kept, jnp.maximum(step_size, progress.step_size), step_size), start + reached * length
    progress = progress._replace(
        step_size=jnp.where(running, jnp.minimum(step_size, control.longest_step), progress.step_size),
        stiffness=jnp.where(running & jnp.logical_not(cut_short), stiffness, progress.stiffness),
    )
    stalled = ~(step_size > 2 * jnp.finfo(clock.dtype).eps * length * jnp.maximum(clock, 1e-6))
    progress = progress.failing(running & stalled & (reached < 1), int(Status.STALLED), time)
    return accepted, progress.failing(running & (attempts >= integrator.max_steps), int(Status.TOO_MANY_STEPS), time)


def _adaptive_attempt(field: Field, control: Control, state: StepperState) -> tuple[StepperState, Step]:
    (clock, vector, progress, attempts), running = state, _is_running(field, state)
    step = Step(clock, jnp.where(running, next_end(field, control, clock, progress), clock), vector, progress.stiffness)
    taken = take_step(field, control.integrator, step)
    accepted, progress = judged(field, control, state, step, taken, running)
    end, vector = select(accepted, (step.end, taken[0]), (clock, vector))
    progress = progress.recording(control, vector, jax.lax.stop_gradient(field.time(end)), accepted, end == 1)
    return StepperState(end, vector, progress, attempts + 1), step._replace(end=end)


def fixed_step_count(length_in_steps: Scalar) -> Scalar:
    """The number of equal steps across a segment, from its length over `dt`."""
    return jnp.maximum(jnp.ceil(length_in_steps * (1 - _LENGTH_SLACK)), 1)


def _fixed_attempt(field: Field, control: Control, state: StepperState) -> tuple[StepperState, Step]:
    clock, vector, progress, attempts = state
    dt = cast(AnyArray, control.integrator.dt)
    steps = fixed_step_count(jax.lax.stop_gradient(field.length / dt))
    end = jnp.where(field.length > 0, jnp.minimum((attempts + 1) / steps, 1.0), clock)
    step = Step(clock, jnp.where(attempts + 1 >= steps, jnp.ceil(end), end), vector, progress.stiffness)
    return StepperState(step.end, take_step(field, control.integrator, step)[0], progress, attempts + 1), step


def smooth_stepper(field: Field, control: Control) -> Stepper:
    """Steps across a segment of a field that `is_smooth`."""

    def unfinished(state: StepperState) -> BoolScalar:
        if control.integrator.dt is None:
            return eqxi.unvmap_any(_is_running(field, state))
        return eqxi.unvmap_any((state.clock < 1) & (field.length > 0) & jnp.isfinite(field.length))

    attempt = _adaptive_attempt if control.integrator.dt is None else _fixed_attempt
    replay = (lambda step: step.end > step.start), (lambda field, step: take_step(field, control.integrator, step)[0])
    return Stepper(unfinished, lambda state: attempt(field, control, state), [replay])


def march(stepper: Stepper, vector: PyTree, progress: Progress) -> tuple[PyTree, Progress]:
    """Integrate to the end of the segment. Forward mode can differentiate this, at frozen step fractions."""
    first = StepperState.at_start(vector, progress)
    last = jax.lax.while_loop(stepper.unfinished, lambda state: stepper.attempt(state)[0], first)
    return last.vector, last.progress
