"""PI on an entry of an array and on an algebraic state, with and without an observer."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbio as jb


class Tanks(jb.Model):
    """At rest each tank holds 0.8 of the one before."""

    states = {"c": "g/L"}
    inputs = {"c_in": "g/L"}

    def rhs(self, t, x, u):
        return {"c": 4.0 * (jnp.append(u.c_in, x.c[:-1]) - x.c) - x.c}


class Acid(jb.Model):
    """A strong acid: at rest the pH is -log10 of the feed's concentration."""

    states = {"acid": "mol/L"}
    algebraic_states = {"pH": "-"}
    inputs = {"feed": "mol/L"}

    def algebraic_equations(self, t, x, u):
        return {"charge": 10.0**-x.pH - x.acid}

    def rhs(self, t, x, u):
        return {"acid": u.feed - x.acid}


OF_TANKS = {"loops": {"c_in": "c[3]"}, "bounds": {"c_in": (0.0, 9.0)}, "kp": 0.5, "ki": 1.0}
OF_ACID = {"loops": {"feed": "pH"}, "bounds": {"feed": (1e-4, 0.1)}, "kp": -0.01, "ki": -0.02}


@pytest.mark.parametrize("observed", [pytest.param(False, marks=pytest.mark.slow), True])
def test_pi_holds_an_entry(observed):
    pi = jb.PI({"c[3]": 1.0}, 0.25, **OF_TANKS)
    controller = jb.Observed(jb.ExtendedKalmanFilter(Tanks(), {"c[1]": 0.01}), pi, guess={"c": 0.5}) if observed else pi
    loop = jb.closed_loop(Tanks(), controller, {"c": np.ones(4)}, 30.0)
    np.testing.assert_allclose(loop["c"][-1], 0.8 ** np.arange(-3, 1), rtol=1e-4)
    assert jb.tracking_error(loop, pi) == pytest.approx(0.25 * np.abs(loop["c[3]"][1:] - 1).sum())
    assert jb.PI(loop, 0.25, **OF_TANKS).reference["c[3]"](1.0) == pytest.approx(loop["c"][4, 3])
    if observed:
        np.testing.assert_allclose(loop.diagnostics.estimate["c[3]"][[0, -1]], [0.5, 1.0], rtol=1e-4)
        assert len(jb.plot(loop.diagnostics, truth=loop).axes[0].lines) == 8


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [None, {"pH": 0.01}, {"acid": 1e-4}])
def test_pi_holds_an_algebraic_state(sigma):
    pi = jb.PI({"pH": 2.0}, 0.25, **OF_ACID)
    controller = jb.Observed(jb.ExtendedKalmanFilter(Acid(), sigma), pi, guess={"acid": 0.004}) if sigma else pi
    loop = jb.closed_loop(Acid(), controller, {"acid": 0.003, "pH": 4.0}, 30.0, measured=list(sigma or ["pH"]))
    np.testing.assert_allclose([loop["pH"][-1], loop["feed"][-1]], [2.0, 0.01], rtol=1e-4)


def test_pi_reads_an_entry_alone_or_from_its_array():
    pi = jb.PI({"c[3]": 1.0}, 0.25, **OF_TANKS)
    for y in {"c[3]": 0.6}, {"c": [np.nan, 0.0, 0.0, 0.6]}:
        assert pi.step(pi.init({}), 0.0, y)[0]["c_in"] == pytest.approx(0.5 * 0.4 + 0.25 * 0.4)
    assert not pi.step(pi.init({}), 0.0, {"c": None})[2]["ok"]
    with pytest.raises(jb.JaxbioError, match=r"no 'c\[3\]' in y: 'c' has the shape \(3,\)"):
        pi.step(pi.init({}), 0.0, {"c": np.ones(3)})


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [(Acid(), "pH", "'pH' is algebraic"), (Tanks(), "c[3]", "'c' is an array"), (Tanks(), "c", "no array states")],
)
def test_the_tracking_controller_refuses_them(model, name, message):
    with pytest.raises(jb.JaxbioError, match=message):
        jb.TrackingController(model, {name: 1.0}, 0.25, tracked=[name], bounds=dict.fromkeys(model.inputs, (0, 1)))
