"""Evaluating a model's equations, with every name and shape checked. States and inputs are dicts by name."""

from collections.abc import Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compilation.jit import compiled
from ..compilation.small_matrices import inverse, matvec
from ..compilation.switches.switch_times import jumps_of
from ..compilation.tracing import trace
from .checks.user_code import Named, one_number, user_code
from .errors import JaxbioError, check_names, kind_of, listed
from .model import Model
from .shapes import Shapes, array_name, flattened, ones_of, shapes_of, size_of, split
from .types import AnyArray, ScalarLike, Values, ValuesLike
from .units import is_never_negative


def input_names(model: Model) -> tuple[str, ...]:
    """The names in `u`: the manipulated inputs, then the known disturbances."""
    return (*model.inputs, *model.disturbances)


def state_units(model: Model) -> dict[str, str]:
    """The names in `x`, with their units: the differential states, then the algebraic ones."""
    return {**model.states, **model.algebraic_states}


def unit_of(model: Model, name: str) -> str:
    """The unit of a state, an input or an output, or of an entry of one; empty if the model declares none."""
    units = {**model.output_units, **model.disturbances, **model.inputs, **state_units(model)}
    return units.get(name, units.get(array_name(name), ""))


def is_nonnegative(model: Model, name: str) -> bool:
    """Whether `name` is a state that cannot be negative: a concentration, amount or volume, unless declared signed."""
    declared = model.state_kinds.get(name) in ("concentration", "amount")
    return (declared or is_never_negative(state_units(model).get(name, ""))) and name not in model.signed_states


def hidden_states(model: Model) -> tuple[str, ...]:
    """The states that flexible kinetics have added. They start at 0, unless `x0` says otherwise."""
    return model._hidden_states


def check_plain(model: Model, x: object) -> None:
    """Refuse algebraic states, and arrays among the states `x`."""
    arrays = [name for name in model.states if isinstance(x, Mapping) and np.ndim(x.get(name, 0.0))]
    if arrays or model.algebraic_states:
        found = f"{listed(arrays)} is an array" if arrays else f"{listed(model.algebraic_states)} is algebraic"
        raise JaxbioError(
            f"Campaigns, AdaptiveMPC and TrackingController need each state to be one number with a rate, but {found}. "
            "Such a model can be simulated, fitted, planned with, observed, and controlled by jb.NMPC or jb.PI."
        )


def shaped(value: object, shape: tuple[int, ...] | None, what: str) -> Float[Array, "..."]:
    """Check that a user's function returned numbers of this `shape`, or of any for None. One number fills an array."""
    if shape == () or not isinstance(value, np.ndarray | Array | list | tuple) or not jnp.asarray(value).ndim:
        return jnp.broadcast_to(one_number(value, what), shape) if shape else one_number(value, what)
    array = jnp.asarray(value, dtype=float)
    if shape is not None and array.shape != shape:
        raise JaxbioError(f"{what} has the shape {array.shape}, but that state has the shape {shape} in x0.")
    return array


def _call(model: Model, method: str, t: ScalarLike | None, x: ValuesLike, u: ValuesLike) -> Values:
    where, of_states = f"{type(model).__name__}.{method}", method == "holdups"
    names = model.states if of_states else state_units(model)
    if any(name not in x for name in names):
        check_plain(model, {})
    states = Named({name: x[name] for name in names}, "state", where)
    with user_code(where, "holdups(self, x)" if of_states else f"{method}(self, t, x, u)"):
        if of_states:
            returned = getattr(model, method)(states)
        else:
            inputs = Named({name: u[name] for name in input_names(model)}, "input", where)
            returned = getattr(model, method)(t, states, inputs)
    if not isinstance(returned, Mapping):
        example = f"{{{next(iter(model.states)) if method == 'rhs' else 'name'!r}: ...}}"
        raise JaxbioError(f"{where} must return a dict of name to value, not {kind_of(returned)}: return {example}.")
    shapes = {name: np.shape(x[name]) for name in names}
    otherwise = None if any(shapes.values()) else ()
    known = shapes if method == "rhs" and not is_conservative(model) else {}
    return {
        name: shaped(value, known.get(name, otherwise), f"{name!r} in what {where} returns")
        for name, value in returned.items()
    }


def is_conservative(model: Model) -> bool:
    """Whether the model is in conservative form, d g(x)/dt = f(t, x, u)."""
    return hasattr(model, "holdups")


def differential_shapes(model: Model, x: ValuesLike) -> Shapes:
    return shapes_of({name: x[name] for name in model.states})


def holdups(model: Model, x: ValuesLike) -> Values:
    """The conserved quantities g(x) of a model in conservative form."""
    held = _call(model, "holdups", None, x, {})
    if (found := size_of(shapes_of(held))) != (needed := size_of(differential_shapes(model, x))):
        raise JaxbioError(
            f"{type(model).__name__}.holdups returns {found} values for {needed} states. "
            "Return one for each state; a state that is its own holdup is returned as it is."
        )
    return held


def holdup_vector(model: Model, x: Float[Array, " states"], shapes: Shapes) -> Float[Array, " states"]:
    return flattened(holdups(model, split(x, shapes)).values())


def balances(model: Model, t: ScalarLike, x: ValuesLike, u: ValuesLike) -> list[Array]:
    """What `rhs` returns, in the order of the states or, in conservative form, of the holdups."""
    returned, where = _call(model, "rhs", t, x, u), f"what {type(model).__name__}.rhs returns"
    if solved := [name for name in returned if name in model.algebraic_states]:
        raise JaxbioError(f"{listed(solved)} in {where} is algebraic and has no rate. Leave it out.")
    if not is_conservative(model):
        check_names(returned, model.states, "state", where, complete=True)
        return [returned[name] for name in model.states]
    held = holdups(model, x)
    check_names(returned, held, "holdup", where, complete=True)
    return [shaped(returned[name], value.shape, f"{name!r} in {where}") for name, value in held.items()]


def rates_from_balances(model: Model, x: ValuesLike, balance: list[Array]) -> list[Array]:
    """Solve the balances for dx/dt. They are the rates already unless the model is in conservative form."""
    if not is_conservative(model):
        return balance
    shapes, vector = differential_shapes(model, x), flattened(x[name] for name in model.states)
    slopes = jax.jacfwd(lambda vector: holdup_vector(model, vector, shapes))(vector)
    return list(split(matvec(inverse(slopes), flattened(balance)), shapes).values())


def rates(model: Model, t: ScalarLike, x: ValuesLike, u: ValuesLike) -> Values:
    """dx/dt by state, whichever form the model is written in."""
    return dict(zip(model.states, rates_from_balances(model, x, balances(model, t, x, u)), strict=True))


def residuals(model: Model, t: ScalarLike, x: ValuesLike, u: ValuesLike) -> Values:
    """What the algebraic equations give, by their names. It is zero where `x` is consistent."""
    if not model.algebraic_states:
        return {}
    returned = _call(model, "algebraic_equations", t, x, u)
    found, needed = size_of(shapes_of(returned)), sum(np.size(x[name]) for name in model.algebraic_states)
    if found != needed:
        raise JaxbioError(
            f"{type(model).__name__}.algebraic_equations returns {found} values for {needed} algebraic states. "
            "Return one residual for each."
        )
    return returned


def observe(model: Model, t: ScalarLike, x: ValuesLike, u: ValuesLike) -> Values:
    """Evaluate `y`: the states, then the outputs."""
    extra, states = _call(model, "outputs", t, x, u), state_units(model)
    if taken := [name for name in extra if name in states or name in input_names(model)]:
        raise JaxbioError(f"The output {listed(taken)} of {type(model).__name__} has the name of a state or an input.")
    return cast(Values, {**{name: x[name] for name in states}, **extra})


@compiled
def observed_shapes(model: Model, states: Shapes) -> Shapes:
    """The names and shapes in `y`, from those in `x`. Compiled, so that asking again does not run the user's code."""
    one, x = jnp.ones(()), {name: jnp.ones(shape) for name, shape in states}
    return shapes_of(observe(model, one, x, dict.fromkeys(input_names(model), one)))


def observed_names(model: Model, x: ValuesLike | None = None) -> tuple[str, ...]:
    """The names in `y`, for states shaped like those in `x`. Any other is one number."""
    states = shapes_of({name: (x or {}).get(name, 0.0) for name in state_units(model)})
    return tuple(name for name, _ in observed_shapes(model, states))


def turnover(model: Model, t: ScalarLike, x: ValuesLike, u: ValuesLike) -> Float[Array, " states"]:
    """For each state, about the size of the largest term in its balance, even where the terms cancel.

    A term shows in how the rate responds to a relative change of a state or an input. The model's error is likely a
    fraction of this. The state's own size is no guide: a limiting substrate is scarce, yet much of it passes through.
    Each entry of an array counts as a state, and algebraic states keep their values.
    """
    varied = {name: value for name, value in {**x, **u}.items() if name not in model.algebraic_states}
    shapes = shapes_of(varied)

    def scaled_rates(factors: Float[Array, " states+inputs"]) -> tuple[Float[Array, " states"], ...]:
        scaled = {**x, **{name: varied[name] * factor for name, factor in split(factors, shapes).items()}}
        return (flattened(rates(model, t, scaled, scaled).values()),) * 2

    responses, net = jax.jacfwd(scaled_rates, has_aux=True)(jnp.ones(size_of(shapes)))
    return jnp.maximum(jnp.nanmax(jnp.abs(responses), axis=1, initial=0.0), jnp.abs(net))


@compiled
def jumps_in_rhs(model: Model, states: Shapes) -> Float[AnyArray, " jumps"]:
    """The times at which the equations take another branch whatever the states are, such as the end of a lag phase."""
    number = np.zeros(())
    x, u = ones_of(states), dict.fromkeys(input_names(model), number)
    return jumps_of(trace(lambda t, x, u: balances(model, t, x, u), number, x, u), x, u)
