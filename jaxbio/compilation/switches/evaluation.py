"""Evaluating a function with its branches held, while watching what decides each of them."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .dataflow import COMPARISONS, Dataflow, Dependence, Operation, holds
from .detection import ROOTS, Findings, findings_in
from .powers import STEEPEST, power

T = TypeVar("T")

# exp(z) is watched where it has fallen to a twentieth: there a pulse made of it is well in view.
_EXP_IN_VIEW = -3.0


class Reading(NamedTuple):
    """For each entry of each switch: its signal, the level that the signal calls for, and the level that was used.

    A switch with two levels is at 1 where its signal is positive. A stepped one is at the floor of its signal.
    """

    signals: Float[Array, " switches"]
    called_for: Float[Array, " switches"]
    used: Float[Array, " switches"]


def signal_of(operation: Operation, arguments: Sequence[Array]) -> Float[Array, " entries"]:
    """The number whose sign, or whose floor, decides the branch of `operation`."""
    kind, first = operation.kind, jnp.asarray(arguments[0])
    if kind in COMPARISONS | {"max", "min"}:
        first, second = jnp.broadcast_arrays(first, arguments[1])
        return jnp.ravel(second - first if kind in ("lt", "le") else first - second)
    if kind in ("sin", "cos"):
        return jnp.ravel(first) / (np.pi / 2)
    first = jnp.broadcast_arrays(*arguments)[0]
    return jnp.ravel(first - _EXP_IN_VIEW if kind == "exp" else first)


class Branching(Generic[T]):
    """`function`, traced on `arguments`. Every leaf of an argument has that argument's entry of `dependences`.

    What the function closes over is constant and foreseen.
    """

    def __init__(self, function: Callable[..., T], arguments: Sequence[PyTree], dependences: Sequence[Dependence]):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        given = [kind for part, kind in zip(arguments, dependences, strict=True) for _ in jax.tree.leaves(part)]
        self.flow, self._structure = Dataflow(program, given), jax.tree.structure(shapes)
        self.findings: Findings = findings_in(self.flow)

    def values(self, arguments: Sequence[PyTree], special: Callable[[int, list[Array]], Array | None]) -> list[Array]:
        """Every value, by its number. `special(index, inputs)` may give the result of an operation."""
        values = dict(enumerate(jax.tree.leaves(arguments))) | self.flow.constants
        for index, operation in enumerate(self.flow.operations):
            inputs = [values[value] for value in operation.inputs]
            result = special(index, inputs)
            values.update(zip(operation.outputs, operation(*inputs) if result is None else [result], strict=True))
        return [values[number] for number in range(len(values))]

    def __call__(
        self, arguments: Sequence[PyTree], slope_at_zero: Array | float, levels: Float[Array, " switches"] | None = None
    ) -> tuple[T, Reading]:
        """The result with the switches at `levels`, where NaN leaves one free. Without `levels` none is watched."""
        switches = {} if levels is None else {switch.operation: switch for switch in self.findings.switches}
        continued, readings = any(switch.held for switch in switches.values()), [Reading(*[jnp.zeros(0)] * 3)]

        def special(index: int, inputs: list[Array]) -> Array | None:
            operation = self.flow.operations[index]
            result = None
            if index in self.findings.powers:
                moves = self.flow.moving(operation.inputs[:1])
                result = power(operation, inputs, slope_at_zero if moves else STEEPEST, continued)
            if continued and operation.kind == "log" and self.flow.moving(operation.inputs):
                return jnp.log(jnp.where(inputs[0] < 0, jnp.finfo(inputs[0].dtype).tiny, inputs[0]))
            if levels is None or (switch := switches.get(index)) is None:
                return result
            signal, free = signal_of(operation, inputs), operation(*inputs)[0] if result is None else result
            called_for = jnp.floor(signal) if switch.stepped else jnp.ravel(free) if switch.held else signal > 0
            called_for = jax.lax.stop_gradient(called_for.astype(signal.dtype))
            first = sum(len(reading.signals) for reading in readings)
            given = levels[first : first + switch.size]
            readings.append(Reading(signal, called_for, jnp.where(jnp.isnan(given), called_for, given)))
            return readings[-1].used.reshape(free.shape).astype(free.dtype) if switch.held else free

        values = self.values(arguments, special)
        result = jax.tree.unflatten(self._structure, [values[number] for number in self.flow.results])
        return result, Reading(*map(jnp.concatenate, zip(*readings, strict=True)))

    @property
    def is_continued(self) -> bool:
        """Whether a held evaluation gives a number for a root or a logarithm that has none."""
        logarithms = any(step.kind == "log" and self.flow.moving(step.inputs) for step in self.flow.operations)
        return any(switch.held for switch in self.findings.switches) and bool(self.findings.powers or logarithms)


def with_safe_powers(
    function: Callable[..., T],
    arguments: Sequence[PyTree],
    dependences: Sequence[Dependence],
    slope_at_zero: Array | float,
) -> T:
    """`function(*arguments)`, with the powers of `powers.power`."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def traced(*arguments: PyTree) -> T:
        results = jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    if not holds(program.jaxpr, ROOTS):
        return traced(*arguments)
    return Branching(traced, arguments, dependences)(arguments, slope_at_zero)[0]
