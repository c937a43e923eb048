"""The time of one 800 h run of the continuous penicillin process, under each adaptation. The budget is 60 s, warm.

python -m benchmarks.adaptive [fitted_discrepancy estimation_only gradient_matching]
"""

import sys
import time

import jaxbio as jb
from jaxbio.studies import penicillin_continuous as study

BUDGET = 60.0
CONTROLLERS = {
    "fitted_discrepancy": study.controller(jb.FittedDiscrepancy(study.FREE)),
    "estimation_only": study.estimation(),
    "gradient_matching": study.matching(),
}


def timed(controller: jb.AdaptiveMPC, duration: float) -> tuple[float, float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    score = -float(study.closed_loop(controller, 0, duration=duration).cost)
    return time.perf_counter() - wall, time.process_time() - cpu, score


def main(names: list[str]) -> int:
    if unknown := [name for name in names if name not in CONTROLLERS]:
        sys.exit(f"Unknown case {unknown[0]!r}. Choose from {', '.join(CONTROLLERS)}.")
    slowest = 0.0
    for name in names or CONTROLLERS:
        compiling = timed(CONTROLLERS[name], study.DT)[0]  # one program serves any duration
        wall, cpu, score = timed(CONTROLLERS[name], study.DURATION)
        print(f"{name}: compiles in {compiling:.0f} s; 800 h take {wall:.1f} s ({cpu:.1f} s of CPU); score {score:.2f}")
        slowest = max(slowest, wall)
    print(f"The slowest warm run is {'within' if slowest <= BUDGET else 'OVER'} the budget of {BUDGET:.0f} s.")
    return int(slowest > BUDGET)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
