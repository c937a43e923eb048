"""A loop's `jb.NMPC`, with default settings."""

import inspect
import itertools

import numpy as np

import jaxbio as jb

from ..with_jaxbio import model_of, problem_of

# A step that runs out of iterations at a feasible plan is `ok`, but has not converged.
_MOST_ITERATIONS = inspect.signature(jb.NMPC.__init__).parameters["max_iterations"].default


def _combinations(values):
    return dict(zip(values, np.array(list(itertools.product(*values.values()))).T, strict=True))


def build(loop):
    case, problem = loop.case, problem_of(loop.case)
    if loop.soft:
        problem = problem.replace(limits={name: jb.Soft(*ends) for name, ends in case.limits.items()})
    options = {"move_penalty": loop.move_penalty or None, "u0": loop.u0}
    controller = jb.NMPC(
        model_of(case), problem, loop.dt, scenarios=loop.scenarios and _combinations(loop.scenarios), **options
    )
    state = controller.init(case.x0)

    def step(t, x):
        nonlocal state
        u, state, info = controller.step(state, t, dict(zip(case.states, x, strict=True)))
        iterations = int(info.iterations)
        return [float(u[name]) for name in case.inputs], iterations, bool(info.ok) and iterations < _MOST_ITERATIONS

    return step
