"""Just-in-time compilation in which every number is traced, so that new numbers compile nothing."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from .code_versions import ByIdentity, watches_in, while_tracing
from .jax_compat import get_opaque_trace_state

P = ParamSpec("P")
T = TypeVar("T")

# A pytree in two parts, each with None where the other has the leaf.
_Arrays: TypeAlias = list[np.ndarray | np.generic | Array | None]
_Static: TypeAlias = tuple[PyTreeDef, tuple[object, ...]]

# JAX 0.10's older code generator compiles in 60% of the time, and its code is as fast except on large batches.
QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None

_batched = contextvars.ContextVar("jaxbio_batched", default=False)
_may_start_again = contextvars.ContextVar("jaxbio_may_start_again", default=False)
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_batched() -> bool:
    """Whether the code being traced will run on many samples at once, which decides its memory layout."""
    return _batched.get()


@contextlib.contextmanager
def batch_layout(batched: bool = True) -> Iterator[None]:
    """Trace for a batch. It changes the speed and, up to round-off, never the result."""
    token = _batched.set(batched)
    try:
        yield
    finally:
        _batched.reset(token)


class _RunsInTurn(BaseException):
    """Abandons a trace in the layout for batches."""


def traced_for_samples(tracing: Callable[[], T]) -> T:
    """Call `tracing` in the layout for batches, or in that for one run if it reaches `prefer_one_run`."""
    token = _may_start_again.set(True)
    try:
        with batch_layout():
            return tracing()
    except _RunsInTurn:
        pass
    finally:
        _may_start_again.reset(token)
    with batch_layout(False):
        return tracing()


def prefer_one_run() -> None:
    """Ask for the layout of one run, because a sweep will take the samples of this program in turn."""
    if _may_start_again.get():
        raise _RunsInTurn


def is_transformed() -> bool:
    """Whether this call is inside `jit`, `grad`, `vmap` or the like."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def _split(tree: PyTree) -> tuple[_Arrays, _Static]:
    leaves, structure = jax.tree.flatten(tree)
    arrays, others = [], []
    for leaf in leaves:
        if isinstance(leaf, float):
            leaf = np.float64(leaf)
        elif isinstance(leaf, jax.Array) and getattr(leaf, "weak_type", False):
            leaf = leaf.astype(leaf.dtype)  # a weak type would be a second entry in the cache
        numeric = isinstance(leaf, np.ndarray | np.generic | jax.Array)
        arrays.append(leaf if numeric else None)
        others.append(None if numeric else ByIdentity(leaf) if type(leaf).__hash__ is None else leaf)
    return arrays, (structure, tuple(others))


def _join(arrays: _Arrays, rest: _Static) -> PyTree:
    others = [other.value if isinstance(other, ByIdentity) else other for other in rest[1]]
    return rest[0].unflatten([other if array is None else array for array, other in zip(arrays, others, strict=True)])


class _Output(eqx.Module):
    arrays: _Arrays
    rest: _Static = eqx.field(static=True)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit` in which floats and arrays are traced, while integers, strings and functions are static.

    It compiles again when the user's code among the arguments has been edited.
    """

    def run(arrays: _Arrays, rest: _Static, batched: bool, versions: tuple[int, ...]) -> _Output:
        args, kwargs = _join(arrays, rest)
        with batch_layout(batched), while_tracing(watches_in(rest)):
            return _Output(*_split(function(*args, **kwargs)))

    run.__name__ = function.__name__
    plain = jax.jit(run, static_argnums=(1, 2, 3))
    quick = jax.jit(run, static_argnums=(1, 2, 3), compiler_options=QUICK_TO_COMPILE)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays, rest = _split((args, kwargs))
        batched = is_batched() or any(type(array).__name__ == "BatchTracer" for array in arrays)
        versions = tuple(watch.version() for watch in watches_in(rest))
        # JAX takes compiler options only from the outermost program.
        output = (plain if batched or is_transformed() else quick)(arrays, rest, batched, versions)
        return _join(output.arrays, output.rest)

    return call
