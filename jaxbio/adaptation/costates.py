"""The costates of a batch, by automatic differentiation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from ..core import equations
from ..core.compiling import compiled
from ..core.model import Model
from .programs import Course, Offset, Setting


@compiled
def costates_of(
    setting: Setting, model: Model, course: Course, table: Any, multipliers: Any, no_offset: Offset
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """At each time of the run, the costate, its rate, and the derivative of the states and outputs by the states.

    The costate is the derivative, by the state at that time, of the cost plus the `multipliers` times the limit rows.
    """
    (run, p, checks), size = course, len(model.states)
    states, held = table[:, :size], table[:, len(setting.observed) :]

    def named(x: Any, u: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return dict(zip(model.states, x, strict=True)), dict(zip(equations.input_names(model), u, strict=True))

    def observed(t: Any, x: Any, u: Any) -> jax.Array:
        return jnp.stack(list(equations.observe(model, t, *named(x, u)).values()))

    def hamiltonian(t: Any, x: Any, u: Any, costate: Any) -> jax.Array:
        x, u = named(x, u)
        stage = setting.task.integrand(p)(t, equations.observe(model, t, x, u), u)[0]
        return stage + costate @ jnp.stack(list(equations.rates(model, t, x, u).values()))

    def lagrangian(checked: Any) -> jax.Array:
        times, u = run.ts[checks], held[checks]
        values = jnp.hstack([jax.vmap(observed)(times, checked, u), u])
        return jnp.append(1.0, multipliers) @ setting.rows(model, times, values, 0 * times, p, no_offset)

    def crossing(x: Any, ts: Any) -> jax.Array:
        events = dataclasses.replace(run.events, volumes=jnp.where(run.events.times >= ts[0], run.events.volumes, 0.0))
        part = run._replace(x0=dict(zip(model.states, x, strict=True)), ts=ts, events=events)
        ends, integrals = setting.simulate(model, part, p)
        return jnp.append(ends[-1, :size], integrals[-1])

    def back(later: Any, stretch: Any) -> tuple[Any, Any]:
        x, ts, jump = stretch
        costate = jnp.append(later, ts[0] < run.ts[checks].max()) @ jax.jacfwd(crossing)(x, ts) + jump
        return costate, costate

    jumps = jnp.zeros_like(states).at[checks].add(jax.jacfwd(lagrangian)(states[checks]))
    stretches = states[:-1], jnp.stack([run.ts[:-1], run.ts[1:]], axis=1), jumps[:-1]
    costates = jnp.vstack([jax.lax.scan(back, jumps[-1], stretches, reverse=True)[1], jumps[-1:]])
    rates = -jax.vmap(jax.jacfwd(hamiltonian, 1))(run.ts, states, held, costates)
    return costates, rates, jax.vmap(jax.jacfwd(observed, 1))(run.ts, states, held)
