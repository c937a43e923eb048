"""The numbers that a run can be differentiated by: parameters, initial states, and those of the inputs."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax

from ...core import equations, parameters
from ...core.errors import JaxbioError, as_names, check_names
from ...core.initial_values import completed
from ...core.profiles import Function
from ...core.types import AnyArray
from ..simulate import Setup

# A part of the setup, then the keys and fields that lead to a number in it.
_Location: TypeAlias = tuple[str, ...]


def _locations(setup: Setup) -> dict[str, _Location]:
    found: dict[str, _Location] = {}
    for name, profile in setup.inputs.items():
        fields = [field.name for field in dataclasses.fields(profile)]
        for field in ["times"] if isinstance(profile, Function) else fields:
            found[name if field in ("value", "values") else f"{name}.{field}"] = ("inputs", name, field)
    for name in setup.model.states:
        found[name] = found[f"x0.{name}"] = ("x0", name)
    return found | {name: ("model", *name.split(".")) for name in parameters.numeric_names(setup.model)}


def _at(node: Any, path: Sequence[str]) -> AnyArray:  # noqa: ANN401
    for key in path:
        node = node[key] if isinstance(node, dict) else getattr(node, key)
    return node


def checked_wrt(setup: Setup, wrt: Sequence[str] | None) -> tuple[str, ...]:
    """A user's `wrt`, or every `jb.param` for None."""
    wrt, locations = as_names(parameters.declared(setup.model) if wrt is None else wrt, "wrt"), _locations(setup)
    check_names(wrt, locations, "parameter, state or input", "wrt")
    if not wrt or len({locations[name] for name in wrt}) < len(wrt):
        raise JaxbioError(f"wrt must name at least one parameter, state or input, and each once, not {list(wrt)}.")
    return wrt


def argument_unit(setup: Setup, name: str) -> str:
    model, location = setup.model, _locations(setup)[name]
    if location[0] == "model":
        return parameters.declaration(model, name).unit
    of_time = {"times": model.time_unit, "rate": f"1/{model.time_unit}"} if location[0] == "inputs" else {}
    return of_time.get(location[-1], equations.unit_of(model, location[1]))


def argument_values(setup: Setup, wrt: Sequence[str]) -> dict[str, AnyArray]:
    whole, locations = setup._replace(x0=completed(setup.model, setup.x0)), _locations(setup)
    return {name: _at(whole, locations[name]) for name in wrt}


def is_initial_state(setup: Setup, name: str) -> bool:
    return _locations(setup)[name][0] == "x0"


def with_arguments(setup: Setup, values: Mapping[str, AnyArray]) -> Setup:
    """The setup with other `values`. An initial state moves by its own change, beside any that a parameter causes."""
    locations = _locations(setup)
    named = {part: [name for name in values if locations[name][0] == part] for part in ("model", "x0", "inputs")}
    model = parameters.with_values(setup.model, {name: values[name] for name in named["model"]})
    x0, before = completed(model, setup.x0), jax.lax.stop_gradient(argument_values(setup, named["x0"]))
    x0 |= {locations[name][1]: x0[locations[name][1]] + (values[name] - before[name]) for name in named["x0"]}
    paths, new = [locations[name][1:] for name in named["inputs"]], [values[name] for name in named["inputs"]]
    inputs = eqx.tree_at(lambda inputs: [_at(inputs, path) for path in paths], setup.inputs, new)
    return setup._replace(model=model, x0=x0, inputs=inputs)
