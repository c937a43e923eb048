"""A newcomer's mistakes: each works, or raises a short error with the remedy. Few of them reach the compiler."""

import math
import pickle
import traceback
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbio as jb


class Washout(jb.Model):
    k: float = jb.param(0.5, bounds=(0.01, 2.0), unit="1/h")
    untyped = 3.0
    whole: int = 2

    states = {"X": "g/L", "V": "L"}
    inputs = {"F": "L/h"}

    def rhs(self, t, x, u):
        return {"X": -(self.k + u.F / x.V) * x.X, "V": u.F}


MODEL, X0, TS, FEED = Washout(), {"X": 2, "V": 1}, [0, 1, 2], {"F": 0}
BOUNDS = {"F": (0, 1)}
PI = jb.PI({"X": 1}, 0.5, loops={"F": "X"}, kp=-0.1, bounds=BOUNDS)


def with_method(name, function):
    return type("Faulty", (Washout,), {name: function})()


def with_rate(rate):
    return with_method("rhs", lambda self, t, x, u: {"X": rate(self, x, u), "V": u.F})


def problem(**costs):
    return jb.Problem(horizon=2, bounds=BOUNDS, **(costs or {"final_cost": lambda y: y.X}))


def into_numpy(value):
    array = np.zeros(2)
    array[0] = value


def clipped_in_place(x):
    x.X = jnp.maximum(x.X, 0.0)


def refusal(call, remedy):
    with pytest.raises(jb.JaxbioError, match=remedy) as caught:
        call()
    assert len(str(caught.value)) < 400
    assert "BatchTracer" not in str(caught.value)
    return caught.value


@pytest.mark.parametrize(
    ("rate", "remedy"),
    [
        (lambda self, x, u: np.exp(x.X), "jnp.exp for np.exp"),
        (lambda self, x, u: math.exp(x.X), "jnp.exp for math.exp"),
        (lambda self, x, u: max(x.X, 0), "jnp.maximum"),
        (lambda self, x, u: x.X > 0 and x.V > 0, "jnp.where"),
        (lambda self, x, u: into_numpy(x.X), "jax.numpy"),
        (lambda self, x, u: jnp.ones(2)[jnp.ones(2) > x.X], "jnp.where"),
        (lambda self, x, u: jnp.sum([x.X, x.V]), "Make the list a jnp.array"),
        (lambda self, x, u: x.X ^ 2, r"written \*\*"),
        (lambda self, x, u: x.X[-1], "takes no index"),
        (lambda self, x, u: x.x, "Did you mean 'X'"),
        (lambda self, x, u: self.K, "Did you mean 'k'"),
        (lambda self, x, u: k, "a parameter is self.k"),  # noqa: F821
        (lambda self, x, u: 2 * u, "such as u.F"),
        (lambda self, x, u: self.k(1 - x.X), "a number already"),
        (lambda self, x, u: f"{x.X:.2f}", "jax.debug.print"),
        (lambda self, x, u: clipped_in_place(x), "local variable"),
        (lambda self, x, u: setattr(self, "mu", x.X), "local variable"),
        (lambda self, x, u: jnp.ones(2), "must be one number"),
    ],
)
def test_a_slip_in_the_equations(rate, remedy):
    refusal(lambda: jb.simulate(with_rate(rate), X0, TS, FEED), remedy)


@pytest.mark.parametrize(
    ("method", "function", "remedy"),
    [
        ("rhs", lambda self, t, x: {}, r"Write it as rhs\(self, t, x, u\)"),
        ("rhs", lambda self, x, t, u: {"X": x.X}, r"order of its arguments: rhs\(self, t, x, u\)"),
        ("rhs", lambda self, t, x, u: [0, 0], "not list: return {'X'"),
        ("rhs", lambda self, t, x, u: {"X": 0}, "Missing state 'V'"),
        ("rhs", lambda self, t, x, u: {"X": 0, "V": 0, "P": 0}, "Unknown state 'P'"),
        ("outputs", lambda self, x: {}, r"Write it as outputs\(self, t, x, u\)"),
        ("outputs", lambda self, t, x, u: x.X, "not a single value"),
    ],
)
def test_a_method_of_the_wrong_form(method, function, remedy):
    refusal(lambda: jb.simulate(with_method(method, function), X0, TS, FEED), remedy)


ENTRY_POINTS = {
    "simulate": lambda model: jb.simulate(model, X0, TS, FEED),
    "steady_state": lambda model: jb.steady_state(model, X0, FEED),
    "fit": lambda model: jb.fit(model, jb.Experiment([1, 2], {"X": [1, 0.5]}, x0=X0, inputs=FEED)),
    "optimize": lambda model: jb.optimize(model, problem(), X0),
    "NMPC": lambda model: jb.closed_loop(MODEL, jb.NMPC(model, problem(), 1), X0, 2),
    "closed_loop": lambda model: jb.closed_loop(model, PI, X0, 2),
    "tracking": lambda model: jb.TrackingController(model, {"X": 1}, 1, tracked=["X"], bounds=BOUNDS),
    "Campaign": lambda model: jb.Campaign(model, problem(), X0).ask(),
    "monte_carlo": lambda model: jb.monte_carlo(lambda m, key: jb.simulate(m, X0, TS, FEED), model, n=4),
}


@pytest.mark.parametrize("enter", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
def test_every_entry_point_explains_a_faulty_model(enter):
    refusal(lambda: enter(Washout), r"Pass an instance: Washout\(\)")
    refusal(lambda: enter(with_rate(lambda self, x, u: self.K)), r"Did you mean 'k'.*\n.*line \d+: .*self\.K")


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: jb.simulate(MODEL, X0, TS, input=FEED), "Did you mean 'inputs'"),
        (lambda: jb.simulate(MODEL, X0), "needs the argument 'ts'"),
        (lambda: jb.simulate(MODEL, X0, TS, FEED, []), r"Call it as simulate\(model, x0, ts, inputs, name="),
        (lambda: jb.NMPC(MODEL, problem(), 1, move_penalties={}), "Did you mean 'move_penalty'"),
        (lambda: jb.Steps(time=[0], values=[1]), "Did you mean 'times'"),
        (lambda: PI.init(X0, t=0), "Did you mean 't0'"),
        (lambda: jb.plot(jb.Experiment([1], {"X": [1]}, x0=X0), name="X"), "Did you mean 'names'"),
        (lambda: jb.simulate(X0, MODEL, TS, FEED), "order of the arguments"),
        (lambda: jb.simulate(MODEL, X0, [2, 1], FEED), "must be sorted"),
        (lambda: jb.simulate(MODEL, X0, TS, {"F": jb.Steps}), "not the class Steps"),
        (lambda: jb.simulate(MODEL, X0, TS, {"F": lambda t, x: 0}), "Write it as lambda t:"),
        (lambda: jb.simulate(MODEL, X0, TS, {"F": lambda t: 1 if t > 1 else 0}), "jnp.where"),
        (lambda: jb.Bolus(1, 0.1, 500), "a dict by state"),
        (lambda: jb.fit(MODEL, pd.DataFrame({"X": [1]})), "not DataFrame"),
        (lambda: problem().replace(bounds={"F": (1, 0)}), r"Write \(low, high\)"),
        (lambda: jb.optimize(MODEL, problem(final_cost=lambda y: y.X[-1]), X0), "takes no index"),
        (lambda: jb.closed_loop(MODEL, jb.PI, X0, 2), "not the class PI"),
        (lambda: jb.closed_loop(MODEL, PI, X0, 2, cost=lambda y: y.X), "lambda t, y, u:"),
        (lambda: jb.closed_loop(MODEL, PI, X0, 2, noise=lambda value: value), "lambda key, t, value:"),
        (lambda: jb.closed_loop(MODEL, PI, X0, 2, noise=jb.Noise), "Pass an instance"),
        (lambda: jb.load_fit(None, MODEL), "the name of a file"),
        (lambda: PI.step(None, 0, X0), "from this controller's init or step"),
        (lambda: MODEL.replace({"k": 1}), r"replace\(name=value"),
        (lambda: jb.sample(MODEL, 4, free=3), "a name or a list of names"),
        (lambda: jb.plot(jb.Experiment([1], {"X": [1]}, x0=X0), names=[]), "nothing to draw"),
        (lambda: PI.step(PI.init(X0), 0, [1, 2]), "needs a dict"),
        (lambda: jb.monte_carlo(lambda m, key: jb.simulate(m, X0, TS, FEED).X, MODEL), r"Write \['X'\]"),
        (lambda: jb.monte_carlo(lambda m, key: np.random.default_rng(key), MODEL), r"jax.random.normal\(key\)"),
        (lambda: Washout(untyped=1), "Write `untyped: float = 3.0`"),
        (lambda: jb.sample(MODEL, 4, free=["whole"]), "Write `whole: float = 2`"),
        (lambda: setattr(MODEL, "k", 1.0), r"model.replace\(k="),
    ],
)
def test_a_faulty_call(call, remedy):
    refusal(call, remedy)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-03-14", periods=3),
        pd.Series(pd.date_range("2024-03-14", periods=3, tz="UTC")),
        pd.to_timedelta(TS, unit="h"),
        [np.timedelta64(minutes, "m") for minutes in TS],
    ],
)
def test_dates_are_not_read_as_counts_of_their_resolution(times):
    refusal(lambda: jb.simulate(MODEL, X0, times, FEED), "dates or durations")
    refusal(lambda: jb.Steps(times, [0, 1, 2]), "dates or durations")
    refusal(lambda: jb.Experiment(times, {"X": [0, 1, 2]}, x0=X0), "dates")


def test_a_faulty_declaration():
    with pytest.raises(jb.JaxbioError, match="needs a type"):

        class Untyped(Washout):
            q = jb.param(1.0)

    with pytest.raises(jb.JaxbioError, match="Remove the comma"):

        class Comma(Washout):
            q: float = (jb.param(1.0),)


def test_typed_states_and_array_constants_are_accepted():
    class Typed(jb.Model):
        A: np.ndarray = np.array([[-1.0, 0.5], [0.0, -2.0]])
        b: jax.Array = jnp.ones(2)
        states: dict[str, str] = {"X": "g/L", "Y": "g/L"}

    assert [leaf.shape for leaf in jax.tree.leaves(Typed())] == [(2, 2), (2,)]
    assert Typed().states == {"X": "g/L", "Y": "g/L"}
    assert Typed().A is not Typed().A


def test_integers_and_pandas_serve_as_floats_and_dicts():
    feed = pd.Series({"F": 1})
    run = jb.simulate(Washout(k=1), pd.Series(X0), pd.Series(TS), feed, events=None)
    assert_allclose(run["X"], 2 * np.exp(-np.array(TS)) / (1 + np.array(TS)), rtol=1e-6)
    assert_allclose(PI.step(PI.init(X0), 0, pd.Series(X0))[0]["F"], 0.1)


def test_a_zero_volume_is_named_in_a_closed_loop():
    refusal(lambda: jb.closed_loop(MODEL, PI, {"X": 2, "V": 0}, 2), "Zero in x0: 'V'")


def test_a_traceback_shows_only_the_users_lines():
    error = refusal(lambda: jb.simulate(with_rate(lambda self, x, u: x.x), X0, TS, FEED), "Did you mean")
    frames = traceback.extract_tb(error.__traceback__)
    assert {frame.filename for frame in frames} == {__file__}
    assert "x.x" in frames[-1].line


def test_an_error_raised_on_purpose_keeps_its_type():
    def rate(self, x, u):
        raise ValueError("mine")

    with pytest.raises(ValueError, match="mine"):
        jb.simulate(with_rate(rate), X0, TS, FEED)


def test_a_wrong_keyword_is_still_a_type_error_and_functions_still_pickle():
    with pytest.raises(TypeError):
        jb.simulate(MODEL, X0, TS, input=FEED)
    assert pickle.loads(pickle.dumps(jb.simulate)) is jb.simulate


def test_numpy_draws_in_a_sampled_function_warn():
    generator = np.random.default_rng(0)
    for function in (lambda m, key: m.k + np.random.normal(), lambda m, key: m.k + generator.normal()):
        with pytest.warns(jb.JaxbioWarning, match="every sample gets the same draw"):
            jb.monte_carlo(function, MODEL, n=4)
    with warnings.catch_warnings(action="error"):
        jb.monte_carlo(lambda m, key: m.k + np.random.default_rng(0).normal(), MODEL, n=4)
