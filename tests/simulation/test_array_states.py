"""Array states and `initial_state`. Tanks in series with decay have a closed form."""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import gammainc

import jaxbio as jb

N, TS = 12, np.linspace(0, 6, 7)


class Tanks(jb.Model):
    k: float = jb.param(0.2, bounds=(0.01, 2.0))

    states, inputs, output_units = {"c": "g/L"}, {"c_in": "g/L"}, {"outlet": "g/L"}

    def rhs(self, t, x, u):
        return {"c": 3 * (jnp.append(u.c_in, x.c[:-1]) - x.c) - self.k * x.c}

    def outputs(self, t, x, u):
        return {"outlet": x.c[-1]}


def exact(k, ts=TS):
    tank = np.arange(1, N + 1)
    return (3 / (3 + k)) ** tank * gammainc(tank, (3 + k) * ts[:, None])


X0, FEED = {"c": np.zeros(N)}, {"c_in": 1.0}


def test_a_run_its_tables_and_its_figure():
    run = jb.simulate(Tanks(), X0, TS, FEED)
    np.testing.assert_allclose(run["c"], exact(0.2), atol=1e-7)
    np.testing.assert_array_equal(run["c[-1]"], run["outlet"])
    np.testing.assert_array_equal(run.final_state["c"], run["c"][-1])
    np.testing.assert_array_equal(run.to_frame()["c[3]"], run["c"][:, 3])
    assert "c (mean of 12)" in str(run)
    assert len(jb.plot(run).axes[0].lines) == N
    plt.close("all")


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
def test_sensitivities(mode):
    found = jb.sensitivities(Tanks(), X0, TS, FEED, wrt=["k", "c"], mode=mode)
    np.testing.assert_allclose(found["c"]["k"], (exact(0.20001) - exact(0.19999)) / 2e-5, atol=1e-6)
    assert found["c"]["c"].shape == (7, N, N)
    np.testing.assert_allclose(found.to_frame()["d c / d c[0, 0]"], np.exp(-3.2 * TS), atol=1e-5)


def test_a_fit_its_prediction_and_its_file(tmp_path):
    measured = jb.Experiment(TS, {"c": exact(0.35)}, x0=X0, inputs=FEED, sd={"c": 0.01}, name="tracer")
    fit = jb.fit(Tanks(), measured, absolute_sigma=True)
    slopes = (exact(0.35001) - exact(0.34999)) / 2e-5
    assert (fit.params["k"], fit.stderr["k"]) == pytest.approx((0.35, 0.01 / np.linalg.norm(slopes)), rel=1e-5)
    fit.save(tmp_path / "fit.json")
    for path in tmp_path / "fit.json", Path(__file__).parents[1] / "samples" / "fit-v2.json":
        prediction = jb.predict(jb.load_fit(path, Tanks()), "tracer")
        np.testing.assert_allclose(prediction.stderr["c"], np.abs(slopes) * fit.stderr["k"], atol=1e-7)
    np.testing.assert_array_equal(prediction.band("c")[1][:, 4], prediction.band("c[4]")[1])
    assert "outlet" in str(prediction)
    assert [len(jb.plot(result).axes) for result in (fit, measured, prediction)] == [6, 6, 4]
    plt.close("all")


def test_a_sweep():
    sweep = jb.monte_carlo(lambda m, key: jb.simulate(m, X0, TS, FEED), Tanks(), 8, progress=False)
    expected = np.array([exact(k) for k in sweep.params["k"]])
    np.testing.assert_allclose(sweep.mean("c").value, expected.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(sweep.values.final_state["c"], expected[:, -1], atol=1e-7)
    middle = np.median(expected[:, -1, 0])
    assert (
        sweep.risk(jb.Problem(6.0, {"c_in": (0, 1)}, final_cost=lambda y: 0.0, final_limits={"c": (None, middle)}))[
            "any"
        ].value
        == 0.5
    )
    assert jb.plot(sweep).axes[0].get_xlabel() == "entry, at the last time"
    plt.close("all")


def test_a_steady_state():
    np.testing.assert_allclose(jb.steady_state(Tanks(), X0, FEED)["c"], exact(0.2, np.array([1e3]))[0], rtol=1e-8)


def test_the_plant_of_a_closed_loop():
    controller = jb.PI({"outlet": 0.3}, 0.5, loops={"c_in": "outlet"}, bounds={"c_in": (0, 2)}, kp=0.2, ki=0.2)
    loop = jb.closed_loop(Tanks(), controller, X0, 120.0, noise={"c": 0.1}, progress=False)
    np.testing.assert_allclose(loop["c"][-1], 0.3 * (3.2 / 3) ** np.arange(N - 1, -1, -1), rtol=1e-3)
    errors = loop.measured["c"] - loop["c"][:-1]
    assert errors.std(axis=1).mean() == pytest.approx(0.1, rel=0.1)
    jb.plot(loop)
    plt.close("all")


def test_a_stiff_film_with_a_grid_a_bolus_and_a_trigger():
    def slopes(c, xp):
        padded = xp.concatenate([xp.ones((1, 2)), c, c[-1:]])
        return 400 * (padded[:-2] - 2 * c + padded[2:]) - np.array([[1.0, 5.0]]) * c / (0.1 + c)

    class Film(jb.Model):
        states = {"c": "g/L", "V": "L"}

        def rhs(self, t, x, u):
            return {"c": slopes(x.c, jnp), "V": 0.0}

    def reference(start, length, **options):
        def flat(t, c):
            return slopes(c.reshape(10, 2), np).ravel()

        return solve_ivp(flat, (0, length), start.ravel(), "LSODA", rtol=1e-10, atol=1e-12, **options)

    events = [jb.Bolus(1.0, 1.0), jb.When(lambda t, y: y.c[-1, 0] > 0.5)]
    run = jb.simulate(Film(), {"c": np.zeros((10, 2)), "V": 1.0}, [0, 1.05], events=events)
    before = reference(np.zeros(20), 1.0, events=lambda t, c: c[-2] - 0.5)
    np.testing.assert_allclose(run["c"][-1].ravel(), reference(before.y[:, -1] / 2, 0.05).y[:, -1], rtol=1e-5)
    assert run.event_times[1][0] == pytest.approx(before.t_events[0][0], rel=1e-5)


def test_a_rate_of_the_wrong_shape_is_named():
    class Short(Tanks):
        def rhs(self, t, x, u):
            return {"c": x.c[1:]}

    with pytest.raises(jb.JaxbioError, match=r"'c' in what Short.rhs returns has the shape \(11,\).*\(12,\)"):
        jb.simulate(Short(), X0, TS, FEED)


class Inoculated(jb.Model):
    mu: float = jb.param(0.3)
    viable: float = jb.param(0.8, bounds=(0.0, 1.0))

    states = {"X": "g/L", "V": "L"}

    def initial_state(self):
        return {"X": 2 * self.viable}

    def rhs(self, t, x, u):
        return {"X": self.mu * x.X, "V": 0.0}


def test_an_initial_state_follows_its_parameter():
    x0, growth = {"V": 1.0}, np.exp(0.3 * TS)
    found = jb.sensitivities(Inoculated(), x0, TS, wrt=["viable", "X"])
    np.testing.assert_allclose([found["X"]["viable"], found["X"]["X"]], [2 * growth, growth], rtol=1e-6)
    fit = jb.fit(Inoculated(mu=0.2), jb.Experiment(TS, {"X": growth}, x0=x0))
    assert fit.params == pytest.approx({"mu": 0.3, "viable": 0.5}, rel=1e-6)
    sweep = jb.monte_carlo(lambda m, key: jb.simulate(m, x0, TS)["X"][0], Inoculated(), 4, progress=False)
    np.testing.assert_allclose(sweep.values, 2 * sweep.params["viable"])


def test_x0_comes_before_initial_state_so_that_a_run_can_go_on():
    first = jb.simulate(Inoculated(), {"V": 1.0}, TS)
    assert jb.simulate(Inoculated(), first.final_state, TS)["X"][-1] == pytest.approx(1.6 * np.exp(3.6), rel=1e-6)
