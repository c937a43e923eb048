"""An independent solution of a `Problem`: Radau collocation in CasADi, solved by IPOPT."""

from types import SimpleNamespace

import casadi
import numpy as np

import jaxbio as jb


def ipopt_solver(model, problem, x0, intervals, elements=4):
    """A function from guessed states and moves to the planned inputs, or None, and the times of those states."""
    names, horizon, opti = list(model.states), float(problem.horizon), casadi.Opti()
    x, u = casadi.SX.sym("x", len(names)), casadi.SX.sym("u", len(model.inputs))
    states = SimpleNamespace(**dict(zip(names, casadi.vertsplit(x), strict=True)))
    inputs = SimpleNamespace(**dict(zip(model.inputs, casadi.vertsplit(u), strict=True)))
    y, rates = SimpleNamespace(**vars(states), **model.outputs(0.0, states, inputs)), model.rhs(0.0, states, inputs)
    stage = problem.stage_cost(0.0, y, inputs) if problem.stage_cost else 0.0
    dynamics = casadi.Function("dynamics", [x, u], [casadi.vertcat(*(rates[name] for name in names)), stage])
    final = casadi.Function("final", [x], [problem.final_cost(y) if problem.final_cost else 0.0])

    slopes, _, weights = casadi.collocation_coeff(casadi.collocation_points(3, "radau"))
    count, step = intervals * elements, horizon / intervals / elements
    nodes, moves = opti.variable(len(names), 3 * count), opti.variable(len(model.inputs), intervals)
    start, cost = casadi.DM([x0[name] for name in names]), 0.0
    for element in range(count):
        inner = nodes[:, 3 * element : 3 * element + 3]
        change, running = dynamics(inner, moves[:, element // elements])
        opti.subject_to(casadi.vec(casadi.horzcat(start, inner) @ slopes - step * change) == 0)
        start, cost = inner[:, -1], cost + step * running @ weights
    for row, (name, unit) in enumerate(model.states.items()):
        low, high = map(float, problem.limits.get(name, (-np.inf, np.inf)))
        opti.subject_to(opti.bounded(max(low, -np.inf if unit == "-" else 0.0), nodes[row, :], high))
        if name in problem.final_limits:
            low, high = map(float, problem.final_limits[name])
            opti.subject_to(opti.bounded(low, nodes[row, -1], high))
    for row, name in enumerate(model.inputs):
        opti.subject_to(opti.bounded(float(problem.bounds[name][0]), moves[row, :], float(problem.bounds[name][1])))
    opti.minimize(cost + final(start))
    opti.solver(
        "ipopt",
        {"print_time": False, "expand": True, "detect_simple_bounds": True},
        {"print_level": 0, "sb": "yes", "max_iter": 1000},
    )

    def solve(first_states, first_moves):
        opti.set_initial(nodes, first_states)
        opti.set_initial(moves, first_moves)
        try:
            values = np.atleast_2d(opti.solve().value(moves))
        except RuntimeError:
            return None
        times = np.arange(intervals) * horizon / intervals
        return {name: jb.Steps(times, row) for name, row in zip(model.inputs, values, strict=True)}

    return solve, np.arange(1, 3 * count + 1) * step / 3
