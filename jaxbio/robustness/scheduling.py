"""Handing chunks to the threads of this machine or to a Dask cluster, and taking their outcomes back in order."""

import collections
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .evaluation import Evaluator, Outcome

Source = Callable[[int, int], tuple[Any, Any]]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(futures: Iterable[Any], ahead: int) -> Generator[Any, None, None]:
    """The results of lazily submitted `futures`. At most `ahead` are open at once, which bounds the memory."""
    waiting: collections.deque[Any] = collections.deque()
    try:
        for future in futures:
            waiting.append(future)
            if len(waiting) >= ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def local_outcomes(
    evaluator: Evaluator, source: Source, start: int, stop: int, chunk: int
) -> Generator[Outcome, None, None]:
    """The samples `start` to `stop`. XLA runs a loop of small steps on one core, so each core gets a thread."""
    firsts = range(start, stop, chunk)
    chunks = (source(first, min(first + chunk, stop)) for first in firsts)
    on_cpu = evaluator.devices[0].platform == "cpu"
    threads = min(-(-usable_cores() // len(evaluator.devices)) if on_cpu else 2, len(firsts))
    if threads <= 1:
        yield from (evaluator.run(*samples, chunk) for samples in chunks)
        return
    with ThreadPoolExecutor(threads, thread_name_prefix="jaxbio") as pool:
        yield from in_order((pool.submit(evaluator.run, *samples, chunk) for samples in chunks), 3 * threads)
