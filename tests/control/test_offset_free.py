"""A wrong model leaves NMPC with a steady offset, and an estimated disturbance removes it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbio as jb


class Chemostat(jb.Model):
    mu_max: float = jb.param(0.5, unit="1/h")
    Yxs: float = jb.param(0.5, unit="g/g")
    Ks: float = 2.0
    s_in: float = 10.0

    states = {"X": "g/L", "S": "g/L"}
    inputs = {"D": "1/h"}

    def rates(self, x, dilution, s_in):
        growth = self.mu_max * x.S / (self.Ks + x.S) * x.X
        return {"X": growth - dilution * x.X, "S": dilution * (s_in - x.S) - growth / self.Yxs}

    def rhs(self, t, x, u):
        return self.rates(x, u.D, self.s_in)


class Disturbed(Chemostat):
    disturbances = {"extra": "g/L"}

    def rhs(self, t, x, u):
        return self.rates(x, u.D, self.s_in + u.extra)


class Turbid(Chemostat):
    def outputs(self, t, x, u):
        return {"OD": 2.5 * x.X}


class Reactor(jb.Model):
    """The exothermic CSTR of Seborg et al., which is stable near 320 K."""

    UA: float = jb.param(5e4, unit="J/min/K")

    states = {"A": "mol/L", "T": "K"}
    inputs = {"Tc": "K"}
    time_unit = "min"

    def rhs(self, t, x, u):
        rate = 7.2e10 * jnp.exp(-8750.0 / x.T) * x.A
        return {"A": 1.0 - x.A - rate, "T": 350.0 - x.T + 5e4 / 239 * rate + self.UA / 23900 * (u.Tc - x.T)}


X0, SIGMA = {"X": 3.5, "S": 2.0}, {"X": 0.02, "S": 0.02}
WRONG = [{"Yxs": 0.4}, {"Yxs": 0.65}, {"mu_max": 0.35}, {"mu_max": 0.65}]


def nmpc(model, name="X", target=3.0, **options):
    problem = jb.Problem(2.0, {"D": (0.0, 0.6)}, stage_cost=lambda t, y, u: (y[name] / target - 1) ** 2)
    return jb.NMPC(model, problem, 1.0, move_penalty=1.0, **options)


def offset(loop, name="X", target=3.0):
    worst = np.max(np.abs(loop[name][-10:] / target - 1))
    print(f"offset of {name}: {worst:.2e}")
    return worst


@pytest.mark.parametrize("wrong", WRONG, ids=str)
def test_plain_nmpc_has_an_offset(wrong):
    assert offset(jb.closed_loop(Chemostat(**wrong), nmpc(Chemostat(), "S", 4.0), X0, 150.0), "S", 4.0) > 0.02


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e3])
@pytest.mark.parametrize("wrong", WRONG, ids=str)
def test_biases_remove_it_in_any_unit(wrong, unit):
    model = Chemostat(Ks=2.0 * unit, s_in=10.0 * unit)
    plant, (x0, sigma) = model.replace(**wrong), ({name: unit * of[name] for name in of} for of in (X0, SIGMA))
    controller = jb.offset_free(nmpc(model, "S", 4.0 * unit), sigma)
    loop = jb.closed_loop(plant, controller, x0, 150.0)
    assert isinstance(controller, jb.Observed) and offset(loop, "S", 4.0 * unit) < 1e-3
    # At rest the biases are the plant's rates, which are zero, less the model's.
    growth, modelled = (mu_max * 4.0 / (2.0 + 4.0) * plant.Yxs * (10.0 - 4.0) * unit for mu_max in (plant.mu_max, 0.5))
    biases = [loop.diagnostics.estimate[name][-1] for name in ("bias_X", "bias_S")]
    np.testing.assert_allclose(biases, [growth - modelled, modelled / 0.5 - growth / plant.Yxs], atol=1e-3 * unit)


@pytest.mark.slow
def test_noise_and_lost_readings_leave_no_mean_offset():
    noise, controller = jb.Noise(0.02, lost=0.1), jb.offset_free(nmpc(Chemostat()), SIGMA)
    settled = jb.closed_loop(Chemostat(mu_max=0.35), controller, X0, 1100.0, noise=noise)["X"][100:]
    print(f"mean {settled.mean():.4f}, spread {settled.std():.4f}")
    assert settled.mean() == pytest.approx(3.0, rel=1e-3) and settled.std() < 2 * 0.02


@pytest.mark.slow
def test_an_output_alone_with_scenarios():
    controller = nmpc(Turbid(), "OD", 7.5, scenarios={"mu_max": [0.499, 0.501]})
    controller = jb.offset_free(controller, {"OD": 0.05}, guess={"S": 3.0})
    loop = jb.closed_loop(Turbid(mu_max=0.35), controller, X0, 150.0, measured=["OD"])
    assert offset(loop) < 1e-3 and "bias_X" in loop.diagnostics.estimate.values
    assert list(controller.controller.scenarios) == ["base.mu_max"]


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [{"T": 0.1}, {"T": 0.1, "A": 0.005}], ids=["T", "both"])
@pytest.mark.parametrize("transfer", [3.5e4, 6.5e4])
def test_an_exothermic_reactor_with_a_wrong_heat_transfer(transfer, sigma):
    problem = jb.Problem(0.3, {"Tc": (260.0, 320.0)}, stage_cost=lambda t, y, u: (y.T - 320.0) ** 2)
    controller = jb.NMPC(Reactor(), problem, 0.1, move_penalty=0.01)
    plant, x0 = Reactor(UA=transfer), {"A": 0.9, "T": 318.0}
    assert offset(jb.closed_loop(plant, controller, x0, 15.0), "T", 320.0) > 2e-3
    loop = jb.closed_loop(plant, jb.offset_free(controller, sigma), x0, 15.0)
    assert offset(loop, "T", 320.0) < 1e-5
    k = 7.2e10 * np.exp(-8750 / 320)
    assert loop["Tc"][-1] == pytest.approx(320 - (30 + 5e4 / 239 * k / (1 + k)) * 23900 / transfer, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "inputs", "extra"),
    [(Disturbed(), {"extra": -2.0}, -2.0), (Chemostat(Yxs=0.4), {}, None), (Chemostat(mu_max=0.35), {}, None)],
    ids=["real", "yield", "growth"],
)
def test_an_estimated_disturbance_removes_it(plant, inputs, extra):
    observer = jb.ExtendedKalmanFilter(Disturbed(), {"X": 0.02}, free=["extra"])
    loop = jb.closed_loop(plant, jb.Observed(observer, nmpc(Disturbed())), X0, 150.0, inputs=inputs, measured=["X"])
    assert offset(loop) < 1e-3
    assert extra is None or loop.diagnostics.estimate["extra"][-1] == pytest.approx(extra, rel=1e-3)


def test_the_controller_gets_the_estimate_in_place_of_the_plants_value():
    observer = jb.ExtendedKalmanFilter(Disturbed(), {"X": 0.02}, free=["extra"])

    class Echo(jb.Controller):
        dt: float = 1.0

        def init(self, x0, t0=0.0):
            return 0.0

        def step(self, state, t, y):
            return {"D": 0.1}, state, y

    controller = jb.Observed(observer, Echo(), guess={"extra": 1.5})
    assert controller.step(controller.init(X0), 0.0, {"X": 3.5, "extra": 9.0})[2].controller["extra"] == 1.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jb.offset_free(Chemostat(), SIGMA), "takes a jb.NMPC"),
        (lambda: jb.offset_free(nmpc(Chemostat()), {"x": 0.1}), "Did you mean 'X'"),
        (lambda: jb.offset_free(nmpc(Chemostat()), {"X": 0.1}, rates=["X", "S"]), "Name one state for each"),
        (lambda: jb.offset_free(nmpc(Chemostat()), {"X": 0.1}, rates=["s"]), "Did you mean 'S'"),
    ],
)
def test_bad_input_names_the_remedy(call, message):
    with pytest.raises(jb.JaxbioError, match=message):
        call()
