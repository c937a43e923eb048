"""Timing one contender in a process of its own, so that its first call is cold and its peak memory is its own."""

import importlib
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_WARM_SECONDS, _FEWEST_CALLS, _MOST_CALLS = 2.0, 3, 500


class Contender(NamedTuple):
    """`work` is "module.function" in `contenders`. `scale` multiplies the warm times of a part of the work."""

    name: str
    work: str
    arguments: dict[str, Any] = {}
    scale: float = 1.0


class Measurement(NamedTuple):
    """Seconds and bytes. `first` includes setting up and compiling. `seconds` are warm calls, or whole processes."""

    answer: Any
    first: float
    seconds: list[float]
    peak_memory: int


def _peak_memory():
    # getrusage would count the parent's memory at the time of the fork.
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM")), 0)


def _timed(call):
    """The answer and the seconds. Work that returns a pair has timed itself."""
    began = time.perf_counter()
    answer = call()
    return answer if isinstance(answer, tuple) else (answer, time.perf_counter() - began)


def warm_seconds(call, budget=_WARM_SECONDS):
    seconds, deadline = [], time.perf_counter() + budget
    while len(seconds) < _FEWEST_CALLS or (len(seconds) < _MOST_CALLS and time.perf_counter() < deadline):
        seconds.append(_timed(call)[1])
    return seconds


def _measure_here(contender, warm):
    module, function = contender.work.split(".")
    build = getattr(importlib.import_module(f"benchmarks.contenders.{module}"), function)
    began = time.perf_counter()
    call = build(**contender.arguments)
    answer, _ = _timed(call)
    first, seconds = time.perf_counter() - began, warm_seconds(call) if warm else []
    return np.array(answer, dtype=float), first, [contender.scale * each for each in seconds], _peak_memory()


def measure(contender, *, whole_process=False):
    if not whole_process:
        return _measure_apart(contender, warm=True)[0]
    if contender.arguments.get("cache"):
        _measure_apart(contender, warm=False)
    runs = [_measure_apart(contender, warm=False) for _ in range(_FEWEST_CALLS)]
    return runs[0][0]._replace(seconds=[seconds for _, seconds in runs])


def _measure_apart(contender, warm):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder) / "exchange"
        exchange.write_bytes(pickle.dumps((tuple(contender), warm)))
        began, command = time.perf_counter(), [sys.executable, "-m", __name__, str(exchange)]
        subprocess.run(command, check=True, env=environment, cwd=Path(__file__).parent.parent)
        return Measurement(*pickle.loads(exchange.read_bytes())), time.perf_counter() - began


if __name__ == "__main__":
    fields, warm = pickle.loads(Path(sys.argv[1]).read_bytes())
    Path(sys.argv[1]).write_bytes(pickle.dumps(_measure_here(Contender(*fields), warm)))
