"""Noticing that the user's code has changed since it was compiled.

JAX knows a class or a function by its identity. That stays the same when a helper is defined anew, a global gets
another value or an object is edited. So everything that the code can reach is listed, and each different list is a
version. That is many times faster than tracing the code again.
"""

import collections
import contextlib
import contextvars
import dis
import functools
import itertools
import sys
import types
import weakref
import zlib
from collections.abc import Hashable, Iterable, Iterator
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .source_code import is_library

Contents: TypeAlias = tuple[Hashable, ...]

_PLAIN = frozenset({type(None), bool, int, str, bytes, range, type(...)})
_VERSIONS_KEPT, _ROOTS_KEPT = 16, 512
_numbers = itertools.count(1)
_tracing: contextvars.ContextVar[tuple["Watch", ...]] = contextvars.ContextVar("jaxbio_tracing", default=())
_users_classes: "weakref.WeakKeyDictionary[type, bool]" = weakref.WeakKeyDictionary()


class ByIdentity:
    """Any object as a key. It is kept alive, so that no other can take its address."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that the code loads, and every name that it may look up in a module."""
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    loaded = {step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    texts = {constant for constant in code.co_consts if isinstance(constant, str) and constant.isidentifier()}
    loaded |= texts if "globals" in loaded else set()
    named = set(code.co_names).union(texts if "getattr" in loaded else (), *(names for _, names in inner))
    return tuple(sorted(loaded.union(*(names for names, _ in inner)))), tuple(sorted(named))


def _is_users_module(name: str) -> bool:
    """A notebook has no file, and a worker may not have the module at all."""
    files = (getattr(sys.modules.get(part), "__dict__", {}).get("__file__") for part in (name, name.partition(".")[0]))
    path = next(filter(None, files), None)
    return name == "__main__" or (not is_library(path) if path else name not in sys.builtin_module_names)


def _is_users_class(kind: type) -> bool:
    if kind not in _users_classes:
        _users_classes[kind] = _is_users_module(str(kind.__module__))
    return _users_classes[kind]


class _Survey:
    """A list of what can be reached from some objects, up to the borders of libraries."""

    def __init__(self, roots: Iterable[object]) -> None:
        self.contents: list[Hashable] = []
        self.jitted: list[jax.stages.Wrapped] = []
        self._seen: dict[int, object] = {}
        self._all(roots)

    def _all(self, values: Iterable[object], names: tuple[str, ...] = ()) -> None:
        for value in values:
            if type(value) in _PLAIN:
                self.contents.append(value)
            elif isinstance(value, float | complex | np.generic):
                self.contents.append(repr(value))
            elif isinstance(value, types.ModuleType):
                self._module(value, names)
            elif id(value) not in self._seen:
                self._seen[id(value)] = value
                self._look_into(value, names)

    def _module(self, module: types.ModuleType, names: tuple[str, ...]) -> None:
        self.contents.append(module.__name__)
        for name in names if _is_users_module(module.__name__) else ():
            if name in vars(module):
                self._all([vars(module)[name]], tuple(other for other in names if other != name))

    def _function(self, function: types.FunctionType) -> None:
        code = function.__code__
        if is_library(code.co_filename):
            self._all([vars(function).get("__wrapped__")])
            self.contents.append(ByIdentity(code))
            return
        loaded, names = _names_in(code)
        self.contents.append(code)
        self._all([function.__defaults__, function.__kwdefaults__, vars(function)])
        self._all([*map(function.__globals__.get, loaded), *_closed_over(function)], names)
        self._all([sys.modules[name] for name in names if name in sys.modules and name not in loaded], names)

    def _look_into(self, value: object, names: tuple[str, ...]) -> None:
        if isinstance(value, types.FunctionType):
            self._function(value)
        elif isinstance(value, type):
            self.contents.append(ByIdentity(value))
            for kind in filter(_is_users_class, value.__mro__):
                self._all(member for name, member in list(vars(kind).items()) if not _is_bookkeeping(name, member))
        elif isinstance(value, jax.Array):
            self.contents.append(ByIdentity(value))
        elif isinstance(value, dict | types.MappingProxyType):
            self._all([len(value), *value.keys(), *value.values()], names)
        elif isinstance(value, list | tuple | set | frozenset | collections.deque):
            self._all([len(value), *value], names)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.contents += [value.shape, value.dtype, zlib.crc32(value.tobytes())]
        elif isinstance(value, np.ndarray):
            self._all(value.ravel().tolist())
        else:
            self._all([type(value), *self._parts(value)], names)

    def _parts(self, value: object) -> list[object]:
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, jax.custom_jvp | jax.custom_vjp | types.SimpleNamespace | eqx.Module):
            return [vars(value)]
        if _is_users_class(type(value)):
            slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
            return [
                getattr(value, "__dict__", None),
                *(getattr(value, name, None) for name in slots if name[:2] != "__"),
            ]
        if hasattr(type(value), "to_numpy"):
            return [value.to_numpy(), *(axis.to_numpy() for axis in getattr(value, "axes", ()))]  # type: ignore[attr-defined]
        if hasattr(type(value), "clear_cache"):
            self.jitted.append(value)  # type: ignore[arg-type]
        inner = next((getattr(value, name) for name in ("__wrapped__", "func") if hasattr(value, name)), None)
        if inner is None:
            self.contents.append(ByIdentity(value))
        return [inner]


def _is_bookkeeping(name: str, member: object) -> bool:
    return name.startswith(("__", "_abc_")) and not callable(member)


def _closed_over(function: types.FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            yield cell.cell_contents


def contents_of(*roots: object) -> Contents:
    """A value that is equal for two functions if they, and all that they can reach, are the same."""
    return tuple(_Survey(roots).contents)


def users_functions(wrapper: object, depth: int = 8) -> Iterator[types.FunctionType]:
    """The user's functions inside the partials and closures that JAX has wrapped them in."""
    if isinstance(wrapper, types.FunctionType) and not is_library(wrapper.__code__.co_filename):
        yield wrapper
    elif depth and isinstance(wrapper, types.FunctionType | functools.partial | tuple) | hasattr(
        type(wrapper), "call_wrapped"
    ):
        inner = list(_closed_over(wrapper)) if isinstance(wrapper, types.FunctionType) else []
        inner += [getattr(wrapper, name, None) for name in ("f", "func", "args")]
        for part in wrapper if isinstance(wrapper, tuple) else inner:
            yield from users_functions(part, depth - 1)


class Watch:
    """The versions of one class, function or object."""

    def __init__(self, root: object) -> None:
        self._root, self._versions, self._present = root, dict[Contents, int](), 0

    def _remember(self, contents: Contents) -> None:
        self._versions[contents] = self._present
        if len(self._versions) > _VERSIONS_KEPT:
            self._versions.pop(next(iter(self._versions)), None)

    def version(self) -> int:
        """The number of the present version. While a program is being traced, it is that of the outermost call."""
        if self in _tracing.get():
            return self._present
        survey, before = _Survey([self._root]), self._present
        if (known := self._versions.get(contents := tuple(survey.contents))) is None:
            known = next(_numbers)
        self._present = known
        self._remember(contents)
        for function in survey.jitted if before not in (0, known) else ():
            function.clear_cache()  # type: ignore[attr-defined]
        return known

    def accept(self) -> None:
        """Count what the code has done to itself while it was traced, such as filling a cache, as no edit."""
        self._remember(contents_of(self._root))


@functools.lru_cache(maxsize=_ROOTS_KEPT)
def _watch(root: ByIdentity) -> Watch:
    return Watch(root.value)


def _roots(value: object) -> Iterator[object]:
    if isinstance(value, PyTreeDef):
        yield from _roots((value.node_data(), *value.children()))
    elif isinstance(value, ByIdentity):
        yield value.value
    elif isinstance(value, tuple | list):
        yield from (root for part in value for root in _roots(part))
    elif isinstance(value, type):
        yield from filter(_is_users_class, value.__mro__)
    elif type(value).__module__.startswith("equinox") and not callable(value):  # it holds the static fields
        yield from _roots([getattr(value, name, None) for name in getattr(value, "__slots__", ())])
    elif type(value) not in _PLAIN and (callable(value) or _is_users_class(type(value)) or _is_record(value)):
        yield value


def _is_record(value: object) -> bool:
    return isinstance(value, dict | set | types.SimpleNamespace | types.ModuleType) or hasattr(value, "to_numpy")


@functools.lru_cache(maxsize=_ROOTS_KEPT)
def _roots_in(static: Hashable) -> tuple[ByIdentity, ...]:
    return tuple(dict.fromkeys(map(ByIdentity, _roots(static))))


def watches_in(static: Hashable) -> list[Watch]:
    """A watch on each of the user's classes, functions and objects among the static parts of a call."""
    return [_watch(root) for root in _roots_in(static)]


@contextlib.contextmanager
def while_tracing(watches: list[Watch]) -> Iterator[None]:
    """Keep these versions as they are, and accept what the trace itself changes."""
    watches = [watch for watch in watches if watch not in _tracing.get()]
    token = _tracing.set((*_tracing.get(), *watches))
    try:
        yield
    finally:
        _tracing.reset(token)
        for watch in watches:
            watch.accept()
