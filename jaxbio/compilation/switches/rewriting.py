"""Every operation that jumps, rewritten in terms of comparisons and `floor`."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array

_Replacement: TypeAlias = Callable[..., Array | Sequence[Array]]


def _truncated(x: Array) -> Array:
    return jnp.floor(x) + (x < 0)


def _divmod(x: Array, y: Array) -> tuple[Array, Array]:
    x, y = jnp.broadcast_arrays(x, y)
    quotient = jnp.floor(x / y)
    return quotient, x - y * quotient


def _searchsorted(call: ClosedJaxpr, table: Array, query: Array) -> Array:
    # The side is not among the call's settings. It shows in where a tie is put.
    with jax.core.eval_context():
        ties = [np.zeros(aval.shape, aval.dtype) for aval in call.in_avals]
        right = bool(np.any(jax.core.eval_jaxpr(call.jaxpr, call.consts, *ties)[0]))
    table, query = jnp.broadcast_to(table, (*query.shape, len(table))), query[..., None]
    return jnp.sum(table <= query if right else table < query, axis=-1)


def _every_branch(branches: Sequence[ClosedJaxpr], index: Array, *operands: Array) -> list[Array]:
    results = []
    for number, branch in enumerate(branches):
        # A branch that is not taken may have no derivative.
        given = [unless_unused(index == number, operand) for operand in operands]
        results.append(jax.core.eval_jaxpr(branch.jaxpr, branch.consts, *given))
    return [jax.lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


@jax.jit
def unless_unused(used: Array, value: Array) -> Array:
    """`value`, without a derivative unless it is `used`."""
    return jnp.where(used, value, jax.lax.stop_gradient(value))


_PRIMITIVES: dict[str, _Replacement] = {
    "rem": lambda x, y: x - y * _truncated(x / y),
    "ceil": lambda x: -jnp.floor(-x),
    "round": lambda x: jnp.floor(x + 0.5),
    "sign": lambda x: (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
}
_CALLS: dict[str, _Replacement] = {
    "remainder": lambda x, y: _divmod(x, y)[1],
    "floor_divide": lambda x, y: _divmod(x, y)[0],
    "divmod": _divmod,
}


def rewritten(equation: JaxprEqn, library_call: str | None) -> ClosedJaxpr | None:
    """A program with the results of `equation` whose jumps can be seen, or None if it needs no rewriting.

    `library_call` is the name of the library's function that the equation calls, if it is such a call.
    """
    kind, settings = equation.primitive.name, equation.params
    replacement = _PRIMITIVES.get(kind) or _CALLS.get(library_call or "")
    if library_call == "searchsorted" and len(equation.invars) == 2:
        replacement = functools.partial(_searchsorted, settings["jaxpr"])
    elif kind == "convert_element_type" and jnp.issubdtype(settings["new_dtype"], jnp.integer):
        replacement = _truncated
    elif kind == "cond":
        replacement = functools.partial(_every_branch, settings["branches"])
    if replacement is None:
        return None

    def typed(*arguments: Array) -> list[Array]:
        results = zip(jax.tree.leaves(replacement(*arguments)), equation.outvars, strict=True)
        return [result.astype(variable.aval.dtype) for result, variable in results]  # type: ignore[attr-defined]

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]  # type: ignore[attr-defined]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return jax.make_jaxpr(typed)(*shapes)
