import jax
import numpy as np
import pytest

import jaxbio as jb


class Vessel(jb.Model):
    k: float = jb.param(0.0)

    states = {"S": "g/L", "salt": "g", "T": "K", "V": "L"}

    def rhs(self, t, x, u):
        return {"S": -self.k * x.S, "salt": 0.0, "T": 0.0, "V": 0.0}


X0, TS = {"S": 10.0, "salt": 4.0, "T": 300.0, "V": 2.0}, [0.0, 1.0, 2.0, 3.0]


def run(k=0.0, added=0.5, at=1.0, taken=1.0):
    events = [jb.Bolus(at, added, {"S": 100.0, "salt": 2.0}), jb.Withdrawal(2.0, taken)]
    return jb.simulate(Vessel(k=k), X0, TS, events=events)


def test_mass_is_conserved_and_a_measurement_precedes_its_event():
    frame = run().to_frame()
    np.testing.assert_allclose(frame["V"], [2.0, 2.0, 2.5, 1.5])
    np.testing.assert_allclose(frame["S"] * frame["V"], [20.0, 20.0, 70.0, 42.0])
    np.testing.assert_allclose(frame["salt"], [4.0, 4.0, 5.0, 3.0])
    np.testing.assert_allclose(frame["T"], 300.0)


def test_derivatives_with_respect_to_the_size_and_time_of_a_bolus():
    def exact(numbers):
        added, at = numbers
        return (20 * jax.numpy.exp(-0.3 * at) + 100 * added) / (2 + added) * jax.numpy.exp(-0.3 * (3 - at))

    point = np.array([0.5, 1.4])
    found = jax.jit(jax.grad(lambda numbers: run(0.3, *numbers)["S"][-1]))(point)
    np.testing.assert_allclose(found, jax.jit(jax.grad(exact))(point), rtol=1e-6)


def test_impossible_events_are_named():
    with pytest.raises(jb.SimulationError, match="t = 2 h: a withdrawal takes out all"):
        run(taken=3.0)
    with pytest.raises(jb.JaxbioError, match="before the start"):
        run(at=-1.0)
    with pytest.raises(jb.JaxbioError, match="holds 'T', whose unit"):
        jb.simulate(Vessel(), X0, TS, events=[jb.Bolus(1.0, 0.1, {"T": 280.0})])
