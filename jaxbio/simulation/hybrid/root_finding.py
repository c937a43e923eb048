"""Where in a step a switch is first crossed, from the cubic through its margin and that margin's slope at both ends."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.types import BoolScalar, Scalar
from .held_field import HeldField, Outlook, by_entry

_BISECTIONS = 48
# A dip counts if it is deeper than this part of the cubic's terms, and no nearer to an end of the step than this.
_LEAST_DEPTH, _LEAST_DISTANCE = 1e-12, 1e-6


class Margins(NamedTuple):
    """How far each signal is inside the ends of its level, how fast that changes with the clock, and if it has left.

    The entries run over the sides, then the lower and any upper ends, then the switches. If the run can slide,
    its two pulls come last, with slopes that are not known.
    """

    sizes: Float[Array, " margins"]
    slopes: Float[Array, " margins"]
    crossed: Bool[Array, " margins"]

    @classmethod
    def of(cls, held: HeldField, outlook: Outlook) -> "Margins":
        (signals, called_for, used), slopes = outlook.sides.reading, outlook.slopes
        stepped = by_entry(held.field, "stepped").astype(bool)[None, :]
        inwards = jnp.where(stepped | (used == 1), 1.0, -1.0)
        lower = inwards * signals - stepped * used, inwards * slopes, inwards * (called_for - used) < 0
        upper = used + 1 - signals, -slopes, called_for > used
        watched = jnp.stack([np.ones_like(stepped), stepped][: 1 + bool(stepped.any())], axis=1)
        watched &= ~held.regime.tied[None, None, :]
        ends = (jnp.stack(pair[: watched.shape[1]], axis=1) for pair in zip(lower, upper, strict=True))
        margins = (jnp.where(watched, end, idle).ravel() for end, idle in zip(ends, (1.0, 0.0, False), strict=True))
        pulls = outlook.pulls, jnp.full_like(outlook.pulls, jnp.nan), outlook.pulls <= 0
        return cls(*map(jnp.append, margins, pulls))


class FirstCrossing(NamedTuple):
    """The part of the step before a margin is first used up, or else before the deepest point of the first dip.

    In that case `dips` marks the margin, which seems to go below zero and to come back within the step.
    """

    fraction: Scalar
    dips: Bool[Array, " margins"]


def first_crossing(start: Margins, end: Margins, step: Scalar, cleared: Bool[Array, " margins"]) -> FirstCrossing:
    """Look into a step of this length on the clock. No dip is sought in the `cleared` margins."""
    first, change = jnp.maximum(start.sizes, 0.0), end.sizes - start.sizes
    at_start, at_end = (jnp.where(jnp.isfinite(ends.slopes), step * ends.slopes, change) for ends in (start, end))
    square, cube = 3 * change - 2 * at_start - at_end, at_start + at_end - 2 * change

    def cubic(x: Array) -> Array:
        return first + x * (at_start + x * (square + x * cube))

    root = jnp.sqrt(square**2 - 3 * cube * at_start)
    lowest = jnp.where(square > 0, -at_start / (square + root), (root - square) / (3 * cube))
    depth = _LEAST_DEPTH * (first + jnp.abs(at_start) + jnp.abs(at_end))
    dips = (lowest > _LEAST_DISTANCE) & (lowest < 1 - _LEAST_DISTANCE) & (cubic(lowest) < -depth) & ~cleared

    def unfinished(state: tuple[Array, Array, int]) -> BoolScalar:
        return eqxi.unvmap_any(jnp.any(end.crossed)) & (state[2] < _BISECTIONS)

    def halve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        low, high, done = state
        middle = (low + high) / 2
        inside = cubic(middle) > 0
        return jnp.where(inside, middle, low), jnp.where(inside, high, middle), done + 1

    zero = jax.lax.while_loop(unfinished, halve, (jnp.zeros_like(first), jnp.where(dips, lowest, 1.0), 0))[0]
    fractions = jnp.where(end.crossed, jnp.where(jnp.isfinite(change), zero, 0.5), jnp.where(dips, lowest, 1.0))
    fraction = jnp.min(fractions, initial=1.0)
    return FirstCrossing(fraction, dips & ~end.crossed & (fractions == fraction))
