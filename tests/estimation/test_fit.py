import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxbio as jb
from tests.estimation.processes import NOISE, START, TS, Growth, growth, growth_run, run_of, values_of, vector

SD = np.repeat([0.1, 1.0], len(TS))
TIGHT = {"xtol": 1e-14, "ftol": 1e-14}


@pytest.mark.parametrize("absolute", [False, True])
def test_agrees_with_curve_fit(absolute):
    run = growth_run()
    fit = jb.fit(Growth(), [run], sigma=NOISE, absolute_sigma=absolute)
    best, covariance = optimize.curve_fit(growth, TS, values_of(run), [0.3, 0.7], SD, absolute, **TIGHT)
    residuals, errors = values_of(run) - growth(TS, *best), np.sqrt(np.diag(covariance))
    assert fit.ok and not fit.flags and list(fit.params) == ["mu", "Y"]
    assert_allclose([vector(fit.params), vector(fit.model.params)], [best, best], rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)
    assert_allclose(vector(fit.stderr), errors, rtol=1e-4)
    assert_allclose(fit.correlation, covariance / np.outer(errors, errors), rtol=1e-4)
    assert_allclose(fit.sse, np.sum((residuals / SD) ** 2), rtol=1e-5)
    assert_allclose(vector(fit.residuals["run 1"]), residuals, atol=1e-4)
    law = stats.norm() if absolute else stats.t(22)
    assert_allclose(fit.intervals(0.9)["Y"], best[1] + errors[1] * np.array(law.interval(0.9)), rtol=1e-5)
    likelihood = stats.norm.logpdf(residuals, scale=SD * (1 if absolute else np.sqrt(fit.sse / 24))).sum()
    assert_allclose(fit.aic, 2 * (2 if absolute else 3) - 2 * likelihood, rtol=1e-5)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_decide_the_default_fit(factor):
    run = growth_run()
    other = jb.Experiment(TS, {"X": run["X"], "S": run["S"] * factor}, x0={"X": 1, "S": 30 * factor})
    fit, scaled = jb.fit(Growth(), run), jb.fit(Growth(Y=0.7 / factor), other)
    assert_allclose(vector(scaled.params) * [1, factor], vector(fit.params), rtol=1e-5)
    assert_allclose(vector(scaled.stderr) * [1, factor], vector(fit.stderr), rtol=1e-4)


@pytest.mark.parametrize("start", [(2.0, 1e-3), (0.01, 500.0), (1.5, 1e3)])
def test_far_starts_and_exact_data(start):
    fit = jb.fit(Growth(*start), run_of(growth(TS)))
    assert fit.ok
    assert_allclose(vector(fit.params), [0.4, 0.5], rtol=1e-6)


def test_missing_values_and_a_start_before_the_first_sample():
    values = values_of(growth_run())
    values[[0, 5, 11, 12, 20]] = np.nan
    kept = np.isfinite(values)
    fit = jb.fit(Growth(), run_of(values, TS - 3, t0=-3), sigma=1.0)
    best, covariance = optimize.curve_fit(lambda _, *p: growth(TS, *p)[kept], TS, values[kept], [0.3, 0.7], **TIGHT)
    assert_allclose(vector(fit.params), best, rtol=1e-5)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)


def test_other_numbers_lengths_and_noise_compile_nothing(compiles_nothing):
    first = jb.fit(Growth(), growth_run())
    with compiles_nothing():
        for count in (5, 23, 60):
            run = growth_run(count, np.linspace(0, 5, count), name=f"run of {count}")
            assert jb.fit(first.model, run, sigma=0.3, priors={"Y": (0.5, 0.1)}, max_iterations=50 + count).ok


def test_an_estimate_on_a_bound_is_named_and_has_no_interval():
    fit = jb.fit(Growth(Y=0.3), growth_run(), bounds={"Y": (0.1, 0.45)})
    assert fit.ok and fit.params["Y"] == 0.45 and fit.flags == {"Y": "on its upper bound"}
    assert np.isnan([fit.stderr["Y"], *fit.intervals()["Y"]]).all() and fit.stderr["mu"] > 0
    assert "on its upper bound" in repr(fit)


def test_a_prior_is_one_more_measurement():
    run = growth_run()
    fit = jb.fit(Growth(), run, sigma=NOISE, absolute_sigma=True, priors={"Y": (0.45, 0.01)})
    data = np.append(values_of(run), 0.45), [0.3, 0.7], np.append(SD, 0.01), True
    best, covariance = optimize.curve_fit(lambda ts, mu, Y: np.append(growth(ts, mu, Y), Y), TS, *data, **TIGHT)
    assert_allclose(vector(fit.params), best, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)
    # Unless sigma is absolute, its size must not change what the prior weighs.
    small, large = (
        jb.fit(Growth(), run, sigma={"X": 0.1 * size, "S": size}, priors={"Y": (0.45, 0.01)}) for size in (1e-3, 1e3)
    )
    assert_allclose(small.params["Y"], large.params["Y"], rtol=5e-4)
    assert 0.455 < small.params["Y"] < 0.49


def test_relative_noise_follows_the_prediction():
    run = growth_run(noise={"X": 0.05, "S": 0.05}, relative=0.1)
    fit = jb.fit(Growth(), run, sigma=0.05, relative_sigma=0.1, absolute_sigma=True)
    best = [0.4, 0.5]
    for _ in range(20):
        sd = np.hypot(0.05, 0.1 * growth(TS, *best))
        best, covariance = optimize.curve_fit(growth, TS, values_of(run), best, sd, True, **TIGHT)
    assert_allclose(vector(fit.params), best, rtol=2e-4)
    assert_allclose(fit.covariance, covariance, rtol=1e-2)


def test_zero_deviations_count_as_the_median_of_the_rest():
    given = np.array([0, 0.1, 0.1, np.nan, 0.2, 0.2, 0.2, 0.3, 0.3, 0, 0.4, 0.001])
    run = growth_run(sd={"X": given, "S": 1.0})
    fit = jb.fit(Growth(), run, min_sigma={"X": 0.05})
    sd = np.append(np.maximum(np.where(given > 0, given, 0.2), 0.05), np.ones(12))
    assert_allclose(vector(fit.params), optimize.curve_fit(growth, TS, values_of(run), [0.3, 0.7], sd)[0], rtol=1e-5)
    assert "3 of 12 sd of X are zero or missing" in repr(fit)
    assert "'S' has no sd" in jb.fit(Growth(), growth_run(sd={"X": 0.1})).message


def test_a_robust_loss_sets_outliers_aside():
    clean, spoiled = growth_run(), values_of(growth_run())
    spoiled[[9, 17]] *= [10, 0]
    expected = jb.fit(Growth(), clean)
    plain, robust = (jb.fit(Growth(), run_of(spoiled), loss=loss) for loss in ("linear", "cauchy"))
    assert abs(plain.params["mu"] - expected.params["mu"]) > 10 * expected.stderr["mu"]
    assert np.all(np.abs(vector(robust.params) - vector(expected.params)) < vector(expected.stderr))
    assert_allclose(vector(robust.stderr), vector(expected.stderr), rtol=0.5)
    assert "2 values are more than 4 standard deviations off" in robust.message


def test_doubts_are_printed():
    assert "times sigma" in jb.fit(Growth(), growth_run(), sigma=0.01, absolute_sigma=True).message
    ts = np.linspace(0.1, 6, 50)
    assert "streaks" in jb.fit(Growth(), run_of(growth(ts) + np.sin(2 * np.tile(ts, 2)), ts)).message
    proportional = growth_run(ts=ts, noise={"X": 0, "S": 0}, relative=0.05)
    assert "grow with the value" in jb.fit(Growth(), proportional).message
    assert "grow with the value" not in jb.fit(Growth(), growth_run(ts=ts)).message
    assert "nothing was converted" in jb.fit(Growth(), growth_run(units={"S": "mM"})).message
    few = jb.fit(Growth(), growth_run(ts=TS[-1:]))
    assert np.isnan(vector(few.stderr)).all() and "too few values" in repr(few)
    early = jb.fit(Growth(), growth_run(ts=TS / 8), sigma=NOISE, absolute_sigma=True)
    assert "Y" in early.flags
    assert len(jb.fit(Growth(), growth_run(), sigma=NOISE, absolute_sigma=True).message.split(". ")) == 1


def test_a_fit_that_does_not_converge_warns():
    with pytest.warns(jb.JaxbioWarning, match="max_iterations"):
        fit = jb.fit(Growth(), growth_run(), max_iterations=1)
    assert not fit.ok and "did not converge" in repr(fit)
    with pytest.raises(jb.JaxbioError, match="converged"):
        jb.bootstrap(fit)


class Runaway(jb.Model):
    k: float = jb.param(0.02)
    states = {"X": "g/L"}

    def rhs(self, t, x, u):
        return {"X": self.k * x.X**2}


def test_trials_that_cannot_be_simulated_are_rejected():
    """X = 1 / (1 - k t) is infinite before the last sample for any k above 1/6."""
    run = jb.Experiment(TS, {"X": 1 / (1 - 0.165 * TS)}, x0={"X": 1}, name="F1")
    assert_allclose(jb.fit(Runaway(), run).params["k"], 0.165, rtol=1e-6)
    with pytest.raises(jb.SimulationError, match=r"starting values.*'F1'.*t = (2|1\.99)"):
        jb.fit(Runaway(0.5), run)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["mu_"]}, "Did you mean 'mu'"),
        ({"free": []}, "nothing to fit"),
        ({"free_x0": ["x"]}, "Did you mean 'X'"),
        ({"sigma": {"X": 1}}, "no standard deviation for 'S'"),
        ({"sigma": 0}, "must be positive"),
        ({"sigma": np.ones(12)}, r"Experiment\(sd="),
        ({"absolute_sigma": True}, "no standard deviation for 'X', 'S'"),
        ({"bounds": {"mu": (1, 2)}}, "mu starts at 0.3, outside"),
        ({"priors": {"mu": 0.4}}, "must be a pair"),
        ({"priors": {"mu": (0.4, 0)}}, "positive standard deviation"),
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"experiments": []}, "empty"),
        ({"experiments": "run.csv"}, "read_experiment"),
        ({"experiments": growth_run(time_unit="min")}, "time_unit='h'"),
        ({"experiments": run_of(np.full(24, np.nan))}, "no measured value"),
        ({"experiments": jb.Experiment(TS, {"x": TS}, x0=START)}, "Did you mean 'X'"),
        ({"experiments": {"F3": jb.Experiment(TS, {"X": TS}, x0={"X": 1})}}, "'F3'.*Missing state 'S'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(jb.JaxbioError, match=message):
        jb.fit(Growth(), **{"experiments": growth_run(), **options})


def test_a_fit_inside_a_transformation_is_refused():
    with pytest.raises(jb.JaxbioError, match="Fit first"):
        jax.grad(lambda mu: jb.fit(Growth(mu), growth_run()).sse)(jnp.asarray(0.3))
