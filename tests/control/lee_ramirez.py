"""The Lee-Ramirez case of the method: hourly reference feeds, five RK4 steps a sample, the paper's scales."""

import functools

import numpy as np

import jaxbio as jb

MODEL, X0, RK4 = jb.models.LeeRamirez(), jb.models.LeeRamirez.x0, jb.Integrator(dt=0.02)
BOUNDS, SCALES = {"u1": (0.0, 1.0), "u2": (0.0, 1.0)}, {"x1": 1.9, "x2": 13.92, "x4": 3.1}
FEEDS = {
    "u1": [0.0024, 0.0045, 0.0080, 0.0146, 0.0256, 0.0578, 0.0902, 0.1821, 0.1712, 0.2537],
    "u2": [0, 0, 0, 0, 0.0004, 0.0169, 0.0157, 0.0553, 0, 0],
}


@functools.cache
def reference():
    feeds = {name: jb.Steps(np.arange(10.0), values) for name, values in FEEDS.items()}
    return jb.simulate(MODEL, X0, np.arange(101) / 10, feeds, integrator=RK4)


def tracker(integrators, model=MODEL, **options):
    roles = {"tracked": list(SCALES), "sacrificed": ["x3", "x5"], "scales": SCALES}
    return jb.TrackingController(model, reference(), 0.1, bounds=BOUNDS, integrators=integrators, **roles, **options)


def pi(feedforward=False):
    gains = {"kp": {"u1": 5.0, "u2": 0.5}, "ki": {"u1": 10.0, "u2": 0.5}}
    return jb.PI(reference(), 0.1, loops={"u1": "x1", "u2": "x4"}, bounds=BOUNDS, feedforward=feedforward, **gains)


def error(loop):
    return jb.tracking_error(loop, reference(), SCALES)


def total_error(controller, plant=MODEL, feed_bias=0.0):
    pumps = jb.Noise(bias=feed_bias, relative=True)
    return float(error(jb.closed_loop(plant, controller, X0, 10.0, input_noise=pumps, integrator=RK4)))
