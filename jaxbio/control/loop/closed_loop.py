"""Simulate any plant in closed loop with any sampled controller."""

import functools
import time
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...compilation.jit import compiled, is_transformed
from ...core.errors import SimulationError, warn
from ...core.events.schedule import EventsLike
from ...core.initial_values import given_state
from ...core.model import Model, check_model
from ...core.profiles import Constant, InputsLike
from ...core.progress import progress_bar
from ...core.types import AnyArray, IntLike, IntScalar, SeriesLike, ValuesLike
from ...simulation.failures import flag
from ...simulation.integrator import Integrator
from ...simulation.simulate import check_first_rates
from ...simulation.trajectory import EventTimes, ending_of, event_times_of, variables_of
from ..controller import Controller, ControllerState, RunningCost
from .result import ClosedLoop
from .sample_step import Carry, Interval, Sample, first_carry, sample
from .signal_noise import NoiseLike, Seed
from .wiring import Wiring, sample_times, wire

_BLOCK = 128  # the most samples between two updates of the progress bar
_FEWEST_STEPS = 16  # over the whole run, as in a simulation
_CLEARLY_NEGATIVE = 1e3  # in absolute tolerances of the integrator: further below zero than its own error


def _intervals(ts: Float[AnyArray, " times"], xp: ModuleType) -> Interval:
    samples = len(ts) - 1
    return Interval(xp.arange(samples), ts[:-1], ts[1:], xp.full(samples, max(1.0, _FEWEST_STEPS / samples)))


def _assemble(
    wiring: Wiring, ts: Float[AnyArray, " times"], last: Carry, samples: Sample, xp: ModuleType
) -> ClosedLoop:
    """Join the samples into the result. `xp` is NumPy after an eager run, where each JAX operation would compile."""
    runs = samples.run
    statuses, failed_at, negative_at = ending_of(runs)
    first_failure = xp.argmax(statuses != 0)
    status = statuses[first_failure]
    nan_if_failed = xp.where(status == 0, 1.0, xp.nan)
    values = {
        name: xp.concatenate([runs[name][:, 0], runs[name][-1:, 1]]) * nan_if_failed for name in sorted(runs.names)
    }

    def first_negative(name: str) -> Float[AnyArray, ""]:
        # Each sample judges the sign on the scale of its own start, which is too strict once a state has run out.
        signal = values[name]
        lowest = xp.min(signal[1:].reshape(len(signal) - 1, -1), axis=1)
        clearly = lowest < -_CLEARLY_NEGATIVE * wiring.integrator.atol * xp.minimum(xp.max(xp.abs(signal)), 1.0)
        return xp.min(xp.where(clearly, negative_at[name], xp.inf))

    if (event_times := event_times_of(runs)) is not None:
        scheduled = xp.max(xp.where(xp.isnan(event_times.scheduled), -xp.inf, event_times.scheduled), axis=0)
        fired = tuple(times[-1] for times in event_times.fired)
        event_times = EventTimes(xp.where(xp.isfinite(scheduled), scheduled, xp.nan), fired)
    return ClosedLoop(
        ts,
        values,
        variables_of(runs),
        status,
        failed_at[first_failure],
        {name: first_negative(name) for name in negative_at},
        event_times,
        samples.measured,
        samples.commanded,
        samples.diagnostics,
        samples.fell_back,
        last.state,
        None if samples.cost is None else xp.append(0.0, xp.cumsum(samples.cost)) * nan_if_failed,
    )


@compiled
def run_loop(
    wiring: Wiring, x0: ValuesLike, ts: Float[AnyArray, " times"], state: ControllerState | None = None
) -> ClosedLoop:
    """Run the whole loop as one scan. Nothing here raises on a failure, so all of it can be transformed."""
    first = first_carry(wiring, x0, ts[0], state)
    last, samples = jax.lax.scan(functools.partial(sample, wiring), first, _intervals(ts, jnp))
    return _assemble(wiring, ts, last, samples, jnp)


@compiled
def _run_block(wiring: Wiring, carry: Carry, intervals: Interval, count: IntLike) -> tuple[Carry, Sample]:
    """Run the first `count` of `_BLOCK` samples. One program thus serves any duration, in pieces of any length."""

    def advance(index: IntScalar, kept: tuple[Carry, Sample]) -> tuple[Carry, Sample]:
        carry, new = sample(wiring, kept[0], jax.tree.map(lambda column: column[index], intervals))
        return carry, jax.tree.map(lambda column, value: column.at[index].set(value), kept[1], new)

    shapes = jax.eval_shape(lambda: sample(wiring, carry, jax.tree.map(lambda column: column[0], intervals))[1])
    blank = jax.tree.map(lambda leaf: jnp.zeros((_BLOCK, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, advance, (carry, blank))


def _run_in_blocks(
    wiring: Wiring, x0: ValuesLike, ts: Float[np.ndarray, " times"], state: ControllerState | None, progress: bool
) -> ClosedLoop:
    """Run the loop in blocks, returning to Python about once a second, to show progress and to be interrupted."""
    carry, intervals, total = first_carry(wiring, x0, ts[0], state), _intervals(ts, np), len(ts) - 1

    def run(carry: Carry, first: int, count: int) -> tuple[Carry, Sample]:
        rows = np.minimum(first + np.arange(_BLOCK), total - 1)
        return _run_block(wiring, carry, Interval(*(column[rows] for column in intervals)), np.int32(count))

    run(carry, 0, 0)  # compile now, or the bar would count that time against the first samples
    blocks: list[Sample] = []
    done, size = 0, 4
    with progress_bar(total, "closed loop", show=progress) as bar:
        while done < total and (not blocks or blocks[-1].run.ok.all()):
            count, began = min(size, total - done), time.perf_counter()
            carry, block = run(carry, done, count)
            blocks.append(jax.tree.map(lambda column, count=count: np.asarray(column)[:count], block))
            size = int(np.clip(count / (time.perf_counter() - began + 1e-6), 1, _BLOCK))
            done += count
            bar.update(count)
    return _assemble(wiring, ts[: done + 1], carry, jax.tree.map(lambda *parts: np.concatenate(parts), *blocks), np)


def closed_loop(
    plant: Model,
    controller: Controller,
    x0: ValuesLike | SeriesLike,
    duration: float,
    *,
    inputs: InputsLike | None = None,
    measured: Sequence[str] | None = None,
    noise: NoiseLike | None = None,
    input_noise: NoiseLike | None = None,
    cost: RunningCost | None = None,
    seed: Seed = 0,
    t0: float = 0.0,
    state: ControllerState | None = None,
    integrator: Integrator | None = None,
    progress: bool = True,
    events: EventsLike = (),
) -> ClosedLoop:
    """Simulate `plant` from `x0` at `t0` for `duration`, with its inputs set by `controller` every `controller.dt`.

    Times, states and inputs are in the units that the plant declares. The result has one entry a sample, and the end.

    - `inputs`: a number or a profile for each input and disturbance that the controller does not set. It is told
      their present values along with the measurements.
    - `measured`: the states and outputs that the controller is given; all by default. An output is measured before
      the new input acts, and the input before the first sample counts as zero.
    - `noise` is added to the measurements and `input_noise` to the commanded inputs. Each is a standard deviation, a
      `Noise` or a function `(key, t, value) -> value`: one for all, or a dict by name.
    - `cost(t, y, u)` is integrated with the plant. The default is the controller's `stage_cost`, if any.
    - `seed`: a whole number or a JAX key.
    - `state`: the controller's first state, in place of `controller.init(x0, t0)`. Use it to continue a loop, or to
      start an observer from a guess.
    - `events` happen to the plant, as in `simulate`. An input that a `When` sets overrides the controller's.

    A failed plant raises `SimulationError`; inside a JAX transformation it gives NaN and a false `ok`.
    """
    ts = sample_times(controller, t0, duration)
    check_model(plant, "plant")
    x0 = given_state(plant, x0)
    wiring = wire(
        plant,
        controller,
        x0,
        ts[0],
        inputs=inputs,
        measured=measured,
        noise=noise,
        input_noise=input_noise,
        cost=cost,
        seed=seed,
        integrator=integrator,
        events=events,
    )
    if is_transformed():
        loop = run_loop(wiring, x0, ts, state)
        flag(loop.ok)
        return loop
    loop = _run_in_blocks(wiring, x0, ts, state, progress)
    if not loop.ok:
        first = {name: values[0] for name, values in loop.commanded.items()}
        if np.isfinite(list(first.values())).all():
            check_first_rates(plant, ts[0], x0, {**wiring.inputs, **{name: Constant(first[name]) for name in first}})
        raise SimulationError(loop.message)
    if loop.negative or loop.fell_back.any():
        warn(loop.message)
    return loop
