"""`When`, against closed forms."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxbio as jb


class Vessel(jb.Model):
    """Sugar is used up at a constant rate per volume, and water is fed."""

    uptake: float = jb.param(1.0)

    states = {"S": "g/L", "V": "L", "induced": "-"}
    inputs = {"F": "L/h"}
    signed_states = ("S",)

    def rhs(self, t, x, u):
        return {"S": -self.uptake, "V": u.F, "induced": 0.0}

    def outputs(self, t, x, u):
        return {"sugar": x.S * x.V}


X0, TS, OFF = {"S": 3.0, "V": 1.0, "induced": 0.0}, np.array([0, 2.5, 5.0, 7.5]), {"F": 0.0}
REFILL = jb.When(lambda t, y: y.S < 1, set={"S": 3.0}, times=5)


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
def test_a_feed_starts_at_depletion_and_counts_its_time_from_then(mode):
    start = jb.When(lambda t, y: y.S < 1, inputs={"F": jb.Steps([0, 1.0], [0.1, 0.3])})
    found = jb.sensitivities(Vessel(), X0, TS, OFF, events=[start], mode=mode)
    np.testing.assert_allclose(found.trajectory["V"], [1, 1.05, 1.7, 2.45])
    np.testing.assert_allclose(found.trajectory["F"], [0, 0.1, 0.3, 0.3])
    np.testing.assert_allclose(found["V"]["uptake"], [0, 0.2, 0.6, 0.6], atol=1e-9)  # it starts at 2 / uptake


def test_it_fires_as_often_as_it_may_and_its_times_have_derivatives():
    def times(uptake):
        return jb.simulate(Vessel(uptake), X0, TS, OFF, events=[jb.Withdrawal(3.0, 0.1), REFILL]).event_times

    scheduled, fired = times(1.0)
    np.testing.assert_allclose(fired, [2, 4, 6, np.nan, np.nan])
    assert scheduled.tolist() == [3]
    np.testing.assert_allclose(times(4.0)[1], [0.5, 1, 1.5, 2, 2.5])
    assert jax.grad(lambda uptake: times(uptake)[1][2])(1.0) == pytest.approx(-6)


def test_repeated_fed_batch_withdraws_before_it_adds():
    harvest = jb.When(
        lambda t, y: y.V > 2, withdraw=lambda t, y: y.V - 0.5, add=0.5, concentrations={"S": 9.0}, times=3
    )
    run = jb.simulate(Vessel(0.0), X0, TS, {"F": 0.3}, events=harvest)
    np.testing.assert_allclose(run["S"], [3, 3, 6, 7.5])
    np.testing.assert_allclose(run["V"], [1, 1.75, 1.5, 1.25])
    assert "fired at t = 3.3333, 6.6667 h" in str(run)
    assert len(jb.plot(run).axes[0].lines) == 3
    plt.close("all")


def test_the_order_of_events_at_one_instant():
    events = [
        jb.When(lambda t, y: y.induced > 0.5, add=1.0),  # set off by the next
        jb.When(lambda t, y: (t >= 2.5) | (y.sugar < -9), set=lambda t, y: {"induced": t}),
        jb.When(lambda t, y: y.V > 0, inputs={"F": 0.1}),  # true at the start
        jb.When(lambda t, y: y.V > 3, set={"S": 0.0}),  # set off by the bolus
        jb.Bolus(5.0, 1.0),
    ]
    run = jb.simulate(Vessel(), X0, TS, OFF, events=events)
    np.testing.assert_allclose(np.ravel(run.event_times), [2.5, 2.5, 0, 5, 5])
    np.testing.assert_allclose(run["induced"], [0, 0, 2.5, 2.5])
    np.testing.assert_allclose(run["V"], [1, 1.25, 2.5, 3.75])
    assert run["S"][-1] == pytest.approx(-2.5)


def test_two_triggers_make_a_dead_band():
    class Level(jb.Model):
        states, inputs = {"V": "L"}, {"F": "L/h"}

        def rhs(self, t, x, u):
            return {"V": u.F - 1}

    on, off = (
        jb.When(lambda t, y: y.V < 1, inputs={"F": 2.0}, times=99),
        jb.When(lambda t, y: y.V > 2, inputs={"F": 0.0}, times=99),
    )
    run = jb.simulate(Level(), {"V": 1.5}, [0, 10.25, 20.75], OFF, events=[on, off])
    np.testing.assert_allclose(run["V"], [1.5, 1.25, 1.25])
    np.testing.assert_allclose(run.event_times[0][:11], 0.5 + 2 * np.arange(11))


def test_a_sweep_and_a_fit_with_a_trigger(tmp_path):
    sweep = jb.monte_carlo(lambda m, key: jb.simulate(m, X0, TS, OFF, events=[REFILL]), Vessel(), 8, progress=False)
    np.testing.assert_allclose(sweep.values.event_times[0][:, 1], 4 / sweep.params["uptake"])

    ts = np.array([1.0, 3.0, 5.0, 6.5])
    fit = jb.fit(Vessel(), jb.Experiment(ts, {"S": 3 - (1.1 * ts) % 2}, x0=X0, inputs=OFF, events=[REFILL], name="a"))
    assert fit.params["uptake"] == pytest.approx(1.1)
    fit.save(tmp_path / "fit.json")
    bare = jb.load_fit(tmp_path / "fit.json", Vessel())
    assert bare.params == fit.params
    with pytest.raises(jb.JaxbioError, match="cannot hold a When"):
        jb.predict(bare, "a")
    whole = jb.load_fit(tmp_path / "fit.json", Vessel(), events={"a": [REFILL]})
    np.testing.assert_allclose(jb.predict(whole, "a").trajectory.event_times[0][:3], np.arange(1, 4) * 2 / 1.1)


class Steady(jb.Controller):
    dt: float = 0.1

    def init(self, x0, t0=0.0):
        return 0.0

    def step(self, state, t, y):
        return {"F": 0.2}, state, {}


def test_events_happen_to_the_plant_of_a_closed_loop():
    events = [REFILL, jb.Bolus(0.3, 0.5), jb.When(lambda t, y: y.V > 2.01, inputs={"F": 0.0})]
    loop = jb.closed_loop(Vessel(), Steady(), X0, 6.0, events=events, progress=False)
    run = jb.simulate(Vessel(), X0, np.round(loop.ts, 9), {"F": 0.2}, events=events)
    assert loop["V"][np.array([3, 4, -1])] == pytest.approx([1.06, 1.58, 2.01])
    assert (loop["F"][-1], loop.commanded["F"][-1]) == (0, 0.2)
    np.testing.assert_allclose(loop["S"], run["S"])
    np.testing.assert_allclose(np.concatenate(loop.event_times), np.concatenate(run.event_times))


def test_a_state_that_creeps_back_across_the_threshold():
    class Chemostat(jb.Model):
        states, inputs = {"X": "g/L"}, {"D": "1/h"}

        def rhs(self, t, x, u):
            return {"X": (0.3 - u.D) * x.X}

    for excess in np.geomspace(1e-12, 1e-2, 60):
        start = jb.When(lambda t, y: y.X > 4, inputs={"D": 0.3 + excess})
        run = jb.simulate(Chemostat(), {"X": 1.0}, [0, 10.0], {"D": 0.0}, events=start)
        assert run["X"][-1] == pytest.approx(4 * np.exp(-excess * (10 - np.log(4) / 0.3)), rel=1e-6)


def test_a_withdrawal_of_too_much_fails():
    with pytest.raises(jb.SimulationError, match="t = 2 h: a withdrawal takes out all"):
        jb.simulate(Vessel(), X0, TS, OFF, events=[jb.When(lambda t, y: y.S < 1, withdraw=2.0)])


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda: jb.When(3.0), "condition of a When is a function"),
        (lambda: jb.When(lambda t, y: y.S - 1), "must be a comparison"),
        (lambda: jb.When(lambda t, y: t == 2), "has == or !="),
        (lambda: jb.When(lambda y: y.S < 1), "lambda t, y"),
        (lambda: jb.When(lambda t, y: y.S < 1 and y.V > 1), "Python `if`"),
        (lambda: jb.When(lambda t, y: y.s < 1), "Did you mean 'S'"),
        (lambda: jb.When(lambda t, y: jnp.ones(2) < y.S), "jnp.any"),
        (lambda: jb.When(lambda t, y: y.S < 1, inputs={"f": 1.0}), "Did you mean 'F'"),
        (lambda: jb.When(lambda t, y: y.S < 1, inputs={"F": jb.Steps([2.0], [1.0])}), "no value before t = 2"),
        (lambda: jb.When(lambda t, y: y.S < 1, concentrations={"S": 1.0}), "no volume"),
        (lambda: jb.When(lambda t, y: y.S < 1, set={"sugar": 1.0}), "Unknown state 'sugar'"),
        (lambda: jb.When(lambda t, y: y.S < 1, times=0), "at least 1"),
        (lambda: jb.When(lambda t, y: y.S < 1, add=-1.0), "zero or more"),
    ],
)
def test_mistakes_are_named(event, message):
    with pytest.raises(jb.JaxbioError, match=message):
        jb.simulate(Vessel(), X0, TS, OFF, events=[event()])
