"""CasADi: scalar graphs, mapped over as many threads as there are cores, or compiled to C."""

import os
import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np

from .. import problems

THREADS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def _system(equations, states, inputs, parameters):
    x, u, p = ca.SX.sym("x", states), ca.SX.sym("u", inputs), ca.SX.sym("p", parameters)

    def rates(x):
        return ca.vertcat(*equations(ca.vertsplit(x), ca.vertsplit(u), ca.vertsplit(p) if parameters else ()))

    return x, u, p, rates


def _lee_ramirez_step():
    x, u, p, rates = _system(problems.lee_ramirez, 7, 2, 12)
    return ca.Function("step", [x, u, p], [problems.rk4(rates, x, 0.2)])


def _protein(step, feeds, p):
    last = step.fold(50)(problems.LEE_RAMIREZ_X0, feeds, ca.repmat(p, 1, 50))
    return last[0] * last[3]


def _compiled(function):
    with tempfile.TemporaryDirectory() as folder:
        generator = ca.CodeGenerator("generated.c")
        generator.add(function)
        source, library = generator.generate(folder + os.sep), str(Path(folder) / "generated.so")
        subprocess.run([os.environ.get("CC", "cc"), "-O3", "-fPIC", "-shared", source, "-o", library], check=True)
        return ca.external(function.name(), library)


def _buffered(function, argument):
    """A call without conversions between NumPy and CasADi, which would cost as much as the work."""
    (buffer, evaluate), argument = function.buffer(), np.ascontiguousarray(argument).ravel()
    result = np.zeros(function.nnz_out(0))
    buffer.set_arg(0, memoryview(argument))
    buffer.set_res(0, memoryview(result))

    def call(alive=(function, buffer, argument)):
        evaluate()
        return result

    return call


def _over_draws(function, draws):
    # One serial map in each thread: a threaded map of every draw would start a thread for each.
    return _buffered(function.map(len(draws) // THREADS).map(THREADS, "thread"), draws)


def fixed_sweep(draws):
    p = ca.MX.sym("p", 12)
    return _over_draws(_compiled(ca.Function("run", [p], [_protein(_lee_ramirez_step(), problems.FEEDS, p)])), draws)


def cvodes_sweep(draws, rtol=1e-7):
    """At 1e-6 its answers are 4e-4 off."""
    x, u, p, rates = _system(problems.lee_ramirez, 7, 2, 12)
    options = {"reltol": rtol, "abstol": 1e-3 * rtol, "linear_multistep_method": "adams"}
    options |= {"nonlinear_solver_iteration": "functional"}
    solver = ca.integrator(
        "cvodes", "cvodes", {"x": x, "u": u, "p": p, "ode": rates(x)}, 0, problems.EDGES[1:], options
    )
    draw = ca.MX.sym("p", 12)
    last = solver(x0=problems.LEE_RAMIREZ_X0, u=problems.FEEDS, p=draw)["xf"][:, -1]
    return _over_draws(ca.Function("run", [draw], [last[0] * last[3]]), draws)


def stiff_sweep(draws, rtol=1e-7):
    x, u, p, rates = _system(problems.penicillin, 4, 1, 8)
    options = {"reltol": rtol, "abstol": 1e-3 * rtol}
    system = {"x": x, "u": u, "p": p, "ode": rates(x)}
    solver, draw = ca.integrator("cvodes", "cvodes", system, 0, problems.PENICILLIN_END, options), ca.MX.sym("p", 8)
    last = solver(x0=problems.PENICILLIN_X0, u=problems.PENICILLIN_FEED, p=draw)["xf"]
    return _over_draws(ca.Function("run", [draw], [last[1]]), draws)


def gradient(to_c):
    feeds = ca.MX.sym("feeds", 2, 50)
    protein = _protein(_lee_ramirez_step(), feeds, ca.DM(problems.LEE_RAMIREZ_NOMINAL))
    function = ca.Function("gradient", [feeds], [ca.densify(ca.gradient(protein, feeds).T)])
    return _buffered(_compiled(function) if to_c else function.expand(), problems.FEEDS.T)


def diketene_plan(solver):
    """Multiple shooting with two RK4 steps an interval, the fewest that give the optimum to 1e-5."""
    x, u, _, rates = _system(problems.diketene, 6, 1, 0)
    half = problems.DIKETENE_END / problems.DIKETENE_INTERVALS / 2
    step = ca.Function("step", [x, u], [problems.rk4(rates, problems.rk4(rates, x, half), half)])
    program = ca.Opti()
    state, guess = program.variable(6), ca.DM(problems.DIKETENE_X0)
    program.set_initial(state, guess)
    for interval in range(problems.DIKETENE_INTERVALS):
        share, after = program.variable(), program.variable(6)
        program.subject_to(after == step(state, problems.DIKETENE_MOST_FEED * share))
        if interval == 0:
            program.subject_to(state == problems.DIKETENE_X0)
        program.subject_to(program.bounded(0, share, 1))
        state, guess = after, step(guess, problems.DIKETENE_GUESS)
        program.set_initial(share, problems.DIKETENE_GUESS / problems.DIKETENE_MOST_FEED)
        program.set_initial(state, guess)
    program.subject_to(state[3] + state[4] <= problems.DIKETENE_LIMIT)
    program.minimize(-state[2] * state[5])
    own = {"ipopt": {"detect_simple_bounds": True}, "fatrop": {"structure_detection": "auto"}}[solver]
    quiet = {"print_level": 0} | ({"sb": "yes"} if solver == "ipopt" else {})
    program.solver(solver, {"expand": True, "print_time": False, **own}, quiet)
    solve = program.to_function("solve", [], [program.f])
    return lambda: float(solve.call([])[0])


def chain_gradient(x0, edges, feeds, fast):
    """The reference of the crossover study: CVODES's forward sensitivities of each interval, chained backwards."""
    x, u, p, rates = _system(problems.chain, len(x0), 1, 1)
    options = {"reltol": 1e-12, "abstol": 1e-14, "max_num_steps": 10**6}
    solver = ca.integrator("cvodes", "cvodes", {"x": x, "u": u, "p": p, "ode": rates(x)}, 0, edges[1], options)
    both = ca.MX.sym("both", len(x0) + 1)
    end = solver(x0=both[:-1], u=both[-1], p=fast)["xf"]
    interval = ca.Function("interval", [both], [end, ca.jtimes(end, both, ca.DM.eye(len(x0) + 1))])
    state, jacobians = np.array(x0), []
    for feed in feeds:
        state, jacobian = (part.full() for part in interval(np.append(state, feed)))
        jacobians.append(jacobian)
    costate, slopes = np.eye(len(x0))[-1], []
    for jacobian in reversed(jacobians):
        *costate, slope = costate @ jacobian
        slopes.append(slope)
    return np.array(slopes[::-1])
