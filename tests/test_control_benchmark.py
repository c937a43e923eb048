"""Both solvers of the control benchmark get the same problems, and its reference finds published optima."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.control import reference, replay, with_ipopt, with_jaxbio
from benchmarks.control.case import Solution
from benchmarks.control.nmpc.plants import LOOPS
from benchmarks.control.problems import development, held_out

CASES = [*development.CASES, *held_out.CASES, *(loop.case for loop in LOOPS.values())]
DEVELOPMENT = {case.name: case for case in development.CASES}


@pytest.mark.parametrize("index", range(len(CASES)))  # numbers, so that a listing names no held-out problem
def test_jaxbio_and_casadi_get_the_same_equations(index):
    case, rng = CASES[index], np.random.default_rng(index)
    x = np.array(list(case.x0.values())) + rng.uniform(0.05, 0.1, len(case.states))
    u, t, horizon = case.start[0][0] + rng.uniform(0.01, 0.02, len(case.inputs)), 0.3, case.start[1]
    model, problem, (states, inputs) = with_jaxbio.model_of(case), with_jaxbio.problem_of(case), case.named(x, u)
    rates, outputs = model.rhs(t, states, inputs), model.outputs(t, states, inputs)
    decisions = [SimpleNamespace(horizon=horizon)] if case.free else []
    ours = [
        *(rates[name] for name in case.states),
        problem.stage_cost(t, states, inputs) if problem.stage_cost else 0.0,
        problem.final_cost(states, *decisions) if problem.final_cost else 0.0,
        *(outputs[name] for name in case.outputs),
    ]
    dynamics, final, observe = with_ipopt.functions(case)
    theirs = [part.full().ravel() for part in (*dynamics(x, u), final(x, horizon), observe(t, x, u))]
    np.testing.assert_allclose(ours, np.concatenate(theirs), rtol=1e-9, equal_nan=False)


@pytest.mark.parametrize("name", ["minimum_time_car", "particle_steering"])
def test_ipopt_reaches_the_published_optimum(name):
    result = reference.measure(DEVELOPMENT[name], reference.stored("development")[name]["settings"], repeats=1)
    assert result["converged"] and result["accurate"]
    assert result["cost"] == pytest.approx(DEVELOPMENT[name].published, rel=2e-4)


def test_the_replay_sees_a_missed_limit():
    moves = np.repeat([[1.0], [-2.0]], [20, 10], axis=0)  # the best plan, but stretched to cover 21% more
    score = replay.score(DEVELOPMENT["minimum_time_car"], Solution(moves, 33.0, 0.0, True, 0))
    assert score == pytest.approx((33.0, 0.21))


def test_every_problem_has_a_stored_reference():
    for group, cases in ("development", development.CASES), ("held_out", held_out.CASES):
        complete = set(reference.stored(group)) == {case.name for case in cases}
        assert complete, f"Run python -m benchmarks.control {group} --calibrate."
