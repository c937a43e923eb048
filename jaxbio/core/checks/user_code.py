"""Calling what a user wrote, with its errors put into words that name the line and the remedy."""

import contextlib
import dataclasses
import linecache
import os
from collections.abc import Container, Iterator
from types import TracebackType
from typing import cast

import jax
import jax.numpy as jnp

from ..errors import JaxbioError, unknown_name
from ..types import Scalar, Values, ValuesLike

_REMEDIES = {
    jax.errors.TracerBoolConversionError: (
        "uses a Python `if`, `min`, `max`, `and` or `or` on a value that JAX traces. "
        "Write jnp.where(condition, a, b), jnp.minimum or jnp.maximum"
    ),
    jax.errors.TracerArrayConversionError: (
        "passes a value that JAX traces to NumPy. Write `import jax.numpy as jnp` and use jnp.exp for np.exp, and so on"
    ),
    jax.errors.TracerIntegerConversionError: "indexes a list with a value that JAX traces. Make the list a jnp.array",
    jax.errors.ConcretizationTypeError: (
        "turns a value that JAX traces into a Python number, as float() and the math module do. "
        "Use jax.numpy: jnp.exp for math.exp, and so on"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "picks entries by a condition that JAX traces, so their number is unknown. Write jnp.where(condition, a, 0.0)"
    ),
}
_MISTAKES = (TypeError, AttributeError, NameError, LookupError, ValueError, ArithmeticError)
# A phrase of Python's or JAX's own message, and what it means in a model or a cost.
_HINTS = {
    "'Named'": "Pick one value by its name, such as u.F or x.S.",
    "xor does not accept": "A power is written **, not ^.",
    "0-dimensional": "A variable is one number at one time, and takes no index, unless it is an array in x0.",
    "Tracer' object is not callable": "That is a number already. Leave out the brackets, or put * before them.",
    "Tracer.__format__": "A traced value has no digits yet. Print it with jax.debug.print.",
    "requires ndarray or scalar": "Make the list a jnp.array.",
    "SeedSequence": "Draw with the key itself: jax.random.normal(key).",
}
_LIBRARIES = {
    *("jaxbio", "jax", "jaxlib", "jaxopt", "jaxtyping", "equinox", "diffrax", "optimistix", "lineax", "optax"),
    *("numpy", "scipy", "pandas", "contextlib"),
}


def _frames(error: BaseException) -> list[TracebackType]:
    entries, entry = [], error.__traceback__
    while entry is not None:
        entries.append(entry)
        entry = entry.tb_next
    return entries


def _package(entry: TracebackType) -> str:
    return str(entry.tb_frame.f_globals.get("__name__")).partition(".")[0]


def _path(entry: TracebackType) -> str:
    return entry.tb_frame.f_code.co_filename


def users_frames(error: BaseException) -> list[TracebackType]:
    """The entries of a traceback that lie outside jaxbio and the libraries that it stands on, outermost first."""
    return [entry for entry in _frames(error) if _package(entry) not in _LIBRARIES]


def _source(entry: TracebackType) -> str:
    return linecache.getline(_path(entry), entry.tb_lineno).strip()


def _was_not_entered(error: Exception) -> bool:
    """Whether the user's function takes other arguments than it was given."""
    return isinstance(error, TypeError) and " argument" in str(error) and not users_frames(error)


def _hint(error: Exception, usage: str) -> str:
    """The remedy for an ordinary Python error, where its kind gives one away."""
    name, owner = getattr(error, "name", None), getattr(error, "obj", None)
    if isinstance(error, NameError):
        return f"Define or import it. Inside a model, a parameter is self.{name} and a state x.{name}." if name else ""
    if isinstance(owner, jax.Array):
        return f"Check the order of its arguments: {usage}." if usage else "Check the order of its arguments."
    if isinstance(owner, Container) and name in owner:
        return f"Write [{name!r}] in place of .{name}."
    if dataclasses.is_dataclass(owner):
        fields = [field.name for field in dataclasses.fields(owner) if not field.name.startswith("_")]
        return str(unknown_name(name, fields, "field", type(owner).__name__))
    if _was_not_entered(error):
        return f"Write it as {usage}." if usage else ""
    return next((hint for phrase, hint in _HINTS.items() if phrase in str(error)), "")


def _is_a_mistake(error: Exception) -> bool:
    """Whether the user's code is at fault: not what it raises on purpose, nor a fault of jaxbio beneath it."""
    frames, users = _frames(error), users_frames(error)
    if isinstance(error, JaxbioError):
        return False
    if not users:
        return _was_not_entered(error)
    below = frames[frames.index(users[-1]) + 1 :]
    if not below:
        return not _source(users[-1]).startswith("raise ")
    return not any(_package(entry) == "jaxbio" for entry in below)


@contextlib.contextmanager
def user_code(where: str, usage: str = "") -> Iterator[None]:
    """Turn errors in a block that calls the user's function `where` into advice. `usage` shows how to write it."""
    try:
        yield
    except _MISTAKES as error:
        causes = error, error.__cause__  # NumPy wraps what a traced value raises when it is put into an array
        if remedies := [text for kind, text in _REMEDIES.items() for cause in causes if isinstance(cause, kind)]:
            message = f"{where} {remedies[0]}."
        elif _is_a_mistake(error):
            summary = str(error).strip().partition("\n")[0].rstrip(".")
            message = f"{where} fails with {type(error).__name__}: {summary}. {_hint(error, usage)}".rstrip()
        else:
            raise
        for entry in users_frames(error)[-1:]:
            message += f"\n  {os.path.basename(_path(entry))}, line {entry.tb_lineno}: {_source(entry)}"
        raise JaxbioError(message) from None


def one_number(value: object, what: str) -> Scalar:
    """Check that a user's function returned one number, and make it a scalar."""
    try:
        number = jnp.asarray(value, dtype=float) if value is not None else None
    except (TypeError, ValueError):
        number = None
    if number is None or number.size != 1:
        found = repr(value) if number is None else f"an array of shape {number.shape}"
        raise JaxbioError(f"{what} must be one number, not {found}.")
    return number.reshape(())


class Named:
    """The `x`, `u` and `y` that user functions get: `x.S`, `x["S"]`, or unpacked in the declared order."""

    __slots__ = ("_kind", "_values", "_where")

    def __init__(self, values: ValuesLike, kind: str, where: str) -> None:
        # The user's function runs under a trace, so it is written for JAX scalars.
        self._values, self._kind, self._where = cast(Values, values), kind, where

    def __getitem__(self, name: str) -> Scalar:
        if name not in self._values:
            raise unknown_name(name, self._values, self._kind, self._where)
        return self._values[name]

    def __getattr__(self, name: str) -> Scalar:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __setitem__(self, name: str, value: object) -> None:
        raise JaxbioError(f"{self._where} assigns to the {self._kind} {name!r}. Use a local variable: {name} = ...")

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__slots__:
            object.__setattr__(self, name, value)
        else:
            self[name] = value

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[Scalar]:
        return iter(self._values.values())

    def __repr__(self) -> str:
        return f"Named({', '.join(self._values)})"
