"""The times that cut a run into segments: its outputs, the jumps of its inputs, and its boluses and withdrawals."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.profiles import Profile, defined_from
from ..core.types import AnyArray, BoolLike, BoolScalar, Scalar


class Stops(NamedTuple):
    """Where the integration stops, in order."""

    times: Float[Array, " stops"]
    passed: Mapping[
        str, Int[AnyArray, " stops"]
    ]  # for each input, how many of its times lie before the segment that ends here
    event: Int[AnyArray, " stops"]  # the index of the event here, or -1
    of_outputs: Int[Array, " times"] | slice  # the position of each output time among the stops


def _ranks(profile: Profile, start: Scalar, begins: BoolLike) -> Float[Array, " switches"]:
    """The times of `profile` for sorting. A switch at the very beginning of a process can only move into the run.

    So it is ranked just after `start`. Elsewhere a switch on the start belongs to the run that ends there.
    """
    times, start = jax.lax.stop_gradient((profile.times, start))
    just_after = jnp.nextafter(start, jnp.inf) + jnp.finfo(start.dtype).tiny
    return jnp.where((times == start) & (begins | (defined_from(profile) == start)), just_after, times)


def stops_of(
    ts: Float[Array, " times"], inputs: Mapping[str, Profile], event_times: Float[AnyArray, " events"], begins: BoolLike
) -> Stops:
    # At one instant inputs change first, then the state is recorded, then events happen.
    groups = [*(profile.times for profile in inputs.values()), ts, event_times]
    sizes = [len(group) for group in groups]
    times = jnp.concatenate(groups)
    if len(times) == len(ts):
        nothing = np.zeros(len(ts), int)
        return Stops(ts, dict.fromkeys(inputs, nothing), nothing - 1, slice(None))
    first_output, first_event = sum(sizes[:-2]), sum(sizes[:-1])
    ranks = [*(_ranks(profile, ts[0], begins) for profile in inputs.values()), ts, event_times]
    order = jnp.argsort(jax.lax.stop_gradient(jnp.concatenate(ranks)), stable=True)
    times = times[order]
    group = jnp.asarray(np.repeat(np.arange(len(groups)), sizes))[order]
    passed = {
        name: jnp.cumsum(group == index) - (group == index) if sizes[index] else jnp.zeros_like(order)
        for index, name in enumerate(inputs)
    }
    of_outputs = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))[first_output:first_event]
    position = jnp.arange(len(order))
    times = jnp.where(position < of_outputs[0], ts[0], jnp.where(position > of_outputs[-1], ts[-1], times))
    within = (position > of_outputs[0]) & (position < of_outputs[-1])
    event = jnp.where((order >= first_event) & within, order - first_event, -1)
    return Stops(times, passed, event, of_outputs)


def times_fit(
    ts: Float[AnyArray, " times"], inputs: Mapping[str, Profile], event_times: Float[AnyArray, " events"]
) -> BoolScalar:
    fit = jnp.all(jnp.diff(ts) >= 0) & jnp.all(jnp.isfinite(ts)) & ~jnp.any(jnp.isnan(event_times))
    for profile in inputs.values():
        fit &= jnp.all(jnp.diff(profile.times) >= 0) & (defined_from(profile) <= ts[0])
    return fit
