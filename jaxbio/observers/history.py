"""The recent past that an observer keeps, in time order, so that a late sample can be put where it belongs."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.shapes import Shapes
from ..core.types import BoolScalar, Scalar, Values

# A time that was computed in another way than t may be beyond it by this fraction.
_ROUND_OFF = 1e-12


class Layout(eqx.Module):
    """Names and shapes that travel with a state. They are no arrays, so a saved state does not hold them."""

    shapes: Shapes = eqx.field(static=True)


class History(NamedTuple):
    """A row for each step and each late value. The first row stands for everything that came before it.

    `inputs` were held over the interval that ends at the row, which is part of a step of `step_lengths`. `means` and
    `covariances` are the filtered estimate, from the readings up to the row; `smoothed` is that from all of them.
    `algebraic` are the algebraic states as they were predicted, from which they are solved for again.
    """

    ts: Float[Array, "*rows"]
    step_lengths: Float[Array, "*rows"]
    inputs: dict[str, Float[Array, "*rows"]]
    readings: dict[str, Float[Array, "..."]]
    means: Float[Array, "*rows n"]
    covariances: Float[Array, "*rows n n"]
    smoothed: Float[Array, "*rows n"]
    states: Layout
    algebraic: Float[Array, "*rows algebraic"] | None = None
    disturbance_sizes: Float[Array, "*rows disturbances"] | None = None

    def row(self, index: int | slice | Int[Array, "..."]) -> "History":
        """The row, or the rows, at `index`."""
        return jax.tree.map(lambda column: column[index], self)

    def repeated(self, rows: int) -> "History":
        """A history in which every row is this one."""
        return jax.tree.map(lambda value: jnp.broadcast_to(jnp.asarray(value, float), (rows, *jnp.shape(value))), self)


def recorded(
    history: History, t: Scalar, y: Values, u: Values, taken: Values
) -> tuple[History, Bool[Array, " rows"], BoolScalar]:
    """Add a step. Returns the history, which of its rows are new, and whether a late value had to be left out.

    `taken` has a time for every name in `y`, which is NaN for a value that is of now.
    """
    rows, names = len(history.ts), list(y)
    present = jnp.stack([jnp.any(jnp.isfinite(y[name])) for name in names])
    times = jnp.stack([taken[name] for name in names])
    late = present & ~jnp.isnan(times) & ~(jnp.abs(times - t) <= _ROUND_OFF * jnp.abs(t))
    # So many rows may be pushed out. The row that becomes the first must come before every new one.
    fits = late & (times >= history.ts[len(names) + 1]) & (times < t)

    now = history.row(-1)._replace(
        ts=t,
        step_lengths=t - history.ts[-1],
        inputs=dict(u),
        readings={name: jnp.where(is_late, jnp.nan, y[name]) for name, is_late in zip(names, late, strict=True)},
    )
    longer = jax.tree.map(lambda column, value: jnp.concatenate([column, jnp.asarray(value)[None]]), history, now)
    times = jnp.where(fits, times, -jnp.inf)
    inserted = longer.row(jnp.sum(longer.ts[None, :] < times[:, None], axis=1))._replace(
        ts=times,
        readings={
            name: jnp.full((len(names), *y[name].shape), jnp.nan).at[own].set(y[name]) for own, name in enumerate(names)
        },
    )
    both = jax.tree.map(lambda *columns: jnp.concatenate(columns), longer, inserted)
    order = jnp.argsort(both.ts, stable=True)[-rows:]
    return both.row(order), order >= rows, jnp.any(late & ~fits)
