"""A closed loop as plain numbers, and its run under any controller."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .. import replay
from ..case import Case


@dataclass(frozen=True, kw_only=True)
class Loop:
    """The horizon and intervals of `case` are the controller's, and its `parameters` are the plant's."""

    case: Case
    steps: int
    soft: bool = False  # whether jaxbio's limits are `jb.Soft`
    move_penalty: dict[str, float] = field(default_factory=dict)
    u0: dict[str, float] | None = None
    scenarios: dict[str, list[float]] | None = None  # each combination of these values is one
    do_mpc: dict = field(default_factory=dict)  # its best settings

    @property
    def dt(self):
        return self.case.horizon / self.case.intervals


class Run(NamedTuple):
    """The integrated stage cost, the worst relative excess over a limit, and a value for each step."""

    cost: float
    excess: float
    seconds: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray


def run(loop, build):
    """`build(loop)` gives `step(t, x) -> (u, iterations, converged)`. The first step's time includes the build."""
    x, course, moves, log = list(loop.case.x0.values()), [], [], []
    began = time.perf_counter()
    step = build(loop)
    for index in range(loop.steps):
        u, iterations, converged = step(index * loop.dt, x)
        log.append((time.perf_counter() - began, iterations, converged))
        moves.append(u)
        course.append(replay.advance(loop.case, x, u, replay.LOOKS * loop.dt))
        x, began = course[-1][-1, :-1].tolist(), time.perf_counter()
    course = np.array(course)
    excess = replay.judge(loop.case, course, np.array(moves), loop.steps * loop.dt).excess
    return Run(course[:, -1, -1].sum(), excess, *map(np.array, zip(*log, strict=True)))
