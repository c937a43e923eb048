"""Time and memory of a million Lee-Ramirez runs, and the gain from more cores: python -m benchmarks.scale [N]

Each row is a fresh process, so that the peak memory is its own; it includes the compiler's. The runs are those of
the default sweep. Needs Linux, to hold a process to one core.
"""

import argparse
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor


def measure(n, cores, keep):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])  # before JAX starts its threads
    import jaxbio as jb

    from .contenders.with_jaxbio import LEE_RAMIREZ, final_protein

    def protein(model, key):
        return final_protein(model)

    jb.monte_carlo(protein, LEE_RAMIREZ, 2000, progress=False)
    wall, cpu = time.perf_counter(), time.process_time()
    study = jb.monte_carlo(protein, LEE_RAMIREZ, n, keep=keep)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return wall, cpu, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, study.failed


def row(n, cores, keep=True):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        wall, cpu, memory, failed = fresh.submit(measure, n, cores, keep).result()
    print(f"{n:>9} {cores:>6} {keep!s:>6} {wall:>8.2f} {cpu:>8.2f} {memory:>8.2f} {failed:>7}", flush=True)
    return wall, cpu


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n", nargs="?", type=int, default=1_000_000)
    n, cores = parser.parse_args().n, len(os.sched_getaffinity(0))
    print(f"{'samples':>9} {'cores':>6} {'keep':>6} {'wall s':>8} {'CPU s':>8} {'peak GB':>8} {'failed':>7}")
    one, tenth = row(n // 10, 1), row(n // 10, cores)
    two = tenth if cores <= 2 else row(n // 10, 2)
    row(n // 10, cores, keep=False)
    whole = row(n, cores)
    print(
        f"Ten times the samples take {whole[0] / tenth[0]:.1f} times the wall time, {whole[1] / tenth[1]:.1f} in CPU."
    )
    if cores > 1:
        print(f"A second core makes the sweep {one[0] / two[0]:.2f} times as fast.")


if __name__ == "__main__":
    main()
