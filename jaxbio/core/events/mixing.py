"""Adding liquid to a well-mixed vessel and taking broth out, with mass conserved."""

from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import units
from ..errors import JaxbioError, check_names, listed, warn
from ..model import Model
from ..shapes import Shapes
from ..types import BoolLike, BoolScalar, Scalar, Values


def _volume_state(model: Model) -> str:
    named = [name for name, unit in model.states.items() if units.is_volume(unit)]
    if model.volume_state is None and len(named) != 1:
        raise JaxbioError(
            f"A bolus or withdrawal changes the volume, but {len(named)} states of {type(model).__name__} have a unit "
            'of volume. Name the state in the class: volume_state = "V".'
        )
    return model.volume_state or named[0]


def _kinds(model: Model) -> dict[str, str | None]:
    """The kind of each state but the volume; None if it is unknown."""
    vessel = _volume_state(model)
    return {
        name: model.state_kinds.get(name) or units.kind_by_unit(unit)
        for name, unit in model.states.items()
        if name != vessel
    }


def check_contents(model: Model, contents: Iterable[str], shapes: Shapes, event: str) -> None:
    """Refuse an `event` that `model` cannot mix in, and warn of the states that it might wrongly leave alone."""
    kinds, vessel = _kinds(model), _volume_state(model)
    check_names(contents, model.states, "state", f"the concentrations of a {event}")
    if dict(shapes)[vessel]:
        raise JaxbioError(f"A {event} changes one volume, but {vessel!r} is an array. Use jb.When(..., set=...).")
    remedy = 'Declare each as "concentration", "amount" or "unchanged": state_kinds = {{{!r}: "concentration"}}.'
    if unmixed := [name for name in contents if kinds.get(name) not in ("concentration", "amount")]:
        raise JaxbioError(
            f"A {event} holds {listed(unmixed)}, whose unit is neither a concentration (such as g/L or mM) nor an "
            f"amount (such as g). {remedy.format(unmixed[0])}"
        )
    if unknown := [name for name, kind in kinds.items() if kind is None]:
        named = ", ".join(f"{name!r} in {model.states[name]!r}" for name in unknown)
        warn(
            f"Boluses and withdrawals leave {named} unchanged, since the unit is not known. {remedy.format(unknown[0])}"
        )


def mixed(
    model: Model, x: Values, volume: Scalar, contents: Float[Array, " states"], adding: BoolLike
) -> tuple[Values, BoolScalar]:
    """The state after the volume has changed by `volume`, and whether there was enough broth for that."""
    vessel, kinds = _volume_state(model), _kinds(model)
    before, after = x[vessel], x[vessel] + volume
    added, removed = jnp.where(adding, volume, 0.0), jnp.where(adding, 0.0, -volume)
    new = {**x, vessel: after}
    for name, content in zip(model.states, contents, strict=True):
        if kinds.get(name) == "concentration":
            new[name] = x[name] + (content - x[name]) * added / jnp.where(after > 0, after, 1.0)
        elif kinds.get(name) == "amount":
            new[name] = x[name] * (1 - removed / jnp.where(before > 0, before, 1.0)) + added * content
    return new, (after > 0) | adding
