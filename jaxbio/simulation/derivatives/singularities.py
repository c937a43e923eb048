"""Naming the term of a model whose slope is not finite along a run."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...compilation.source_code import place_of
from ...compilation.switches.dataflow import STATE, Dataflow, Operation
from ...compilation.switches.evaluation import Branching
from ...core import equations
from ...core.model import Model
from ...core.types import BoolScalar, Scalar, Values
from ..trajectory import Trajectory

_WORDS = {"pow": "a power", "sqrt": "a square root", "cbrt": "a cube root", "log": "a logarithm", "div": "a division"}
_MOST_NAMED = 3


def _starts_trouble(flow: Dataflow, operation: Operation, values: list[Array]) -> BoolScalar:
    """Whether the operation turns finite numbers into a value or a slope that is not finite."""
    inputs = [jnp.asarray(values[number]) for number in operation.inputs]
    varied = [index for index, number in enumerate(operation.inputs) if flow.moving([number])]

    def evaluate(*moved: Array) -> list[Array]:
        changed = dict(zip(varied, moved, strict=True))
        results = operation(*(changed.get(index, value) for index, value in enumerate(inputs)))
        return [result for result in results if eqx.is_inexact_array(result)]

    def finite(arrays: object) -> BoolScalar:
        return jnp.all(jnp.array([jnp.isfinite(array).all() for array in jax.tree.leaves(arrays)], bool))

    point = [inputs[index] for index in varied]
    return finite(point) & ~finite(jax.jvp(evaluate, point, [jnp.ones_like(value) for value in point]))


def _reached(flow: Dataflow, first: int, labels: list[str]) -> list[str]:
    reached = set(flow.operations[first].outputs)
    for operation in flow.operations[first + 1 :]:
        reached.update(operation.outputs if reached.intersection(operation.inputs) else ())
    return [label for label, result in zip(labels, flow.results, strict=True) if result in reached]


def singular_terms(model: Model, run: Trajectory) -> str:
    """A sentence on the terms that have no finite slope at the times of `run`; empty if there is none."""
    numbers, rest = eqx.partition(model, eqx.is_inexact_array)
    x, u = (
        {name: run[name] for name in names} for names in (equations.state_units(model), equations.input_names(model))
    )

    def terms(numbers: Model, t: Scalar, x: Values, u: Values) -> Values:
        point = eqx.combine(numbers, rest), t, x, u
        outputs = {name: y for name, y in equations.observe(*point).items() if name not in x}
        groups = {
            "the rate of": equations.rates(*point),
            "the output": outputs,
            "the equation": equations.residuals(*point),
        }
        found = {f"{kind} {name!r}": value for kind, group in groups.items() for name, value in group.items()}
        labels[:] = sorted(found)
        return found

    labels: list[str] = []
    branching = Branching(terms, (numbers, *jax.tree.map(lambda rows: rows[0], (run.ts, x, u))), (STATE,) * 4)
    flow = branching.flow
    suspects = [index for index, operation in enumerate(flow.operations) if flow.moving(operation.inputs)]

    def troubles(t: Scalar, x: Values, u: Values) -> Array:
        values = branching.values((numbers, t, x, u), lambda index, inputs: None)
        return jnp.array([_starts_trouble(flow, flow.operations[index], values) for index in suspects], bool)

    troubled = np.asarray(jax.jit(jax.vmap(troubles))(run.ts, x, u))
    # A root of a state that only starts at zero is harmless, so those that last longest come first.
    counts, sentences = troubled.sum(axis=0), dict[str, None]()
    for column in np.flatnonzero((counts > 0) & (counts == counts.max(initial=0))):
        operation, time = flow.operations[suspects[column]], np.asarray(run.ts)[troubled[:, column].argmax()]
        if reached := _reached(flow, suspects[column], labels):
            term, place = _WORDS.get(operation.kind, repr(operation.kind)), place_of(operation.call)
            where = f"in {' and '.join(reached[:_MOST_NAMED])} at t = {time:g} {model.time_unit}"
            sentences[f"{term} {where}" + (f" ({place})" if place else "")] = None
    return f"There is no finite slope in {', nor in '.join(list(sentences)[:_MOST_NAMED])}." if sentences else ""
