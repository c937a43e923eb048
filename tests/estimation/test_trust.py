import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxbio as jb
from tests.estimation.processes import (
    NOISE,
    START,
    TRUTH,
    TS,
    Growth,
    Monod,
    fed_batch,
    growth,
    growth_run,
    measured,
    values_of,
    vector,
)


@pytest.fixture(scope="module")
def fit():
    return jb.fit(Growth(), growth_run(), sigma=NOISE)


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        pytest.param({}, {}, id="default"),
        slow({}, {"sigma": NOISE}, id="sigma"),
        slow({}, {"sigma": NOISE, "absolute_sigma": True}, id="absolute"),
        slow({"noise": {"X": 0, "S": 0}, "relative": 0.1}, {"relative_sigma": 0.1}, id="relative"),
        slow({}, {"loss": "huber"}, id="huber"),
    ],
)
def test_intervals_cover_the_truth(noise, options):
    """In 1000 replicates a true 95% falls outside 92 to 98% less than once in 10,000 times."""
    fits = [jb.fit(Growth(), growth_run(seed, **noise), **options) for seed in range(1000)]
    intervals = [fit.intervals() for fit in fits]
    coverage = {
        name: np.mean([ends[name][0] < value < ends[name][1] for ends in intervals]) for name, value in TRUTH.items()
    }
    print(coverage)
    assert all(0.92 <= share <= 0.98 for share in coverage.values())


@pytest.mark.slow
def test_intervals_cover_the_truth_of_a_fed_batch():
    x0, ts, feed = {"X": 0.5, "S": 8, "V": 1}, np.linspace(1, 12, 12), jb.Steps([0, 2, 8, 10], [0.007, 0, 0.02, 0.03])
    exact, random = fed_batch(lambda S: 0.4 * S / (0.5 + S), x0, ts, feed), np.random.default_rng(0)
    runs = [measured(exact, ts, x0, feed, {"X": 0.1, "S": 0.2}, random) for _ in range(1000)]
    low, high = np.transpose([list(jb.fit(Monod(0.3, 1, 0.4), run).intervals().values()) for run in runs])
    truth = np.array([[0.4], [0.5], [0.5]])
    coverage = np.mean((low < truth) & (truth < high), axis=1)
    print(coverage)
    assert np.all((coverage >= 0.92) & (coverage <= 0.98))


def test_profile_intervals_agree_with_scipy():
    ts = TS / 2.5  # so short that the interval of Y is lopsided
    run, sd = growth_run(ts=ts), np.repeat([0.1, 1.0], 12)
    fit = jb.fit(Growth(), run, sigma=NOISE)

    def excess(Y):
        cost = optimize.minimize_scalar(lambda mu: np.sum(((growth(ts, mu, Y) - values_of(run)) / sd) ** 2), (0.3, 0.5))
        return cost.fun - fit.sse * (1 + stats.f.ppf(0.9, 1, 22) / 22)

    profile, best = jb.profile_likelihood(fit, level=0.9), fit.params["Y"]
    low, high = optimize.brentq(excess, 0.1, best), optimize.brentq(excess, best, 10)
    assert profile.ok and high - best > 1.3 * (best - low)
    assert_allclose(profile.intervals["Y"], [low, high], rtol=2e-3)
    assert len(jb.plot(profile).axes) == 2 and "90%" in repr(profile)


def test_the_bootstrap_agrees_with_the_covariance_of_a_nearly_linear_fit(fit):
    result = jb.bootstrap(fit, 400, seed=1)
    assert result.ok and result.params["mu"].shape == (400,)
    absolute = jb.fit(Growth(), growth_run(), sigma=NOISE, absolute_sigma=True)
    assert_allclose(vector(jb.bootstrap(absolute, 400).stderr), vector(absolute.stderr), rtol=0.12)
    default = jb.fit(Growth(), growth_run())
    assert_allclose(vector(jb.bootstrap(default, 400).stderr), vector(default.stderr), rtol=0.15)
    assert_allclose(result.intervals()["mu"], fit.intervals()["mu"], atol=0.6 * fit.stderr["mu"])
    assert_array_equal(jb.bootstrap(fit, 5, seed=3).params["Y"], jb.bootstrap(fit, 5, seed=3).params["Y"])
    assert len(jb.plot(result).axes) == 2 and "400 replicates" in repr(result)


def test_bands_follow_from_the_covariance(fit):
    ts, best = np.linspace(0, 6.5, 8), vector(fit.params)
    slopes = optimize.approx_fprime(best, lambda p: growth(ts, *p)[8:], 1e-8)
    errors = np.sqrt(np.diag(slopes @ fit.covariance @ slopes.T))
    prediction, t = jb.predict(fit, START, ts), stats.t.ppf(0.975, 22)
    expected = growth(ts, *best)[8:]
    assert_allclose(prediction["S"], expected, rtol=1e-5)
    assert_allclose(prediction.band("S"), [expected - t * errors, expected + t * errors], rtol=1e-4)
    assert_allclose(prediction.band("S", noise=True)[1], expected + t * np.sqrt(errors**2 + fit.sse / 22), rtol=1e-4)
    assert_array_equal(jb.predict(fit, growth_run(1)).ts, TS)
    assert len(jb.plot(prediction).axes) == 2 and "95% low" in repr(prediction)


def test_figures_show_the_data_and_the_residuals(fit):
    run = fit.experiments["run 1"]
    panel = jb.plot(fit, names=["S"]).axes[0]
    assert panel.get_ylabel() == "S (g/L)"
    assert_array_equal(panel.lines[-1].get_ydata(), run["S"])
    drawn = jb.plot(fit, residuals=True).axes[1].lines[-1].get_ydata()
    assert_allclose(drawn, (run["S"] - growth(TS, *vector(fit.params))[12:]) / np.sqrt(fit.sse / 22), atol=1e-4)


class Product(jb.Model):
    a: float = jb.param(2e-4, bounds=(1e-6, 1e-2))
    b: float = jb.param(1e3)
    Y: float = jb.param(0.7)
    unused: float = jb.param(1.0)
    states = {"X": "g/L", "S": "g/L"}

    def rhs(self, t, x, u):
        return {"X": self.a * self.b * x.X, "S": -self.a * self.b * x.X / self.Y}

    def outputs(self, t, x, u):
        return {"uptake": self.b * x.X}


@pytest.fixture(scope="module")
def product():
    return jb.fit(Product(), growth_run(), sigma=NOISE)


def test_a_product_is_not_identifiable_and_spoils_nothing_else(product, fit):
    assert product.flags == dict.fromkeys(["a", "b", "unused"], "not identifiable")
    assert "Not identifiable: 'a', 'b', 'unused'" in repr(product)
    assert product.stderr["a"] == np.inf and np.isnan(product.intervals()["b"]).all()
    assert_allclose(product.params["a"] * product.params["b"], fit.params["mu"], rtol=1e-6)
    assert_allclose([product.stderr["Y"], product.aic], [fit.stderr["Y"], fit.aic], rtol=1e-4)
    prediction = jb.predict(product, "run 1")
    assert np.isinf(prediction.stderr["uptake"]).all() and "do not determine uptake" in prediction.message
    assert_allclose(prediction.stderr["X"], jb.predict(fit, "run 1").stderr["X"], rtol=1e-4)


def test_the_profile_of_a_product_is_open(product):
    profile = jb.profile_likelihood(product, ["a", "unused"])
    assert profile.intervals == {"a": (1e-6, 1e-2), "unused": (-np.inf, np.inf)}
    assert "open below, open above" in repr(profile)


@pytest.mark.slow
def test_the_bootstrap_gives_a_product_no_interval(product):
    result = jb.bootstrap(product, 16)
    assert np.isnan(result.intervals()["a"]).all() and np.isfinite(result.intervals()["Y"]).all()
    assert "Not identifiable" in result.message


def test_the_subset_keeps_one_factor(product, fit):
    found = jb.identifiability(product)
    assert not found.ok and found.subset in (["a", "Y"], ["b", "Y"]) and found.ranking[:2] == found.subset
    assert_allclose(found.added[1], fit.stderr["Y"] / 0.7, rtol=1e-4)
    assert jb.identifiability(fit).ok and jb.identifiability(fit, max_error=0.01).subset == ["mu"]
    assert "Fix" in repr(found) and len(jb.plot(found).axes) == 1


class Rhythm(jb.Model):
    frequency: float = jb.param(1.0, bounds=(0.5, 8.0))
    states = {"y": "-"}

    def rhs(self, t, x, u):
        return {"y": self.frequency * jnp.cos(self.frequency * t)}


def test_many_starts_leave_a_local_optimum():
    ts = np.linspace(0.1, 6, 50)
    run = jb.Experiment(ts, {"y": np.sin(5 * ts)}, x0={"y": 0})
    assert abs(jb.fit(Rhythm(), run).params["frequency"] - 5) > 1
    fit = jb.fit(Rhythm(), run, starts=24)
    assert_allclose(fit.params["frequency"], 5, rtol=1e-6)
    assert "of 24 starts reached" in fit.message
