"""What is compared with what, how closely the answers must agree, and the targets."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxbio as jb

from . import problems
from .contenders import with_jaxbio as ours
from .measuring import Contender

RUNS = 1000


class Target(NamedTuple):
    """`ours` should be `factor` times as fast as `peer`. With no peer, `factor` is a budget in seconds."""

    ours: str
    peer: str | None
    factor: float | None = None


class Comparison(NamedTuple):
    """Each answer must be within `tolerance` of the first, relative to its largest value, unless it is `unlike`."""

    title: str
    contenders: list[Contender]
    tolerance: float
    targets: list[Target]
    unlike: tuple[str, ...] = ()
    whole_process: bool = False


class Unavailable(Exception):
    pass


def _draws(model, n=RUNS, spread=0.2):
    return np.column_stack([jb.sample(model, n, spread)[name] for name in model.params])


def fixed_sweep(cache):
    mapped, whole, peer = "jaxbio, vmap of simulate", "jaxbio, monte_carlo", "CasADi compiled to C"
    contenders = [
        Contender(mapped, "with_jaxbio.mapped_sweep", {"n": RUNS, "dt": 0.2}),
        Contender(whole, "with_jaxbio.sweep", {"n": RUNS, "dt": 0.2}),
        Contender(peer, "with_casadi.fixed_sweep", {"draws": _draws(ours.LEE_RAMIREZ)}),
    ]
    targets = [Target(mapped, peer, 3), Target(whole, peer, 3)]
    return Comparison("1000 Lee-Ramirez runs, 50 RK4 steps each", contenders, 1e-10, targets)


def default_sweep(cache):
    draws = _draws(ours.LEE_RAMIREZ)
    contenders = [
        Contender("jaxbio", "with_jaxbio.sweep", {"n": RUNS}),
        Contender("SciPy solve_ivp", "with_scipy.sweep", {"draws": draws[:100], "method": "RK45"}, RUNS / 100),
        Contender("SciPy odeint", "with_scipy.sweep", {"draws": draws[:100], "method": "odeint"}, RUNS / 100),
        Contender("CasADi with CVODES", "with_casadi.cvodes_sweep", {"draws": draws}),
    ]
    targets = [
        Target("jaxbio", peer.name, factor) for peer, factor in zip(contenders[1:], (300, None, 10), strict=True)
    ]
    return Comparison("1000 Lee-Ramirez runs, default settings", contenders, 1e-4, targets)


def stiff_sweep(cache):
    contenders = [
        Contender("jaxbio", "with_jaxbio.stiff_sweep", {"n": RUNS}),
        Contender("CasADi with CVODES", "with_casadi.stiff_sweep", {"draws": _draws(ours.PENICILLIN)}),
    ]
    return Comparison("1000 stiff penicillin runs", contenders, 1e-4, [Target("jaxbio", "CasADi with CVODES", 3)])


def _own_gradients(dt):
    modes = {"jaxbio, adjoint": "adjoint", "jaxbio, forward": "forward", "jaxbio, one simulation": "none"}
    adjoint, forward, simulation = modes
    contenders = [Contender(name, "with_jaxbio.gradient", {"mode": mode, "dt": dt}) for name, mode in modes.items()]
    return contenders, [Target(adjoint, simulation, 1 / 4), Target(adjoint, forward, 5)], (simulation,)


def fixed_gradient(cache):
    contenders, targets, unlike = _own_gradients(0.2)
    for name, to_c, factor in ("CasADi's virtual machine", False, 1), ("CasADi compiled to C", True, 1 / 2):
        contenders.append(Contender(name, "with_casadi.gradient", {"to_c": to_c}))
        targets.append(Target(contenders[0].name, name, factor))
    return Comparison("Gradient for 100 inputs, 50 RK4 steps", contenders, 1e-10, targets, unlike)


def default_gradient(cache):
    contenders, targets, unlike = _own_gradients(None)
    return Comparison("Gradient for 100 inputs, default settings", contenders, 1e-8, targets, unlike)


def yeast_fit(cache):
    if not os.environ.get("JAXBIO_REFERENCE_DATA"):
        raise Unavailable("JAXBIO_REFERENCE_DATA does not name the folder of measured data")
    folder, model = Path(os.environ["JAXBIO_REFERENCE_DATA"]).resolve() / "yeast_fedbatch", jb.models.Yeast()
    runs = {
        run.name: (np.asarray(run.ts), np.column_stack([run[name] for name in "XSE"]))
        for run in ours.yeast_experiments(folder)
    }
    start = {"start": [float(value) for value in model.params.values()], "bounds": problems.YEAST_BOUNDS}
    contenders = [
        Contender("jaxbio", "with_jaxbio.yeast_fit", {"folder": folder}),
        Contender("SciPy least_squares", "with_scipy.yeast_fit", {"runs": runs, **start}),
    ]
    return Comparison("The yeast fit", contenders, 1e-4, [Target("jaxbio", "SciPy least_squares", 20)])


def diketene(cache):
    same, default, ipopt, fatrop = "jaxbio, same RK4 steps", "jaxbio", "CasADi with IPOPT", "CasADi with Fatrop"
    contenders = [
        Contender(same, "with_jaxbio.diketene_plan", {"dt": 1.5}),
        Contender(default, "with_jaxbio.diketene_plan"),
        Contender(ipopt, "with_casadi.diketene_plan", {"solver": "ipopt"}),
        Contender(fatrop, "with_casadi.diketene_plan", {"solver": "fatrop"}),
    ]
    targets = [Target(same, ipopt, 2), Target(default, ipopt, 2), Target(same, fatrop)]
    return Comparison("Diketene optimal control, 40 intervals, one start", contenders, 1e-5, targets)


def euler_step(cache):
    arguments = {"predictor": "euler"}
    contenders = [
        Contender("jaxbio", "with_jaxbio.nmpc_step", arguments),
        Contender("do-mpc", "with_do_mpc.nmpc_step", arguments),
    ]
    return Comparison("One economic NMPC step, Euler predictor", contenders, 1e-4, [Target("jaxbio", "do-mpc", 5)])


def default_step(cache):
    longer, arguments = "jaxbio, ten times the horizon", {"predictor": "adaptive"}
    contenders = [
        Contender("jaxbio", "with_jaxbio.nmpc_step", arguments),
        Contender("do-mpc", "with_do_mpc.nmpc_step", arguments),
        Contender(longer, "with_jaxbio.nmpc_step", {**arguments, "steps": 100}),
    ]
    targets = [Target("jaxbio", "do-mpc", 5), Target(longer, "jaxbio", 1 / 15)]
    return Comparison("One economic NMPC step, default settings", contenders, 1e-3, targets)


def nmpc_loops(cache):
    n, spread, samples = 100, 0.05, 50
    some = {"draws": _draws(ours.PROTEIN, n, spread)[:5], "samples": samples}
    contenders = [
        Contender("jaxbio", "with_jaxbio.nmpc_loops", {"n": n, "spread": spread, "samples": samples}),
        Contender("do-mpc", "with_do_mpc.nmpc_loops", some, n / 5),
    ]
    return Comparison("100 NMPC closed loops of 50 samples", contenders, 1e-2, [Target("jaxbio", "do-mpc", 10)])


def tracking_loops(cache):
    model, reference = ours.LEE_RAMIREZ, ours.tracking_reference()
    states, feeds = (np.column_stack([reference[name] for name in names]) for names in (model.states, model.inputs))
    some = {"draws": _draws(model)[:25], "states": states, "feeds": feeds}
    contenders = [
        Contender("jaxbio", "with_jaxbio.tracking_loops", {"n": RUNS}),
        Contender("NumPy", "with_numpy.tracking_loops", some, RUNS / 25),
    ]
    return Comparison("1000 tracking loops of 100 samples", contenders, 1e-5, [Target("jaxbio", "NumPy")])


def nmpc_script(cache):
    new, cached = "jaxbio, new", "jaxbio, compile cache"
    contenders = [
        Contender(new, "with_jaxbio.nmpc_run"),
        Contender(cached, "with_jaxbio.nmpc_run", {"cache": cache}),
        Contender("do-mpc", "with_do_mpc.nmpc_run"),
    ]
    targets = [Target(new, "do-mpc", 1 / 3), Target(cached, "do-mpc", 1)]
    return Comparison("A whole process of 150 NMPC steps", contenders, 1e-4, targets, whole_process=True)


def demo(cache):
    new, cached = "first time", "compile cache"
    contenders = [Contender(new, "with_jaxbio.demo"), Contender(cached, "with_jaxbio.demo", {"cache": cache})]
    return Comparison("jaxbio demo", contenders, 0.0, [Target(new, None, 60), Target(cached, None, 20)], (), True)


# Each takes a folder for compile caches.
COMPARISONS = {
    build.__name__.replace("_", "-"): build
    for build in (
        *(fixed_sweep, default_sweep, stiff_sweep, fixed_gradient, default_gradient, yeast_fit, diketene),
        *(euler_step, default_step, nmpc_loops, tracking_loops, nmpc_script, demo),
    )
}
