"""Biases in a model's rates, which stand for whatever it gets wrong, and the choice of the rates that get one."""

from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..compilation.jit import compiled
from ..core import equations
from ..core.checks.user_code import Named
from ..core.errors import JaxbioError, as_names, check_names, listed
from ..core.model import Model
from ..core.shapes import array_name, flattened
from ..core.types import Scalar, Values, ValuesLike
from .measurements import index_of
from .settings import may_need_arrays

_Declared = TypeVar("_Declared")


def _of_base(name: str, like: _Declared) -> _Declared:
    """A property that stands in for the class variable `like` of `Model`, with the value that the base model has."""
    return cast(_Declared, property(lambda self: getattr(self.base, name)))


def bias_name(state: str) -> str:
    return f"bias_{state}"


class WithBias(Model):
    """A model whose rates are those of `base`, plus a bias for each state or entry in `biased`.

    The biases are the numbers in `biases`. If that is None they are disturbances, which an observer can estimate.
    """

    base: Model
    biases: ValuesLike | None
    biased: tuple[str, ...] = eqx.field(static=True)

    states = _of_base("states", Model.states)
    algebraic_states = _of_base("algebraic_states", Model.algebraic_states)
    inputs = _of_base("inputs", Model.inputs)
    output_units = _of_base("output_units", Model.output_units)
    time_unit = _of_base("time_unit", Model.time_unit)
    signed_states = _of_base("signed_states", Model.signed_states)
    volume_state = _of_base("volume_state", Model.volume_state)
    state_kinds = _of_base("state_kinds", Model.state_kinds)
    _hidden_states = _of_base("_hidden_states", ())

    @property
    def disturbances(self) -> Mapping[str, str]:  # type: ignore[override]
        units = {bias_name(name): f"{equations.unit_of(self.base, name)} per {self.time_unit}" for name in self.biased}
        return {**self.base.disturbances, **(units if self.biases is None else {})}

    def _for_base(self, x: Named, u: Named) -> tuple[Values, Values]:
        states, inputs = equations.state_units(self.base), equations.input_names(self.base)
        return {name: x[name] for name in states}, {name: u[name] for name in inputs}

    def rhs(self, t: Scalar, x: Named, u: Named) -> Values:
        rates = equations.rates(self.base, t, *self._for_base(x, u))
        for entry in self.biased:
            name, bias = array_name(entry), (u if self.biases is None else self.biases)[bias_name(entry)]
            if entry != name:
                rates[name] = rates[name].at[index_of(entry, rates[name].shape, "rates")].add(bias)
            elif rates[name].ndim:
                raise JaxbioError(f'Each bias is one number, but {name!r} is an array. Name entries: "{name}[0]".')
            else:
                rates[name] += bias
        return rates

    def algebraic_equations(self, t: Scalar, x: Named, u: Named) -> Values:
        return equations.residuals(self.base, t, *self._for_base(x, u))

    def outputs(self, t: Scalar, x: Named, u: Named) -> Values:
        y = equations.observe(self.base, t, *self._for_base(x, u))
        return {name: value for name, value in y.items() if name not in x}

    def initial_state(self) -> ValuesLike:
        return self.base.initial_state()


@compiled
def _dependence(model: Model) -> dict[str, Bool[Array, " states"]]:
    """Which states each variable depends on: those whose NaN reaches it. A slope could vanish by accident."""
    one = jnp.ones(())
    u, z = dict.fromkeys(equations.input_names(model), one), dict.fromkeys(model.algebraic_states, one)

    def reached(vector: Float[Array, " states"]) -> dict[str, Array]:
        x = dict(zip(model.states, vector, strict=True))
        solved = jnp.where(jnp.isnan(flattened(equations.residuals(model, one, x | z, u).values())).any(), jnp.nan, one)
        return jax.tree.map(jnp.isnan, equations.observe(model, one, x | dict.fromkeys(z, solved), u))

    return jax.vmap(reached)(jnp.where(np.eye(len(model.states), dtype=bool), jnp.nan, one))


def _default_rates(model: Model, measured: Sequence[str]) -> tuple[str, ...]:
    """Each measured state, and for each other measurement a further state that it depends on, if one is left."""
    chosen = [name for name in measured if array_name(name) in model.states]
    if not (others := [name for name in measured if name not in chosen]):
        return tuple(chosen)
    unknown = JaxbioError(f"Cannot tell which states {listed(others)} depends on. Name those to correct in `rates`.")
    try:
        with jax.core.eval_context():
            dependence = _dependence(model)
    except JaxbioError as error:
        raise (unknown if may_need_arrays(error) else error) from None
    if any(name not in dependence or not np.any(dependence[name]) for name in others):
        raise unknown
    sources = [np.array(list(model.states))[np.asarray(dependence[name])].tolist() for name in others]
    for states in sorted(sources, key=len):
        chosen += [name for name in states if name not in chosen][:1]
    return tuple(chosen)


def biased_rates(model: Model, measured: Sequence[str], rates: Sequence[str] | None) -> tuple[str, ...]:
    """The states whose rates get a bias: a user's `rates`, checked, or as many as the measurements can tell apart."""
    if rates is None:
        return _default_rates(model, measured)
    rates = tuple(dict.fromkeys(as_names(rates, "rates")))
    check_names([array_name(str(name)) for name in rates], model.states, "state", "rates")
    if not 0 < len(rates) <= len(measured):
        raise JaxbioError(
            f"rates names {len(rates)} states, but {len(measured)} measured variables can tell at most as many biases "
            "apart. Name one state for each."
        )
    return rates
