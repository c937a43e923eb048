import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbio as jb
from jaxbio.core.equations import jumps_in_rhs
from tests.processes import Tank


@pytest.mark.parametrize(
    ("function", "times"),
    [
        (lambda t: jnp.where(t > 3, 1.0, 0.0), [3]),
        (lambda t: 2.0 * ((t < 5.5) & (t >= 1)), [1, 5.5]),
        (lambda t: jnp.where(-(t - 2) * 60 / 2 > -45, t, 0.0), [3.5]),
        (lambda t: jnp.sum(t >= np.array([4.0, 1.0])), [1, 4]),
        (lambda t: jnp.where((t < jnp.inf) & (0 * t < 1), 1.0, 0.0), [0, 0]),
        (lambda t: jnp.where(t * t > 4, 1.0, 0.0), []),
        (lambda t: jnp.where(1 / t > 4, 1.0, 0.0), []),
        (lambda t: jnp.where(t.astype(int) > 4, 1.0, 0.0), []),
        (lambda t: jnp.where(t % 24 < 12, 1.0, 0.0), []),
        (jnp.cos, []),
    ],
)
def test_only_comparisons_of_lines_become_jumps(function, times):
    assert jb.Function(function).times.tolist() == pytest.approx(times)


def test_listed_jumps_replace_those_that_would_be_found():
    assert jb.Function(lambda t: jnp.where(t > 3, 1.0, 0.0), jumps=[3, 4]).times.tolist() == [3, 4]


def test_a_short_pulse_is_not_missed_and_its_ends_have_derivatives():
    def level(ends):
        pulse = {"u": lambda t: jnp.where((t > ends[0]) & (t < ends[1]), 1000.0, 0.0)}
        return jb.simulate(Tank(k=0.5), {"x": 0.0}, [0.0, 8.0], pulse)["x"][-1]

    ends, compiled_level = np.array([6.0, 6.001]), jax.jit(level)
    left = np.exp(-0.5 * (8 - ends))
    assert level(ends) == pytest.approx(2000 * (left[1] - left[0]), rel=1e-6)
    differences = [(compiled_level(ends + h) - compiled_level(ends - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    for transform in jax.grad, jax.jacfwd:
        slopes = jax.jit(transform(level))(ends)
        np.testing.assert_allclose(slopes, [-1000, 1000] * left, rtol=1e-6)
        np.testing.assert_allclose(slopes, differences, rtol=1e-5)


def test_each_sample_of_a_sweep_has_its_own_jump():
    def level(model, key):
        return jb.simulate(model, {"x": 0.0}, [0.0, 8.0], {"u": lambda t: 1.0 * (t > 2 / model.k)}, dt=0.1)["x"][-1]

    sweep = jb.monte_carlo(level, Tank(), 8, progress=False)
    k = sweep.params["k"]
    np.testing.assert_allclose(sweep.values, -np.expm1(2 - 8 * k) / k, rtol=1e-6)


class Lagging(jb.Model):
    mu: float = jb.param(0.3, bounds=(0.01, 2.0))
    lag: float = jb.param(1.0, bounds=(0.0, 6.0))

    states = {"X": "g/L"}

    def rhs(self, t, x, u):
        return {"X": jnp.where((t > self.lag) & (t > -x.X), self.mu, 0.0) * x.X}  # the second always holds


TS = np.arange(9.0)


def test_a_comparison_with_a_state_is_no_jump():
    assert jumps_in_rhs(Lagging(), (("X", ()),)).tolist() == [1.0]


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
def test_the_derivative_by_a_time_in_the_equations(mode):
    found = jb.sensitivities(Lagging(lag=2.5), {"X": 1.0}, TS, wrt=["lag"], mode=mode)["X"]["lag"]
    later, earlier = (jb.simulate(Lagging(lag=2.5 + h), {"X": 1.0}, TS)["X"] for h in (1e-4, -1e-4))
    np.testing.assert_allclose(found, -0.3 * np.exp(0.3 * (TS - 2.5)) * (TS > 2.5), rtol=1e-6)
    np.testing.assert_allclose(found, (later - earlier) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize("guess", [0.0, 1.0, 5.5])
def test_a_lag_time_is_fitted(guess):
    batch = jb.Experiment(TS, {"X": np.exp(0.4 * np.maximum(TS - 2.5, 0))}, x0={"X": 1.0})
    assert jb.fit(Lagging(lag=guess), [batch]).params == pytest.approx({"mu": 0.4, "lag": 2.5}, rel=1e-5)
