"""Experiments as padded arrays, so that one compiled program simulates any number of samples, switches and events."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..compilation.pytrees import padded_length
from ..core.events.schedule import Schedule
from ..core.model import Model
from ..core.profiles import Constant, Profile, Steps, padded_profile
from ..core.types import AnyArray, IntScalar, ValuesLike
from ..simulation.integrator import Integrator
from ..simulation.rollout import rollout
from ..simulation.simulate import Setup

_FEWEST_TIMES, _FEWEST_SWITCHES, _FEWEST_EVENTS = 64, 8, 8


class Run(NamedTuple):
    """How one experiment was run. `ts` holds its start, then its sampling times, then the last of them repeated."""

    x0: ValuesLike
    ts: Float[AnyArray, " times"]
    inputs: dict[str, Profile]
    events: Schedule


def predicted(
    model: Model, run: Run, names: Sequence[str], integrator: Integrator, *, forward_only: bool = True
) -> Float[Array, "times names"]:
    """Simulate `run` and return the states and outputs `names` at its padded sampling times. NaN if it fails."""
    result, _ = rollout(
        model, run.x0, run.ts, run.inputs, integrator, events=run.events, forward_only=forward_only, begins=True
    )
    return jnp.stack([result[name][1:] for name in names], axis=1)


class Stack(NamedTuple):
    """Runs with a leading axis, in one group for each kind of input. `members` are their positions among all runs."""

    groups: tuple[Run, ...]
    members: tuple[Int[AnyArray, " members"], ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of runs and of padded sampling times."""
        return sum(map(len, self.members)), self.groups[0].ts.shape[1] - 1

    def map(self, function: Callable[[Run, IntScalar], Float[Array, "..."]]) -> Float[Array, "runs ..."]:
        """Evaluate `function(run, position)` for every run, and stack the results in the order of the experiments."""
        parts = [
            jax.lax.map(lambda pair: function(*pair), group) for group in zip(self.groups, self.members, strict=True)
        ]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)[jnp.argsort(jnp.concatenate(self.members))]


def _padded_inputs(setup: Setup, room: Mapping[str, int]) -> dict[str, Profile]:
    padded = {}
    for name, profile in setup.inputs.items():
        if isinstance(profile, Constant):
            profile = Steps(setup.ts[:1], [profile.value])
        padded[name] = padded_profile(profile, room[name])
    return padded


def padded_runs(setups: Sequence[Setup]) -> list[Run]:
    """Pad checked runs, whose `ts` begin with their start, to shared shapes."""
    times = padded_length(max(len(setup.ts) for setup in setups), _FEWEST_TIMES)
    switches = {
        name: padded_length(max(len(setup.inputs[name].times) for setup in setups), _FEWEST_SWITCHES)
        for name in setups[0].inputs
    }
    counts = [len(setup.events.times) for setup in setups]
    events = padded_length(max(counts), _FEWEST_EVENTS) if any(counts) else 0
    return [
        Run(
            setup.x0,
            np.pad(setup.ts, (0, times - len(setup.ts)), mode="edge"),
            _padded_inputs(setup, switches),
            setup.events.padded(events),
        )
        for setup in setups
    ]


def stacked(setups: Sequence[Setup]) -> Stack:
    """Pad the runs, and stack those of one structure."""
    runs = padded_runs(setups)
    alike: dict[Hashable, list[int]] = {}
    for position, run in enumerate(runs):
        leaves, structure = jax.tree.flatten(run)
        alike.setdefault((structure, tuple(map(np.shape, leaves))), []).append(position)
    groups = [jax.tree.map(lambda *leaves: np.stack(leaves), *[runs[i] for i in group]) for group in alike.values()]
    return Stack(tuple(groups), tuple(map(np.array, alike.values())))
