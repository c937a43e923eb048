"""The times at which an input or a model takes another branch, read from its comparisons of lines in time.

In `jnp.where(t > start, feed, 0.0)` autodiff sees no path from `start` to the result. As a stop of the integrator,
`start` has its true derivative. Every other switch is located during the run.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..jit import compiled
from ..pytrees import is_traced
from ..tracing import Traced
from .dataflow import STATE, TIME, holds
from .evaluation import Branching, signal_of


@compiled
def _crossings(function: Traced, others: PyTree) -> Float[Array, " jumps"]:
    branching = Branching(lambda t, others: function(t, *others), (np.zeros(()), others), (TIME, STATE))
    comparisons = [branching.flow.operations[index] for index in branching.findings.foreseen]
    if not comparisons:
        return jnp.zeros(0)

    def gaps(t: Float[Array, ""]) -> Float[Array, " jumps"]:
        values = branching.values((t, others), lambda index, inputs: None)
        return jnp.concatenate([signal_of(step, [values[value] for value in step.inputs]) for step in comparisons])

    gap, slope = jax.jvp(gaps, (jnp.zeros(()),), (jnp.ones(()),))
    # Lines that never cross keep their place, as a needless stop at zero.
    cross = jnp.isfinite(gap) & (slope != 0)
    return jnp.sort(-jnp.where(cross, gap, 0.0) / jnp.where(cross, slope, 1.0))


def jumps_of(function: Traced, *others: PyTree) -> Float[np.ndarray | Array, " jumps"]:
    """The sorted times at which `function(t, *others)` takes another branch, whatever the `others` are."""
    if not holds(function.program.jaxpr, through_rules=True):
        return np.zeros(0)
    times = _crossings(function, others)
    return times if is_traced(times) else np.asarray(times)
