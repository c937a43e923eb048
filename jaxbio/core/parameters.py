"""Reading and replacing a model's numbers by name. A number inside a sub-module is named "module.field"."""

import dataclasses
import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .derived_fields import derived_from
from .errors import JaxbioError, as_names, check_names
from .types import AnyArray

DECLARATION = "jaxbio"
M = TypeVar("M")


class Declaration(NamedTuple):
    """The bounds and the unit that `jb.param` was given."""

    low: float | Float[AnyArray, "..."] = -np.inf
    high: float | Float[AnyArray, "..."] = np.inf
    unit: str = ""


def _fields(module: eqx.Module, prefix: str = "") -> Iterator[tuple[str, dataclasses.Field, object]]:
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if isinstance(value, eqx.Module):
            yield from _fields(value, f"{prefix}{field.name}.")
        elif not field.metadata.get("static"):
            yield prefix + field.name, field, value


def declared(model: eqx.Module) -> dict[str, Declaration]:
    """Every `jb.param`, in the order of declaration."""
    return {name: field.metadata[DECLARATION] for name, field, _ in _fields(model) if DECLARATION in field.metadata}


def declaration(model: eqx.Module, name: str) -> Declaration:
    """The bounds and the unit of a number. A constant has neither."""
    return declared(model).get(name, Declaration())


def flat_bounds(model: eqx.Module, names: Iterable[str]) -> Float[np.ndarray, "2 values"]:
    """The lower and the upper bound of every number in `names`."""
    ends = [
        [np.broadcast_to(end, np.shape(value)).ravel() for end in declaration(model, name)[:2]]
        for name, value in values(model, names).items()
    ]
    return np.hstack([np.zeros((2, 0)), *ends])


def numeric_names(model: eqx.Module) -> list[str]:
    """The names of parameters and constants: whatever can be named in `free` or `wrt`."""
    return [
        name
        for name, field, value in _fields(model)
        if DECLARATION in field.metadata or isinstance(value, float) or eqx.is_inexact_array(value)
    ]


def check_typed(model: eqx.Module | type, unknown: Iterable[str]) -> None:
    """Explain a name among the `unknown` ones that is a number of `model`, but one that JAX cannot see."""
    for name in unknown:
        if type(value := getattr(model, str(name), None)) in (int, float):
            raise JaxbioError(f"{name!r} can vary only if it has the type float. Write `{name}: float = {value}`.")


def chosen(model: eqx.Module, names: Iterable[str] | None, where: str) -> tuple[str, ...]:
    """The checked `names`, or every `jb.param` for None."""
    picked = as_names(declared(model) if names is None else names, where)
    known = numeric_names(model)
    check_typed(model, [name for name in picked if name not in known])
    check_names(picked, known, "parameter", where)
    if len(set(picked)) < len(picked):
        raise JaxbioError(f"{where} names {next(name for name in picked if picked.count(name) > 1)!r} twice.")
    return picked


def values(model: eqx.Module, names: Iterable[str]) -> dict[str, Float[AnyArray, "..."]]:
    """The value of each of `names`."""
    return {name: operator.attrgetter(name)(model) for name in names}


def with_values(model: M, new: Mapping[str, object]) -> M:
    """A copy of `model` with `new` values, unchecked, and with the fields that it derives from them."""
    copy = object.__new__(type(model))
    vars(copy).update(vars(model))
    for name, value in new.items():
        field, _, inner = name.partition(".")
        vars(copy)[field] = with_values(getattr(copy, field), {inner: value}) if inner else value
    if isinstance(copy, eqx.Module):
        vars(copy).update(derived_from(copy, {name.partition(".")[0] for name in new}))
    return copy
