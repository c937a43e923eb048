"""Model discrepancy: terms added to a model's rates, linear in basis functions or given by a neural network."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..compilation.small_matrices import matvec
from ..compilation.tracing import Traced, trace
from ..core import equations
from ..core.checks.user_code import Named, one_number, user_code
from ..core.errors import JaxbioError, as_names, check_names
from ..core.model import Model
from ..core.types import Scalar, ScalarLike, Values, ValuesLike

# basis(t, x, u): the value of each function, by name.
Basis: TypeAlias = Callable[[Scalar, Named, Named], ValuesLike]
# An Equinox module from the scaled states to the scaled rates.
Network: TypeAlias = Callable[[Float[Array, " states"]], Float[Array, "..."]]
# A number for each rate, and within it for each function.
ByRate: TypeAlias = dict[str, Values]


class BasisTerms(eqx.Module):
    """Terms that are linear in the functions of `basis`, or else in the states."""

    coefficients: Float[Array, "rates functions"]
    basis: Traced | None

    def __call__(self, t: ScalarLike, x: ValuesLike, u: ValuesLike) -> Float[Array, " rates"]:
        return matvec(self.coefficients, jnp.stack(list(x.values())) if self.basis is None else self.basis(t, x, u))


class NetworkTerms(eqx.Module):
    """Terms that are `network` less its `untrained` self. Both take states and give rates of about unit size."""

    network: Network
    untrained: Network
    state_sizes: Float[Array, " states"]
    rate_sizes: Float[Array, " rates"]

    def __call__(self, t: ScalarLike, x: ValuesLike, u: ValuesLike) -> Float[Array, " rates"]:
        scaled = jnp.stack(list(x.values())) / self.state_sizes
        return self.rate_sizes * jnp.ravel(self.network(scaled) - self.untrained(scaled))


def _of_base(name: str) -> Any:  # noqa: ANN401
    """A property that stands in for a class variable of `Model`, with the value that the base model has."""
    return property(lambda self: getattr(self.base, name))


class WithDiscrepancy(Model):
    """A model whose rates are those of `base` plus `terms`, which has an entry for each state in `corrected`."""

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
    state_kinds = _of_base("state_kinds")
    algebraic_states = _of_base("algebraic_states")
    _hidden_states = _of_base("_hidden_states")

    def rhs(self, t: Scalar, x: Named, u: Named) -> Values:
        states = {name: x[name] for name in self.states}
        inputs = {name: u[name] for name in equations.input_names(self)}
        rates = equations.rates(self.base, t, states, inputs)
        return rates | {
            name: rates[name] + term for name, term in zip(self.corrected, self.terms(t, states, inputs), strict=True)
        }

    def outputs(self, t: Scalar, x: Named, u: Named) -> ValuesLike:
        return self.base.outputs(t, x, u)

    def initial_state(self) -> ValuesLike:
        return self.base.initial_state()


class Form(eqx.Module):
    """The structure of a discrepancy, without its weights.

    It has terms in the balances of the states `rates`, made of the functions `names`: a `basis`, or else the states.
    """

    rates: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    basis: Traced | None
    network: Network | None

    @property
    def size(self) -> int:
        if self.network is None:
            return len(self.rates) * len(self.names)
        return sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(self.network, eqx.is_inexact_array)))

    def functions(self, t: ScalarLike, x: ValuesLike, u: ValuesLike) -> Float[Array, " functions"]:
        return jnp.stack(list(x.values())) if self.basis is None else self.basis(t, x, u)

    def widths(
        self, function_sizes: Float[Array, " functions"], rate_sizes: Float[Array, " rates"]
    ) -> Float[Array, " weights"]:
        """The prior standard deviation of each weight. That of a function which has always been zero is not fitted."""
        if self.network is not None:
            return jnp.ones(self.size)
        return jnp.outer(rate_sizes, 1 / jnp.where(function_sizes > 0, function_sizes, jnp.inf)).ravel()

    def terms(
        self,
        weights: Float[Array, " weights"],
        function_sizes: Float[Array, " functions"],
        rate_sizes: Float[Array, " rates"],
    ) -> BasisTerms | NetworkTerms:
        if self.network is None:
            return BasisTerms(weights.reshape(len(self.rates), -1), self.basis)
        arrays, rest = eqx.partition(self.network, eqx.is_inexact_array)
        untrained, unravel = ravel_pytree(arrays)
        network = eqx.combine(unravel((untrained + weights).astype(untrained.dtype)), rest)
        return NetworkTerms(network, self.network, jnp.where(function_sizes > 0, function_sizes, 1.0), rate_sizes)

    def readable(
        self,
        weights: Float[Array, " weights"],
        stderr: Float[Array, " weights"],
        function_sizes: Float[Array, " functions"],
        rate_sizes: Float[Array, " rates"],
    ) -> tuple[ByRate, ByRate | None]:
        """The coefficients and their errors by rate and function. For a network, its slopes at the typical state."""

        def by_rate(table: Float[Array, "..."]) -> ByRate:
            rows = zip(self.rates, table.reshape(len(self.rates), -1), strict=True)
            return {rate: dict(zip(self.names, row, strict=True)) for rate, row in rows}

        if self.network is None:
            return by_rate(weights), by_rate(stderr)
        terms = self.terms(weights, function_sizes, rate_sizes)
        return by_rate(
            jax.jacfwd(lambda x: terms(0.0, dict(zip(self.names, x, strict=True)), {}))(function_sizes)
        ), None


def _traced_basis(model: Model, basis: object) -> tuple[tuple[str, ...], Traced]:
    names: list[str] = []
    inputs, example = equations.input_names(model), 'such as `lambda t, x, u: {"P^2": x.P**2}`'

    def stacked(t: Scalar, x: Values, u: Values) -> Float[Array, " functions"]:
        x, u = {name: x[name] for name in model.states}, {name: u[name] for name in inputs}
        values = basis(t, Named(x, "state", "basis"), Named(u, "input", "basis")) if callable(basis) else None
        if not isinstance(values, Mapping) or not values or not all(isinstance(name, str) for name in values):
            raise JaxbioError(f"basis must be a function that returns a dict of name to value, {example}.")
        names.extend(values)
        return jnp.stack([one_number(value, f"{name!r} in what basis returns") for name, value in values.items()])

    one = np.ones(())
    with user_code("basis"):
        traced = trace(stacked, one, dict.fromkeys(model.states, one), dict.fromkeys(inputs, one))
    return tuple(names), traced


def checked_form(model: Model, basis: Basis | None, network: Network | None, rates: Sequence[str] | None) -> Form:
    """Check a user's `basis`, `network` and `rates` against the model."""
    rates = tuple(dict.fromkeys(as_names(model.states if rates is None else rates, "rates")))
    check_names(rates, model.states, "state", "rates")
    if not rates:
        raise JaxbioError("rates is empty. Name a state whose balance may lack a term, or use jb.EstimationOnly.")
    if network is not None:
        wanted = f"network must be an Equinox module from {len(model.states)} states to {len(rates)} rates"
        try:
            with user_code("network"):
                size = jax.eval_shape(lambda x: network(x), np.ones(len(model.states))).size
        except (TypeError, ValueError, AttributeError) as error:
            raise JaxbioError(f"{wanted}, but calling it fails: {error}") from None
        if size != len(rates) or not any(map(eqx.is_inexact_array, jax.tree.leaves(network))):
            raise JaxbioError(f"{wanted}, with weights to fit. This one gives {size} values.")
    names, functions = (tuple(model.states), None) if basis is None else _traced_basis(model, basis)
    return Form(rates, names, functions, network)
