"""An observer in front of the adaptive controller, on a process with two feeds whose nitrogen is not measured."""

import numpy as np
import pytest

import jaxbio as jb

pytestmark = pytest.mark.slow


class Lipid(jb.Model):
    """Growth needs sugar and nitrogen, and lipid forms when nitrogen is scarce."""

    mu_max: float = jb.param(0.25, bounds=(0.02, 1.0), unit="1/h")
    q_max: float = jb.param(0.06, bounds=(0.005, 0.5), unit="g/g/h")
    Y: float = jb.param(0.45, bounds=(0.1, 0.9), unit="g/g")
    decay: float = 0.0

    states = {"X": "g/L", "S": "g/L", "N": "g/L", "P": "g/L"}
    inputs = {"Fs": "L/h", "Fn": "L/h"}

    def rhs(self, t, x, u):
        dilution, sugar = (u.Fs + u.Fn) / 10, x.S / (0.5 + x.S)
        mu, q = self.mu_max * sugar * x.N / (0.1 + x.N), self.q_max * sugar * 0.3 / (0.3 + x.N)
        return {
            "X": (mu - dilution) * x.X,
            "S": 6 * u.Fs - dilution * x.S - (mu / self.Y + q / 0.3) * x.X,
            "N": u.Fn - dilution * x.N - 0.1 * mu * x.X,
            "P": q * x.X - (dilution + self.decay) * x.P,
        }


PLANT, X0 = Lipid(mu_max=0.21, q_max=0.07, decay=0.04), {"X": 2.0, "S": 10.0, "N": 1.0, "P": 1.0}
PROBLEM = jb.Problem(
    16.0,
    {"Fs": (0.05, 1.5), "Fn": (0.0, 0.5)},
    stage_cost=lambda t, y, u: 0.8 * u.Fs + 0.3 * u.Fn - (u.Fs + u.Fn + 2) * y.P,
)
SENSORS = {"X": 0.1, "S": 0.1, "P": 0.05}


def test_the_faults_of_the_observers_model_are_not_learnt():
    adaptive = jb.AdaptiveMPC(Lipid(), PROBLEM, 2.0)
    controller = jb.Observed(jb.ExtendedKalmanFilter(Lipid(), SENSORS), adaptive, guess={"N": 0.7})
    loop = jb.closed_loop(PLANT, controller, X0, 80.0, measured=list(SENSORS), noise=SENSORS)
    learned = adaptive.learned(loop.state)
    print(-loop.cost, learned)
    assert not loop.fell_back.any()
    assert learned.terms["P"]["P"] == pytest.approx(-0.04, abs=0.008)
    assert learned.params["mu_max"] == pytest.approx(0.21, rel=0.1)
    assert repr(learned).count("nothing clear") == 3


def test_late_samples_reach_the_fit_and_a_restart_changes_nothing(tmp_path):
    """Product is known only from samples that are taken 1.5 h before each step."""
    plant = Lipid(mu_max=0.21, q_max=0.08)
    adaptive = jb.AdaptiveMPC(Lipid(), PROBLEM, 2.0, adaptation=jb.EstimationOnly(window=20), moves=2)
    observer = jb.MovingHorizonEstimator(Lipid(), SENSORS, window=4, free=["mu_max", "q_max"])
    controller = jb.Observed(observer, adaptive, guess={"N": 1.0})
    x, y, taken = X0, {"X": X0["X"], "S": X0["S"]}, None
    state = controller.init({**y, "P": X0["P"]})
    for t in np.arange(0.0, 30.0, 2.0):
        u, state, info = controller.step(state, t, y, taken=taken)
        assert info.ok
        run = jb.simulate(plant, x, [t, t + 0.5, t + 2.0], u)
        x, taken = run.final_state, {"P": t + 0.5}
        y = {"X": x["X"], "S": x["S"], "P": run["P"][1]}
    assert np.isfinite(state.controller.window.readings["P"]).sum() == 14
    assert adaptive.learned(state).params == pytest.approx({"mu_max": 0.21, "q_max": 0.08, "Y": 0.45}, rel=0.03)

    jb.save_state(tmp_path / "state.json", state)
    restored = jb.load_state(tmp_path / "state.json", controller.init(X0))
    assert controller.step(restored, 30.0, y, taken=taken)[0] == controller.step(state, 30.0, y, taken=taken)[0]
