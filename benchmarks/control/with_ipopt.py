"""Radau collocation on scalar CasADi graphs, scaled, and solved by IPOPT with the exact Hessian."""

import casadi as ca
import numpy as np

from . import replay
from .case import Solution

_POINTS = ca.collocation_points(3, "radau")
_IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 500, "honor_original_bounds": "yes"}


def functions(case):
    """The rates and stage cost of (x, u), the final cost of (x, horizon), and the outputs of (t, x, u)."""
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", len(case.states)), ca.SX.sym("u", len(case.inputs))
    states, inputs = ca.vertsplit(x), ca.vertsplit(u)
    *rates, stage = case.dynamics(states, inputs, ca)
    y = case.observed(t, states, inputs)
    return (
        ca.Function("dynamics", [x, u], [ca.vertcat(*rates), stage], {"cse": True}),
        ca.Function("final", [x, t], [case.at_end(states, t)]),
        ca.Function("outputs", [t, x, u], [ca.vertcat(*(y[name] for name in case.outputs))]),
    )


def _first_states(case, fractions):
    """A row for each collocation point: the simulated start, or the initial state if that runs away."""
    states = replay.simulate(case, *case.start, fractions)[:, 1:, :-1].reshape(-1, len(case.states))
    return states if np.isfinite(states).all() else np.tile(list(case.x0.values()), (len(states), 1))


def _state_bounds(case, points, floor):
    low, high = np.full((2, points, len(case.states)), np.inf) * np.array([-1, 1])[:, None, None]
    for column, name in enumerate(case.states):
        if floor and name not in case.signed_states:
            low[:, column] = 0.0
        for limits, rows in (case.limits, slice(None)), (case.final_limits, -1):
            below, above = limits.get(name, (-np.inf, np.inf))
            low[rows, column] = np.maximum(low[rows, column], below)
            high[rows, column] = np.minimum(high[rows, column], above)
    return low, high


def _sizes(values):
    largest = np.abs(np.where(np.isfinite(values), values, 0.0)).max(axis=0)
    return np.where(largest > 1e-6, largest, 1.0)


def _transcription(case, fractions, states, moves, horizon):
    """The cost, and the constraints as (expression, low, high), for a column of `states` at each point."""
    (dynamics, final, outputs), elements = functions(case), len(fractions) // 3
    slopes, _, weights = ca.collocation_coeff(_POINTS)
    step, start = horizon / case.intervals / elements, ca.SX(ca.DM(list(case.x0.values())))
    cost, defects, limits = 0.0, [], []
    for interval in range(case.intervals):
        u, block = moves[:, interval], states[:, 3 * elements * interval : 3 * elements * (interval + 1)]
        if case.outputs:  # also at the start of the interval, where an output jumps with the input
            y = outputs(ca.DM(interval + fractions).T * horizon / case.intervals, ca.horzcat(start, block), u)
            limits += [(y[row, :].T, *case.limits[name]) for row, name in enumerate(case.outputs)]
        for inner in ca.horzsplit(block, 3):
            rates, stage = dynamics(inner, u)
            defects.append(ca.horzcat(start, inner) @ slopes - step * rates)
            start, cost = inner[:, -1], cost + step * stage @ weights
    return cost + final(start, horizon), ca.horzcat(*defects), limits


def build(case, elements, floor, barrier):
    """A call that solves `case` from its start, with `elements` in each interval and IPOPT's `barrier` strategy.

    `floor` bounds the states that cannot be negative by zero.
    """
    fractions = np.append(0.0, (np.arange(elements)[:, None] + _POINTS) / elements)
    states, (moves, horizon) = _first_states(case, fractions), case.start
    ranges = np.array([[each.low, each.high] for each in case.inputs.values()], float).T
    floors, ceilings = _state_bounds(case, len(states), floor)
    state_size = _sizes(np.vstack([np.clip(states, floors, ceilings), floors, ceilings]))

    def packed(x, u, end):
        parts = np.broadcast_to(x, states.shape), np.broadcast_to(u, moves.shape), [end] * case.free
        return np.concatenate([np.ravel(part) for part in parts])

    size = packed(state_size, _sizes(np.vstack([ranges, moves])), horizon)
    unknowns = ca.SX.sym("unknowns", len(size))
    x, u, end = ca.vertsplit(unknowns * size, [0, states.size, states.size + moves.size, len(size)])
    x, u, end = x.reshape(states.T.shape), u.reshape(moves.T.shape), end if case.free else horizon
    cost, defects, limits = _transcription(case, fractions, x, u, end)
    rows = [(ca.vec(ca.diag(1 / state_size) @ defects), 0.0, 0.0), *limits]
    program = {"x": unknowns, "f": cost, "g": ca.vertcat(*(row[0] for row in rows))}
    options = {"print_time": False, "show_eval_warnings": False, "ipopt": _IPOPT | {"mu_strategy": barrier}}
    solver = ca.nlpsol("solver", "ipopt", program, options)
    shortest, longest = case.horizon[:2] if case.free else (horizon, horizon)
    arguments = {
        "x0": ca.DM(packed(states, moves, horizon) / size),
        "lbx": ca.DM(packed(floors, ranges[0], shortest) / size),
        "ubx": ca.DM(packed(ceilings, ranges[1], longest) / size),
        "lbg": ca.DM(np.concatenate([np.full(row.numel(), low) for row, low, _ in rows])),
        "ubg": ca.DM(np.concatenate([np.full(row.numel(), high) for row, _, high in rows])),
    }

    def solve():
        result, stats = solver(**arguments), solver.stats()
        values = result["x"].full().ravel() * size
        best = values[states.size : states.size + moves.size].reshape(moves.shape)
        length = float(values[-1]) if case.free else horizon
        return Solution(best, length, float(result["f"]), stats["success"], stats["iter_count"])

    return solve
