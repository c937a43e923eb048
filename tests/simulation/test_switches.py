"""Comparisons on states and pulses in time, against closed forms and SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import jaxbio as jb

TIGHT = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-13}


def _fed_batch(X, S, P, V, F):
    mu, q, D = 0.3 * S / (1 + S), 0.1 * S / (0.1 + S + S**2 / 5), F / V
    return [(mu - D) * X, D * (100 - S) - (mu / 0.5 + q) * X, q * X - D * P, F]


class StopsWhenFull(jb.Model):
    states = {"X": "g/L", "S": "g/L", "P": "g/L", "V": "L"}
    inputs = {"F": "L/h"}

    def rhs(self, t, x, u):
        return dict(zip(self.states, _fed_batch(*x, jnp.where(x.V < 2.0, u.F, 0.0)), strict=True))


def _product_when_full(F):
    full = solve_ivp(lambda t, z: _fed_batch(*z, F), (0, 1 / F), [1, 1, 0, 1], **TIGHT).y[:, -1]
    return solve_ivp(lambda t, z: _fed_batch(*z, 0.0), (1 / F, 24), full, **TIGHT).y[2, -1]


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
@pytest.mark.parametrize("middle", [7.0, 10.0])  # at 10 h the vessel is full just as it is sampled
def test_a_pump_that_stops_when_the_vessel_is_full(mode, middle):
    x0 = {"X": 1.0, "S": 1.0, "P": 0.0, "V": 1.0}
    found = jb.sensitivities(StopsWhenFull(), x0, [0, middle, 24], {"F": 0.1}, wrt=["F"], mode=mode)
    slope = (_product_when_full(0.10001) - _product_when_full(0.09999)) / 2e-5
    assert slope == pytest.approx(-2.739, abs=1e-3)
    assert found.trajectory["P"][-1] == pytest.approx(_product_when_full(0.1), rel=1e-6)
    assert found["P"]["F"][-1] == pytest.approx(slope, rel=1e-5)
    assert found["V"]["F"][-1] == pytest.approx(0, abs=1e-9)


class Crowded(jb.Model):
    """Growth halves above `most`."""

    mu: float = jb.param(0.4)
    most: float = jb.param(5.0)

    states = {"X": "g/L"}

    def rhs(self, t, x, u):
        return {"X": jnp.where(self.most > x.X, self.mu, self.mu / 2) * x.X}


def _crowded(numbers, t=8.0):
    return jnp.sqrt(numbers[1]) * jnp.exp(numbers[0] * t / 2)


@pytest.mark.parametrize(
    "integrator",
    [jb.Integrator(dt=0.05), jb.Integrator(diffrax.Dopri5()), jb.Integrator(diffrax.Kvaerno5(), rtol=1e-8)],
    ids=["fixed", "explicit", "implicit"],
)
def test_every_integrator_locates_a_switch(integrator):
    found = jb.sensitivities(Crowded(), {"X": 1.0}, [0, 8.0], integrator=integrator, mode="forward")
    slopes = [found["X"][name][-1] for name in ("mu", "most")]
    np.testing.assert_allclose(slopes, jax.grad(_crowded)(np.array([0.4, 5.0])), rtol=1e-5)


def test_second_derivatives_include_the_moving_switch():
    def biomass(numbers):
        return jb.simulate(Crowded(*numbers), {"X": 1.0}, [0, 8.0])["X"][-1]

    numbers = np.array([0.4, 5.0])
    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(jax.jacfwd(biomass)))(numbers), jax.hessian(_crowded)(numbers), rtol=1e-5
    )


def test_a_threshold_is_fitted_and_each_sample_of_a_sweep_has_its_own():
    ts = np.arange(9.0)
    batch = jb.Experiment(ts, {"X": np.minimum(np.exp(0.4 * ts), _crowded([0.4, 6.0], ts))}, x0={"X": 1.0})
    assert jb.fit(Crowded(0.3, 4.0), [batch]).params == pytest.approx({"mu": 0.4, "most": 6.0}, rel=1e-5)
    sweep = jb.monte_carlo(lambda m, key: jb.simulate(m, {"X": 1.0}, [0, 8.0])["X"][-1], Crowded(), 16, progress=False)
    np.testing.assert_allclose(sweep.values, _crowded([sweep.params["mu"], sweep.params["most"]]), rtol=1e-6)


def test_switches_that_coincide_keep_their_own_derivatives():
    class Two(jb.Model):
        first: float = jb.param(1.0)
        second: float = jb.param(1.0)
        states = {"S": "g/L", "A": "g/L", "B": "g/L"}

        def rhs(self, t, x, u):
            return {"S": 0.5, "A": 1.0 * (self.first < x.S), "B": 3.0 * (self.second < x.S)}

    found = jb.sensitivities(Two(), dict.fromkeys("SAB", 0.0), [0, 5.0])
    slopes = [[found[name][by][-1] for by in found.wrt] for name in "AB"]
    np.testing.assert_allclose(slopes, [[-2, 0], [0, -6]], atol=1e-9)


def test_a_brief_excursion_within_one_step_is_seen():
    class Arc(jb.Model):
        level: float = jb.param(1 - 1e-6)
        states = {"h": "-", "above": "h"}

        def rhs(self, t, x, u):
            return {"h": 2 * (1.03 - t), "above": 1.0 * (x.h > self.level)}

    run = jb.simulate(Arc(), {"h": 1 - 1.03**2, "above": 0.0}, [0, 10.0])
    assert run["above"][-1] == pytest.approx(2e-3, rel=1e-5)


class Stat(jb.Model):
    """A pump that runs while S is below its setpoint, with a demand that outgrows it at t = 8."""

    setpoint: float = jb.param(1.0)
    pump: float = jb.param(4.0)
    states = {"S": "g/L", "fed": "g/L"}
    signed_states = ("S",)

    def rhs(self, t, x, u):
        feed = jnp.where(self.setpoint > x.S, self.pump, 0.0)
        return {"S": feed - t / 2, "fed": feed}


@pytest.mark.parametrize(("mode", "dt"), [("forward", None), ("adjoint", None), ("forward", 0.01)])
def test_a_rate_that_would_chatter_slides_along_its_threshold_and_leaves_it(mode, dt):
    ts = np.array([0, 1.0, 5.0, 6.0, 10.0])
    found = jb.sensitivities(Stat(), {"S": 2.0, "fed": 0.0}, ts, mode=mode, integrator=jb.Integrator(dt=dt))
    S = np.array([2, 1.75, 1, 1, 0])
    np.testing.assert_allclose(found.trajectory["S"], S, atol=1e-5)
    np.testing.assert_allclose(found.trajectory["fed"], S - 2 + ts**2 / 4, atol=1e-5)
    np.testing.assert_allclose(found["fed"]["setpoint"], [0, 0, 1, 1, 1], atol=1e-5)
    np.testing.assert_allclose(found["fed"]["pump"], [0, 0, 0, 0, 2], atol=1e-5)


def test_chatter_on_two_thresholds_fails_at_once_and_names_the_line():
    class Twice(jb.Model):
        states = {"A": "g/L", "B": "g/L"}

        def rhs(self, t, x, u):
            return {name: jnp.where(x[name] < 1, 1.0, -0.7) for name in self.states}

    with pytest.raises(jb.SimulationError, match=r"t = 0\.8 h: it chatters.*x\[name\] < 1.*sigmoid"):
        jb.simulate(Twice(), {"A": 0.5, "B": 0.2}, [0, 5.0])


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
def test_a_branch_that_has_no_value_beyond_its_switch(mode):
    class Draining(jb.Model):
        k: float = jb.param(1.0)
        states = {"V": "L", "wet": "h"}

        def rhs(self, t, x, u):
            return {"V": jnp.where(x.V > 0, -self.k * jnp.sqrt(x.V), 0.0), "wet": 1.0 * (x.V > 0.25)}

    found = jb.sensitivities(Draining(), {"V": 1.0, "wet": 0.0}, [0, 1.5, 3.0], mode=mode)
    np.testing.assert_allclose(found.trajectory["V"], [1, 1 / 16, 0], atol=1e-7)
    np.testing.assert_allclose(found["V"]["k"], [0, -0.375, 0], atol=1e-5)
    assert found["wet"]["k"][-1] == pytest.approx(-1, rel=1e-5)


@pytest.mark.parametrize(
    ("rate", "sign"),
    [
        (lambda t, P, most, n: jnp.where(most > P, (1 - P / most) ** n, 0.0), 1),
        (lambda t, P, most, n: jnp.maximum(1 - P / most, 0.0) ** n, 1),
        (lambda t, P, most, n: jnp.where(t > most, (t - most) ** n, 0.0), -1),
    ],
    ids=["where", "maximum", "after a lag"],
)
def test_the_derivative_through_a_root_whose_slope_is_infinite_at_the_switch(rate, sign):
    class Levenspiel(jb.Model):
        most: float = jb.param(1.3)
        n: float = 0.5
        states = {"P": "g/L", "X": "g/L"}

        def rhs(self, t, x, u):
            return {"P": 1.0, "X": rate(t, x.P, self.most, self.n)}

    for n in 0.3, 0.5, 0.8, 1.5:
        found = jb.sensitivities(Levenspiel(n=n), {"P": 0.0, "X": 0.0}, [0, 2.3], integrator=jb.Integrator(rtol=1e-9))
        assert found["X"]["most"][-1] == pytest.approx(1 / (1 + n) if sign > 0 else -1, rel=2e-3 if n < 0.5 else 1e-4)


def test_a_guard_at_zero_costs_no_accuracy_on_stiff_kinetics():
    def rates(X, S, guard):
        r = 0.5 * guard(S) / (1e-4 + guard(S)) * X
        return [r, 0.01 - 2 * r]

    class Guarded(jb.Model):
        states = {"X": "g/L", "S": "g/L"}

        def rhs(self, t, x, u):
            return dict(zip("XS", rates(*x, lambda S: jnp.where(S > 0, S, 0.0)), strict=True))

    expected = solve_ivp(lambda t, z: rates(*z, float), (0, 100), [0.1, 10], **TIGHT).y[:, -1]
    run = jb.simulate(Guarded(), {"X": 0.1, "S": 10.0}, [0, 100.0], integrator=jb.Integrator(max_steps=600))
    np.testing.assert_allclose([run["X"][-1], run["S"][-1]], expected, rtol=1e-5)


class Filling(jb.Model):
    states = {"V": "L"}
    inputs = {"F": "L/h"}

    def rhs(self, t, x, u):
        return {"V": u.F}


ON = 8 + 24 * np.arange(10.0)
EDGES, LEVELS = np.r_[0, np.c_[ON, ON + 0.2].ravel()], np.r_[0, np.tile([1.0, 0.0], 10)]


def _day(t):
    return jnp.cos(2 * np.pi * (t - 8) / 24)


PULSES = {
    "remainder": (lambda t: 1.0 * ((t - 8) % 24 < 0.2), 2.0),
    "one second": (lambda t: 1.0 * (jnp.fmod(t + 16, 24) < 1 / 3600), 10 / 3600),
    "floor": (lambda t: 1.0 * (jnp.floor(5 * t) - 120 * (t // 24) == 40), 2.0),
    "integer index": (lambda t: jnp.asarray(np.arange(1201) % 120 == 40, float)[(5 * t).astype(int)], 2.0),
    "cosine": (lambda t: 1.0 * (_day(t) > np.cos(np.pi / 120)), 2.0),
    "power of a cosine": (lambda t: ((1 + _day(t)) / 2) ** 4000, 240 * np.prod(1 - 0.5 / np.arange(1, 4001))),
    "searchsorted": (lambda t: jnp.asarray(LEVELS)[jnp.searchsorted(EDGES, t, side="right") - 1], 2.0),
    "daily table": (lambda t: jnp.interp(t % 24, np.array([8, 8.1, 8.2]), np.array([0, 2.0, 0])), 2.0),
    "interp": (lambda t: jnp.interp(t, np.c_[ON, ON + 0.1, ON + 0.2].ravel(), np.tile([0, 2.0, 0], 10)), 2.0),
    "distance": (lambda t: 1.0 * jnp.any(jnp.abs(t - ON) < 0.1), 2.0),
    "triangle": (lambda t: jax.nn.relu(1 - jnp.abs(t - 100) / 0.1), 0.1),
    "parabola": (lambda t: 1.0 * ((t - 100) * (t - 100.01) < 0), 0.01),
    "gaussian": (lambda t: jnp.sum(jnp.exp(-0.5 * ((t - ON) / 0.1) ** 2)), np.sqrt(2 * np.pi)),
    "sigmoids": (lambda t: jax.nn.sigmoid(200 * (t - 100)) - jax.nn.sigmoid(200 * (t - 100.2)), 0.2),
    "rise and decay": (lambda t: jnp.where(t > 100, (t - 100) * jnp.exp(-jnp.maximum(t - 100, 0) / 0.02), 0.0), 4e-4),
    "two decays": (lambda t: (lambda s: jnp.exp(-s / 0.02) - jnp.exp(-2 * s / 0.02))(jnp.clip(t - 100, 0)), 0.01),
    "sech": (lambda t: 1 - jnp.tanh((t - 100) / 0.005) ** 2, 0.01),
    "cosh": (lambda t: 1 / jnp.cosh((t - 100) / 0.5) ** 2, 1.0),
    "in jit and cond": (jax.jit(lambda t: jax.lax.cond(t > 50, lambda: 1.0 * (t % 24 < 0.2), lambda: 0.0)), 1.4),
}


@pytest.mark.parametrize("name", PULSES)
def test_no_pulse_is_missed(name):
    feed, added = PULSES[name]
    assert jb.simulate(Filling(), {"V": 0.0}, [0, 240.0], {"F": feed})["V"][-1] == pytest.approx(added, rel=2e-5)


def test_a_pulse_with_corners_has_a_derivative_by_its_width():
    def added(width):
        feed = {"F": lambda t: jax.nn.relu(1 - jnp.abs(t - 100) / width)}
        return jb.simulate(Filling(), {"V": 0.0}, [0, 240.0], feed)["V"][-1]

    assert jax.jit(jax.jacfwd(added))(0.3) == pytest.approx(1, rel=1e-6)


def test_a_periodic_pulse_has_derivatives_by_its_period_and_width():
    def weighted(period, width):
        feed = {"F": lambda t: jnp.where(t % period < width, t, 0.0)}
        return jb.simulate(Filling(), {"V": 0.0}, [0, 100.0], feed)["V"][-1]

    def exact(period, width):
        return sum(quad(float, n * period, n * period + width)[0] for n in range(5))

    slopes = jax.jit(jax.grad(weighted, (0, 1)))(24.0, 0.5)
    differences = (exact(24.01, 0.5) - exact(23.99, 0.5)) / 0.02, (exact(24, 0.51) - exact(24, 0.49)) / 0.02
    np.testing.assert_allclose(slopes, differences, rtol=1e-6)


@pytest.mark.parametrize(
    "feed",
    [
        lambda t, delay: jb.Steps([-5.0, 2.0], [0.0, 0.1])(t - delay),
        lambda t, delay: 0.1 * jnp.heaviside(t - 2 - delay, 1.0),
        lambda t, delay: 0.05 * (1 + jnp.sign(t - 2 - delay)),
    ],
    ids=["Steps", "heaviside", "sign"],
)
def test_the_derivative_by_a_dead_time(feed):
    class Line(jb.Model):
        delay: float = jb.param(0.5)
        states = {"V": "L"}

        def rhs(self, t, x, u):
            return {"V": feed(t, self.delay)}

    found = jb.sensitivities(Line(), {"V": 1.0}, [0, 10.0])
    assert (found.trajectory["V"][-1], found["V"]["delay"][-1]) == pytest.approx((1.75, -0.1))


def test_a_pulse_that_cannot_be_located_warns_until_its_jumps_are_listed():
    def feed(t):
        return jax.lax.fori_loop(0, 10, lambda i, total: total + ((t >= 8 + 24 * i) & (t < 8.2 + 24 * i)), 0.0)

    for _ in range(2):
        with pytest.warns(jb.JaxbioWarning, match=r"pulse may be missed.*fori_loop.*jumps="):
            jb.simulate(Filling(), {"V": 0.0}, [0, 240.0], {"F": feed})
    listed = jb.Function(feed, jumps=EDGES[1:])
    assert jb.simulate(Filling(), {"V": 0.0}, [0, 240.0], {"F": listed})["V"][-1] == pytest.approx(2.0)


@pytest.mark.parametrize(
    "feed",
    [
        lambda t: jnp.exp(0.1 * t),
        lambda t: 1 + jnp.sin(t),
        lambda t: jnp.minimum(0.01 * jnp.exp(t), 1.0),
        lambda t: t**2,
    ],
)
def test_a_feed_that_cannot_hide_a_pulse_is_not_searched(feed):
    shapes = jax.eval_shape(lambda: jb.simulate(Filling(), {"V": 0.0}, [0, 1.0], {"F": feed}))
    assert not jb.simulation.trajectory.variables_of(shapes).culprits.switches
