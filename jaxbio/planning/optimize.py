"""Solve an optimal control problem by direct shooting and multistart SQP.

The solution is replayed accurately, and the path limits are tightened until the replay keeps them. The plan reports
that replay.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..compilation.jit import compiled, is_transformed
from ..compilation.pytrees import frozen, is_traced, nan_unless, select
from ..core.checks.arguments import count, floats
from ..core.equations import check_plain
from ..core.errors import check_names, warn
from ..core.initial_values import warn_if_left_to_model
from ..core.model import Model, check_model
from ..core.profiles import InputLike
from ..core.types import FloatsLike, IntLike, ScalarLike, SeriesLike, ValuesLike
from ..simulation.failures import flag
from ..simulation.integrator import Integrator, as_integrator
from ..solvers.multistart import best_of
from ..solvers.nonlinear_program import HARD
from ..solvers.sqp import Outcome, Solution, blank_solution, is_feasible
from .initial_guesses import FAMILIES, Guess, candidates, checked_guess, guessed_point
from .plan import CONFLICT_SHARE, LIMIT_TOLERANCE, Optimum, Plan, limit_keys
from .problem import Problem
from .replay import overshoot, recipe, replay
from .scenarios import checked_scenarios, scenario_count, tail_count, tail_mean
from .shooting.layout import Layout
from .shooting.multiple_shooting import Margins, Shooting, Tail, differentiable_solution
from .shooting.stages import Stages
from .task import bind, checked_x0

_Settings: TypeAlias = tuple[Margins, Tail | None]

_MOST_ROUNDS = 7  # of solving, replaying and tightening
# Every start gets this many iterations, and only the best goes on.
_TRIAL_ITERATIONS = 30


class _Round(NamedTuple):
    """The last solution that was kept, the margins and tail that it was found with, and those to try next."""

    solution: Solution
    settings: _Settings
    next_settings: _Settings
    starts: Float[Array, "groups members variables"]
    number: Int[Array, ""]
    again: Bool[Array, ""]


def _with_settings(program: Shooting, settings: _Settings) -> Shooting:
    return dataclasses.replace(program, margins=settings[0], tail=settings[1])


def _search(
    program: Shooting, starts: Float[Array, "groups members variables"], max_iterations: IntLike
) -> tuple[Solution, _Settings]:
    """Solve in rounds, and return the solution with the settings that it was found with.

    The first round tries every start on the mean cost. Later ones finish the best, and add the tail and the margins.
    """

    def solve(last: _Round) -> _Round:
        first, (margins, tail) = last.number == 0, last.next_settings
        brief = first & (len(starts) > 1) & (max_iterations > _TRIAL_ITERATIONS)
        found = best_of(
            _with_settings(program, last.next_settings),
            last.starts,
            ~first,
            max_iterations=jnp.where(brief, _TRIAL_ITERATIONS, max_iterations),
        )
        unfinished = brief & (found.outcome == int(Outcome.ITERATION_LIMIT))
        converged = found.outcome == int(Outcome.CONVERGED)
        turned = False if tail is None else tail.active & ~last.settings[1].active  # type: ignore[union-attr]
        unsolved = last.solution.outcome != int(Outcome.CONVERGED)
        found = found._replace(iterations=found.iterations + last.solution.iterations)
        solution, settings = select(
            first | turned | converged | unsolved, (found, last.next_settings), (last.solution, last.settings)
        )
        again, point = jnp.asarray(False), found.point
        if program.stages.task.limits.names:
            beyond = overshoot(program, program.each_scenario(lambda model: replay(program, point, model).path))
            again, margins = jnp.max(beyond) > LIMIT_TOLERANCE / 10, margins + jnp.where(converged, beyond, 0.0)
        if tail is not None:
            costs = found.values.nodes[1]
            size = jnp.where(first, jnp.max(jnp.abs(costs)) + 1e-300, tail.size)
            point = jnp.where(first, point.at[-1].set(jnp.max(costs) / size), point)
            again, tail = again | first, Tail(tail.worst, size, jnp.asarray(True))
        again = (again & converged | unfinished) & (last.number + 1 < _MOST_ROUNDS)
        return _Round(solution, settings, (margins, tail), last.starts.at[0, 0].set(point), last.number + 1, again)

    settings = cast(Margins, program.margins), program.tail
    last = _Round(blank_solution(program, starts[0, 0]), settings, settings, starts, jnp.int32(0), jnp.asarray(True))
    last = jax.lax.while_loop(lambda last: last.again, solve, last)
    return last.solution, last.settings


def _plan(program: Shooting, solution: Solution) -> Plan:
    """Replay the solution, and report its cost, violations and multipliers in the user's units."""
    stages, task, point = program.stages, program.stages.task, solution.point
    replays = program.each_scenario(lambda model: replay(program, point, model))
    nominal = replay(program, point, program.model) if program.scenarios else jax.tree.map(lambda a: a[0], replays)
    x0, inputs, p = recipe(program, point)
    path_excess = jax.vmap(jax.vmap(task.limits.rows.excess))(replays.path)
    final_excess = jax.vmap(task.final_limits.rows.excess)(replays.final)
    violations = jnp.concatenate([jnp.max(path_excess, axis=(0, 1)), jnp.max(final_excess, axis=0)])
    path_sizes, final_sizes = stages.sizes()
    relative = violations / jnp.concatenate([path_sizes, final_sizes])
    hard = jnp.concatenate([task.limits.rows.priority, task.final_limits.rows.priority]) >= HARD

    of_path, of_final = (jnp.sum(group, axis=0) for group in program.row_groups(jnp.abs(solution.multipliers))[:2])
    of_path = of_path.reshape(np.prod(of_path.shape[:2]), -1).T if task.limits.names else jnp.zeros((0, 0))
    # In an infeasible problem, a limit that stands in the way has a multiplier like the penalty of the broken one.
    conflicts = jnp.concatenate([jnp.sum(of_path, axis=1), of_final]) > CONFLICT_SHARE * HARD * solution.size
    cost = tail_mean(replays.cost, None if program.tail is None else program.tail.worst)
    outcome = jnp.where(jnp.isfinite(cost), solution.outcome, int(Outcome.NOT_FINITE))
    usable = is_feasible(program.limits(), solution) & (outcome != int(Outcome.NOT_FINITE))
    keys = limit_keys(task.limits, task.final_limits)
    multipliers = [*(of_path / path_sizes[:, None]), *(of_final / final_sizes)]
    check_times = jax.vmap(lambda index: stages.times(program.model, index, p))(np.arange(stages.count))
    return Plan(
        cost=nan_unless(usable, cost),
        decisions={name: p[name] for name in task.decisions.names},
        multipliers=nan_unless(usable, dict(zip(keys, multipliers, strict=True))),
        violations=dict(zip(keys, violations, strict=True)),
        iterations=solution.iterations,
        ok=~jnp.any(hard & (relative > LIMIT_TOLERANCE)) & (outcome == int(Outcome.CONVERGED)),
        _outcome=outcome,
        _limits=(task.limits, task.final_limits),
        _relative_violations=relative,
        _conflicts=conflicts,
        inputs=inputs,
        x0=x0,
        trajectory=nominal.run,
        check_times=check_times[:, stages.first_check :].ravel(),
        scenario_costs=None if program.scenarios is None else replays.cost,
    )


@compiled
def _optimize(program: Shooting, guess: Guess | None, starts: int, max_iterations: IntLike) -> Plan:
    fixed, task, layout = frozen(program), program.stages.task, program.layout
    complete = guess is not None and len(guess) == len(task.planned.names) + len(task.decisions.names)
    points = (
        jnp.zeros((1, 1, layout.size)) if complete and starts == 1 else candidates(fixed.stages.task, layout, starts)
    )
    if guess is not None:
        guessed = jax.vmap(lambda point: guessed_point(fixed.stages, layout, frozen(guess), point))(points[-1])
        points = points.at[-1].set(guessed)
    solution, settings = _search(fixed, points, max_iterations)
    program = _with_settings(program, settings)
    return _plan(program, differentiable_solution(program, solution))


def announce(result: Optimum, force: bool = False) -> None:
    """Warn of a result that is not `ok`, or of any if `force`, unless inside a JAX transformation."""
    if is_transformed() or is_traced(result):
        flag(result.ok)
    elif not np.asarray(result.ok) or force:
        warn(result.message)


def optimize(
    model: Model,
    problem: Problem,
    x0: ValuesLike | SeriesLike,
    intervals: int = 24,
    *,
    t0: ScalarLike = 0.0,
    guess: Plan | Mapping[str, InputLike | FloatsLike] | None = None,
    starts: int | None = None,
    shooting: str = "single",
    checks: int = 4,
    scenarios: Mapping[str, FloatsLike | Sequence[FloatsLike]] | None = None,
    risk: str = "mean",
    tail: float = 0.1,
    integrator: Integrator | None = None,
    max_iterations: int = 200,
) -> Plan:
    """Solve `problem` for `model` from the state `x0` at `t0`, with each planned input constant on `intervals` steps.

    - `starts`: how many local searches to run, each from the best of 16 candidate feeds. The default is 6, or 1 with
      a `guess` or `scenarios`. `guess` is an earlier plan, or a dict of inputs and decisions.
    - `shooting`: "multiple" also treats the state at each step as unknown, which suits an unstable process.
    - `checks`: how often in each interval the path limits are imposed. The replay looks four times as often, and the
      limits are tightened where it passes them.
    - `scenarios`: parameter values, as `jb.sample` gives them. The limits then hold in every scenario, and the cost is
      their "mean", the "worst" or, for `risk="cvar"`, the mean of the worst fraction `tail`.
    - `integrator`: used in the search only.

    It warns unless the plan is `ok`. It runs under `jit` and `vmap`, and a plan can be differentiated.
    """
    t0, intervals = floats(t0, "t0", ndim=0), count(intervals, "intervals")
    check_model(model)
    check_plain(model, x0)
    task = bind(model, problem, t0)
    check_names([shooting], ("single", "multiple"), "kind of shooting", "optimize")
    start = checked_x0(model, task, x0)
    sampled, guessed = checked_scenarios(model, scenarios), checked_guess(task, guess)
    if scenarios is not None:
        warn_if_left_to_model(model, x0, "Scenarios")
    worst = tail_count(risk, tail, sampled)
    fractions = np.arange(intervals + 1) / intervals
    sizes = intervals, len(task.planned), len(task.decisions)
    program = Shooting(
        model,
        Stages(task, start, t0, np.inf, fractions, as_integrator(integrator), count(checks, "checks")),
        Layout(*sizes, moves=intervals, scenarios=scenario_count(sampled), threshold=worst is not None),
        sampled,
        tail=None if worst is None else Tail(worst, 1.0, np.False_),
        margins=np.zeros((2, intervals, len(task.limits.names))),
        multiple=shooting == "multiple",
    )
    starts = count((FAMILIES if guess is None and scenarios is None else 1) if starts is None else starts, "starts")
    plan = _optimize(program, guessed, starts, np.int32(count(max_iterations, "max_iterations")))
    announce(plan, force=not is_traced(plan) and bool(plan.trajectory.negative))
    return plan
