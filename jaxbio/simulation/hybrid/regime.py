"""What a hybrid run remembers beside its states."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core.events.triggers import Trigger
from ...core.types import IntScalar, Scalar


class Firings(NamedTuple):
    """The times at which each trigger has fired, and the latest for each. They are differentiated like states."""

    times: tuple[Float[Array, " times"], ...]
    latest: Float[Array, " triggers"]

    @classmethod
    def none(cls, triggers: Sequence[Trigger]) -> "Firings":
        return cls(tuple(jnp.zeros(trigger.times) for trigger in triggers), jnp.zeros(len(triggers)))


class Latches(NamedTuple):
    """For each trigger: whether its condition holds, whether it is due, and how often it has fired.

    For each input: the trigger that has last set it, or -1.
    """

    holding: Bool[Array, " triggers"]
    due: Bool[Array, " triggers"]
    counts: Int[Array, " triggers"]
    sources: Int[Array, " inputs"]

    @classmethod
    def none(cls, triggers: int, inputs: int) -> "Latches":
        never = jnp.zeros(triggers, bool)
        return cls(never, never, jnp.zeros(triggers, jnp.int32), jnp.full(inputs, -1, jnp.int32))


class HybridState(NamedTuple):
    """All that is differentiated. `last_switch` is the time of the last transition."""

    vector: Float[Array, " values"]
    firings: Firings
    last_switch: Scalar


class Regime(NamedTuple):
    """The level at which each switch is held, NaN if it is yet to be read, and a guess of the algebraic states.

    While the run slides along the switch numbered `surface`, `behind` holds the levels on its other side, and `tied`
    marks the switches that lie on it. At any other time `surface` is -1.
    """

    levels: Float[Array, " switches"]
    behind: Float[Array, " switches"]
    tied: Bool[Array, " switches"]
    surface: IntScalar
    guess: Float[Array, " algebraic"]
    latches: Latches

    @classmethod
    def unread(cls, switches: int, guess: Float[Array, " algebraic"], latches: Latches) -> "Regime":
        levels = jnp.full(switches, jnp.nan, float)
        return cls(levels, levels, jnp.zeros(switches, bool), jnp.asarray(-1, jnp.int32), guess, latches)

    def at(self, levels: Float[Array, " switches"]) -> "Regime":
        """At these levels, and not sliding."""
        tied, surface = jnp.zeros_like(self.tied), jnp.full_like(self.surface, -1)
        return self._replace(levels=levels, behind=levels, tied=tied, surface=surface)
