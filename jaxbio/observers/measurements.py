"""Reading a sample in which an array may come whole, as "c", or by entries, as "c[3]"."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..compilation.pytrees import is_traced
from ..core.checks.arguments import floats
from ..core.errors import JaxbioError, check_names
from ..core.shapes import Shapes, array_name, entry_at, entry_indices
from ..core.types import AnyArray, FloatsLike, ScalarLike
from .observer import reading

# Measurements by name, each a number or an array. None or NaN is a missing one.
Sample: TypeAlias = Mapping[str, FloatsLike | None]


def _numbers(value: FloatsLike | None, what: str) -> Float[AnyArray, "..."]:
    """As `reading`, for any shape."""
    if is_traced(value):
        return floats(value, what)
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        return floats(value, what)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _is_lost(numbers: Float[AnyArray, "..."]) -> bool:
    """Whether one None or NaN stands for a whole array."""
    return not numbers.ndim and not is_traced(numbers) and bool(np.isnan(numbers))


def index_of(entry: str, shape: tuple[int, ...], where: str) -> tuple[int, ...]:
    """The index of an `entry`, such as "c[3]", in its array of this `shape`."""
    name = array_name(entry)
    if (index := entry_indices(name, shape).get(entry)) is None:
        found = f"has the shape {shape}, and entries count from 0" if shape else "is one number"
        raise JaxbioError(f"There is no {entry!r} in {where}: {name!r} {found}.")
    return index


def shapes_among(names: Iterable[str], observed: Shapes, where: str) -> Shapes:
    """The shape of each of `names`, which must be `observed` variables or their entries."""
    known, names = dict(observed), list(names)
    entries = [name for name in names if name not in known]
    check_names([array_name(str(name)) for name in entries], known, "state or output", where)
    for name in entries:
        index_of(name, known[array_name(name)], where)
    return tuple((name, known.get(name, ())) for name in names)


def is_given(name: str, y: Sample) -> bool:
    """Whether `y` holds `name`, the array that it is an entry of, or one of its entries."""
    return name in y or array_name(name) in y or any(array_name(str(given)) == name for given in y)


def picked(y: Sample, name: str) -> ScalarLike | None:
    """The unchecked value of `name`, which may be an entry of an array in `y`."""
    if name in y or (whole := array_name(name)) not in y:
        return cast(ScalarLike | None, y.get(name))
    numbers = _numbers(y[whole], f"y[{whole!r}]")
    return None if _is_lost(numbers) else entry_at(numbers, index_of(name, numbers.shape, "y"))


def measurement(y: Sample, name: str, shape: tuple[int, ...]) -> Float[AnyArray, "..."]:
    """The checked reading of `name` in its `shape`, with NaN for what is missing."""
    if not shape:
        return reading(picked(y, name), f"y[{name!r}]")
    entries = [entry for entry in y if entry != name and array_name(str(entry)) == name]
    if name not in y:
        shapes_among(entries, ((name, shape),), "y")
        values = [measurement(y, entry, ()) for entry in entry_indices(name, shape)]
        return (jnp if is_traced(values) else np).stack(values).reshape(shape)
    if entries:
        raise JaxbioError(f"y holds {entries[0]!r} and the whole of {name!r}. Keep one of the two.")
    if _is_lost(numbers := _numbers(y[name], f"y[{name!r}]")):
        return np.full(shape, np.nan)
    if numbers.shape != shape:
        raise JaxbioError(
            f"y[{name!r}] must have the shape {shape}, not {numbers.shape}. Give NaN for an entry that is missing."
        )
    return numbers
