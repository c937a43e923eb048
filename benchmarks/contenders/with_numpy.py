"""The Lee-Ramirez tracking controller with two integrators, and its closed loop, in NumPy."""

import itertools

import numpy as np

from .. import problems

DT, SUBSTEPS = 0.1, 5
TRACKED, SACRIFICED, WEIGHTS = np.array([0, 1, 3]), np.array([2, 4]), 1 / np.array([1.9, 13.92, 3.1])
K, L1, L2 = 0.7**3, (1 + 2 * 0.7**3 - 3 * 0.7**2) / DT, 0.3**3 / DT**2
NUDGE = 1e-7 * np.eye(2)


def rates(x, u, p):
    return np.array(problems.lee_ramirez(x.tolist(), u.tolist(), p))  # Python floats are faster than NumPy's scalars


def bounded_step(jacobian, residual, low, high):
    """The free minimum if it is inside the box, and else the best on its four edges."""
    hessian, slope = jacobian.T @ jacobian * (1 + 1e-6 * np.eye(2)), jacobian.T @ residual
    free = np.linalg.solve(hessian, -slope)
    if (low <= free).all() and (free <= high).all():
        return free
    steps = np.empty((4, 2))
    for step, (held, ends) in zip(steps, itertools.product((0, 1), (low, high)), strict=True):
        other, step[held] = 1 - held, ends[held]
        step[other] = min(
            max(-(slope[other] + hessian[0, 1] * ends[held]) / hessian[other, other], low[other]), high[other]
        )
    return steps[np.argmin(((steps @ hessian / 2 + slope) * steps).sum(axis=1))]


def solve_inputs(x, u, demanded, drift, model):
    def target(u):
        return x[SACRIFICED] + (DT * rates(x, u, model)[SACRIFICED] - drift) / (1 - K)

    def residual(u, sacrificed):
        moved = x.copy()
        moved[SACRIFICED] = sacrificed
        return WEIGHTS * (rates(moved, u, model)[TRACKED] - demanded)

    base = target(np.zeros(2))
    slopes = np.array([target(unit) - base for unit in np.eye(2)])
    for _ in range(3):
        floored = np.maximum(base + u @ slopes, 0)
        excess = residual(u, floored)
        jacobian = np.array([residual(u + nudge, floored + nudge @ slopes) - excess for nudge in NUDGE]).T / 1e-7
        u = u + bounded_step(jacobian, excess, -u, 1 - u)
    return u


def tracking_error(plant, model, states, feeds):
    x, (first, second, shadow), total, h = states[0], np.zeros((3, 3)), 0.0, DT / SUBSTEPS
    for now, then, feed in zip(states, states[1:], feeds, strict=False):
        error = (now - x)[TRACKED]
        first = first + DT * (error - shadow)
        second = second + DT * first
        demanded = ((then - x)[TRACKED] - K * error + L1 * first + L2 * second) / DT
        u = solve_inputs(x, feed, demanded, (then - now)[SACRIFICED], model)
        shadow = K * shadow + DT * (demanded - rates(x, u, model)[TRACKED])
        for _ in range(SUBSTEPS):
            x = problems.rk4(lambda x, u=u: rates(x, u, plant), x, h)
        total += DT * np.linalg.norm(WEIGHTS * (then - x)[TRACKED])
    return total


def tracking_loops(draws, states, feeds):
    model = problems.LEE_RAMIREZ_NOMINAL
    return lambda: np.array([tracking_error(plant, model, states, feeds) for plant in draws.tolist()])
