"""Algebraic states, against SciPy with a root finder inside the rates."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxbio as jb


def charge(pH, acid, Na):
    H = 10.0**-pH
    return Na + H - 1e-14 / H - acid * 1.38e-4 / (1.38e-4 + H) - 0.02 * 6.2e-8 / (6.2e-8 + H)


def rates(X, pH, mu_max, base):
    r = mu_max * X / (1 + 10.0 ** (5 - pH) + 10.0 ** (pH - 8))
    return [r, 0.02 * r, base, 0.0]


def pH_of(acid, Na):
    return brentq(charge, 0, 14, args=(acid, Na), xtol=1e-14)


def biomass(mu_max, base, ts=(12.0,)):
    def slopes(t, z):
        return rates(z[0], pH_of(*z[1:3]), mu_max, base)

    return solve_ivp(slopes, (0, ts[-1]), [0.1, 0, 0.01, 1], "LSODA", ts, rtol=1e-11, atol=1e-13).y[0]


class Lactic(jb.Model):
    mu_max: float = jb.param(0.5, bounds=(0.1, 2.0))

    states = {"X": "g/L", "acid": "mol/L", "Na": "mol/L", "V": "L"}
    algebraic_states = {"pH": "-"}
    inputs = {"base": "mol/L/h"}

    def algebraic_equations(self, t, x, u):
        return {"charge": charge(x.pH, x.acid, x.Na)}

    def rhs(self, t, x, u):
        return dict(zip(self.states, rates(x.X, x.pH, self.mu_max, u.base), strict=True))


X0, BASE = {"X": 0.1, "acid": 0.0, "Na": 0.01, "V": 1.0, "pH": 7.0}, {"base": 0.002}


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
def test_ph_from_a_charge_balance(mode):
    found = jb.sensitivities(Lactic(), X0, [0, 12.0], BASE, wrt=["mu_max", "base"], mode=mode)
    run = found.trajectory
    assert run["X"][-1] == pytest.approx(biomass(0.5, 0.002)[0], rel=1e-6)
    np.testing.assert_allclose(run["pH"], [pH_of(0, 0.01), pH_of(float(run["acid"][-1]), 0.034)], rtol=1e-10)
    assert found["X"]["mu_max"][-1] == pytest.approx(
        (biomass(0.50001, 0.002) - biomass(0.49999, 0.002))[0] / 2e-5, rel=2e-5
    )
    assert found["X"]["base"][-1] == pytest.approx(
        (biomass(0.5, 0.0020001) - biomass(0.5, 0.0019999))[0] / 2e-7, rel=2e-5
    )


@pytest.mark.parametrize("guess", [-1.0, 2.0, 7.0, 14.0])
def test_it_is_consistent_at_the_start_and_after_an_event_whatever_the_guess(guess):
    lye, acid = jb.Bolus(1.0, 1.0, {"Na": 0.2}), jb.When(lambda t, y: (t > 2) & (y.pH > 12), set={"acid": 5.0})
    run = jb.simulate(Lactic(), X0 | {"X": 0.0, "pH": guess}, [0, 1.0, 2.0, 3.0], {"base": 0.0}, events=[lye, acid])
    np.testing.assert_allclose(
        run["pH"], [pH_of(0, 0.01), pH_of(0, 0.01), pH_of(0, 0.105), pH_of(5, 0.105)], rtol=1e-10
    )


def test_it_can_be_measured_and_fitted():
    ts = np.arange(1.0, 13.0)
    pH = [pH_of(0.02 * (X - 0.1), 0.01 + 0.002 * t) for t, X in zip(ts, biomass(0.6, 0.002, ts), strict=True)]
    assert jb.fit(Lactic(), jb.Experiment(ts, {"pH": pH}, x0=X0, inputs=BASE)).params["mu_max"] == pytest.approx(
        0.6, rel=1e-5
    )


def test_a_ph_stat_slides_along_its_setpoint():
    class Titrated(Lactic):
        def rhs(self, t, x, u):
            return dict(
                zip(self.states, rates(x.X, x.pH, self.mu_max, jnp.where(x.pH < 6.5, u.base, 0.0)), strict=True)
            )

    run = jb.simulate(Titrated(), X0, [0, 4.0, 8.0], {"base": 1.0})
    np.testing.assert_allclose(run["pH"][1:], 6.5, rtol=1e-6)
    assert run["X"][2] / run["X"][1] == pytest.approx(np.exp(4 * 0.5 / (1 + 2 * 10**-1.5)), rel=1e-6)


class Aerated(jb.Model):
    """Quasi-steady oxygen, whose balance has a second, negative root."""

    kLa: float = jb.param(100.0)

    states, algebraic_states = {"X": "g/L"}, {"O2": "g/L"}

    def uptake(self, x):
        return 0.3 * x.O2 / (1e-5 + x.O2) * x.X

    def algebraic_equations(self, t, x, u):
        return {"oxygen": self.kLa * (0.007 - x.O2) - self.uptake(x)}

    def rhs(self, t, x, u):
        return {"X": self.uptake(x) - 0.1 * x.X}


def test_a_concentration_keeps_to_its_positive_root_and_comes_to_rest():
    O2 = 1e-5 * 0.1 / (0.3 - 0.1)
    rest = jb.steady_state(Aerated(), {"X": 20.0, "O2": 0.007})
    assert (rest["X"], rest["O2"]) == pytest.approx((1000 * (0.007 - O2), O2), rel=1e-7)


class Folding(jb.Model):
    states, algebraic_states = {"a": "-"}, {"b": "-", "root": "-"}

    def algebraic_equations(self, t, x, u):
        return {"copy": x.b - x.a, "square": x.root**2 - x.a}

    def rhs(self, t, x, u):
        return {"a": -1.0}


@pytest.mark.parametrize(("a", "time"), [(2.0, "2"), (-1.0, "0")])
def test_no_solution_names_the_equation_and_the_time(a, time):
    with pytest.raises(jb.SimulationError, match=f"t = {time} h: the algebraic equation 'square' has no solution"):
        jb.simulate(Folding(), {"a": a, "b": 0.0, "root": 1.0}, [0, 3.0])


def test_mistakes_are_named():
    class Unbalanced(Folding):
        def algebraic_equations(self, t, x, u):
            return {"copy": x.b - x.a}

    with pytest.raises(jb.JaxbioError, match="1 values for 2 algebraic states"):
        jb.simulate(Unbalanced(), {"a": 1.0, "b": 0.0, "root": 1.0}, [0, 1.0])
    with pytest.raises(jb.JaxbioError, match=r"algebraic state 'pH' in x0. Give a first guess"):
        jb.simulate(Lactic(), {name: X0[name] for name in Lactic.states}, [0, 1.0], BASE)
