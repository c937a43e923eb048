"""1000 Lee-Ramirez runs with 50 feed intervals, beside a SciPy loop and CasADi: python benchmarks/sweep.py

The error is the largest relative error of the final protein over the first draws, against SciPy's DOP853 at 1e-13.
Each peer runs at its cheapest setting that is accurate enough: once for an error of 1e-6, and once for the error of
jaxbio's defaults. A peer that is not installed is left out.
"""

import argparse
import functools
import importlib.util
import os
import time

import numpy as np
from scipy.integrate import odeint, solve_ivp

import jaxbio as jb

MODEL = jb.models.LeeRamirez()
EDGES = np.linspace(0.0, 10.0, 51)
# The hourly optimum for Q = 2.5, interpolated so that each of the 50 intervals has feeds of its own.
HOURLY = {
    "u1": [0.0024, 0.0045, 0.0080, 0.0146, 0.0256, 0.0578, 0.0902, 0.1821, 0.1712, 0.2537],
    "u2": [0.0, 0.0, 0.0, 0.0, 0.0004, 0.0169, 0.0157, 0.0553, 0.0, 0.0],
}
RATES = {name: np.interp(EDGES[:-1] + 0.1, np.arange(10) + 0.5, rates) for name, rates in HOURLY.items()}
FEED = {name: jb.Steps(EDGES[:-1], rates) for name, rates in RATES.items()}
INTERVALS = np.column_stack([EDGES[:-1], EDGES[1:], *RATES.values()]).tolist()
CHECKED, TARGET = 25, 1e-6
TOLERANCES = 10.0 ** -np.arange(3, 13, 0.5)
SUBSTEPS = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32]


def final_protein(model, key, dt=None):
    return jb.simulate(model, model.x0, [0.0, 10.0], FEED, dt=dt)["protein"][-1]


def rates(x, u1, u2, p):
    """The same equations, on plain floats or CasADi symbols."""
    x1, x2, x3, x4, x5, x6, x7 = x
    mumax, KCN, Ks, KCI, fmax, fI0, KI, k11, KIX, N, inducer, Y = p
    D, h, shock = (u1 + u2) / x1, x3 / (KCN + x3 + x3 * x3 / Ks), k11 * x5 / (KIX + x5)
    mu = mumax * h * (x6 + x7 * KCI / (KCI + x5))
    return [
        u1 + u2,
        (mu - D) * x2,
        N * u1 / x1 - D * x3 - mu * x2 / Y,
        fmax * h * (fI0 + x5) / (KI + x5) * x2 - D * x4,
        inducer * u2 / x1 - D * x5,
        -shock * x6,
        shock * (1 - x7),
    ]


def scipy_loop(method, rtol):
    def slopes(t, x, *arguments):
        return rates(x.tolist(), *arguments)

    def one(p):
        x = list(MODEL.x0.values())
        for start, end, *u in INTERVALS:
            options = {"args": (*u, p), "rtol": rtol, "atol": 1e-3 * rtol}
            if method == "odeint":
                x = odeint(slopes, x, [start, end], tfirst=True, **options)[-1]
            else:  # without first_step, the search for one would cost more than the interval
                x = solve_ivp(slopes, (start, end), x, method, first_step=end - start, **options).y[:, -1]
        return x[0] * x[3]

    return lambda draws: np.array([one(p) for p in draws.tolist()])


def casadi_map(substeps):
    import casadi as ca

    x, u, p, h = ca.SX.sym("x", 7), ca.SX.sym("u", 2), ca.SX.sym("p", 12), 0.2 / substeps

    def slopes(x):
        return ca.vertcat(*rates(ca.vertsplit(x), u[0], u[1], ca.vertsplit(p)))

    end = x
    for _ in range(substeps):
        k1 = slopes(end)
        k2 = slopes(end + h / 2 * k1)
        k3 = slopes(end + h / 2 * k2)
        end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + slopes(end + h * k3))
    interval, draw = ca.Function("interval", [x, u, p], [end]), ca.MX.sym("p", 12)
    last = interval.fold(50)(list(MODEL.x0.values()), np.array(list(RATES.values())), ca.repmat(draw, 1, 50))
    run = ca.Function("run", [draw], [last[0] * last[3]])
    mapped = functools.cache(lambda n: run.map(n, "thread", os.cpu_count()))
    return lambda draws: mapped(len(draws))(draws.T).full().ravel()


def jaxbio_sweep(substeps=None):
    function = functools.partial(final_protein, dt=None if substeps is None else 0.2 / substeps)
    return lambda draws: jb.monte_carlo(function, MODEL, len(draws), chunk=256, progress=False).values


def timed(sweep, draws, repeats):
    """The least wall and CPU seconds of one call."""
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        sweep(draws)
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return np.min(times, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="time SciPy on 100 of the runs and multiply by ten")
    looped = 100 if parser.parse_args().quick else 1000
    draws = np.column_stack(list(jb.sample(MODEL, 1000).values()))
    exact = scipy_loop("DOP853", 1e-13)(draws[:CHECKED])

    def error(sweep):
        return np.max(np.abs(sweep(draws[:CHECKED]) / exact - 1))

    def cheapest(build, settings, target):
        return next((setting for setting in settings if error(build(setting)) <= target), settings[-1])

    def report(name, sweep, runs=1000, repeats=10):
        wall, cpu = timed(sweep, draws[:runs], repeats) * 1000 / runs
        ratios = f"{wall / own[0]:>9.3g} {cpu / own[1]:>9.3g}"
        print(f"{name:<38} {error(sweep):>8.1e} {1e3 * wall:>9.1f} {1e3 * cpu:>9.1f} {ratios}", flush=True)

    default = jaxbio_sweep()
    print(f"jaxbio's first call, which compiles: {timed(default, draws, 1)[0]:.1f} s on {os.cpu_count()} cores")
    own = timed(default, draws, 20)
    print(f"{'':<38} {'error':>8} {'wall ms':>9} {'CPU ms':>9} {'x wall':>9} {'x CPU':>9}")
    print(f"{'jaxbio, default settings':<38} {error(default):>8.1e} {1e3 * own[0]:>9.1f} {1e3 * own[1]:>9.1f}")
    for target in error(default), TARGET:
        print(f"At an error of at most {target:.1e}:")
        substeps = cheapest(jaxbio_sweep, SUBSTEPS, target)
        report(f"  jaxbio, {substeps} RK4 steps an interval", jaxbio_sweep(substeps))
        for method in "RK45", "odeint":
            rtol = cheapest(functools.partial(scipy_loop, method), TOLERANCES, target)
            report(f"  SciPy loop, {method}, rtol {rtol:.0e}", scipy_loop(method, rtol), looped, 1)
        if importlib.util.find_spec("casadi"):
            substeps = cheapest(casadi_map, SUBSTEPS, target)
            report(f"  CasADi map, {substeps} RK4 steps an interval", casadi_map(substeps), repeats=3)


if __name__ == "__main__":
    main()
