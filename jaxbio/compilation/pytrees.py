"""Operations on pytrees of arrays that may be traced."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree, Shaped

Tree = TypeVar("Tree")

_SHORTEST_PADDED = 64


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` for a pytree that also holds functions."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def is_traced(*trees: object) -> bool:
    """Whether any value is a JAX tracer, and so cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def select(condition: Bool[ArrayLike, "..."], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def computed_if(condition: Bool[ArrayLike, ""], function: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`function()` where `condition` holds. A batch computes it only if one of its members needs it."""
    return jax.lax.cond(eqxi.unvmap_any(condition), lambda: select(condition, function(), otherwise), lambda: otherwise)


def nan_unless(ok: Bool[ArrayLike, "..."], tree: Tree) -> Tree:
    """NaN in place of every value unless `ok`. A product, so that derivatives turn NaN as well."""
    factor = jnp.where(ok, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor, tree)


def tied_to(arguments: PyTree, ok: Bool[ArrayLike, ""]) -> jax.Array:
    """A zero that depends on `arguments`. Unless `ok` it is NaN, and so is its derivative in each of them.

    That covers the arguments which a failed computation never reached.
    """
    total = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(arguments) if eqx.is_inexact_array(leaf))
    total = jnp.where(jnp.isfinite(total), total, 0.0)
    return jnp.where(ok, 0.0, jnp.nan) * (total - jax.lax.stop_gradient(total))


def computed_once(tree: Tree, finite: Float[ArrayLike, ""]) -> Tree:
    """Keep XLA from recomputing `tree`: divide it by a one that cannot be foreseen from the number `finite`.

    XLA computes a cheap expression again in every place that uses it, however long it has grown, but never a quotient.
    """
    one = jnp.where(finite == jnp.inf, 2.0, 1.0)
    return jax.tree.map(lambda leaf: leaf / one, tree)


def padded_length(size: int, least: int = _SHORTEST_PADDED) -> int:
    """The next power of two, which many sizes share."""
    return max(least, 1 << (size - 1).bit_length())


def padded(array: Shaped[np.ndarray, "rows ..."], value: float = 0) -> Shaped[np.ndarray, "padded ..."]:
    """Append rows of `value` up to a length that many arrays share, so that they share a compilation."""
    return np.concatenate(
        [array, np.full((padded_length(len(array)) - len(array), *array.shape[1:]), value, array.dtype)]
    )


def on_host(tree: PyTree) -> PyTree:
    """The same pytree with NumPy arrays for its leaves."""
    return jax.tree.map(np.asarray, tree)
