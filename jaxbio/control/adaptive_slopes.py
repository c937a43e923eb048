"""The slopes that gradient matching compares: those of the cost, and then those of each limited state or output."""

import jax
import jax.numpy as jnp

from ..core import equations
from ..core.model import Model
from ..planning.task import Task
from .adaptive_window import Evidence

_LEAST_CHANGE = 0.5  # in amplitudes of the dither, which the planned moves can cancel
_NUDGE = 0.004  # of an input's range, for a central difference that stands clear of the integrator's error


def quantities(model: Model, task: Task) -> tuple[str, ...]:
    limited = (*task.limits.names, *task.final_limits.names)
    return ("cost", *(name for name in equations.observed_names(model) if name in limited))


def slope_names(model: Model, task: Task) -> list[str]:
    """Such as "dcost/dF", in the order of the entries of `held_slopes`."""
    return [f"d{quantity}/d{name}" for quantity in quantities(model, task) for name in task.planned.names]


def transient_slopes(evidence: Evidence, table: jax.Array) -> jax.Array:
    """From one sample to the next, the change of each quantity over the change of the inputs that came before it.

    With several inputs this is the slope along that change, whose length is counted in amplitudes of the dither. The
    result has the shape (intervals, quantities), with NaN where the inputs changed too little.
    """
    task, window, p = evidence.task, evidence.window, evidence.decisions

    def values(t: jax.Array, row: jax.Array, u: dict[str, jax.Array]) -> jax.Array:
        y = dict(zip(evidence.names, row, strict=True))
        cost = task.integrand(p)(t, y, u)[0] + task.cost_at_end(y, p)
        return jnp.stack([cost, *(y[name] for name in quantities(evidence.model, task)[1:])])

    changes = jnp.diff(jnp.stack([window.inputs[name] for name in task.planned.names], axis=1), axis=0)
    amplitudes = jnp.where(evidence.dither > 0, evidence.dither, 0.02 * task.planned.frame()[1])
    lengths = jnp.linalg.norm(changes / amplitudes[None, :], axis=1, keepdims=True)
    differences = jnp.diff(jax.vmap(values)(window.ts, table, evidence.inputs), axis=0)
    return jnp.where(lengths >= _LEAST_CHANGE, differences / lengths, jnp.nan)


def held_slopes(evidence: Evidence, model: Model) -> jax.Array:
    """How the cost over the horizon, and each limited variable at its end, respond to inputs that are held.

    They are taken from the present state, at the last plan's final move. The shape is (quantities, inputs).
    """
    task, window, p, count = evidence.task, evidence.window, evidence.decisions, len(evidence.planned)

    def values(move: jax.Array) -> jax.Array:
        run, integral = evidence.ahead(model, evidence.states[window.last], move, 2)
        y = {name: run[name][-1] for name in evidence.names}
        return jnp.stack([integral + task.cost_at_end(y, p), *(y[n] for n in quantities(model, task)[1:])])

    nudges = _NUDGE * task.planned.frame()[1]
    moves = evidence.planned[None, :] + jnp.concatenate([jnp.diag(nudges), -jnp.diag(nudges)])
    both = jax.lax.map(values, moves)
    return (both[:count] - both[count:]).T / (2 * nudges[None, :])
