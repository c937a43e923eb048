"""The nodes of multiple shooting: where they start, and how they and their costates follow a step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.model import Model
from ..core.units import is_never_negative
from .limits import Limits


class NodeResponse(NamedTuple):
    """Each stage, linearised in its first state. `states` and `pull` act on the step followed by a 1."""

    states: Any  # how the node moves
    pull: Any  # what the step adds to the costate through the curvature
    transition: Any
    cost: Any
    path: Any
    final: Any

    @classmethod
    def blank(cls, nodes: tuple[int, ...], variables: int, path: tuple[int, ...], final: int) -> "NodeResponse":
        scenarios, stages, states = nodes
        shapes = [(*nodes, variables + 1)] * 2 + [(*nodes, states), nodes, (*path, states)]
        return cls(*map(jnp.zeros, [*shapes, (scenarios, stages, final, states)]))


def kept_inside(model: Model, limits: Limits, state: jax.Array) -> jax.Array:
    """A first guess for a node. Starting within the path limits is what lets multiple shooting tame a runaway."""
    ends = dict(zip(limits.names, zip(limits.rows.lower, limits.rows.upper, strict=True), strict=True))
    values = zip(model.states, state, strict=True)
    return jnp.stack([jnp.clip(value, *ends[name]) if name in ends else value for name, value in values])


def moved(model: Model, response: NodeResponse, starts: Any, defects: Any, step: Any, fraction: Any) -> jax.Array:
    predicted = starts + response.states @ jnp.append(step, fraction)
    # A linear prediction must not carry a concentration across zero, where the kinetics have their poles.
    guarded = np.array([[[is_never_negative(unit) for unit in model.states.values()]]])
    arriving = starts + jnp.roll(defects, 1, axis=1)
    return jnp.maximum(predicted, jnp.where(guarded & (arriving >= 0), 0.1 * jnp.minimum(starts, arriving), -jnp.inf))


def costates_after(response: NodeResponse, step: Any, of_path: Any, of_final: Any) -> jax.Array:
    """The subproblem's multipliers of the defects. Unlike a plain adjoint, they stay small in an unstable process."""
    sources = response.cost + response.pull @ jnp.append(step, 1.0)
    sources += jnp.einsum("skpm,skpmx->skx", of_path, response.path) + jnp.einsum(
        "sm,skmx->skx", of_final, response.final
    )

    def backward(costate: jax.Array, stage: Any) -> tuple[jax.Array, jax.Array]:
        return stage[0] + costate @ stage[1], costate

    def sweep(sources: jax.Array, transitions: jax.Array) -> jax.Array:
        return jax.lax.scan(backward, jnp.zeros_like(sources[0]), (sources, transitions), reverse=True)[1]

    return jax.vmap(sweep)(sources, response.transition)
