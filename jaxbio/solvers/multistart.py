"""Several starts of the SQP solver in one program, and the choice among their results."""

from typing import Any

import jax
import jax.numpy as jnp

from ..core.arrays import select
from .program import Program, Rows, Values
from .sqp import Outcome, Solution, blank_solution, feasibility_tolerance, solve_program


def screening_scores(limits: Rows, costs: jax.Array, rows: jax.Array) -> jax.Array:
    """How promising each of many points is as a start, from its cost and its rows. Lower is better."""
    costs += jax.vmap(lambda rows: limits.price(rows, limits.l1))(rows)
    excess = jnp.max(jnp.where(limits.priority[None, :] > 0, jax.vmap(limits.excess)(rows), 0.0), axis=1, initial=0)
    # Ranks are free of the cost's scale. Breaking a limit by half is as bad as having the worst cost.
    rank = jnp.mean(costs[None, :] < costs[:, None], axis=1)
    return jnp.where(jnp.isfinite(costs + excess), rank + 2 * excess, jnp.inf)


def promising(program: Program, candidates: jax.Array) -> jax.Array:
    """The best of each group of `candidates`, which have the shape (groups, members, variables)."""
    values: Values = jax.vmap(program.evaluate)(candidates.reshape(-1, candidates.shape[-1]))
    scores = screening_scores(program.limits(), values.cost, values.rows).reshape(candidates.shape[:2])
    return candidates[jnp.arange(len(candidates)), jnp.argmin(scores, axis=1)]


def _is_better(limits: Rows, new: Solution, old: Solution) -> Any:
    size = jnp.maximum(new.size, old.size)

    def score(solution: Solution) -> jax.Array:
        values = solution.values
        excess = jnp.maximum(limits.excess(values.rows) - 10 * feasibility_tolerance(), 0.0)
        # A search that was cut short is still on its way to the limits, which will cost what its multipliers say.
        cut_short = solution.outcome == int(Outcome.ITERATION_LIMIT)
        prices = jnp.where(cut_short, 2 * jnp.max(jnp.abs(solution.multipliers), initial=0.0), size * limits.priority)
        prices = jnp.where(limits.priority > 0, prices, 0.0)
        total = values.cost + limits.price(values.rows, limits.l1) + jnp.sum(prices * excess)
        # Among results that are as good as equal, one that converged wins.
        total += jnp.where(solution.outcome == int(Outcome.CONVERGED), 0.0, 1e-4 * jnp.abs(total))
        usable = jnp.isfinite(total) & (solution.outcome != int(Outcome.NOT_FINITE))
        defects = jnp.abs(values.defects) / solution.expansion.node_sizes
        return jnp.where(
            usable, total + 1e2 * size * jnp.max(jnp.maximum(defects - feasibility_tolerance(), 0)), jnp.inf
        )

    # A tie goes to the earlier start. Where the cost leaves an input free, round-off should not pick its value.
    return score(new) < score(old) - 1e-5 * jnp.abs(new.values.cost)


def best_of(program: Program, starts: jax.Array, count: Any = None, **options: Any) -> Solution:
    """The best result from the first `count` of the `starts`. They run in turn, so that none waits for the slowest."""

    def one_more(index: Any, best: Solution) -> Solution:
        solution = solve_program(program, starts[index], **options)
        return select((index == 0) | _is_better(program.limits(), solution, best), solution, best)

    return jax.lax.fori_loop(0, len(starts) if count is None else count, one_more, blank_solution(program, starts[0]))
