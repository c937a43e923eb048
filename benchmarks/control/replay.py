"""The judge of every solver: SciPy at a tight tolerance."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.integrate import ODEintWarning, odeint

LIMIT_TOLERANCE = 1e-3
LOOKS = np.linspace(0.0, 1.0, 41)  # where in an interval the limits are watched


class Score(NamedTuple):
    cost: float
    excess: float  # the worst, as a fraction of the limit


def advance(case, x, u, times):
    """A row for each of `times`: the states, then the stage cost since the first. NaN if the plant runs away."""
    u = [float(value) for value in u]

    def rates(z, t):
        return case.dynamics(z.tolist()[:-1], u, np)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", ODEintWarning)
        try:
            return odeint(rates, [*x, 0.0], times, rtol=1e-11, atol=1e-13, mxstep=20_000)
        except (ODEintWarning, ArithmeticError):
            return np.full((len(times), len(x) + 1), np.nan)


def simulate(case, moves, horizon, fractions=LOOKS):
    """The rows of `advance` at `fractions`, from 0 to 1, of each interval."""
    x, run = list(case.x0.values()), np.full((len(moves), len(fractions), len(case.states) + 1), np.nan)
    for index, u in enumerate(moves):
        if not np.isfinite([*x, *u, horizon]).all():
            break
        run[index] = advance(case, x, u, fractions * horizon / len(moves))
        x = run[index, -1, :-1]
    return run


def _excess(values, low, high, course):
    """A limit of zero has no size, so the variable's largest value along its `course` stands in."""
    size = np.abs(course).max() or 1.0
    sides = [(low - np.min(values), low), (np.max(values) - high, high)]
    return max((over / (abs(limit) or size) for over, limit in sides if np.isfinite(limit)), default=0.0)


def judge(case, run, moves, horizon):
    """The score of a `run` at `LOOKS`."""
    if not np.isfinite(run).all():
        return Score(np.nan, np.inf)
    times = (np.arange(len(moves))[:, None] + LOOKS) * horizon / len(moves)
    y = case.observed(times, np.moveaxis(run[..., :-1], -1, 0), moves.T[..., None])
    excesses = [
        *(_excess(y[name], *ends, y[name]) for name, ends in case.limits.items()),
        *(_excess(y[name][-1, -1], *ends, y[name]) for name, ends in case.final_limits.items()),
    ]
    for row, (_, low, high, _) in zip(moves.T, case.inputs.values(), strict=True):
        excesses.append(_excess(row, low, high, [value for value in (*row, low, high) if np.isfinite(value)]))
    return Score(float(run[:, -1, -1].sum() + case.at_end(run[-1, -1, :-1], horizon)), float(max(0.0, *excesses)))


def score(case, solution):
    return judge(case, simulate(case, solution.moves, solution.horizon), solution.moves, solution.horizon)
