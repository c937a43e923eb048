"""Time stepping that ends a step just before every switch, and crosses it with a tiny one.

Each attempt either takes a step with the switches held, or stays in place to look at a new regime. A step that goes
past a switch is taken again, shorter. So no step spans a jump of the rates, or of their derivatives.
"""

from typing import NamedTuple, cast

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...compilation.pytrees import computed_if, frozen, select
from ...core.shapes import flattened
from ...core.types import BoolLike, BoolScalar, IntScalar, Scalar
from ..stepping.time_stepping import Control, Progress, Step, Stepper, StepperState, judged, next_end, take_step
from ..trajectory import Status, blaming
from ..vector_field import Field
from .held_field import HeldField, Outlook, by_entry, can_slide
from .regime import HybridState, Regime
from .root_finding import Margins, first_crossing
from .transitions import Crossing, crossing_among, transition

# The step across a switch is about this part of the longest step, or this many rounding errors of the time.
_SLACK, _SLACK_ROUNDINGS = 1e-12, 32
# Round-off in a signal can hide a crossing. So after these tries, each that does not close in widens the slack.
_FREE_MISSES, _WIDENING = 3, 4.0
# Errors are controlled in the states alone, and beside the zero of a root their derivatives change much faster. So a
# switch there is approached by steps of this part of the distance, and left by steps that begin tiny.
_STEEP_APPROACH = 0.5
# Transitions come in a burst while they are less than this part of the longest step apart. A burst may be as long as
# this, and two more for each switch.
_BURST_GAP, _LONGEST_BURST = 1e-6, 40


class Search(NamedTuple):
    """What the search for switches knows of the present point. Lengths are on the clock.

    A `fresh` point has not been looked at in its regime. A switch lies before `beyond`, and the next step is at most
    `aim` long. `cleared` marks margins whose dip has been looked into. The algebraic equation `unsolved` failed in a
    step up to the time `unsolved_by`. If it `defers`, a transition at the end of the segment is left to the next one.
    """

    fresh: BoolScalar
    margins: Margins
    rates: Float[Array, " values"]
    beyond: Scalar
    aim: Scalar
    misses: IntScalar
    cleared: Bool[Array, " margins"]
    burst: IntScalar
    unsolved: IntScalar
    unsolved_by: Scalar
    defers: BoolScalar

    @classmethod
    def first(cls, field: Field, vector: Array) -> "Search":
        stepped = by_entry(field, "stepped")
        size = len(stepped) * (1 + bool(stepped.any()))
        size = 2 * size + 2 if can_slide(field) else size
        no, never, far, zero = jnp.asarray(False), jnp.zeros(size, bool), jnp.full((), jnp.inf, float), jnp.int32(0)
        margins = Margins(jnp.ones(size), jnp.zeros(size), never)
        return cls(~no, margins, jnp.zeros_like(vector), far, far, zero, never, zero, zero, -far, no)

    def restarted(self, defers: BoolLike) -> "Search":
        """For the start of a segment."""
        far, none = jnp.full_like(self.aim, jnp.inf), jnp.zeros_like(self.burst)
        return self._replace(fresh=jnp.asarray(True), beyond=far, aim=far, burst=none, defers=jnp.asarray(defers))


class Mode(NamedTuple):
    """The discrete part of a hybrid run, as `Progress` carries it."""

    regime: Regime
    search: Search


class _Detail(NamedTuple):
    """What the adjoint needs beside the `Step`: the regime, and the crossing if a transition was `made`."""

    regime: Regime
    crossing: Crossing
    made: BoolScalar


def _mode(state: StepperState) -> Mode:
    return cast(Mode, state.progress.mode)


def _is_running(field: Field, state: StepperState) -> BoolScalar:
    search = _mode(state).search
    unfinished = (state.clock < 1) | (search.fresh & ~search.defers)
    return unfinished & (field.length > 0) & jnp.isfinite(field.length) & (state.progress.status == 0)


def _slack(field: Field, control: Control, search: Search) -> Scalar:
    roundings = _SLACK_ROUNDINGS * jnp.finfo(field.start.dtype).eps * (jnp.abs(field.start) + field.length)
    least = jnp.maximum(_SLACK * control.longest_step, roundings) / field.length
    return least * _WIDENING ** jnp.maximum(search.misses - _FREE_MISSES, 0)


def _leaving(regime: Regime, outlook: Outlook) -> tuple[Regime, BoolScalar]:
    """The regime off the surface, if the rates no longer keep the run on it, and whether that is so."""
    leaves = (regime.surface >= 0) & ((outlook.share == 0) | (outlook.share == 1))
    return select(leaves, regime.at(jnp.where(outlook.share == 1, regime.behind, regime.levels)), regime), leaves


def _towards(distance: Scalar, slack: Scalar, steep: bool) -> Scalar:
    """The step for a switch at this distance: to just before it, or a part of the way if `steep`, or else across it."""
    return jnp.where(
        distance > slack, _STEEP_APPROACH * distance if steep else distance - slack / 2, distance + slack / 2
    )


def _after_a_step(
    search: Search, step: Step, accurate: BoolScalar, end: Margins, slack: Scalar, stiff: BoolLike, steep: bool
) -> tuple[Search, Array]:
    """The search after a step whose error is small if it is `accurate`, and whether the step stands."""
    length, crossed = step.end - step.start, jnp.any(end.crossed)
    fraction, dips = first_crossing(search.margins, end, length, search.cleared)
    slopes = jnp.where(jnp.isnan(end.slopes), (end.sizes - search.margins.sizes) / length, end.slopes)
    ahead = jnp.where(slopes < 0, -end.sizes / slopes, jnp.inf)
    if steep:
        # A margin that only decays towards zero is always as far from it.
        before = jnp.where(search.margins.slopes < 0, -search.margins.sizes / search.margins.slopes, jnp.inf)
        near = jnp.min(jnp.where(ahead < before - length / 2, ahead, jnp.inf), initial=jnp.inf)
        clear = (near > length * (1 - _STEEP_APPROACH) / 2) | (length <= 2 * slack)
        fraction = jnp.where(clear | (fraction < 1), fraction, 1 + jnp.maximum(near, 0.0) / length)
    stands = accurate & jnp.where(crossed, length <= 2 * slack, jnp.abs(1 - fraction) * length <= slack)
    stands &= crossed | clear if steep else True
    too_far, short = accurate & ~stands, stands & ~crossed & (step.end < search.beyond) & jnp.isfinite(search.beyond)
    beyond = jnp.where(too_far & crossed, step.end, jnp.where(stands & ~short, jnp.inf, search.beyond))
    distance = jnp.where(too_far, fraction * length, jnp.min(ahead, initial=jnp.inf))
    aim = _towards(distance, slack, steep)
    aim = jnp.where(
        too_far, aim, jnp.where(short, jnp.minimum(aim, beyond - step.end), jnp.where(stands, jnp.inf, search.aim))
    )
    closing = beyond - jnp.where(stands, step.end, step.start) < (search.beyond - step.start) / 2
    closing |= steep & jnp.where(stands, jnp.any(end.sizes < search.margins.sizes / 2), jnp.isinf(search.aim))
    free = stands & ~crossed & jnp.isinf(search.aim)
    return search._replace(
        fresh=stands & crossed,
        beyond=beyond,
        aim=aim,
        misses=jnp.where(free, 0, search.misses + (accurate & ~closing & ~(stands & crossed))),
        # The slopes at the ends of a stiff step are noisy, and would show the same false dip in every step.
        cleared=jnp.where(free, False, search.cleared | (too_far & dips & stiff)),
    ), stands


def _transition(
    field: Field, control: Control, state: StepperState, outlook: Outlook, margins: Margins
) -> tuple[HybridState, Progress, Crossing]:
    """Pass to the regime that holds at the present point."""
    (regime, search), here, fixed = _mode(state), cast(HybridState, state.vector), frozen(field)
    t, slack, count = fixed.time(state.clock), _slack(fixed, control, search), len(regime.levels)
    arriving = margins.crossed & (jnp.abs(margins.sizes) <= -4 * slack * margins.slopes) & (margins.slopes < 0)
    arriving = jnp.any(arriving[: len(arriving) - len(outlook.pulls)].reshape(-1, count), axis=0) if count else arriving
    vector, firings, last = jax.lax.stop_gradient(here)
    crossing = crossing_among(
        HeldField(fixed, regime, firings.latest), state.clock, vector, arriving, outlook.slopes[0]
    )
    crossing = crossing._replace(follows=(crossing.switch < 0) & (t - last <= slack * fixed.length))
    after, new, possible = transition(field, state.clock, here, regime, crossing)
    burst = jnp.where(t - last < _BURST_GAP * control.longest_step, search.burst + 1, 0)
    progress = state.progress.failing(~possible, int(Status.EMPTIED), t)
    chatters = burst > _LONGEST_BURST + 2 * count
    progress = progress.failing(chatters, blaming(Status.CHATTERS, jnp.maximum(crossing.switch, 0)), t)
    misses = jnp.where(jnp.any(crossing.waiting), search.misses, 0)
    search = search._replace(fresh=jnp.asarray(True), burst=burst, misses=misses)
    if field.findings.steep:
        progress = progress._replace(step_size=slack * fixed.length)
    return after, progress._replace(mode=Mode(new, search)), crossing


def _attempt(field: Field, control: Control, state: StepperState) -> tuple[StepperState, Step]:
    clock, here, progress, attempts = state.clock, cast(HybridState, state.vector), state.progress, state.attempts
    (regime, search), fixed, running = _mode(state), frozen(field), _is_running(field, state)
    looks, moves = running & search.fresh, running & ~search.fresh
    wanted = next_end(fixed, control, clock, progress)
    end = jnp.where(moves, jnp.minimum(wanted, clock + search.aim), clock)
    step, held = Step(clock, end, here.vector, progress.stiffness), HeldField(field, regime, here.firings.latest)
    unmoved = here.vector, jnp.zeros_like(here.vector), progress.stiffness
    taken = computed_if(moves, lambda: take_step(held, control.integrator, step), unmoved)
    proposal = taken[0]

    # Where the step has failed, a straight line shows whether an algebraic equation is the cause.
    before, after = jax.lax.stop_gradient((here.vector, proposal))
    reached = jnp.where(jnp.all(jnp.isfinite(after)) | looks, after, before + (end - clock) * search.rates)
    outlook = frozen(held).outlook(end, reached)
    margins, unsolved = Margins.of(frozen(held), outlook), jnp.max(outlook.sides.unsolved)
    accurate, stepped = judged(fixed, control, state, step, taken, moves, end < wanted)
    stiff = (progress.stiffness < 0) | isinstance(control.integrator.solver, diffrax.AbstractImplicitSolver)
    searched, stands = _after_a_step(
        search, step, accurate, margins, _slack(fixed, control, search), stiff, field.findings.steep
    )
    off_surface, leaves = _leaving(regime, outlook)
    guess = flattened(outlook.sides.algebraic[name][0] for name, _ in field.algebraic)
    seen = looks | stands
    new_regime = select(seen, off_surface._replace(guess=guess), regime)
    search = select(moves, searched, search._replace(fresh=search.fresh & ~looks))
    search = select(seen, search._replace(fresh=search.fresh | leaves, margins=margins, rates=outlook.rates), search)
    search = select(running & (unsolved >= 0), search._replace(unsolved=unsolved, unsolved_by=fixed.time(end)), search)

    end = jnp.where(stands, end, clock)
    t, vector = fixed.time(end), jnp.where(stands, proposal, here.vector)
    progress = stepped._replace(step_size=jnp.where(accurate & ~stands, progress.step_size, stepped.step_size))
    by_equation = running & ((looks & (unsolved >= 0)) | ((progress.status != 0) & (t <= search.unsolved_by)))
    progress = progress._replace(status=jnp.where(by_equation, 0, progress.status))
    progress = progress.failing(by_equation, blaming(Status.NO_SOLUTION, search.unsolved), t)
    progress = progress.recording(control, vector, t, stands, end == 1)._replace(mode=Mode(new_regime, search))
    state = StepperState(end, here._replace(vector=vector), progress, attempts + 1)

    unread = jnp.any(jnp.isnan(regime.levels)) | jnp.any(regime.latches.due)
    unread |= jnp.any(outlook.sides.conditions[0] != regime.latches.holding) & (regime.surface < 0)
    made = looks & ~leaves & (progress.status == 0) & (jnp.any(margins.crossed) | unread)
    crossing = Crossing.none(len(regime.levels))
    if len(regime.levels) or field.triggers:
        unchanged = state.vector, progress, crossing
        there, progress, crossing = computed_if(
            made, lambda: _transition(field, control, state, outlook, margins), unchanged
        )
        state = state._replace(vector=there, progress=progress)
    return state, Step(clock, end, here, step.stiffness, _Detail(select(made, new_regime, regime), crossing, made))


def hybrid_stepper(field: Field, control: Control, progress: Progress) -> Stepper:
    """Steps across a segment of a field that is not smooth. The vector is a `HybridState`."""
    regime = cast(Mode, progress.mode).regime

    def moved(field: Field, step: Step) -> HybridState:
        here = cast(HybridState, step.vector)
        held = HeldField(field, cast(_Detail, step.detail).regime, here.firings.latest)
        return here._replace(vector=take_step(held, control.integrator, step._replace(vector=here.vector))[0])

    def switched(field: Field, step: Step) -> HybridState:
        return transition(field, step.start, cast(HybridState, step.vector), *cast(_Detail, step.detail)[:2])[0]

    replays = [(lambda step: step.end > step.start, moved), (lambda step: step.detail.made, switched)]
    return Stepper(
        lambda state: eqxi.unvmap_any(_is_running(field, state)),
        lambda state: _attempt(field, control, state),
        replays[: 1 + bool(len(regime.levels) or field.triggers)],
        _Detail(regime, Crossing.none(len(regime.levels)), jnp.asarray(False)),
    )
