"""Events that happen when a condition on the time and the states becomes true."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...compilation.tracing import Traced, trace
from .. import equations
from ..checks.arguments import by_name, count, floats, positive
from ..checks.user_code import Named, one_number, user_code
from ..errors import JaxbioError, check_names, kind_of
from ..model import Model
from ..profiles import InputsLike, Profile, as_profile, check_start
from ..shapes import Shapes, ones_of
from ..types import BoolScalar, FloatsLike, Scalar, ScalarLike, SeriesLike, Values, ValuesLike
from . import mixing

# Functions of the time and of `y`, the states and outputs. Their arguments are left open, as those of `Model.rhs` are.
_Volume: TypeAlias = ScalarLike | Callable[..., ScalarLike]
_Settings: TypeAlias = Mapping[str, FloatsLike] | Callable[..., Mapping[str, FloatsLike]]


class When(eqx.Module):
    """An event that fires when `condition(t, y)` becomes true, or at the start if it is true then.

    `y` holds the states and outputs, and the condition is a comparison, or several joined by `&` and `|`. It fires at
    most `times` times, and again only after it has been false. Each firing does what is given, in this order:

    - `withdraw`, then `add`: volumes, as for a `Withdrawal` and for a `Bolus` with `concentrations`. Each is a number
      or a function `(t, y)`.
    - `set`: new values of states, as a dict or as a function `(t, y)` that returns one.
    - `inputs`: a number or a profile for some inputs, from then on. A profile counts its time from that moment.

    Functions see `y` as it was before the firing. Every number is in the model's units.
    """

    condition: Callable[..., object]
    inputs: dict[str, Profile]
    add: _Volume | None
    concentrations: dict[str, ScalarLike]
    withdraw: _Volume | None
    set: _Settings | None
    times: int = eqx.field(static=True)

    def __init__(
        self,
        condition: Callable[..., object],
        *,
        inputs: InputsLike | None = None,
        add: _Volume | None = None,
        concentrations: ValuesLike | SeriesLike | None = None,
        withdraw: _Volume | None = None,
        set: _Settings | None = None,
        times: int = 1,
    ) -> None:
        if not callable(condition):
            raise JaxbioError(
                f"The condition of a When is a function such as `lambda t, y: y.S < 0.1`, not {kind_of(condition)}."
            )
        self.condition, self.times = condition, count(times, "times of a When")
        self.inputs = {
            name: as_profile(value, f"inputs[{name!r}] of a When") for name, value in by_name(inputs, "inputs").items()
        }
        check_start(self.inputs, 0.0, "A When's inputs")
        self.add, self.withdraw = (
            volume if volume is None or callable(volume) else positive(volume, f"{name} of a When", or_zero=True)
            for name, volume in (("add", add), ("withdraw", withdraw))
        )
        self.concentrations = {
            name: floats(value, f"The concentration of {name!r} in a When", ndim=0)
            for name, value in by_name(concentrations, "concentrations").items()
        }
        if self.concentrations and add is None:
            raise JaxbioError("A When has concentrations, but no volume. Give it with add=...")
        self.set = set if set is None or callable(set) else by_name(set, "set")


class Effect(NamedTuple):
    """The states after a firing, and whether there was enough broth for it."""

    states: Values
    possible: BoolScalar


class Trigger(eqx.Module):
    """A checked `When`, with its functions of (t, y) traced. `position` is its place among the events of the run."""

    condition: Traced
    effect: Traced
    inputs: dict[str, Profile]
    times: int = eqx.field(static=True)
    position: int = eqx.field(static=True)


def _truth(value: object) -> BoolScalar:
    if not isinstance(value, bool | np.bool_ | np.ndarray | Array) or jnp.asarray(value).dtype != bool:
        raise JaxbioError("The condition of a When must be a comparison, such as `lambda t, y: y.S < 0.1`.")
    if np.size(value) != 1:
        raise JaxbioError(
            f"The condition of a When has the shape {np.shape(value)}. Make it one truth value with jnp.any or jnp.all."
        )
    return jnp.asarray(value).reshape(())


def _effect(model: Model, when: When, t: Scalar, y: Named) -> Effect:
    x, possible = {name: y[name] for name in model.states}, jnp.asarray(True)
    contents = jnp.stack([jnp.asarray(when.concentrations.get(name, 0.0)) for name in model.states])
    for given, adding in ((when.withdraw, False), (when.add, True)):
        if given is not None:
            volume = one_number(given(t, y) if callable(given) else given, "The volume of a When")
            x, enough = mixing.mixed(model, x, volume if adding else -volume, contents, jnp.asarray(adding))
            possible &= enough & (volume >= 0)
    new = {} if when.set is None else when.set(t, y) if callable(when.set) else when.set
    if not isinstance(new, Mapping):
        raise JaxbioError(f'set of a When must return a dict such as {{"inducer": 1.0}}, not {kind_of(new)}.')
    check_names(new, model.states, "state", "set of a When")
    fitted = {name: equations.shaped(value, x[name].shape, f"{name!r} in set of a When") for name, value in new.items()}
    return Effect(x | fitted, possible)


def trigger(model: Model, when: When, observed: Shapes, position: int) -> Trigger:
    """Check `when` against a model whose states and outputs have the shapes `observed`."""
    check_names(when.inputs, equations.input_names(model), "input", "the inputs of a When")
    if when.add is not None or when.withdraw is not None:
        mixing.check_contents(model, when.concentrations, observed, "When")

    def traced(function: Callable[[Scalar, Named], object]) -> Traced:
        def named(t: Scalar, y: Values) -> object:
            return function(t, Named({name: y[name] for name, _ in observed}, "state or output", "a When"))

        with user_code("A function of a When", "lambda t, y: ..."):
            return trace(named, np.ones(()), ones_of(observed))

    condition = traced(lambda t, y: _truth(when.condition(t, y)))
    compared = [step.invars[0].aval for step in condition.program.jaxpr.eqns if step.primitive.name in ("eq", "ne")]
    if any(isinstance(value, jax.core.ShapedArray) and value.dtype.kind == "f" for value in compared):
        raise JaxbioError("The condition of a When has == or !=, which a run would step over. Compare with >= or <=.")
    return Trigger(condition, traced(lambda t, y: _effect(model, when, t, y)), when.inputs, when.times, position)
