import jax
import numpy as np
import pytest

import jaxbio as jb
from jaxbio.core.units import kind_by_unit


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


@pytest.mark.parametrize(
    ("units", "kind"),
    [
        (
            "g/L DCW; g L\u22121; g/L (dry); % w/v; %; OD_600; AU; NTU; mol dm-3; g/100mL; mg/kg; molar; g CDW/L",
            "concentration",
        ),
        ("1e6 cells/mL; mM; µM; mM glucose; kg m⁻³; U/mL; % sat; Brix; mmol per L; g_X/L; RFU", "concentration"),
        ("g; g DCW; mmol; cells; kg (dry)", "amount"),
        ("-; °C; K; pH; h; 1/h; rpm; bar; g/g; mg/g DCW; g/L/h; g/(L h); L/h; mL; m; mm", "unchanged"),
        ("widgets; ; % viability of sorts?", None),
    ],
)
def test_units_are_recognised(units, kind):
    assert {unit: kind_by_unit(unit) for unit in units.split("; ")} == dict.fromkeys(units.split("; "), kind)


def test_an_unknown_unit_warns_until_its_kind_is_declared():
    class Odd(jb.Model):
        states = {"haze": "widgets", "viable": "%", "V": "L"}

        def rhs(self, t, x, u):
            return dict.fromkeys(self.states, 0.0)

    class Declared(Odd):
        state_kinds = {"haze": "concentration", "viable": "unchanged"}

    case = {"haze": 8.0, "viable": 90.0, "V": 1.0}, [0, 2.0]
    with pytest.warns(jb.JaxbioWarning, match=r"leave 'haze' in 'widgets' unchanged.*state_kinds"):
        jb.simulate(Odd(), *case, events=[jb.Bolus(1.0, 1.0)], dt=1.0)
    final = jb.simulate(Declared(), *case, events=[jb.Bolus(1.0, 1.0)], dt=1.0).final_state
    assert final == {"haze": 4, "viable": 90, "V": 2}
