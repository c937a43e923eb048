"""Closed loops of `jb.NMPC` against do-mpc. Times are wall-clock, and the first step includes the set-up."""

import argparse
import warnings
from dataclasses import replace

import jax
import numpy as np

from . import with_do_mpc, with_jaxbio
from .loop import run
from .plants import LOOPS

TOOLS = {"do-mpc": with_do_mpc.build, "jaxbio": with_jaxbio.build}
HEADER = (
    f"{'loop':<23}{'tool':<8}{'cost':>13}{'excess':>9}{'first s':>9}{'mean ms':>10}{'median ms':>11}{'slowest ms':>12}"
    f"{'iterations':>12}{'not converged':>15}"
)


def _figures(result):
    later = 1e3 * result.seconds[1:]
    return (
        f"{result.cost:>13.7g}{result.excess:>9.1e}{result.seconds[0]:>9.2f}{later.mean():>10.2f}"
        f"{np.median(later):>11.2f}{later.max():>12.2f}{result.iterations[1:].mean():>12.1f}"
        f"{np.count_nonzero(~result.converged):>15}"
    )


def _ratios(ours, theirs):
    mean, median, slowest = (of(ours.seconds[1:]) / of(theirs.seconds[1:]) for of in (np.mean, np.median, np.max))
    gap = (ours.cost - theirs.cost) / abs(theirs.cost)
    return f"jaxbio / do-mpc: mean {mean:.2f}, median {median:.2f}, slowest {slowest:.2f}; cost gap {gap:+.1e}"


def _compare(name, loop, tools):
    results = {}
    for tool in tools:
        try:
            with warnings.catch_warnings(action="ignore"):  # the steps that warn are counted
                results[tool] = run(loop, TOOLS[tool])
            line = _figures(results[tool])
        except Exception as error:
            line = f"{type(error).__name__}: {error}"
        print(f"{name:<23}{tool:<8}{line}", flush=True)
    if len(results) == len(TOOLS):
        print(f"{name:<23}{_ratios(results['jaxbio'], results['do-mpc'])}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.control.nmpc", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(LOOPS))
    parser.add_argument("--only", choices=TOOLS)
    parser.add_argument("--steps", type=int, help="end each loop after this many steps")
    options = parser.parse_args()
    if unknown := set(options.names) - set(LOOPS):
        parser.error(f"no loop {', '.join(sorted(unknown))}; choose from {', '.join(LOOPS)}")
    if options.steps is not None and options.steps < 2:
        parser.error("--steps must be 2 or more")
    print(HEADER, flush=True)
    for name in options.names or LOOPS:
        loop = replace(LOOPS[name], steps=options.steps or LOOPS[name].steps)
        _compare(name, loop, [options.only] if options.only else TOOLS)
        jax.clear_caches()


if __name__ == "__main__":
    main()
