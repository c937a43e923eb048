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
    """`work` is "module.function" in `contenders`. `scale` multiplies the times of one that does a part of the work."""

    name: str
    work: str
    arguments: dict[str, Any] = {}
    scale: float = 1.0


class Measurement(NamedTuple):
    """Seconds and bytes. `first` includes setting up and compiling, and `process` the imports as well."""

    answer: Any
    first: float
    warm: list[float]
    peak_memory: int
    process: float = 0.0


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


def _measure_here(contender, warm):
    module, function = contender.work.split(".")
    build = getattr(importlib.import_module(f"benchmarks.contenders.{module}"), function)
    began = time.perf_counter()
    call = build(**contender.arguments)
    answer, _ = _timed(call)
    first, seconds = time.perf_counter() - began, []
    deadline = time.perf_counter() + _WARM_SECONDS
    while warm and (len(seconds) < _FEWEST_CALLS or (len(seconds) < _MOST_CALLS and time.perf_counter() < deadline)):
        seconds.append(contender.scale * _timed(call)[1])
    return np.array(answer, dtype=float), contender.scale * first, seconds, _peak_memory()


def measure(contender, *, warm=True):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder) / "exchange"
        exchange.write_bytes(pickle.dumps((tuple(contender), warm)))
        began, command = time.perf_counter(), [sys.executable, "-m", __name__, str(exchange)]
        subprocess.run(command, check=True, env=environment, cwd=Path(__file__).parent.parent)
        return Measurement(*pickle.loads(exchange.read_bytes()), process=time.perf_counter() - began)


if __name__ == "__main__":
    fields, warm = pickle.loads(Path(sys.argv[1]).read_bytes())
    Path(sys.argv[1]).write_bytes(pickle.dumps(_measure_here(Contender(*fields), warm)))
