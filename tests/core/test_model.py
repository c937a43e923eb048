import math
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxbio as jb
from jaxbio.core import units
from tests.processes import FEED, TS, X0, Monod


def test_whole_numbers_become_floats_that_can_be_differentiated():
    slopes = eqx.filter_grad(lambda model: model.mu_max**2 * model.s_in)(Monod(mu_max=1, s_in=100))
    assert (slopes.mu_max, slopes.s_in) == (200.0, 1.0)


def test_params_and_replace():
    changed = Monod().replace(Ks=2, s_in=50.0)
    assert changed.params == {"mu_max": 0.4, "Ks": 2.0, "Yxs": 0.5}
    assert changed.s_in == 50.0
    assert "constant" in repr(changed)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Monod(mumax=0.3), "'mumax'.*Did you mean 'mu_max'"),
        (lambda: Monod(mu_max="fast"), "mu_max must be numeric"),
        (lambda: Monod().replace(ks=1.0), "Did you mean 'Ks'"),
        (lambda: jb.param(0.5, bounds=(1.0, 0.0)), "lower end 1.0 is above"),
        (lambda: jb.simulate(Monod, X0, TS, FEED), "Pass an instance"),
        (lambda: jb.simulate(Monod(), {"X": 1, "S": 5}, TS, FEED), "Missing state 'V' in x0"),
        (lambda: jb.simulate(Monod(), {**X0, "s": 1}, TS, FEED), "Did you mean 'S'"),
        (lambda: jb.simulate(Monod(), {**X0, "S": np.nan}, TS, FEED), r"x0\['S'\] must be finite"),
        (lambda: jb.simulate(Monod(), X0, TS), "Missing input 'F'"),
        (lambda: jb.simulate(Monod(), X0, TS, {"Feed": 0.0}), "Unknown input 'Feed'"),
        (lambda: jb.simulate(Monod(), X0, TS, {"F": [0.1, 0.2]}), "jb.Steps"),
        (lambda: jb.simulate(Monod(), X0, TS[::-1], FEED), "7 follows 8"),
        (lambda: jb.simulate(Monod(), X0, TS, {"F": jb.Steps([2.0], [0.1])}), "no value before t = 2"),
        (lambda: jb.simulate(Monod(), X0, TS, {"F": lambda t: 0.1 if t > 2 else 0.0}), "jnp.where"),
        (lambda: jb.Steps([0.0, 1.0], [0.1]), "2 times and 1 values"),
        (lambda: jb.Integrator("BDF"), "Diffrax solver"),
    ],
)
def test_a_bad_argument_is_named(mistake, message):
    with pytest.raises(jb.JaxbioError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (lambda x, u: {"S": -x.s}, "Unknown state 's' in Broken.rhs. Did you mean 'S'"),
        (lambda x, u: {"S": u.F}, "Unknown input 'F'"),
        (lambda x, u: {}, "Missing state 'S' in what Broken.rhs returns"),
        (lambda x, u: {"S": 0.0, "P": 1.0}, "Unknown state 'P'"),
        (lambda x, u: [x.S], "must return a dict"),
        (lambda x, u: {"S": np.ones(2) * x.S}, "must be one number"),
        (lambda x, u: {"S": np.exp(x.S)}, "(?s)jnp.exp for np.exp.*test_model.py, line"),
        (lambda x, u: {"S": math.exp(x.S)}, "jnp.exp for math.exp"),
        (lambda x, u: {"S": max(x.S, 0.0)}, "jnp.maximum"),
    ],
)
def test_a_mistake_in_rhs_is_named(equations, message):
    class Broken(jb.Model):
        states = {"S": "g/L"}

        def rhs(self, t, x, u):
            return equations(x, u)

    with pytest.raises(jb.JaxbioError, match=message):
        jb.simulate(Broken(), {"S": 1.0}, TS)


def test_a_parameter_without_a_type_is_refused():
    with pytest.raises(jb.JaxbioError, match=r"k: float = jb\.param"):
        type(jb.Model)("Untyped", (jb.Model,), {"k": jb.param(1.0), "__module__": __name__})


@pytest.mark.parametrize("unit", ["g/L", "mol/l", "kg/m3", "kg/m^3", "mM", "g L-1", "cells/mL", "OD600", "gDW / L"])
def test_concentrations_are_known_by_their_unit(unit):
    assert units.is_concentration(unit)


@pytest.mark.parametrize("unit", ["K", "°C", "m", "mm", "-", "", "L/h", "1/h", "m/s"])
def test_other_units_may_be_negative(unit):
    assert not units.is_never_negative(unit)


def test_profiles_have_their_stated_values():
    ts = np.array([0.0, 1.0, 1.5, 2.0, 5.0])
    values = jax.jit(lambda profiles: [profile(ts) for profile in profiles])(
        [jb.Steps([0, 1, 2], [3, 4, 5]), jb.Ramps([1, 2, 2], [0, 4, 1]), jb.Exponential(2, 0.5, start=1, stop=2)]
    )
    np.testing.assert_allclose(values, [[3, 4, 4, 5, 5], [0, 0, 2, 1, 1], [0, 2, 2 * np.exp(0.25), 0, 0]])


def test_importing_is_light_silent_and_turns_on_float64():
    script = (
        "import sys, jaxbio, jax; assert jax.config.jax_enable_x64;"
        "assert not {'pandas', 'matplotlib', 'dask', 'distributed'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stderr == b""
