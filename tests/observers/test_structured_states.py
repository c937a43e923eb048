"""Array states, algebraic states and estimated disturbances, against a textbook Kalman filter."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxbio as jb


class Tanks(jb.Model):
    """Three tanks in series, with a leak `z` from the last. Its equation is nonlinear, and its root is linear."""

    states = {"c": "m"}
    algebraic_states = {"z": "m/h"}
    inputs = {"q": "m/h"}
    disturbances = {"d": "m/h"}

    def algebraic_equations(self, t, x, u):
        return {"leak": jnp.sinh(x.z - 0.5 * x.c[2] - 0.1 * u.q - 0.2 * u.d)}

    def rhs(self, t, x, u):
        return {"c": jnp.append(u.q + u.d, x.c[:-1]) - x.c - jnp.array([0.0, 0.0, 1.0]) * x.z}

    def outputs(self, t, x, u):
        return {"ends": x.c[::2]}


# Of c[0], c[1], c[2], d and q.
RATES = np.array([[-1, 0, 0, 1, 1], [1, -1, 0, 0, 0], [0, 1, -1.5, -0.2, -0.1], [0] * 5, [0] * 5])
ROWS = dict(zip(["c[0]", "c[1]", "c[2]", "d"], np.eye(5), strict=False))
ROWS |= {"z": np.array([0, 0, 0.5, 0.2, 0.1]), "ends[0]": ROWS["c[0]"], "ends[1]": ROWS["c[2]"]}
SIGMA = {"c[1]": 0.1, "z": 0.05, "ends": [0.2, 0.3]}
NOISE = {"c[1]": 0.1, "z": 0.05, "ends[0]": 0.2, "ends[1]": 0.3}
STRAYING, DOUBT = np.array([0.05, 0.1, 0.2, 0.03]), np.array([1.0, 1.0, 1.0, 0.5])
X0 = {"c": [1.0, 0.5, -0.5], "z": 0.0, "d": 0.2}
TS, FEEDS = 0.5 * np.arange(1, 9), np.random.default_rng(0).normal(size=8)
KINDS = [jb.ExtendedKalmanFilter, pytest.param(jb.MovingHorizonEstimator, marks=pytest.mark.slow)]


def built(kind=jb.ExtendedKalmanFilter, sigma=SIGMA, **changes):
    noise = {"process_noise": {"c": STRAYING[:3], "d": STRAYING[3]}, "initial_sigma": {"c": 1.0, "d": 0.5}}
    options = {"window": 3} if kind is jb.MovingHorizonEstimator else {}
    return kind(Tanks(), sigma, **{"free": ["d"], "max_delay": 6, **options, **noise, **changes})


def kalman(samples, end):
    """The mean, with the input last, and the covariance at `end`, from (time, name, value) in any order."""
    mean, covariance, now = np.array([*X0["c"], X0["d"], 0.0]), np.diag([*DOUBT**2, 0.0]), 0.0
    for t in sorted({*TS[end >= TS], *(sample[0] for sample in samples)}):
        step = expm(RATES * (t - now))
        mean = step @ np.append(mean[:4], FEEDS[np.searchsorted(TS, t)])
        covariance, now = step @ covariance @ step.T + np.diag([*STRAYING**2, 0.0]) * (t - now), t
        for _, name, value in [sample for sample in samples if sample[0] == t]:
            row = ROWS[name]
            gain = covariance @ row / (row @ covariance @ row + NOISE[name] ** 2)
            mean, covariance = mean + gain * (value - row @ mean), covariance - np.outer(gain, row @ covariance)
    return mean, covariance


# What `step` is given, when its late values were taken, and the same as single readings.
STEPS = [
    ({"c[1]": 0.7, "z": 0.1, "ends": [0.9, -0.2]}, {}, {"c[1]": 0.7, "z": 0.1, "ends[0]": 0.9, "ends[1]": -0.2}),
    ({"c": np.array([9.0, 0.4, 9.0]), "ends": None}, {}, {"c[1]": 0.4}),
    ({"ends": [None, 0.3], "z": np.nan}, {}, {"ends[1]": 0.3}),
    ({"ends[0]": 0.5, "c": None}, {}, {"ends[0]": 0.5}),
    ({"ends": [0.1, 0.6]}, {"ends": 1.7}, {"ends[0]": 0.1, "ends[1]": 0.6}),
    ({"z": 0.4}, {"z": 0.7}, {"z": 0.4}),
    ({"c": [0.0, 0.2, 0.0]}, {"c": 3.0}, {"c[1]": 0.2}),
    ({"z": -0.1}, {}, {"z": -0.1}),
]


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_the_kalman_filter(kind, tmp_path):
    observer, samples = built(kind), []
    state = observer.init(X0)
    for t, feed, (y, taken, single) in zip(TS, FEEDS, STEPS, strict=True):
        samples += [(next(iter(taken.values()), t), name, value) for name, value in single.items()]
        x, state, estimate = observer.step(state, t, y, {"q": feed}, taken=taken)
        mean, covariance = kalman(samples, t)
        np.testing.assert_allclose([estimate[name] for name in ROWS], [row @ mean for row in ROWS.values()], atol=1e-5)
        stderr = np.hstack([estimate.stderr[name] for name in ("c", "d", "z", "ends")])
        np.testing.assert_allclose(stderr, [np.sqrt(row @ covariance @ row) for row in ROWS.values()], rtol=1e-5)
        assert estimate.ok and list(x) == ["c", "z"] and x["z"] == estimate["z"]
        jb.save_state(tmp_path / "state.json", state)
        state = jb.load_state(tmp_path / "state.json", observer.init(X0))
    assert estimate.innovations["ends"].shape == (2,) and estimate.params == {}
    assert "ends" in repr(estimate)
    assert len(jb.plot(estimate).axes) == 4
    assert len(jb.plot(estimate, names=["c[2]"]).axes[0].lines) == 1


def test_the_first_guess_of_an_array_has_bounds_and_doubt_by_entry():
    observer = built(initial_sigma={}, bounds={"c": (0.0, [0.8, 9.0, 9.0])})
    estimate = observer.step(observer.init(X0), 0.0, {})[2]
    np.testing.assert_allclose(estimate["c"], [0.8, 0.5, 0.0])
    # 70% of what has no sensor of its own, and 30% of the rest.
    np.testing.assert_allclose([*estimate.stderr["c"], estimate.stderr["d"]], [0.56, 0.15, 0.0, 0.06])


def test_a_disturbance_strays_by_two_percent_of_its_guess_in_a_step():
    observer = built(process_noise={})
    estimate = observer.step(observer.init({**X0, "d": 10.0}), 0.25, {}, {"q": 0.0})[2]
    np.testing.assert_allclose(estimate.stderr["d"], np.hypot(0.5, 0.2))


def test_the_saved_state_of_a_plain_model_keeps_its_names_and_shapes(tmp_path):
    class Plain(jb.Model):
        states = {"a": "m", "b": "m"}
        inputs = {"q": "m/h"}

    pi = jb.PI({"a": 1.0}, 0.5, loops={"q": "a"}, bounds={"q": (0.0, 1.0)})
    controller = jb.Observed(jb.ExtendedKalmanFilter(Plain(), {"a": 0.1}, max_delay=3), pi)
    jb.save_state(tmp_path / "state.json", controller.init({"a": 1.0, "b": 1.0}))
    saved = {name: of["shape"] for name, of in json.loads((tmp_path / "state.json").read_text())["arrays"].items()}
    shapes = {"ts": [5], "step_lengths": [5], "inputs/q": [5], "readings/a": [5]}
    shapes |= {"means": [5, 2], "covariances": [5, 2, 2], "smoothed": [5, 2]}
    others = {"controller/integrals/q": [], "controller/errors/q": [], "held/q": []}
    assert saved == {f"observer/{name}": shape for name, shape in shapes.items()} | others


class Misspelt(jb.Model):
    states = {"level": "m"}

    def outputs(self, t, x, u):
        return {"twice": 2 * x.levl}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o, s: jb.ExtendedKalmanFilter(Misspelt(), {"level": 0.1}), "Did you mean 'level'"),
        (lambda o, s: built(sigma={"c": 0.1, "c[0]": 0.1}), "Keep one of the two"),
        (lambda o, s: built(process_noise={"z": 0.1}), "'z' is algebraic"),
        (lambda o, s: built(free=["D"]), "Did you mean 'd'"),
        (lambda o, s: built(sigma={"end": 0.1}).init(X0), "Did you mean 'ends'"),
        (lambda o, s: built(sigma={"c[3]": 0.1}).init(X0), r"no 'c\[3\]' in sigma: 'c' has the shape \(3,\)"),
        (lambda o, s: built(sigma={"c": [0.1, 0.1]}).init(X0), r"sigma\['c'\] must be one number or an array of"),
        (lambda o, s: built(bounds={"c": (0.0, [1.0, 2.0])}).init(X0), r"bounds\['c'\] must be one number or"),
        (lambda o, s: o.init({"c": X0["c"]}), "Give a first guess"),
        (lambda o, s: o.step(s, 1.0, {"ends": 1.0}, {"q": 0.0}), r"must have the shape \(2,\)"),
        (lambda o, s: o.step(s, 1.0, {"ends[2]": 1.0}, {"q": 0.0}), r"no 'ends\[2\]' in y"),
        (lambda o, s: o.step(s, 1.0, {"z": 1.0}, {"q": 0.0, "d": 0.0}), "Leave it out of u"),
    ],
)
def test_bad_input_names_the_remedy(call, message):
    observer = built()
    with pytest.raises(jb.JaxbioError, match=message):
        call(observer, observer.init(X0))
