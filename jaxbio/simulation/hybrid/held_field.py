"""The vector field with its switches held and its algebraic states solved for, which makes it smooth.

Where the rates on both sides of a switch point at it, the run slides along it with the mixture of the two that keeps
it there (Filippov, 1988). That is the limit of ever faster switching.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...compilation.jit import compiled
from ...compilation.pytrees import frozen
from ...compilation.switches.evaluation import Reading
from ...core.shapes import flattened
from ...core.types import IntScalar, Scalar, ScalarLike, Values
from ..algebraic_states import algebraic_root
from ..vector_field import Field, Overrides
from .regime import Regime


def by_entry(field: Field, attribute: str) -> np.ndarray:
    """An attribute of the field's switches, with one value for each of their entries."""
    switches = field.findings.switches
    return np.repeat([getattr(switch, attribute) for switch in switches], [switch.size for switch in switches] or 0)


def can_slide(field: Field) -> bool:
    return any(switch.on_state and switch.held for switch in field.findings.switches)


class Point(NamedTuple):
    """The equations at one point. The `rates` are per unit of the clock, and `unsolved` is -1 or an equation."""

    rates: Float[Array, " values"]
    reading: Reading
    conditions: Bool[Array, " triggers"]
    algebraic: Values
    unsolved: IntScalar


class Outlook(NamedTuple):
    """A `Point` on each side that is held, the `rates` that follow from them, and how fast they move each signal.

    `share` is the part of the rates that comes from behind the surface: 0 or 1 if the run leaves it. It stays
    while both `pulls` are positive, which say how fast the rates on each side lead back to it.
    """

    sides: Point
    rates: Float[Array, " values"]
    slopes: Float[Array, "sides switches"]
    share: Scalar
    pulls: Float[Array, " 2"]


class HeldField(eqx.Module):
    """`field` in a `regime`. `latest` holds the time of each trigger's last firing."""

    field: Field
    regime: Regime
    latest: Float[Array, " triggers"]

    def __call__(self, clock: ScalarLike, vector: Float[Array, " values"], args: object = None) -> Array:
        return _rates(self, clock, vector)

    @property
    def overrides(self) -> Overrides | None:
        return Overrides(self.regime.latches.sources, self.latest) if self.field.triggers else None

    def conserving(self, vector: Float[Array, " values"]) -> Array:
        return jnp.asarray(self.field.conserving(vector))

    def point(self, clock: ScalarLike, vector: Float[Array, " values"], levels: Float[Array, " switches"]) -> Point:
        """The equations with the switches at `levels`."""
        return _point(self, clock, vector, levels)

    def outlook(self, clock: ScalarLike, vector: Float[Array, " values"]) -> Outlook:
        return _outlook(self, jnp.asarray(clock, float), vector)


@compiled
def _point(held: HeldField, clock: ScalarLike, vector: Array, levels: Array) -> Point:
    field = held.field
    t, x, branching = field.time(clock), field.states_in(vector), field.branching(held.overrides)
    evaluate = functools.partial(branching, slope_at_zero=field.slope_at_zero, levels=levels)
    z, unsolved = algebraic_root(
        field.model, field.algebraic, lambda z: evaluate((t, t, x | z))[0].residuals, held.regime.guess
    )
    terms, reading = evaluate((t, t, x | z))
    rates, undefined = flattened(terms.rates), unsolved >= 0
    if branching.is_continued:
        as_written, t, x, overrides = frozen((field, t, x | z, held.overrides))
        undefined |= jnp.isnan(flattened(as_written.terms(t, t, x, overrides).rates))
    return Point(field.length * rates + jnp.where(undefined, jnp.nan, 0.0), reading, terms.conditions, z, unsolved)


@compiled
def _outlook(held: HeldField, clock: Scalar, vector: Array) -> Outlook:
    regime = held.regime
    levels = jnp.stack([regime.levels, regime.behind]) if can_slide(held.field) else regime.levels[None]

    def signals(clock: Scalar, vector: Array) -> tuple[Array, Point]:
        sides = jax.vmap(lambda levels: held.point(clock, vector, levels))(levels)
        return sides.reading.signals, sides

    _, change, sides = jax.linearize(signals, clock, vector, has_aux=True)
    slopes = jax.vmap(lambda rates: change(jnp.ones_like(clock), rates))(sides.rates)
    if len(levels) == 1:
        return Outlook(sides, sides.rates[0], slopes[0], jnp.zeros(()), jnp.zeros(0))
    on_surface = jnp.arange(len(regime.levels)) == regime.surface
    onwards = jnp.where(on_surface, jnp.sign(regime.levels - regime.behind), 0.0)
    ahead, behind = (jnp.sum(jnp.where(on_surface, slopes[side, 0], 0.0) * onwards) for side in (0, 1))
    attracts = (ahead < 0) & (behind > 0)
    share = jnp.where(attracts, -ahead / jnp.where(attracts, behind - ahead, 1.0), ahead < 0)

    def mixture(pair: Array) -> Array:
        return pair[0] + share * jnp.where(share > 0, pair[1] - pair[0], 0.0)

    return Outlook(
        sides,
        mixture(sides.rates),
        mixture(slopes),
        share,
        jnp.where(regime.surface >= 0, jnp.stack([-ahead, behind]), 1.0),
    )


@compiled
def _rates(held: HeldField, clock: ScalarLike, vector: Array) -> Array:
    return (
        held.outlook(clock, vector) if can_slide(held.field) else held.point(clock, vector, held.regime.levels)
    ).rates
