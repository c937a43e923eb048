"""A batch under flexible kinetics, with the derivatives of any of its values by every weight.

Hundreds of weights are too many for forward mode, and dozens of samples too many for reverse mode. So the run is
simulated once, and its equations are linearised by autodiff in the middle of each step that the integrator took. The
adjoint of those linear equations then serves all samples and weights at once. It is right to a few percent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...compilation.jit import compiled
from ...compilation.pytrees import on_host
from ...core import equations
from ...core.events.mixing import mixed
from ...core.model import Model
from ...core.types import IntScalar, Scalar, Values
from ...mismatch.flexible_kinetics import kinetics_of, with_kinetics
from ...simulation.rollout import taped_rollout
from ...simulation.stepping.tape import Tape
from ..programs import BatchRun, Offset, RowValues, Setting
from .course import Course

_CHUNK = 16  # steps that are linearised together
# The L-stable (1, 2) Pade approximants of exp(z) and (exp(z) - 1) / z are Re(c / (1 - z / pole)), with these c.
_POLE = 2 + 2**0.5 * 1j
_OF_TRANSITION, _OF_RESPONSE = (2 * (1 + _POLE * slope) / (1 - _POLE / _POLE.conjugate()) for slope in (1 / 3, -1 / 6))
_SETTLING = 1e9  # a step to the steady state, in units of the fastest time constant


class _Local(NamedTuple):
    """The Jacobian of something at each of some points, by the states, the integral and then the exponents."""

    jacobians: Float[np.ndarray, "points values states+1+exponents"]
    features: Float[np.ndarray, "points features"]


class Linearised(NamedTuple):
    """`values` has the columns of a table and then the integral of the stage cost; `of_cost` is the cost's gradient.

    Over each step, `transitions` carry a change of the states and the integral, and `responses` add that of the
    exponents. Each time of `values` lies at the end of its step in `ends`. `of_values` is their Jacobian there.
    `features` are those of the steps and then of those times, each beginning with a 1.
    """

    values: Float[np.ndarray, "times columns"]
    rows: RowValues
    of_cost: Float[np.ndarray, "times columns"]
    transitions: Float[np.ndarray, "steps states+1 states+1"]
    responses: Float[np.ndarray, "steps states+1 exponents"]
    ends: Int[np.ndarray, " times"]
    of_values: Float[np.ndarray, "times columns states+1+exponents"]
    features: Float[np.ndarray, "steps+times features+1"]

    def slopes(
        self, times: Int[np.ndarray, " m"], columns: Int[np.ndarray, " m"]
    ) -> tuple[Float[np.ndarray, "1+m exponents features+1"], Float[np.ndarray, "1+m states+1"]]:
        """The derivatives of the cost and then of these values, by the weights and by the initial state."""
        count, (steps, size, exponents) = 1 + len(times), self.responses.shape
        of_cost, of_values = np.einsum("tc,tcs->ts", self.of_cost, self.of_values), self.of_values[times, columns]
        adjoints = np.zeros((steps + 1, count, size))
        np.add.at(adjoints[:, 0], self.ends, of_cost[:, :size])
        adjoints[self.ends[times], np.arange(1, count)] = of_values[:, :size]
        for earlier, later, transition in zip(adjoints[-2::-1], adjoints[:0:-1], self.transitions[::-1], strict=True):
            earlier += later @ transition
        by_exponent = (adjoints[1:] @ self.responses).reshape(steps, count * exponents)
        slopes = (by_exponent.T @ self.features[:steps]).reshape(count, exponents, -1)
        # An output may depend on the parameters directly.
        slopes[0] += of_cost[:, size:].T @ self.features[steps:]
        if of_values[:, size:].any():
            slopes[1:] += of_values[:, size:, None] * self.features[steps + times, None]
        return slopes, adjoints[0]


@compiled
def _simulated(setting: Setting, model: Model, batch_run: BatchRun) -> tuple[Array, Array, Array, Tape, _Local, _Local]:
    (run, p, checks), kinetics, size = batch_run, kinetics_of(model), len(model.states)
    integrand, input_names = setting.task.integrand(p), equations.input_names(model)
    if setting.steady:
        table, integrals = setting.simulate(model, run, p)
        tape = Tape.starting(jnp.zeros(()), [*table[0, :size], integrals[0]], _CHUNK, 0)
        tape = tape._replace(length=tape.length + 1)
    else:
        result, (integrals,), tape = taped_rollout(
            model, run.x0, run.ts, run.inputs, setting.integrator, run.events, integrand
        )
        table = jnp.stack([result[name] for name in (*setting.observed, *input_names)], axis=1)
    values = jnp.column_stack([table, integrals])

    def linearise(t: Scalar, vector: Array, u: Values, of_rates: bool) -> _Local:
        def function(point: Array) -> Array:
            moved, x = with_kinetics(model, shift=point[size + 1 :]), dict(zip(model.states, point, strict=False))
            y = equations.observe(moved, t, x, u)
            (stage_cost,) = integrand(t, y, u)
            if of_rates:
                return jnp.stack([*equations.rates(moved, t, x, u).values(), stage_cost * (not setting.steady)])
            return jnp.stack([*y.values(), *u.values(), stage_cost if setting.steady else point[size]])

        jacobian = jax.jacfwd(function)(jnp.concatenate([vector, kinetics.shift]))
        return _Local(jacobian, kinetics.features(vector[:size], jnp.stack([t, *u.values()])))  # type: ignore[arg-type]

    def of_step(times: Array, vectors: Array, event: IntScalar) -> _Local:
        t = jnp.mean(times)
        local = linearise(t, jnp.mean(vectors, axis=0), {name: run.inputs[name](t) for name in input_names}, True)
        if run.events is None or not len(run.events.times):
            return local
        volume, contents = jnp.asarray(run.events.volumes)[event], jnp.asarray(run.events.contents)[event]

        def after_event(point: Array) -> Array:
            x = mixed(model, dict(zip(model.states, point, strict=False)), volume, contents, volume >= 0)[0]
            return jnp.stack([*x.values(), point[size]])

        jump = jax.jacfwd(after_event)(jnp.concatenate([vectors[0], kinetics.shift]))
        return local._replace(jacobians=jnp.where(event >= 0, jump, local.jacobians))  # type: ignore[arg-type]

    def of_chunk(chunk: IntScalar) -> _Local:
        pairs = jnp.minimum(chunk * _CHUNK + np.add.outer(np.arange(_CHUNK), np.arange(2)), tape.length - 1)
        return jax.vmap(of_step)(tape.times[pairs], tape.vectors[pairs], tape.events[pairs[:, 1]])

    def fill(chunk: IntScalar, chunks: _Local) -> _Local:
        return jax.tree.map(lambda rows, new: rows.at[chunk].set(new), chunks, of_chunk(chunk))

    lead = len(tape.times) // _CHUNK, _CHUNK
    blank = jnp.zeros((*lead, size + 1, size + 1 + len(kinetics.shift))), jnp.zeros((*lead, kinetics.weights.shape[1]))
    steps = jax.lax.fori_loop(0, (tape.length + _CHUNK - 2) // _CHUNK, fill, _Local(*blank))  # type: ignore[arg-type]

    def at_time(t: Scalar, row: Array) -> _Local:
        u = dict(zip(input_names, row[len(setting.observed) :], strict=False))
        return linearise(t, jnp.append(row[:size], row[-1]), u, False)

    def cost(values: Array) -> tuple[Array, Array]:
        as_given = Offset(np.zeros((len(setting.grid), len(setting.observed))), np.ones(len(setting.observed), bool))
        rows = setting.rows(model, run.ts[checks], values[checks, :-1], values[checks, -1], p, as_given)
        return rows[0], rows

    of_cost, rows = jax.grad(cost, has_aux=True)(values)
    return values, rows, of_cost, tape, steps, jax.vmap(at_time)(jnp.asarray(run.ts), values)


def _finite(array: np.ndarray) -> np.ndarray:
    """An output such as a yield is 0/0 at the start, and a root has no slope at 0. Neither may spoil the rest."""
    return np.where(np.isfinite(array), array, 0.0)


def linearised(course: Course, model: Model, factors: Float[np.ndarray, " states"], centre: np.ndarray) -> Linearised:
    """Simulate `course` with its initial states multiplied by `factors`. Features are measured from their `centre`."""
    run, setting, size = course.batch_run.run, course.process.setting, len(factors) + 1
    x0 = {
        name: np.asarray(run.x0[name] * factor, dtype=float) for name, factor in zip(model.states, factors, strict=True)
    }
    values, rows, of_cost, tape, steps, times = on_host(
        _simulated(setting, model, course.batch_run._replace(run=run._replace(x0=x0)))
    )
    count, length = int(tape.length) - 1, course.length
    jacobians, features = (_finite(part.reshape(-1, *part.shape[2:])[:count]) for part in steps)
    lengths, jumps = np.diff(tape.times[: count + 1])[:, None, None], tape.events[1 : count + 1] >= 0
    # A step's end differs from the time of its segment by round-off.
    ends = np.minimum(np.searchsorted(tape.times[: count + 1], course.ts - 1e-12 * np.abs(course.ts).max()), count)
    if setting.steady:
        lengths, ends = _SETTLING / (np.abs(np.diagonal(jacobians[0])).max() + 1e-30) + lengths, ends + 1
    resolvents = np.linalg.inv(np.eye(size) - lengths * jacobians[..., :size] / _POLE)
    transitions = np.where(jumps[:, None, None], jacobians[..., :size], (_OF_TRANSITION * resolvents).real)
    responses = np.ascontiguousarray(lengths * (_OF_RESPONSE * resolvents).real) @ jacobians[..., size:]
    features = np.vstack([features, _finite(times.features[:length])]) - centre
    features = np.column_stack([np.ones(len(features)), features])
    of_cost, of_values = _finite(of_cost[:length]), _finite(times.jacobians[:length])
    return Linearised(values[:length], rows, of_cost, transitions, responses, ends, of_values, features)
