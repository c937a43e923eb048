"""IPOPT's result on each problem: the search for its best settings, its times, and the file that keeps them."""

import itertools
import json
import time
from pathlib import Path

from . import replay, with_ipopt

AGREEMENT = 1e-4  # between the collocation's cost and the replay's
_ELEMENTS = 1, 2, 3, 4, 6, 8, 12, 16, 24


def timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def measure(case, settings, repeats=3):
    solve, building = timed(lambda: with_ipopt.build(case, **settings))
    solution, seconds = min((timed(solve) for _ in range(repeats)), key=lambda run: run[1])
    cost, excess = replay.score(case, solution)
    accurate = abs(solution.cost - cost) <= AGREEMENT * abs(cost) and excess <= replay.LIMIT_TOLERANCE
    return {
        "cost": cost,
        "excess": excess,
        "converged": solution.ok,
        "accurate": accurate,
        "iterations": solution.iterations,
        "build_seconds": round(building, 4),
        "seconds": round(seconds, 4),
        "settings": settings,
    }


def _coarsest(case, floor, barrier):
    """The first accurate result as the mesh is refined, or None. Two failures to converge end the search."""
    failures = 0
    for elements in _ELEMENTS:
        result = measure(case, {"elements": elements, "floor": floor, "barrier": barrier}, repeats=1)
        if result["converged"] and result["accurate"]:
            return result
        if (failures := failures + (not result["converged"])) == 2:
            break
    return None


def calibrate(case):
    """The fastest of the settings that reach IPOPT's lowest cost."""
    floors = (True, False) if set(case.states) - set(case.signed_states) else (False,)
    tried = (_coarsest(case, *settings) for settings in itertools.product(floors, ("monotone", "adaptive")))
    if not (results := [result for result in tried if result]):
        raise RuntimeError("IPOPT found no plan that the replay confirms.")
    lowest = min(result["cost"] for result in results)
    best = [result for result in results if result["cost"] <= lowest + AGREEMENT * abs(lowest)]
    return measure(case, min(best, key=lambda result: result["seconds"])["settings"])


def _path(group):
    return Path(__file__).with_name("references") / f"{group}.json"


def stored(group):
    return json.loads(_path(group).read_text()) if _path(group).exists() else {}


def store(group, name, result):
    results = stored(group) | {name: result}
    lines = [f"  {json.dumps(key)}: {json.dumps(results[key])}" for key in sorted(results)]
    _path(group).write_text("{\n" + ",\n".join(lines) + "\n}\n")
