"""An observer in front of a controller, on a fermenter whose substrate is not measured."""

import equinox as eqx
import numpy as np
import pytest

import jaxbio as jb


class Overflow(jb.Model):
    """Too little substrate slows growth, and too much is wasted. So profit depends on knowing it."""

    mu_max: float = jb.param(0.3, bounds=(0.05, 1.0), unit="1/h")

    states = {"X": "g/L", "S": "g/L", "V": "L"}
    inputs = {"F": "L/h"}

    def outputs(self, t, x, u):
        return {"growth": self.mu_max * x.S / (1.0 + x.S) * x.X * x.V}

    def rhs(self, t, x, u):
        growth, dilution = self.outputs(t, x, u)["growth"] / x.V, u.F / x.V
        uptake = growth / 0.5 + 0.05 * x.S * x.X
        return {"X": growth - dilution * x.X, "S": dilution * (200.0 - x.S) - uptake, "V": u.F}


class Echo(jb.Controller):
    """Feeds at a constant rate, and reports what it was given."""

    model: jb.Model
    dt: float = eqx.field(default=0.25, static=True)

    def init(self, x0, t0=0.0):
        return 0.0

    def step(self, state, t, y):
        return {"F": 0.01}, state, {"S": y["S"], "mu_max": self.model.mu_max}


X0, SIGMA = {"X": 2.0, "S": 1.0, "V": 1.0}, {"X": 0.02, "V": 0.002}
PROBLEM = jb.Problem(2.0, {"F": (0.0, 0.3)}, stage_cost=lambda t, y, u: 50.0 * u.F - y.growth)
KINDS = [jb.ExtendedKalmanFilter, jb.MovingHorizonEstimator]


def profit(controller, seed, **sensors):
    pump = jb.Noise(0.1, relative=True)
    return -float(jb.closed_loop(Overflow(), controller, X0, 12.0, input_noise=pump, seed=seed, **sensors).cost)


MISSED = pytest.mark.xfail(reason="the feed starts late, and growth that is lost early compounds to 3 or 4%")


@pytest.mark.slow
@pytest.mark.parametrize("guess", [0.7, 1.3, pytest.param(3.0, marks=MISSED)])
@pytest.mark.parametrize("kind", KINDS)
def test_nmpc_earns_within_two_percent_without_measuring_the_substrate(kind, guess):
    nmpc = jb.NMPC(Overflow(), PROBLEM, 0.25, move_penalty=50.0)
    observed = jb.Observed(kind(Overflow(), SIGMA), nmpc, guess={"S": guess})
    full = np.array([profit(nmpc, seed) for seed in range(10)])
    shares = [profit(observed, seed, measured=list(SIGMA), noise=SIGMA) for seed in range(10)] / full
    print(f"{kind.__name__} from {guess} earns {shares.mean():.4f}: {np.round(shares, 3)}")
    assert full.min() > 0 and shares.mean() > 0.98
    assert shares[:3].min() > 0.98


@pytest.mark.parametrize("kind", [KINDS[0], pytest.param(KINDS[1], marks=pytest.mark.slow)])
def test_the_controller_gets_the_estimated_substrate_and_parameter(kind):
    wrong = Overflow(mu_max=0.4)
    observer = kind(wrong, SIGMA, free=["mu_max"], process_noise={"X": 0.0, "S": 0.0, "V": 0.0})
    controller = jb.Observed(observer, Echo(wrong), guess={"S": 1.3})
    noise = {name: jb.Noise(size, lost=0.2) for name, size in SIGMA.items()}
    loop = jb.closed_loop(Overflow(), controller, X0, 12.0, measured=list(SIGMA), noise=noise)
    seen, estimate = loop.diagnostics.controller, loop.diagnostics.estimate
    assert seen["S"][0] == pytest.approx(1.3)
    assert seen["S"][-1] == pytest.approx(loop["S"][-2], rel=0.1)
    assert abs(seen["mu_max"][-1] - 0.3) < 3 * estimate.stderr["mu_max"][-1] < 0.05
    assert "mu_max" in repr(loop.diagnostics)
    assert len(jb.plot(loop.diagnostics, truth=loop).axes) == 5


def test_bad_input_names_the_remedy():
    observer, controller = jb.ExtendedKalmanFilter(Overflow(), SIGMA), Echo(Overflow())
    with pytest.raises(jb.JaxbioError, match=r"Write jb.Observed\(observer, controller\)"):
        jb.Observed(controller, observer)
    with pytest.raises(jb.JaxbioError, match="Did you mean 'S'"):
        jb.Observed(observer, controller, guess={"s": 1.0})
