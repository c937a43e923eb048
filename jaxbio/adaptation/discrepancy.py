"""A model with fitted terms added to its rates."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..core import equations
from ..core.model import Model
from ..core.small_matrices import matvec


class BasisTerms(eqx.Module):
    """`coefficients`, of shape (rates, functions), times the functions of `basis`, or else times the states."""

    coefficients: Any
    basis: Callable[..., Any] | None

    def __call__(self, t: Any, x: Mapping[str, Any], u: Mapping[str, Any]) -> jax.Array:
        return matvec(self.coefficients, jnp.stack(list(x.values())) if self.basis is None else self.basis(t, x, u))


class NetworkTerms(eqx.Module):
    """What `network` has learnt since it was `untrained`. Both see states and give rates of about unit size."""

    network: Any
    untrained: Any
    state_sizes: Any
    rate_sizes: Any

    def __call__(self, t: Any, x: Mapping[str, Any], u: Mapping[str, Any]) -> jax.Array:
        scaled = jnp.stack(list(x.values())) / self.state_sizes
        return self.rate_sizes * jnp.ravel(self.network(scaled) - self.untrained(scaled))


def _of_base(name: str) -> Any:
    return property(lambda self: getattr(self.base, name))


class WithDiscrepancy(Model):
    """dx/dt = the rates of `base` + `terms`, which has an entry for each state in `corrected`."""

    base: Model
    terms: BasisTerms | NetworkTerms
    corrected: tuple[str, ...] = eqx.field(static=True)

    states = _of_base("states")
    inputs = _of_base("inputs")
    disturbances = _of_base("disturbances")
    output_units = _of_base("output_units")
    time_unit = _of_base("time_unit")
    signed_states = _of_base("signed_states")
    volume_state = _of_base("volume_state")

    def rhs(self, t: Any, x: Any, u: Any) -> dict[str, Any]:
        x, u = {name: x[name] for name in self.states}, {name: u[name] for name in equations.input_names(self)}
        rates = equations.rates(self.base, t, x, u)
        return rates | {
            name: rates[name] + term for name, term in zip(self.corrected, self.terms(t, x, u), strict=True)
        }

    def outputs(self, t: Any, x: Any, u: Any) -> Mapping[str, Any]:
        return self.base.outputs(t, x, u)
