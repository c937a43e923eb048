"""How jaxbio's time grows with the intervals, the horizon and the scenarios. Each size has a process of its own."""

import argparse
import json
import resource
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import jaxbio as jb

from .nmpc import with_jaxbio
from .nmpc.loop import run
from .nmpc.plants import LOOPS
from .reference import timed

_STEPS = 20


def _plan(intervals, scenarios=None):
    """The diketene feed of docs/planning.md, from one constant start."""
    model = jb.models.Diketene()
    limits = {"limits": {"cb": (None, 0.07)}, "final_limits": {"byproduct": (None, 0.15)}}
    problem = jb.Problem(120.0, {"u": (0.0, 0.002)}, final_cost=lambda y: -y.product, **limits)
    options = {"guess": {"u": 0.001}, "scenarios": scenarios and jb.sample(model, scenarios, spread=0.2)}

    def solve():
        return jax.block_until_ready(jb.optimize(model, problem, model.x0, intervals, **options))

    first = timed(solve)[1]
    plan, seconds = timed(solve)
    return first, seconds, plan.iterations, plan.cost, plan.ok


def _steps(horizon, scenarios=None):
    """The mean step after the first, on single-cell protein. The scenarios differ in the growth rate."""
    loop = LOOPS["single_cell_protein"]
    case = replace(loop.case, horizon=horizon * loop.dt, intervals=horizon)
    growth = scenarios and {"mu_max": case.parameters["mu_max"] * np.linspace(0.9, 1.1, scenarios)}
    result = run(replace(loop, case=case, steps=_STEPS, scenarios=growth), with_jaxbio.build)
    later = result.seconds[1:].mean(), result.iterations[1:].mean()
    return result.seconds[0], *later, result.cost, result.converged.all()


STUDIES = {
    "plan_intervals": (_plan, (100, 1000)),
    "nmpc_horizon": (_steps, (20, 200)),
    "nmpc_scenarios": (lambda size: _steps(10, size), (3, 30)),
    "plan_scenarios": (lambda size: _plan(24, size), (10, 100)),
}


def _work(name, size):
    figures = [float(figure) for figure in STUDIES[name][0](size)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(json.dumps([*figures, peak]))


def _measure(name, size, timeout):
    """Print one size's line, and return its warm seconds, iterations and peak memory."""
    command, label = [sys.executable, "-m", __spec__.name, name, "--worker", str(size)], f"{name:<16}{size:>6}"
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=timeout, check=True, cwd=Path(__file__).parents[2]
        )
    except subprocess.SubprocessError as error:
        lines = error.stderr.strip().splitlines() if isinstance(error.stderr, str) else []
        print(f"{label}  {error} {lines[-1] if lines else ''}", flush=True)
        return np.full(3, np.nan)
    first, seconds, iterations, cost, ok, peak = json.loads(done.stdout.splitlines()[-1])
    print(
        f"{label}{first:>9.2f}{1e3 * seconds:>11.2f}{iterations:>12.1f}{cost:>13.7g}{bool(ok)!s:>7}{peak:>10.0f}",
        flush=True,
    )
    return np.array([seconds, iterations, peak])


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.control.scaling", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(STUDIES))
    parser.add_argument("--sizes", nargs=2, type=int, metavar=("SMALL", "LARGE"), help="in place of each study's own")
    parser.add_argument("--timeout", type=float, default=600.0, help="seconds for one size")
    parser.add_argument("--worker", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(STUDIES):
        parser.error(f"no study {', '.join(sorted(unknown))}; choose from {', '.join(STUDIES)}")
    if options.worker is not None:
        return _work(options.names[0], options.worker)
    print(
        f"{'study':<16}{'size':>6}{'first s':>9}{'warm ms':>11}{'iterations':>12}{'cost':>13}{'ok':>7}{'peak MiB':>10}"
    )
    for name in options.names or STUDIES:
        small, large = (_measure(name, size, options.timeout) for size in options.sizes or STUDIES[name][1])
        seconds, iterations, memory = large / small
        print(
            f"{name:<16} ratio: time {seconds:.1f}, time per iteration {seconds / iterations:.1f}, memory {memory:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
