"""Steady-state optimisation: find the constant inputs whose steady state costs least."""

from collections.abc import Mapping
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compilation.jit import compiled
from ..compilation.pytrees import frozen, nan_unless, select
from ..core import equations
from ..core.checks.arguments import count
from ..core.errors import JaxbioError
from ..core.initial_values import plain_state
from ..core.model import Model
from ..core.profiles import Constant
from ..core.result import Report, Table
from ..core.types import AnyArray, IntLike, Scalar, ScalarLike, SeriesLike, Values, ValuesLike
from ..simulation.integrator import Integrator
from ..simulation.rollout import rollout
from ..simulation.steady_state import SteadyState, constant_values, rate_vector, steady_state_at, steady_table
from ..solvers.minimize import minimize
from ..solvers.multistart import priced, screening_scores
from ..solvers.nonlinear_program import HARD, Rows
from ..solvers.sqp import Outcome
from .initial_guesses import candidates
from .optimize import announce
from .plan import CONFLICT_SHARE, Optimum, limit_keys
from .problem import Problem
from .shooting.layout import Layout
from .task import Decisions, Task, bind

# The model, the task, and the scales of the limits, the states and the rates.
_Arguments: TypeAlias = tuple[
    Model, Task, Float[Array, " limits"], Float[Array, " states"], Float[Array, " states"] | float
]


class SteadyPlan(Optimum):
    """The best steady operation: `best["F"]` for any variable, `inputs`, and the `steady_state` itself.

    `cost`, `decisions`, `violations` and `multipliers` are those of a `Plan`, with one number for each limit.
    """

    inputs: Values
    steady_state: SteadyState

    def __getitem__(self, name: str) -> Float[AnyArray, ""]:
        return self.steady_state[name]

    @property
    def message(self) -> str:
        return f"{self._verdict()} {self.steady_state.message}" if np.all(self.ok) else self._verdict()

    def _report(self) -> Report:
        if np.ndim(self.ok):
            return Report("Best steady states", [self.message])
        parts: list[Table | str] = [steady_table(self.steady_state), *self._shared_tables(), self.message]
        return Report(f"Best steady state: cost {float(self.cost):.6g}", parts)


def _inputs_and_decisions(
    model: Model, task: Task, scaled: Float[Array, " n"]
) -> tuple[dict[str, ScalarLike], Decisions]:
    p = task.chosen(scaled[len(task.planned) :])
    planned = task.planned.named(task.planned.unscaled(scaled[: len(task.planned)]))
    return {**constant_values(task.known_inputs(model, p)), **planned}, p


def _cost_and_limited(
    model: Model, task: Task, x: Float[Array, " states"], scaled: Float[Array, " n"]
) -> tuple[Scalar, Float[Array, " limits"]]:
    (u, p), t = _inputs_and_decisions(model, task, scaled), jnp.zeros(())
    y = equations.observe(model, t, dict(zip(model.states, x, strict=True)), u)
    limited = jnp.concatenate([limits.values(y | u) for limits in (task.limits, task.final_limits)])
    return task.integrand(p)(t, y, u)[0] + task.cost_at_end(y, p), limited


def _objective(point: Float[Array, " states+n"], args: _Arguments) -> tuple[Scalar, Float[Array, " limits+states"]]:
    """The cost and the constraint rows: the limits, then the rates, which must vanish.

    The states are variables too, so that an unstable steady state is found like any other.
    """
    model, task, limit_sizes, state_sizes, rate_sizes = args
    x, scaled = point[: len(state_sizes)] * state_sizes, point[len(state_sizes) :]
    cost, limited = _cost_and_limited(model, task, x, scaled)
    rates = rate_vector(model, x, _inputs_and_decisions(model, task, scaled)[0])
    return cost, jnp.concatenate([limited / limit_sizes, rates / rate_sizes])


def _settled_state(
    model: Model, task: Task, x0: Mapping[str, Float[AnyArray, ""]], scaled: Float[Array, " n"]
) -> Float[Array, " states"]:
    """Integrate towards a steady state, over times that grow by decades. Return the last state that was reached."""
    inputs = {name: Constant(value) for name, value in _inputs_and_decisions(model, task, scaled)[0].items()}
    start = jnp.stack([x0[name] for name in model.states])
    integrator = Integrator(rtol=1e-4, max_steps=500)

    def further(x: Float[Array, " states"], length: Float[AnyArray, ""]) -> tuple[Float[Array, " states"], None]:
        state = dict(zip(model.states, x, strict=True))
        run = rollout(model, state, jnp.array([0.0, length]), inputs, integrator, forward_only=True, fewest_steps=1)[0]
        moved = jnp.stack(list(run.final_state.values()))
        return select(run.ok, moved, x), None

    return jax.lax.scan(further, start, 10.0 ** np.arange(5))[0]


@compiled
def _optimize(
    model: Model, task: Task, x0: Mapping[str, Float[AnyArray, ""]], starts: int, max_iterations: IntLike
) -> SteadyPlan:
    sizes = [limits.sizes(x0) for limits in (task.limits, task.final_limits)]
    limit_sizes = jnp.concatenate(sizes)
    limits = jax.tree.map(jnp.append, task.limits.scaled(sizes[0]), task.final_limits.scaled(sizes[1]))
    start, fixed = jax.lax.stop_gradient(jnp.stack([x0[name] for name in model.states])), frozen((model, task))

    choices = candidates(fixed[1], Layout(1, len(task.planned), len(task.decisions), 1), starts)
    flat = choices.reshape(-1, choices.shape[-1])
    states = jax.vmap(lambda scaled: _settled_state(fixed[0], fixed[1], frozen(x0), scaled))(flat)
    costs, limited = jax.vmap(lambda x, scaled: _cost_and_limited(fixed[0], fixed[1], x, scaled))(states, flat)
    seen = jax.vmap(priced, (None, 0, 0))(frozen(limits), costs, limited / limit_sizes[None, :])
    scores = screening_scores(seen).reshape(choices.shape[:2])
    picked = jnp.argmin(scores, axis=1) + choices.shape[1] * jnp.arange(starts)
    # The user's own state is one more start: it is the only lead where no constant input lets the process rest.
    states, flat = jnp.vstack([states[picked], start]), jnp.vstack([flat[picked], flat[picked[0]]])
    state_sizes = jnp.maximum(jnp.min(jnp.abs(states[:-1]), axis=0), 1e-2 * jnp.abs(start))
    state_sizes = jnp.where(
        state_sizes > 1e-12, jnp.where(start != 0, jnp.minimum(state_sizes, 1e2 * jnp.abs(start)), state_sizes), 1.0
    )
    points = jnp.hstack([states / state_sizes[None, :], flat])

    def rates(point: Array) -> Array:
        return _objective(point, (*fixed, limit_sizes, state_sizes, 1.0))[1][len(limit_sizes) :]

    rate_sizes = jnp.min(jnp.sum(jnp.abs(jax.vmap(jax.jacfwd(rates))(points)), axis=2), axis=0)
    rate_sizes, at_rest = jnp.where(rate_sizes > 0, rate_sizes, 1.0), jnp.zeros(len(start))
    floors = [0.0 if equations.is_nonnegative(model, name) else -np.inf for name in model.states]
    low = jnp.concatenate([np.array(floors), *(box.scaled(box.low) for box in (task.planned, task.decisions))])
    high = jnp.concatenate([at_rest + np.inf, *(box.scaled(box.high) for box in (task.planned, task.decisions))])
    # The steady-state equations outrank every limit, so that an infeasible problem is blamed on the limits.
    rest_rows = Rows.hard(at_rest, at_rest)._replace(priority=at_rest + 100 * HARD)
    arguments = model, task, limit_sizes, state_sizes, rate_sizes
    rows = jax.tree.map(jnp.append, limits, rest_rows)
    solution = minimize(_objective, arguments, points, low, high, rows, max_iterations=max_iterations)

    x, scaled = solution.point[: len(start)] * state_sizes, solution.point[len(start) :]
    (u, p), (cost, limited) = _inputs_and_decisions(model, task, scaled), _cost_and_limited(model, task, x, scaled)
    ok, keys = solution.outcome == int(Outcome.CONVERGED), limit_keys(task.limits, task.final_limits)
    relative, multipliers = limits.excess(limited / limit_sizes), jnp.abs(solution.multipliers[: len(keys)])
    return SteadyPlan(
        cost=nan_unless(ok, cost),
        decisions={name: p[name] for name in task.decisions.names},
        multipliers=nan_unless(ok, dict(zip(keys, multipliers / limit_sizes, strict=True))),
        violations=dict(zip(keys, relative * limit_sizes, strict=True)),
        iterations=solution.iterations,
        ok=ok,
        _outcome=solution.outcome,
        _limits=(task.limits, task.final_limits),
        _relative_violations=relative,
        _conflicts=multipliers > CONFLICT_SHARE * HARD * solution.size,
        inputs=cast(Values, nan_unless(ok, u)),
        steady_state=steady_state_at(model, dict(zip(model.states, x, strict=True)), u, ok),
    )


def optimize_steady_state(
    model: Model, problem: Problem, x0: ValuesLike | SeriesLike, *, starts: int = 4, max_iterations: int = 200
) -> SteadyPlan:
    """Find the constant inputs, within `problem.bounds`, that minimise the stage plus final cost at steady state.

    Both kinds of limit apply and the horizon is ignored. `x0` is a typical state, from which the search begins.
    The best steady state may be unstable; its message says so. It warns unless the result is `ok`.
    """
    task = bind(model, problem, steady=True)
    if problem.initial is not None or any(name in model.states for name in problem.decisions):
        raise JaxbioError("A steady state has no initial state to decide. Remove it from the Problem.")
    limit = np.int32(count(max_iterations, "max_iterations"))
    best = _optimize(model, task, plain_state(model, x0), count(starts, "starts"), limit)
    announce(best)
    return best
