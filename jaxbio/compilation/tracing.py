"""Tracing a user's function into a pytree, so that its numbers are data.

JAX keys its cache on the identity of a function. A new lambda then compiles again, and an old one keeps the numbers
that it closed over when it was first seen. `Traced` records what the function computes now: its numbers become pytree
leaves, and two functions that differ only in those numbers share one compilation.
"""

import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from .code_versions import contents_of, users_functions
from .jax_compat import debug_info_without_names, new_variable

Argument = TypeVar("Argument")

_fingerprints: "weakref.WeakKeyDictionary[Jaxpr | ClosedJaxpr, _Fingerprint]" = weakref.WeakKeyDictionary()


class _Fingerprint:
    """A large nested tuple whose hash is computed once."""

    def __init__(self, content: Hashable) -> None:
        self.content, self.hash = content, hash(content)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Fingerprint) and self.content == other.content)


def _array_key(value: object) -> Hashable:
    try:
        array = np.asarray(value)
    except TypeError:  # a random key or a tracer
        return object()
    return array.dtype, array.shape, array.tobytes()


def _setting_key(value: Any) -> Hashable:  # noqa: ANN401
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if value not in _fingerprints:
            constants = tuple(map(_array_key, getattr(value, "consts", ())))
            _fingerprints[value] = _Fingerprint((_structure(cast(Jaxpr, getattr(value, "jaxpr", value))), constants))
        return _fingerprints[value]
    if isinstance(value, tuple | list):
        return tuple(map(_setting_key, value))
    if type(value).__name__ == "WrappedFun":
        # A custom derivative rule is wrapped anew at each call. A library's is known by its source line.
        return value.debug_info.func_src_info, contents_of(*users_functions(value))
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _structure(jaxpr: Jaxpr) -> Hashable:
    numbering: dict[Var, int] = {}

    def atom(variable: Var | Literal) -> Hashable:
        if isinstance(variable, Literal):
            return _array_key(variable.val)
        aval = cast(jax.core.ShapedArray, variable.aval)
        return numbering.setdefault(variable, len(numbering)), aval.shape, aval.dtype

    arguments = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            equation.primitive,
            tuple(map(atom, [*equation.invars, *equation.outvars])),
            tuple((name, _setting_key(value)) for name, value in sorted(equation.params.items())),
        )
        for equation in jaxpr.eqns
    )
    return arguments, equations, tuple(map(atom, jaxpr.outvars))


class _Program(_Fingerprint):
    """A jaxpr that compares by its structure. `others` holds the results that are not arrays."""

    def __init__(self, jaxpr: Jaxpr, structure: PyTreeDef, others: tuple[object, ...]) -> None:
        super().__init__((_structure(jaxpr), structure, others))
        self.jaxpr, self.structure, self.others = jaxpr, structure, others


class Traced(eqx.Module):
    """A function, callable with arguments of the shapes that it was traced with."""

    numbers: list[np.ndarray | Array]
    program: _Program = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        arrays = [leaf for leaf in jax.tree.leaves(args) if eqx.is_array_like(leaf)]
        results = iter(jax.core.eval_jaxpr(self.program.jaxpr, [], *self.numbers, *arrays))
        return self.program.structure.unflatten(
            [next(results) if other is None else other for other in self.program.others]
        )

    def reads_last(self, last: Mapping[str, object], name: str) -> bool:
        """Whether the function uses the entry `name` of its last argument, which is a dict of arrays like `last`."""
        jaxpr = self.program.jaxpr
        variable = jaxpr.invars[sorted(last).index(name) - len(last)]
        return any(variable is atom for atoms in (jaxpr.outvars, *(eqn.invars for eqn in jaxpr.eqns)) for atom in atoms)


def trace(function: Callable[..., PyTree], *example: PyTree) -> Traced:
    """Record `function` on arguments shaped like `example`."""
    leaves, structure = jax.tree.flatten(example)
    returned = []

    def flat(*arrays: Array) -> list[ArrayLike]:
        given = iter(arrays)
        # Whole numbers among the arguments stay what they are: they may set a shape.
        values = [next(given) if eqx.is_array_like(leaf) else leaf for leaf in leaves]
        values = [leaf if isinstance(leaf, int) else value for leaf, value in zip(leaves, values, strict=True)]
        results, result_structure = jax.tree.flatten(function(*jax.tree.unflatten(structure, values)))
        returned.extend([result_structure, tuple(None if eqx.is_array_like(leaf) else leaf for leaf in results)])
        return [leaf for leaf in results if eqx.is_array_like(leaf)]

    closed = jax.make_jaxpr(flat)(*[leaf for leaf in leaves if eqx.is_array_like(leaf)])
    jaxpr = closed.jaxpr
    variables, numbers = list(jaxpr.constvars), list(closed.consts)

    def lift(atom: Var | Literal) -> Var:
        if not isinstance(atom, Literal):
            return atom
        variables.append(new_variable(atom.aval))
        numbers.append(np.asarray(atom.val, dtype=atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    equations = [equation.replace(invars=[lift(atom) for atom in equation.invars]) for equation in jaxpr.eqns]
    results = [lift(atom) for atom in jaxpr.outvars]
    lifted = Jaxpr([], [*variables, *jaxpr.invars], results, equations, jaxpr.effects, debug_info_without_names(jaxpr))
    numbers = [number if isinstance(number, jax.Array) else np.asarray(number) for number in numbers]
    return Traced(numbers, _Program(lifted, *returned))


def depends_on_argument(function: Callable[[Argument], Mapping[str, object]], example: Argument) -> set[str]:
    """The entries of `function(example)` that are computed from the argument at all."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    reached = set(closed.jaxpr.invars)
    for equation in closed.jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in reached for atom in equation.invars):
            reached.update(equation.outvars)
    results = zip(sorted(shapes), closed.jaxpr.outvars, strict=True)
    return {name for name, atom in results if isinstance(atom, Var) and atom in reached}
