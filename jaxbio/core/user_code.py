"""Calling what a user wrote, with JAX's tracing errors put into words that name the remedy."""

import contextlib
import linecache
import os
import traceback
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .errors import JaxbioError, unknown_name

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
}


def _users_line(error: Exception) -> str:
    libraries = tuple(f"{os.sep}{name}{os.sep}" for name in ("jax", "numpy", "equinox", f"jaxbio{os.sep}core"))
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        path = frame.f_code.co_filename
        if not any(library in path for library in libraries) and not path.endswith("contextlib.py"):
            return f"\n  {os.path.basename(path)}, line {number}: {linecache.getline(path, number).strip()}"
    return ""


@contextlib.contextmanager
def user_code(where: str) -> Iterator[None]:
    try:
        yield
    except tuple(_REMEDIES) as error:
        remedy = next(text for kind, text in _REMEDIES.items() if isinstance(error, kind))
        raise JaxbioError(f"{where} {remedy}.{_users_line(error)}") from None


def one_number(value: Any, what: str) -> jax.Array:
    """What a user's function returned, as a scalar."""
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

    def __init__(self, values: Mapping[str, Any], kind: str, where: str) -> None:
        self._values, self._kind, self._where = values, kind, where

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise unknown_name(name, self._values, self._kind, self._where)
        return self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values.values())

    def __repr__(self) -> str:
        return f"Named({', '.join(self._values)})"
