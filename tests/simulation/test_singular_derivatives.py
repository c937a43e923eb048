"""Roots at zero, derivatives that do not exist, and `check_derivatives`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxbio as jb


class Luong(jb.Model):
    n: float = jb.param(0.7)

    states = {"P": "g/L", "X": "g/L"}

    def rhs(self, t, x, u):
        r = 0.3 * x.X * (1 - self.outputs(t, x, u)["inhibition"])
        return {"P": 5 * r, "X": r}

    def outputs(self, t, x, u):
        return {"inhibition": (x.P / 80) ** self.n}


def _biomass(n, P=0.0):
    def slopes(t, z):
        return np.array([5, 1]) * 0.3 * z[1] * (1 - (z[0] / 80) ** n)

    return solve_ivp(slopes, (0, 12), [P, 0.5], rtol=1e-12, atol=1e-14).y[1, -1]


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
def test_a_power_law_from_zero(mode):
    found = jb.sensitivities(Luong(), {"P": 0.0, "X": 0.5}, [0, 12.0], wrt=["n", "P"], of=["X"], mode=mode)
    assert found.ok
    assert found["X"]["n"][-1] == pytest.approx((_biomass(0.70001) - _biomass(0.69999)) / 2e-5, rel=1e-5)
    assert found["X"]["P"][-1] == pytest.approx((_biomass(0.7, 1e-6) - _biomass(0.7)) / 1e-6, rel=2e-3)


def test_a_power_law_from_zero_in_an_output():
    found = jb.sensitivities(Luong(), {"P": 0.0, "X": 0.5}, [0, 12.0])
    assert found["inhibition"]["n"][0] == 0


class Rooted(jb.Model):
    a: float = jb.param(1.0)
    K: float = jb.param(2.0)

    states, inputs = {"A": "g/L", "B": "g/L"}, {"I": "g/L"}

    def rhs(self, t, x, u):
        made = jnp.sqrt(x.A)
        induced = (u.I / self.K) ** 0.5
        return {"A": 0.0, "B": made + induced + jnp.cbrt(self.a)}


@pytest.mark.parametrize(
    ("a", "A", "inducer", "by", "term"),
    [
        (0.0, 1.0, 1.0, "a", "a cube root in the rate of 'B' at t = 0 h .*cbrt"),
        (1.0, 0.0, 1.0, "A", "a square root in the rate of 'B' .*made ="),
        (1.0, 1.0, 0.0, "I", "a power in the rate of 'B' .*induced ="),
    ],
)
def test_an_infinite_derivative_is_not_ok_and_names_its_term(a, A, inducer, by, term):
    with pytest.warns(jb.JaxbioWarning, match=f"not finite: .*d B / d {by}.*{term}"):
        found = jb.sensitivities(Rooted(a), {"A": A, "B": 0.0}, [0, 1.0], {"I": inducer}, wrt=[by])
    assert not found.ok
    assert np.isnan(found["B"][by][-1])


def test_a_root_that_rests_at_zero_spoils_no_other_derivative():
    found = jb.sensitivities(Rooted(), {"A": 0.0, "B": 0.0}, [0, 1.0], {"I": 0.0})
    assert (found["B"]["a"][-1], found["B"]["K"][-1]) == pytest.approx((1 / 3, 0))


def test_a_fit_names_the_term_that_has_no_slope():
    batch = jb.Experiment([1.0, 2.0], {"B": [3.0, 6.0]}, x0={"A": 1.0, "B": 0.0}, inputs={"I": 1.0})
    with pytest.raises(jb.JaxbioError, match=r"cannot begin.*a cube root in the rate of 'B'"):
        jb.fit(Rooted(0.0), batch, free=["a"])


def _halved(target, bracket):
    middle = (bracket[0] + bracket[1]) / 2
    return jnp.where(middle**2 < target, middle, bracket[0]), jnp.where(middle**2 < target, bracket[1], middle)


def _in_a_loop(target):
    return jax.lax.fori_loop(0, 45, lambda _, bracket: _halved(target, bracket), (0.0, 9.0))[0]


def _unrolled(target):
    bracket = 0.0, 9.0
    for _ in range(30):
        bracket = _halved(target, bracket)
    return bracket[0]


def _growing_with(root):
    class Growing(jb.Model):
        seen: float = jb.param(1.0)
        hidden: float = jb.param(1.0)
        states = {"X": "g/L", "B": "g/L"}

        def rhs(self, t, x, u):
            return {"X": root(self.hidden * x.X), "B": self.seen}

    return Growing(), {"X": 1.0, "B": 0.0}, [0, 2.0]


@pytest.mark.parametrize("root", [_in_a_loop, _unrolled])
def test_a_bisection_gives_right_values_and_warns_of_its_derivatives(root):
    case = _growing_with(root)
    assert jb.simulate(*case)["X"][-1] == pytest.approx(4, rel=1e-6)
    with pytest.warns(jb.JaxbioWarning, match=r"derivatives miss the comparisons.*algebraic_states"):
        assert not jb.sensitivities(*case).ok


def test_check_derivatives_says_which_argument_disagrees():
    with pytest.warns(jb.JaxbioWarning, match="by 'hidden' disagree"):
        check = jb.check_derivatives(*_growing_with(lambda y: jax.lax.stop_gradient(_in_a_loop(y))), progress=False)
    assert (check.ok, check.disagreeing) == (False, ("hidden",))
    assert check.to_frame().loc["hidden", "X"] == pytest.approx(1, rel=1e-3)
    assert "disagrees" in str(check)
    assert len(jb.plot(check).axes[0].patches) == 2
    plt.close("all")


def test_check_derivatives_passes_right_ones_by_arrays_and_at_a_kink():
    class Tank(jb.Model):
        states, inputs = {"V": "L"}, {"F": "L/h"}

        def rhs(self, t, x, u):
            return {"V": u.F / x.V}

    feed = {"F": jb.Steps(np.arange(-1, 11.0), np.linspace(1, 2, 12))}
    assert jb.check_derivatives(
        Tank(), {"V": 1.0}, [0.5, 5.5, 12.0], feed, wrt=["F", "F.times", "V"], progress=False
    ).ok
