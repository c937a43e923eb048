"""The search for a design: short rounds of the optimiser from several starts, of which the best go on.

Criteria have many local optima with narrow ridges, along which the last fraction of a percent is slow and worthless.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.compiling import compiled
from ..core.progress import progress_bar
from ..solvers.program import Rows
from ..solvers.quasi_newton import minimize_quasi_newton
from ..solvers.sqp import Outcome, feasibility_tolerance
from .information import Candidate, cost_and_rows

_ROUND = 50  # iterations
_FINALISTS = 3
# A round that lowers the variance by less than this fraction ends a search. It is 0.1% of a standard error.
_WORTHWHILE = 2e-3


class Attempt(NamedTuple):
    """Attempts compare by how far they break a limit, and then by their cost."""

    excess: float
    cost: float
    outcome: Outcome
    point: np.ndarray


@compiled
def _round(candidate: Candidate, start: Any, rows: Rows, iterations: Any) -> tuple[Any, ...]:
    found = minimize_quasi_newton(cost_and_rows, candidate, start, 0.0, 1.0, rows, max_iterations=iterations)
    return rows.hard_excess(found.values.rows), found.values.cost, found.outcome, found.point


def _advanced(candidate: Candidate, rows: Rows, old: Attempt, iterations: int) -> Attempt:
    if old.outcome != Outcome.ITERATION_LIMIT:
        return old
    excess, cost, code, point = jax.device_get(_round(candidate, old.point, rows, np.int32(iterations)))
    outcome = Outcome(int(code))
    if outcome == Outcome.NOT_FINITE:
        return old._replace(outcome=outcome)
    excess = float(excess) if excess > 10 * feasibility_tolerance() else 0.0
    if outcome == Outcome.ITERATION_LIMIT and abs(old.cost - cost) < _WORTHWHILE and excess >= 0.9 * old.excess:
        outcome = Outcome.INFEASIBLE if excess else Outcome.CONVERGED
    return Attempt(excess, float(cost), outcome, point)


def best_design(candidate: Candidate, starts: np.ndarray, rows: Rows, max_iterations: int, progress: bool) -> Attempt:
    attempts = [Attempt(np.inf, np.inf, Outcome.ITERATION_LIMIT, start) for start in starts]
    with progress_bar(len(starts) + min(len(starts), _FINALISTS), "design", show=progress) as bar:
        for index, attempt in enumerate(attempts):
            attempts[index] = _advanced(candidate, rows, attempt, min(_ROUND, max_iterations))
            bar.update()
        # So early, a small excess is only an unfinished step.
        finalists = sorted(attempts, key=lambda attempt: (max(attempt.excess, 1e-2), attempt.cost))[:_FINALISTS]
        for index in range(len(finalists)):
            for _ in range(max_iterations // _ROUND - 1):
                finalists[index] = _advanced(candidate, rows, finalists[index], _ROUND)
            bar.update()
    return min(finalists, key=lambda attempt: attempt[:2])
