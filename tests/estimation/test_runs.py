"""Several runs that differ in length, feed, events, start and parameters, against a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxbio as jb


class Turbid(jb.Model):
    mu: float = jb.param(0.2, bounds=(0, 2), unit="1/h")
    probe: np.ndarray = jb.param([1.0, 0.1], bounds=(0, None))
    states = {"X": "g/L", "V": "L"}
    inputs = {"F": "L/h"}

    def rhs(self, t, x, u):
        return {"X": (self.mu - u.F / x.V) * x.X, "V": u.F}

    def outputs(self, t, x, u):
        return {"signal": self.probe[0] * x.X / (1 + self.probe[1] * x.X)}


TIMES = {"c": np.linspace(0.5, 6, 12), "a": np.linspace(1, 5, 9), "b": np.linspace(1, 7, 7)}
SETTINGS = {
    "c": {"inputs": {"F": 0.0}, "events": [jb.Withdrawal(2.0, 0.5), jb.Bolus(3.0, 0.5)]},
    "a": {"inputs": {"F": lambda t: 0.1 * jnp.asarray(t)}},
    "b": {"inputs": {"F": jb.Steps([0, 2.5], [0, 0.2])}},
}
# What dilutes each run. The sample at t = 3 is taken before the bolus.
DILUTION = {
    "c": 1.0 + (TIMES["c"] > 3),
    "a": 1 + 0.05 * TIMES["a"] ** 2,
    "b": 1 + 0.2 * np.maximum(TIMES["b"] - 2.5, 0),
}
TRUTH = [2.0, 0.3, 0.3, 0.4, 0.5, 0.8, 1.0, 1.3]


def exact(_, gain, saturation, *own):
    biomass = [own[3 + i] * np.exp(own[i] * TIMES[run]) / DILUTION[run] for i, run in enumerate(TIMES)]
    return np.concatenate([part for X in biomass for part in (X, gain * X / (1 + saturation * X))])


@pytest.fixture(scope="module")
def fitted():
    values = exact(None, *TRUTH) + 0.03 * np.random.default_rng(0).normal(size=56)
    parts = iter(np.split(values, np.cumsum([12, 12, 9, 9, 7])))
    runs = {
        name: jb.Experiment(ts, {"X": next(parts), "signal": next(parts)}, x0={"X": 1, "V": 1}, **SETTINGS[name])
        for name, ts in TIMES.items()
    }
    fit = jb.fit(Turbid(), runs, sigma=1.0, per_run=["mu"], free_x0=["X"])
    return fit, *optimize.curve_fit(exact, None, values, TRUTH, xtol=1e-14, ftol=1e-14)


def test_shared_and_own_estimates_agree_with_the_closed_form(fitted):
    fit, best, covariance = fitted
    assert list(fit.params) == ["probe", "mu[c]", "mu[a]", "mu[b]", "x0.X[c]", "x0.X[a]", "x0.X[b]"]
    assert_allclose(np.hstack(list(fit.params.values())), best, rtol=1e-5)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert_allclose([fit.models["a"].mu, fit.x0["b"]["X"], fit.model.mu], [best[3], best[7], best[2:5].mean()], 1e-5)
    assert "probe[1]" in repr(fit)


def test_a_saved_fit_keeps_its_runs(fitted, tmp_path):
    fit, best, _ = fitted
    fit.save(tmp_path / "fit.json")
    loaded = jb.load_fit(tmp_path / "fit.json", Turbid())
    assert repr(loaded) == repr(fit)
    assert_allclose(jb.predict(loaded, "c")["signal"], exact(None, *best)[12:24], rtol=1e-5)
    with pytest.raises(jb.JaxbioError, match="Missing input 'F'"):
        jb.predict(loaded, "a")
    whole = jb.load_fit(tmp_path / "fit.json", Turbid(), inputs={"a": SETTINGS["a"]["inputs"]})
    low, high = jb.profile_likelihood(whole, ["mu[a]"]).intervals["mu[a]"]
    assert_allclose([low, high], fit.intervals()["mu[a]"], rtol=2e-3)


def test_a_new_run_is_as_uncertain_as_the_runs_differ(fitted):
    fit, best, covariance = fitted
    new = jb.predict(fit, {"X": 2.0, "V": 1.0}, [0, 1], events=SETTINGS["c"]["events"], inputs={"F": 0.0})
    expected = 2 * np.exp(best[2:5].mean())
    assert_allclose(new["X"], [2, expected], rtol=1e-5)
    assert_allclose(new.stderr["X"], [0, expected * np.sqrt(best[2:5].var(ddof=1) + covariance[2:5, 2:5].mean())], 1e-3)
