"""Every kind of result prints, escapes a user's names in HTML, and draws with labelled axes."""

import html

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxbio as jb

NAME = "<b>&$x$"


class Tank(jb.Model):
    k: float = jb.param(0.5, bounds=(0.01, 2.0), unit="1/h")
    gain: float = jb.param(2.0, bounds=(0.1, 10.0), unit="g/L2")

    states = {NAME: "<i>g/L"}
    inputs = {"F": "L/h"}

    def rhs(self, t, x, u):
        return {NAME: self.gain * u.F - self.k * x[NAME]}


MODEL, X0, TS, FEED, BOUNDS = Tank(), {NAME: 1.0}, np.linspace(0, 4, 9), {"F": 1.0}, {"F": (0.0, 2.0)}
DATA = 4 - 3 * np.exp(-TS / 2) + 0.05 * np.random.default_rng(0).normal(size=9)
BATCH = jb.Experiment(TS, {NAME: DATA}, x0=X0, inputs=FEED, name=NAME, units=Tank.states, time_unit="h")
PI = jb.PI({NAME: 2.0}, 0.5, loops={"F": NAME}, kp=0.3, ki=0.2, bounds=BOUNDS)


def run(model, key=None):
    return jb.simulate(model, X0, TS, FEED)


def fit():
    return jb.fit(MODEL, BATCH)


def steps(count):
    return {"F": jb.Steps(np.arange(count) * 4 / count, np.ones(count))}


RESULTS = {
    "run": lambda: run(MODEL),
    "sensitivities": lambda: jb.sensitivities(MODEL, X0, TS, steps(3), wrt=["k", "F", "F.times"]),
    "many sensitivities": lambda: jb.sensitivities(MODEL, X0, TS, steps(9), wrt=[NAME, "F"]),
    "steady state": lambda: jb.steady_state(MODEL, X0, FEED),
    "fit": fit,
    "prediction": lambda: jb.predict(fit(), BATCH),
    "profile": lambda: jb.profile_likelihood(fit()),
    "bootstrap": lambda: jb.bootstrap(fit(), n=32),
    "identifiability": lambda: jb.identifiability(fit()),
    "design": lambda: jb.design_experiment(fit(), X0, TS, FEED, bounds=BOUNDS, starts=1),
    "loop": lambda: jb.closed_loop(MODEL, PI, X0, 4.0, noise=0.05),
    "sweep": lambda: jb.monte_carlo(run, MODEL, n=16, limits={NAME: (None, 4.0)}),
    "sobol": lambda: jb.sobol_indices(run, MODEL, n=16),
    "comparison": lambda: jb.compare(MODEL, {NAME: PI}, X0, 4.0, n=4),
    "tuning": lambda: jb.tune(MODEL, PI, X0, 4.0, n=2, method="random", candidates=8),
}


def check_printing(thing):
    text, page = repr(thing), thing._repr_html_()
    assert max(map(len, text.splitlines())) < 160
    assert "<b>&" not in page
    assert "<i>" not in page
    assert page.count(html.escape(NAME)) == text.count(NAME)


def check_figure(result):
    figure = jb.plot(result)
    figure.canvas.draw()
    labels = [text for panel in figure.axes for text in (panel.get_xlabel(), panel.get_ylabel())]
    assert all(panel.get_xlabel() or panel.get_ylabel() for panel in figure.axes if panel.axison)
    assert not any("$x$" in text for text in labels)  # unescaped, it would be set as mathematics
    plt.close(figure)
    return labels


def test_models_controllers_and_experiments():
    tracker = jb.TrackingController(MODEL, {NAME: 2.0}, 0.5, tracked=[NAME], bounds=BOUNDS)
    for thing in MODEL, PI, tracker, BATCH:
        assert NAME in repr(thing)
        check_printing(thing)
    assert check_figure(BATCH) == ["time (h)", r"<b>&\$x\$ (<i>g/L)"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_prints_and_draws(kind):
    result = RESULTS[kind]()
    check_printing(result)
    check_figure(result)


@pytest.mark.slow
def test_sensitivities_are_drawn_with_their_units():
    units = [text.rpartition("\n(")[2] for text in check_figure(RESULTS["sensitivities"]())[1::2]]
    assert units == ["<i>g/L per 1/h)", "<i>g/L per L/h)", "<i>g/L per h)"]
