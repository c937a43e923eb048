"""A traced function as one flat list of operations, with the way in which each value depends on time and states."""

import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from ..jax_compat import debug_info_without_names, jaxprs_in_params
from ..source_code import is_library
from .rewriting import rewritten

T = TypeVar("T")

COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
TURNS = frozenset({"abs", "square", "sin", "cos", "cosh"})
_JUMPS = COMPARISONS | {"floor", "ceil", "round", "sign", "rem", "lt_to", "le_to"}
_BENDS = TURNS | {"max", "min", "exp", "tanh", "logistic", "erf", "pow", "sqrt"}
_LINEAR = frozenset(
    "add add_any broadcast_in_dim concatenate convert_element_type copy copy_p cumsum dynamic_slice gather neg pad "  # noqa: SIM905
    "reduce_sum reshape rev select_n slice split squeeze stack stop_gradient sub transpose unstack".split()
)
# Library functions that compare, and yet are continuous. On a state the error control copes with them.
_CONTINUOUS = frozenset({"_interp", "interp", "elu", "celu", "selu", "leaky_relu", "hard_tanh", "hypot", "sinc"})
_CALLS = frozenset({"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"})


class Trend(enum.IntEnum):
    """How a value changes while every branch is held."""

    CONSTANT = 0
    LINE = 1
    MONOTONE = 2
    CURVE = 3
    STATE = 4


class Dependence(NamedTuple):
    """`foreseen` says that a constant or a line is known before the run.

    `ramps` names the monotone functions of time that have gone into the value: two of them can make a pulse.
    `depth` counts the comparisons of states that had to be made, one after another, to compute it.
    A `shifted` value is a sum or a difference, and so can pass through zero at a finite rate.
    """

    trend: Trend = Trend.CONSTANT
    foreseen: bool = True
    ramps: frozenset[int] = frozenset()
    depth: int = 0
    shifted: bool = False


TIME = Dependence(Trend.LINE, True, frozenset({-1}))
UNFORESEEN_TIME = TIME._replace(foreseen=False)
STATE = Dependence(Trend.STATE, False)


class Operation(NamedTuple):
    """An equation between numbered values. `call` is the equation of the outermost program that it belongs to.

    One in the `shadow` of a function with its own derivative rule is evaluated only to be watched.
    """

    equation: JaxprEqn
    inputs: list[int]
    outputs: list[int]
    call: JaxprEqn
    debug_info: "jax.core.DebugInfo"
    shadow: bool
    shadows: Sequence[int] = ()

    @property
    def kind(self) -> str:
        name = self.equation.primitive.name
        return "square" if name == "integer_pow" and self.equation.params["y"] % 2 == 0 else name

    @property
    def size(self) -> int:
        return math.prod(self.equation.outvars[0].aval.shape)  # type: ignore[attr-defined]

    def __call__(self, *arguments: Array) -> list[Array]:
        equation = self.equation
        pairs = zip(equation.invars, arguments, strict=True)
        given = {atom: value for atom, value in pairs if isinstance(atom, Var)}
        alone = Jaxpr([], list(given), equation.outvars, [equation], equation.effects, self.debug_info)
        return jax.core.eval_jaxpr(alone, [], *given.values())


@jax.jit
def as_input(value: Array) -> Array:
    """Mark `value` as an input of a model: nothing is assumed about its course."""
    return value * 1


@jax.jit
def kept_within(t: Array, low: Array, high: Array) -> Array:
    """The time `t` nudged into [`low`, `high`]. The nudge is no part of the derivative, and no switch."""
    return t + jax.lax.stop_gradient(jnp.clip(t, low, high) - t)


@jax.jit
def declared_smooth(function: Callable[[Array], T], t: Array) -> T:
    """Call a pytree `function` whose jumps the user has listed, so that none is looked for."""
    return function(t)


def library_call(equation: JaxprEqn) -> str | None:
    """The name of the function that `equation` calls, if that is a compiled function of a library."""
    if equation.primitive.name not in ("jit", "pjit"):
        return None
    path = equation.params["jaxpr"].jaxpr.debug_info.func_src_info or ""
    return equation.params["name"] if is_library(path.partition(" at ")[2]) else None


def _is_float(atom: Var | Literal) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)


def holds(jaxpr: Jaxpr, kinds: frozenset[str] = _JUMPS, *, through_rules: bool = False) -> bool:
    """Whether the program applies one of these operations, by default a jump, to a float.

    A function with its own derivative rule counts only `through_rules`.
    """
    return any(
        (equation.primitive.name in kinds and _is_float(equation.invars[0]))
        or any(holds(inner, kinds, through_rules=through_rules) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
        if through_rules or not equation.primitive.name.startswith("custom_")
    )


def _body(equation: JaxprEqn) -> ClosedJaxpr:
    body = next(equation.params[key] for key in ("jaxpr", "call_jaxpr", "fun_jaxpr") if key in equation.params)
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


class Dataflow:
    """The operations of `program`, whose arguments have the dependences `given`. Values are numbered from these on."""

    def __init__(self, program: ClosedJaxpr, given: Sequence[Dependence]) -> None:
        self.dependences, self.constants = list(given), dict[int, Array]()
        self.operations: list[Operation] = []
        self.results = self._inline(program, range(len(given)), None, False)

    def moving(self, values: Sequence[int]) -> list[int]:
        return [value for value in values if self.dependences[value].trend]

    def joint(self, values: Sequence[int]) -> Dependence:
        """The dependence of a sum of `values`."""
        trends, foreseen, ramps, depths, shifted = zip(
            Dependence(), *(self.dependences[v] for v in values), strict=True
        )
        return Dependence(max(trends), all(foreseen), frozenset().union(*ramps), max(depths), any(shifted))

    def _new(self, dependence: Dependence) -> int:
        self.dependences.append(dependence)
        return len(self.dependences) - 1

    def _constant(self, value: object) -> int:
        self.constants[len(self.dependences)] = cast(Array, value)
        return self._new(Dependence())

    def _inline(self, program: ClosedJaxpr, inputs: Sequence[int], call: JaxprEqn | None, shadow: bool) -> list[int]:
        jaxpr = program.jaxpr
        values = [*map(self._constant, program.consts), *inputs]
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

        def read(atoms: Sequence[Var | Literal]) -> list[int]:
            return [self._constant(atom.val) if isinstance(atom, Literal) else numbers[atom] for atom in atoms]

        debug_info = debug_info_without_names(jaxpr)
        for equation in jaxpr.eqns:
            outputs = self._add(Operation(equation, read(equation.invars), [], call or equation, debug_info, shadow))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _opened(self, operation: Operation, trend: Trend) -> ClosedJaxpr | None:
        """The program to take in place of `operation`, if there is one."""
        equation, name = operation.equation, library_call(operation.equation)
        marker = name in ("as_input", "kept_within", "declared_smooth", "unless_unused")
        if not trend or marker or (name in _CONTINUOUS and trend == Trend.STATE):
            return None
        if operation.kind == "cond" and not any(holds(b.jaxpr, _JUMPS | _BENDS) for b in equation.params["branches"]):
            return None
        return rewritten(equation, name) or (_body(equation) if operation.kind in _CALLS else None)

    def _add(self, operation: Operation) -> list[int]:
        equation, inputs, _, call, _, shadow, _ = operation
        joint = self.joint(inputs)
        if (program := self._opened(operation, joint.trend)) is not None:
            return self._inline(program, inputs, call, shadow)
        if operation.kind.startswith(("custom_jvp", "custom_vjp")) and Trend.CONSTANT < joint.trend < Trend.STATE:
            shadows = self._inline(_body(equation), inputs, call, True)
            operation, results = operation._replace(shadows=shadows), [self.dependences[value] for value in shadows]
        else:
            result = self._result(operation, joint)
            held = Dependence(foreseen=result.foreseen and not joint.trend, depth=result.depth)
            results = [result if _is_float(variable) else held for variable in equation.outvars]
        self.operations.append(operation._replace(outputs=list(map(self._new, results))))
        return self.operations[-1].outputs

    def _result(self, operation: Operation, joint: Dependence) -> Dependence:
        kind, name, moving = operation.kind, library_call(operation.equation), self.moving(operation.inputs)
        if name == "as_input":
            return STATE if moving else Dependence(foreseen=False)
        if name in ("kept_within", "unless_unused"):
            return self.dependences[operation.inputs[name == "unless_unused"]]
        if moving and (kind in COMPARISONS or kind == "floor"):
            return Dependence(foreseen=False, depth=joint.depth + (joint.trend == Trend.STATE))
        joint = joint._replace(shifted=bool(moving) and (joint.shifted or kind in ("add", "sub")))
        if joint.trend in (Trend.CONSTANT, Trend.STATE):
            return joint
        scaled = len(moving) == 1 and (
            kind in ("mul", "dot_general") or (kind == "div" and moving == operation.inputs[:1])
        )
        if scaled or kind in _LINEAR:
            return joint._replace(trend=Trend.CURVE) if len(joint.ramps) > 1 else joint
        if len(moving) > 1 or kind in TURNS or joint.trend == Trend.CURVE:
            return joint._replace(trend=Trend.CURVE)
        return joint._replace(trend=Trend.MONOTONE, ramps=frozenset({len(self.operations)}))
