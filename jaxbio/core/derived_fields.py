"""Keeping the fields that a constructor derives in step with those that they are derived from.

Which field follows which is found once for each class, by running it on changed copies. The constructor is
`__post_init__`, or an `__init__` of the user's whose arguments are all fields.
"""

import contextlib
import dataclasses
import functools
import inspect
import warnings
import weakref
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np

from ..compilation.code_versions import Contents, contents_of
from ..compilation.pytrees import is_traced
from ..compilation.source_code import is_library
from .errors import JaxbioError, listed

_Fields: TypeAlias = dict[str, object]

# Each number is tried larger and smaller, in case `__post_init__` refuses one of the two.
_CHANGES = (1.03, 0.97)


class _Derivation(NamedTuple):
    """The fields that follow each field, and whether running `__post_init__` once more brings them up to date."""

    followers: Mapping[str, frozenset[str]]
    repeatable: bool


_derivations: "weakref.WeakKeyDictionary[type, tuple[Contents, _Derivation]]" = weakref.WeakKeyDictionary()


@functools.lru_cache(maxsize=256)
def _field_arguments(kind: type, init: Callable[..., None]) -> tuple[str, ...] | None:
    """The arguments of a hand-written `init`, if they are all fields."""
    path = getattr(getattr(inspect.unwrap(init), "__code__", None), "co_filename", "<string>")
    names = tuple(inspect.signature(init).parameters)[1:]
    fields = {field.name for field in dataclasses.fields(kind)}
    return names if path != "<string>" and not is_library(path) and set(names) < fields else None


def _constructor(kind: type) -> Callable[..., None] | None:
    init = kind.__init__  # type: ignore[misc]
    return getattr(kind, "__post_init__", None) or (None if _field_arguments(kind, init) is None else init)


def _constructed(kind: type, fields: _Fields) -> _Fields:
    """The fields after the constructor. It runs on a stand-in, since a module is frozen."""

    class Editable:
        def __getattr__(self, name: str) -> object:
            member = next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), None)
            bind = getattr(type(member), "__get__", None)
            return getattr(kind, name) if bind is None else bind(member, self, kind)

        __class__ = kind  # type: ignore[assignment]  # for super()

    stand_in = Editable()
    vars(stand_in).update(fields)
    if hasattr(kind, "__post_init__"):
        kind.__post_init__(stand_in)
    else:
        init = kind.__init__  # type: ignore[misc]
        init(stand_in, **{name: fields[name] for name in _field_arguments(kind, init) or ()})
    return vars(stand_in)


def _differing(first: _Fields, second: _Fields) -> set[str]:
    def same(name: str) -> bool:
        leaves, others = (jax.tree.leaves(fields.get(name)) for fields in (first, second))
        numbers = (pair for pair in zip(leaves, others, strict=False) if eqx.is_array_like(pair[0]))
        return len(leaves) == len(others) and all(np.array_equal(*pair, equal_nan=True) for pair in numbers)

    return {name for name in first if not same(name)}


def _probe(module: eqx.Module) -> _Derivation:
    kind, declared = type(module), {field.name: field for field in dataclasses.fields(module)}

    def example(name: str, value: object) -> object:
        default = declared[name].default if isinstance(declared[name].default, int | float) else 0.0
        return jax.tree.map(lambda leaf: np.full(leaf.shape, default or 0.7)[()] if is_traced(leaf) else leaf, value)

    fields = {name: example(name, getattr(module, name)) for name in declared}
    # A default of None that is filled in once would not be filled in again.
    unset = {name: None for name, field in declared.items() if field.default is None}
    once, followers = _constructed(kind, fields), dict[str, frozenset[str]]()
    repeatable = not _differing(once, _constructed(kind, once))
    for name in [name for name in fields if name not in unset]:
        for factor in _CHANGES:
            changed = {
                name: jax.tree.map(
                    lambda x, by=factor: x * by + (x == 0) * (by - 1) if _is_number(x) else x, fields[name]
                )
            }
            with contextlib.suppress(Exception):
                again, anew = (
                    _differing(_constructed(kind, start), _constructed(kind, start | changed)) - {name}
                    for start in (fields, fields | unset)
                )
                followers[name], repeatable = frozenset(again | anew), repeatable and anew <= again
                break
    return _Derivation(followers, repeatable)


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _derivation(module: eqx.Module) -> _Derivation:
    kind = type(module)
    code = contents_of(_constructor(kind))
    if kind not in _derivations or _derivations[kind][0] != code:
        with jax.core.eval_context(), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                found = _probe(module)
            except Exception:  # it takes arguments, or refuses the example
                found = _Derivation({}, False)
        _derivations[kind] = contents_of(_constructor(kind)), found
    return _derivations[kind][1]


def derived_from(module: eqx.Module, changed: Collection[str]) -> _Fields:
    """New values of the fields that follow the `changed` ones, which `module` has already."""
    if _constructor(type(module)) is None:
        return {}
    followers, repeatable = _derivation(module)
    if not (stale := sorted(set().union(*(followers.get(name, ()) for name in changed)) - set(changed))):
        return {}
    sources = [name for name in changed if followers.get(name)]
    refusal = JaxbioError(
        f"The constructor of {type(module).__name__} derives {listed(stale)} from {listed(sources)}, and cannot "
        "do so again: it uses `if`, math or NumPy on a value that JAX traces, or changes a field in place. "
        f"Make it a property, written with jax.numpy: `@property def {stale[0]}(self): return ...`."
    )
    static = {field.name for field in dataclasses.fields(module) if field.metadata.get("static")}
    if not repeatable or (static.intersection(stale) and is_traced(module)):
        raise refusal
    try:
        fields = _constructed(type(module), dict(vars(module)))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        raise refusal from None
    return {name: fields[name] for name in stale}
