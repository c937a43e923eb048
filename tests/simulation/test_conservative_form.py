import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxbio as jb
from tests.processes import central_difference


class Adsorbing(jb.Model):
    """A solute with a Langmuir-bound and a dimerised share: its holdup has no convenient inverse."""

    capacity: float = jb.param(3.0, bounds=(0.1, 10.0))

    states = {"C": "g/L", "V": "L"}
    inputs = {"F": "L/h"}
    disturbances = {"C_in": "g/L"}

    def holdups(self, x):
        return {"solute": x.V * (x.C + 0.1 * x.C**2) + self.capacity * x.C / (0.5 + x.C), "volume": x.V}

    def rhs(self, t, x, u):
        return {"solute": u.F * u.C_in, "volume": u.F}


X0, TS, INPUTS = {"C": 0.2, "V": 1.0}, np.linspace(0.0, 4.0, 5), {"F": 0.25, "C_in": 8.0}


def held(C, V, capacity=3.0):
    return V * (C + 0.1 * C**2) + capacity * C / (0.5 + C)


def exact(capacity=3.0, feed=0.25, ts=TS):
    mass = held(0.2, 1.0, capacity) + 8 * feed * ts
    return [
        brentq(lambda C, m=m, V=V: held(C, V, capacity) - m, 0, 50, xtol=1e-14)
        for m, V in zip(mass, 1 + feed * ts, strict=True)
    ]


@pytest.mark.parametrize("settings", [{"rtol": 1e-3}, {"dt": 1.0}], ids=["adaptive", "fixed"])
def test_mass_is_conserved_to_round_off_even_with_coarse_steps(settings):
    run = jb.simulate(Adsorbing(), X0, TS, INPUTS, **settings)
    np.testing.assert_allclose(held(np.asarray(run["C"]), np.asarray(run["V"])), held(0.2, 1.0) + 2 * TS, rtol=1e-13)


def test_a_fit_recovers_a_parameter_of_the_holdup():
    batch = jb.Experiment(TS, {"C": exact(capacity=2.0)}, x0=X0, inputs=INPUTS)
    assert jb.fit(Adsorbing(), [batch]).params["capacity"] == pytest.approx(2.0, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_match_finite_differences(mode):
    found = mode(lambda capacity: jb.simulate(Adsorbing(capacity), X0, TS, INPUTS)["C"])(3.0)
    np.testing.assert_allclose(found, central_difference(exact, 3.0), atol=1e-8)


@pytest.mark.slow
def test_a_plan_uses_the_known_disturbance():
    problem = jb.Problem(
        4.0, {"F": (0, 1)}, final_cost=lambda y: -y.V, final_limits={"C": (None, 2.0)}, inputs={"C_in": 8.0}
    )
    feed = brentq(lambda feed: exact(feed=feed)[-1] - 2.0, 0.01, 1.0)
    assert float(jb.optimize(Adsorbing(), problem, X0, 4).cost) == pytest.approx(-1 - 4 * feed, rel=1e-6)


def test_a_disturbance_cannot_be_planned():
    with pytest.raises(jb.JaxbioError, match="'C_in' is a disturbance"):
        jb.optimize(Adsorbing(), jb.Problem(4.0, {"F": (0, 1), "C_in": (0, 1)}, final_cost=lambda y: y.V), X0)
