"""1000 closed loops of the Lee-Ramirez tracking controller, against the same controller looped in NumPy.

Run `python benchmarks/closed_loops.py`. NumPy is timed on the first 50 draws and scaled up; `--all` runs all of them.
"""

import itertools
import sys
import time

import numpy as np

import jaxbio as jb
from jaxbio.studies import lee_ramirez as case

RUNS, DT, SUBSTEPS = 1000, 0.1, 5
FEEDS = {
    "u1": [0.0024, 0.0045, 0.0080, 0.0146, 0.0256, 0.0578, 0.0902, 0.1821, 0.1712, 0.2537],
    "u2": [0, 0, 0, 0, 0.0004, 0.0169, 0.0157, 0.0553, 0, 0],
}
TRACKED, SACRIFICED, WEIGHTS = np.array([0, 1, 3]), np.array([2, 4]), 1 / np.array([1.9, 13.92, 3.1])
K, L1, L2 = 0.7**3, (1 + 2 * 0.7**3 - 3 * 0.7**2) / DT, 0.3**3 / DT**2
NUDGE = 1e-7 * np.eye(2)


def rates(x, u, p):
    (x1, x2, x3, x4, x5, x6, x7), (u1, u2) = x.tolist(), u.tolist()  # Python floats are faster than NumPy's scalars
    mumax, kcn, ks, kci, fmax, fi0, ki, k11, kix, glucose, inducer, cell_yield = p
    dilution, h, shock = (u1 + u2) / x1, x3 / (kcn + x3 + x3**2 / ks), k11 * x5 / (kix + x5)
    mu = mumax * h * (x6 + x7 * kci / (kci + x5))
    return np.array(
        [
            u1 + u2,
            (mu - dilution) * x2,
            glucose * u1 / x1 - dilution * x3 - mu * x2 / cell_yield,
            fmax * h * (fi0 + x5) / (ki + x5) * x2 - dilution * x4,
            inducer * u2 / x1 - dilution * x5,
            -shock * x6,
            shock * (1 - x7),
        ]
    )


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


def numpy_loop(plant, model, states, feeds):
    x, (first, second, shadow), total, h = states[0], np.zeros((3, 3)), 0.0, DT / SUBSTEPS
    for now, then, feed in zip(states, states[1:], feeds, strict=False):
        error = (now - x)[TRACKED]
        first = first + DT * (error - shadow)
        second = second + DT * first
        demanded = ((then - x)[TRACKED] - K * error + L1 * first + L2 * second) / DT
        u = solve_inputs(x, feed, demanded, (then - now)[SACRIFICED], model)
        shadow = K * shadow + DT * (demanded - rates(x, u, model)[TRACKED])
        for _ in range(SUBSTEPS):
            k1 = rates(x, u, plant)
            k2 = rates(x + h / 2 * k1, u, plant)
            k3 = rates(x + h / 2 * k2, u, plant)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + rates(x + h * k3, u, plant))
        total += DT * np.linalg.norm(WEIGHTS * (then - x)[TRACKED])
    return total


def timed(work):
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return time.perf_counter() - wall, time.process_time() - cpu, result


def main():
    feeds = {name: jb.Steps(np.arange(10.0), values) for name, values in FEEDS.items()}
    reference = jb.simulate(case.MODEL, case.X0, np.arange(101) / 10, feeds, integrator=case.RK4)
    controller = case.tracker(reference, 2)

    def error(plant, key):
        return jb.tracking_error(jb.closed_loop(plant, controller, case.X0, 10.0, integrator=case.RK4), controller)

    def ours():
        return jb.monte_carlo(error, case.MODEL, RUNS, progress=False)

    cold, _, sweep = timed(ours)
    wall, cpu = min(timed(ours)[:2] for _ in range(5))
    looped = RUNS if "--all" in sys.argv else 50
    plants = np.array([sweep.params[name] for name in case.MODEL.params]).T[:looped].tolist()
    model = [float(value) for value in case.MODEL.params.values()]
    states, inputs = (np.array([reference[name] for name in names]).T for names in (case.MODEL.states, FEEDS))
    *spent, errors = timed(lambda: [numpy_loop(plant, model, states, inputs) for plant in plants])
    numpy_wall, numpy_cpu = np.array(spent) * RUNS / looped
    gaps = np.abs(sweep.values[:looped] / errors - 1)
    print(f"jaxbio, {RUNS} loops: {wall:.3f} s ({cpu:.3f} CPU s); the first call took {cold:.1f} s")
    print(f"NumPy, scaled from {looped} loops: {numpy_wall:.1f} s ({numpy_cpu:.1f} CPU s)")
    print(f"speed-up: {numpy_wall / wall:.0f} by the clock, {numpy_cpu / cpu:.0f} by CPU time")
    print(f"relative difference of the tracking errors: median {np.median(gaps):.1e}, largest {gaps.max():.1e}")


if __name__ == "__main__":
    main()
