"""Expected values and tolerances are those of an independent implementation of the method."""

import numpy as np
import pytest
from matplotlib import pyplot as plt

import jaxbio as jb
from jaxbio.studies import lee_ramirez

pytestmark = pytest.mark.slow
TRACKERS, BASELINES = ("m0", "m1", "m2"), ("pi", "pi_feedforward", "open_loop")


@pytest.fixture(scope="module")
def computed():
    study = lee_ramirez.run()
    plt.close("all")
    return {row.id: row.computed for row in study.rows}


@pytest.mark.parametrize(
    ("case", "names", "expected", "relative", "absolute"),
    [
        ("optimum", ["q0", "q2.5", "q5"], [6.15159, 5.75711, 5.56789], 0, 0.001),
        ("final", ["x1", "x2", "x4"], [1.912, 14.785, 3.129], 0.03, 0),
        ("nominal", (*TRACKERS, *BASELINES), [0.00717, 0.00097, 0.00085, 0.0483, 0, 0], 0.02, 1e-9),
        ("plant_mismatch", (*TRACKERS, "open_loop"), [1.045, 1.014, 1.005, 1.42], 0, 0.1),
        ("plant_mismatch", BASELINES[:2], [1.65, 1.63], 0, 0.15),
        ("tuned_plant_mismatch", TRACKERS, [1.07, 1.0, 1.0], 0, 0.15),
        ("model_mismatch", TRACKERS, [0.051, 0.0069, 0.0016], 0.1, 0),
        ("feed", (*TRACKERS, *BASELINES), [0.0211, 0.0055, 0.0049, 0.0422, 0.0083, 0.230], 0.05, 0),
        ("feed_and_plant", TRACKERS, [1.046, 1.015, 1.005], 0, 0.1),
        ("feed_and_model", TRACKERS, [0.054, 0.0091, 0.0052], 0.1, 0),
    ],
)
def test_the_rows(computed, case, names, expected, relative, absolute):
    np.testing.assert_allclose([computed[f"{case}_{name}"] for name in names], expected, rtol=relative, atol=absolute)


@pytest.mark.parametrize(("kind", "expected"), [("best", [21e-4, 3e-4, 3e-4]), ("median", [52e-4, 8e-4, 5e-4])])
def test_nominal_tuning(computed, kind, expected):
    ratios = np.array([computed[f"tuning_{kind}_{name}"] for name in TRACKERS]) / expected
    assert np.all((ratios > 0.5) & (ratios < 2))


@pytest.mark.parametrize("mismatch", ["plant", "model"])
def test_gradient_tuning_beats_random_search_on_fresh_draws(computed, mismatch):
    assert computed[f"held_out_{mismatch}_gradient"] <= computed[f"held_out_{mismatch}_random"]


def test_the_best_feed_that_ends_on_the_published_values():
    ends = {"x1": (1.85, 1.95), "x2": (13.915, 13.925), "x4": (3.05, 3.15)}
    costs = {"stage_cost": lambda t, y, u: 2.5 * u.u2, "final_cost": lambda y: -y.protein}
    problem = jb.Problem(10.0, lee_ramirez.BOUNDS, final_limits=ends, **costs)
    plan = jb.optimize(lee_ramirez.MODEL, problem, lee_ramirez.X0, 10)
    assert -plan.cost == pytest.approx(5.733, abs=0.005)


def test_a_plan_serves_as_the_reference():
    controller = lee_ramirez.tracker(lee_ramirez.optimum(2.5, 10), 2)
    loop = jb.closed_loop(lee_ramirez.MODEL, controller, lee_ramirez.X0, 10.0)
    assert jb.tracking_error(loop, controller) == pytest.approx(0.00085, rel=0.02)
