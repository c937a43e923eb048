"""A record of the steps that the integrator chose, which resolve a run however sharply it turns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core.types import BoolLike, IntLike, IntScalar, Scalar
from ..vector_field import Packed


class Tape(NamedTuple):
    """The first `length` entries hold the start, then the end of each step. One after an event has that event's index.

    Once only `spare` entries are left, no more are written but those at the ends of segments and after events.
    """

    times: Float[Array, " entries"]
    vectors: Float[Array, "entries values"]
    events: Int[Array, " entries"]
    length: IntScalar
    spare: IntScalar

    @classmethod
    def starting(cls, time: Scalar, values: list[Scalar], steps: int, spare: int) -> "Tape":
        """A tape with room for at least `steps` + `spare` entries, each of which holds the start."""
        size = 1 << (steps + spare).bit_length()
        vectors, counts = jnp.tile(jnp.stack(values), (size, 1)), (jnp.asarray(n, jnp.int32) for n in (1, spare + 1))
        return cls(jnp.full(size, time), vectors, jnp.full(size, -1, jnp.int32), *counts)

    def written(self, time: Scalar, vector: Packed, wanted: BoolLike, needed: BoolLike, event: IntLike = -1) -> "Tape":
        """With a further entry if it is `wanted`, and there is room or it is `needed` too."""
        new = time, jnp.asarray(vector)[: self.vectors.shape[1]], jnp.asarray(event, jnp.int32)
        times, vectors, events = (
            jax.lax.dynamic_update_index_in_dim(rows, row, self.length, 0) for rows, row in zip(self, new, strict=False)
        )
        kept = wanted & (needed | (self.length + self.spare < len(times)))
        return Tape(times, vectors, events, self.length + jnp.asarray(kept, jnp.int32), self.spare)
