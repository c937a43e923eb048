"""Named arrays as one flat vector, and as single entries with names such as "c[3]"."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .types import AnyArray, FloatsLike

Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]
A = TypeVar("A", bound=AnyArray)


def shapes_of(values: Mapping[str, FloatsLike]) -> Shapes:
    return tuple((name, np.shape(cast(ArrayLike, value))) for name, value in values.items())


def size_of(shapes: Shapes) -> int:
    return sum(math.prod(shape) for _, shape in shapes)


def ones_of(shapes: Shapes) -> dict[str, np.ndarray]:
    return {name: np.ones(shape) for name, shape in shapes}


def flattened(values: Iterable[FloatsLike]) -> Float[Array, " entries"]:
    """All the entries of `values`, one after the other."""
    arrays = [jnp.asarray(value) for value in values]
    if arrays and not any(array.ndim for array in arrays):
        return jnp.stack(arrays)
    return jnp.concatenate([array.ravel() for array in arrays]) if arrays else jnp.zeros(0)


def split(vector: A, shapes: Iterable[tuple[str, tuple[int, ...]]]) -> dict[str, A]:
    """The inverse of `flattened`, along the last axis. What follows the named entries is left out."""
    parts, first = {}, 0
    for name, shape in shapes:
        size = math.prod(shape)
        part = vector[..., first : first + size].reshape((*vector.shape[:-1], *shape)) if shape else vector[..., first]
        parts[name], first = part[()] if isinstance(part, np.ndarray) else part, first + size
    return parts  # type: ignore[return-value]


def entry_indices(name: str, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """The index of each entry of an array, by the entry's name. One number keeps its name."""
    return {name + (str(list(index)) if shape else ""): index for index in np.ndindex(shape)}


def entry_index(entry: str, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """The index in a name such as "c[3]" or "c[0, -1]", or None unless it is one within an array of this shape."""
    if not (found := re.fullmatch(r".*\[(\s*-?\d+\s*(?:,\s*-?\d+\s*)*)\]", entry)):
        return None
    index = tuple(map(int, found[1].split(",")))
    return index if len(index) == len(shape) and all(-n <= i < n for i, n in zip(index, shape, strict=True)) else None


def entry_names(shapes: Shapes) -> tuple[str, ...]:
    return tuple(entry for name, shape in shapes for entry in entry_indices(name, shape))


def array_name(entry: str) -> str:
    """ "c" for "c[3]", and any other name as it is."""
    return entry.partition("[")[0] if entry.endswith("]") else entry


def entry_at(array: A, index: tuple[int, ...]) -> A:
    """The entry `index` of the last axes."""
    return array[(..., *index)]  # type: ignore[arg-type, return-value]


def entries(values: Mapping[str, A], leading_axes: int) -> dict[str, A]:
    """`values` with each array replaced by its entries. The `leading_axes`, such as time, are kept."""
    return {
        entry: entry_at(value, index) if index else value
        for name, value in values.items()
        for entry, index in entry_indices(name, np.shape(value)[leading_axes:]).items()
    }
