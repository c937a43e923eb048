import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxbio as jb
from jaxbio.simulation.stepping.runge_kutta import Switching
from tests.processes import FEED, TS, X0, Monod, Tank, scipy_run


def assert_matches_scipy(run, model, x0, inputs, rtol=1e-6):
    expected = scipy_run(model, x0, np.asarray(run.ts), inputs)
    for name in model.states:
        np.testing.assert_allclose(
            run[name], expected[name], rtol=rtol, atol=1e-3 * rtol * np.abs(expected[name]).max()
        )


def test_a_run_matches_scipy_and_reads_well():
    run = jb.simulate(Monod(), X0, TS, FEED)
    assert_matches_scipy(run, Monod(), X0, FEED)
    np.testing.assert_allclose(run["biomass"], np.asarray(run["X"]) * np.asarray(run["V"]))
    assert run.ok
    assert list(run.to_frame()["F"]) == [0.005] * 4 + [0.02] * 5
    assert "biomass" in repr(run)
    assert [panel.get_ylabel() for panel in jb.plot(run).axes] == ["X (g/L)", "S (g/L)", "V (L)", "biomass", "F (L/h)"]


@pytest.mark.parametrize("Ks", [1e-3, 1e-6, 1e-9])
def test_a_batch_stops_growing_when_its_substrate_is_spent(Ks):
    run = jb.simulate(Monod(Ks=Ks), X0, TS, {"F": jb.Steps([0.0, 3.5], [0.0, 0.0])})
    assert float(run["X"][-1]) == pytest.approx(1.0 + 0.5 * 5.0, rel=1e-8)


def test_tiny_states_are_as_accurate_as_large_ones():
    model, x0 = Monod(Ks=1e-10, s_in=2e-7), {"X": 1e-9, "S": 5e-9, "V": 1.0}
    expected = scipy_run(Monod(), X0, TS, FEED)
    np.testing.assert_allclose(1e9 * np.asarray(jb.simulate(model, x0, TS, FEED)["X"]), expected["X"], rtol=1e-6)


def test_new_numbers_compile_nothing(compiles_nothing):
    jb.simulate(Monod(), X0, TS, FEED)
    ts = jnp.arange(1.0, 10.0)
    with compiles_nothing():
        jb.simulate(Monod(mu_max=1, s_in=150), {"V": 2, "X": 1, "S": 3}, ts, {"F": jb.Steps([0, 2], [0, 1])}, rtol=1e-9)


def test_fed_batch_penicillin_reference_values():
    model = jb.models.PenicillinFedBatch()
    runs = [jb.simulate(model, {**model.x0, "S": S0}, [0, 192], {"F": 0.172777}) for S0 in (0.1, 55, 80, 100)]
    np.testing.assert_allclose([run["P"][-1] for run in runs], [1.8324, 4.9367, 2.3454, 0.0692], atol=1e-4)
    with pytest.warns(jb.JaxbioWarning, match="S goes negative at t = .*P goes negative"):
        starved = jb.simulate(model, {**model.x0, "S": 54.73}, [0, 192], {"F": 0.04})
    assert float(starved["P"][-1]) == pytest.approx(-3.913, abs=1e-3)


@pytest.mark.filterwarnings("ignore::jaxbio.JaxbioWarning")
def test_continuous_penicillin_reference_values():
    model, ts = jb.models.PenicillinContinuous(), np.linspace(0, 800, 3201)
    runs = {F: jb.simulate(model, model.x0, ts, {"F": F}) for F in (0.5, 1, 1.5, 2, 6)}
    scores = [np.trapezoid(np.asarray(run["P"]), ts) for run in runs.values()]
    np.testing.assert_allclose(scores[1:], [60.475, 81.671, 72.438, 17.154], atol=0.01)
    assert scores[0] == pytest.approx(-106.2, abs=0.05)
    np.testing.assert_allclose([runs[2][name][400] for name in "XPS"], [2.203841, 0.164755, 0.0344319], rtol=1e-4)


def test_every_kind_of_profile_integrates_to_its_closed_form(compiles_nothing):
    class Totals(jb.Model):
        states = dict.fromkeys("abcde", "-")
        inputs = dict.fromkeys("ABCDE", "-")

        def rhs(self, t, x, u):
            return dict(zip("abcde", u, strict=True))

    def totals(frequency):
        inputs = {
            "A": jb.Ramps([1, 3, 3], [0, 4, 1]),
            "B": jb.Exponential(2, 0.5, start=1, stop=4),
            "C": lambda t: jnp.cos(frequency * t),
            "D": jb.Function(lambda t: jnp.where((t > 6) & (t <= 6.001), 1000.0, 0.0), jumps=[6, 6.001]),
            "E": lambda t: jnp.where(t**2 > np.pi**2, 1e6, 0.0),  # a jump that the integrator is not told of
        }
        run = jb.simulate(Totals(), dict.fromkeys("abcde", 0), [0, 8], inputs)
        return [np.asarray(run[name])[-1] for name in "abcde"]

    np.testing.assert_allclose(totals(1.0), [9, 4 * np.expm1(1.5), np.sin(8), 1, 1e6 * (8 - np.pi)], rtol=1e-6)
    with compiles_nothing():
        assert totals(2.0)[2] == pytest.approx(np.sin(16) / 2, rel=1e-5)


class Runaway(jb.Model):
    k: float = jb.param(1.0)
    upkeep: float = 0.0

    states = {"C": "g/L"}

    def rhs(self, t, x, u):
        return {"C": self.k * x.C**2 - self.upkeep}


def test_a_negative_concentration_is_reported_with_its_time():
    with pytest.warns(jb.JaxbioWarning, match="C goes negative at t = 2.5 h"):
        run = jb.simulate(Runaway(k=0.0, upkeep=0.4), {"C": 1.0}, TS)
    assert run.negative == {"C": pytest.approx(2.5)}
    assert float(run["C"][-1]) == pytest.approx(-2.2)


def test_a_failure_raises_with_its_time_and_cause():
    with pytest.raises(jb.SimulationError, match=r"failed at t = 2 h: the step size shrank"):
        jb.simulate(Runaway(k=0.5), {"C": 1.0}, TS)
    with pytest.raises(jb.SimulationError, match=r"rate of 'X', 'S' is not finite. Zero in x0: 'V'"):
        jb.simulate(Monod(), {**X0, "V": 0}, TS, FEED)
    with pytest.raises(jb.SimulationError, match="step size shrank"):
        jb.simulate(Monod(s_in=0.0), X0, TS, {"F": jb.Steps([0.0, 1.0], [0.0, -0.5])})  # the vessel runs dry


def test_in_a_batch_a_failure_is_nan_and_leaves_the_others_alone():
    runs = jax.vmap(lambda k: jb.simulate(Runaway(k=k), {"C": 1.0}, TS))(np.array([0.1, 0.5]))
    assert list(runs.ok) == [True, False]
    np.testing.assert_allclose(np.asarray(runs["C"])[0], 1 / (1 - 0.1 * TS), rtol=1e-6)
    assert np.isnan(np.asarray(runs["C"])[1]).all()
    assert "1 of 2 runs failed" in repr(runs)


def test_the_fixed_step_has_fourth_order_and_its_error_is_reported():
    model = Monod(Ks=5.0)
    errors = [jb.step_error(model, X0, TS, FEED, dt=dt)["X"] for dt in (0.5, 0.25)]
    exact = scipy_run(model, X0, TS, FEED)["X"]
    true_error = np.abs(np.asarray(jb.simulate(model, X0, TS, FEED, dt=0.5)["X"]) - exact).max() / exact.max()
    assert float(errors[0]) == pytest.approx(true_error, rel=0.05)
    assert 11 < errors[0] / errors[1] < 21
    assert jb.step_error(Monod(Ks=1e-3), X0, TS, FEED, dt=0.5)["S"] > 0.1


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": diffrax.Kvaerno3(), "rtol": 1e-9},
        pytest.param({"solver": diffrax.Dopri8()}, marks=pytest.mark.slow),
        pytest.param({"solver": diffrax.Tsit5(), "dt": 0.1}, marks=pytest.mark.slow),
        pytest.param({"solver": diffrax.Kvaerno5(), "dt": 0.1}, marks=pytest.mark.slow),
    ],
)
def test_any_diffrax_solver_can_be_named(settings):
    feed = {"u": jb.Steps([0.0, 3.0], [1.0, 0.0])}
    assert_matches_scipy(jb.simulate(Tank(), {"x": 1.0}, TS, feed, **settings), Tank(), {"x": 1.0}, feed, rtol=1e-5)


def test_the_default_solver_works_in_diffrax_on_robertsons_problem():
    def rates(t, y, args):
        first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.stack([second - first, first - second - third, third])

    controller = diffrax.PIDController(1e-8, 1e-14)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates), Switching(), 0, 40, 1e-6, jnp.array([1.0, 0, 0]), stepsize_controller=controller
    )
    expected = solve_ivp(jax.jit(rates), (0, 40), [1.0, 0, 0], "LSODA", args=(None,), rtol=1e-11, atol=1e-16)
    np.testing.assert_allclose(solution.ys[0], expected.y[:, -1], rtol=1e-6)
    assert solution.stats["num_steps"] < 500
