"""How much passes through each balance: the yardstick for errors of a model, in any unit."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ...core import equations
from ...core.model import Model


def turnover(model: Model, t: Any, x: Mapping[str, Any], u: Mapping[str, Any]) -> jax.Array:
    """For each state, about the size of the largest term in its balance, even where the terms cancel.

    A term shows in how the rate responds to a relative change of a state or an input. The model's error is likely a
    fraction of this. The state's own size is no guide: a limiting substrate is scarce, yet much of it passes through.
    """

    def rates(factors: jax.Array) -> Any:
        scaled = {name: value * factor for (name, value), factor in zip({**x, **u}.items(), factors, strict=True)}
        return (jnp.stack(list(equations.rates(model, t, scaled, scaled).values())),) * 2

    responses, net = jax.jacfwd(rates, has_aux=True)(jnp.ones(len(x) + len(u)))
    return jnp.maximum(jnp.nanmax(jnp.abs(responses), axis=1, initial=0.0), jnp.abs(net))
