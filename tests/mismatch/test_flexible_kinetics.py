import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxbio as jb
from jaxbio.core import equations
from jaxbio.core.initial_values import plain_state
from jaxbio.core.learnt_noise import LearntNoise, learnt_noise
from jaxbio.mismatch import hierarchical_fit
from jaxbio.mismatch.flexible_kinetics import flexible, with_kinetics
from jaxbio.mismatch.gaussian_process import GaussianProcess
from jaxbio.mismatch.hierarchical_fit import Estimate, Posterior, Predicted, Regression, Samples
from jaxbio.mismatch.kinetics_prior import Visited, prior, structure


class Culture(jb.Model):
    mu: float = jb.param(0.3, bounds=(0.1, 0.5))
    best: float = jb.param(303.0)
    shift: float = jb.param(0.0, bounds=(-1.0, 1.0))

    states = {"S": "g/L", "X": "g/L", "V": "L"}
    inputs = {"F": "L/h", "T": "K"}

    def outputs(self, t, x, u):
        return {"fastest": self.mu, "ideal": self.best}

    def rhs(self, t, x, u):
        mu = self.mu * jnp.exp(self.shift - ((u.T - self.best) / 8) ** 2) * x.S / (1 + x.S)
        return {"S": u.F / x.V * (50 - x.S) - 2 * mu * x.X, "X": (mu - u.F / x.V) * x.X, "V": u.F}


X0, INPUTS, TS = {"S": 10.0, "X": 0.5, "V": 1.0}, {"F": 0.01, "T": 308.0}, np.linspace(0, 12, 25)


@pytest.fixture(scope="module")
def found():
    run, ranges = jb.simulate(Culture(), X0, TS, INPUTS), np.array([[0.0, 298.0], [0.05, 312.0]])
    states, inputs = (np.column_stack([run[name] for name in names]) for names in (X0, INPUTS))
    shapes = tuple((name, ()) for name in Culture().params)
    return structure(Culture(), shapes, Visited(TS, states, inputs, [np.zeros(0)] * 3, ranges, 12.0))


def bent(found, size):
    weights = size * np.random.default_rng(0).standard_normal(found.kinetics.weights.shape)
    return with_kinetics(flexible(Culture(), found.kinetics), weights=weights)


def test_without_weights_it_is_the_plain_model(found):
    ours, plain = (jb.simulate(model, X0, TS, INPUTS) for model in (bent(found, 0.0), Culture()))
    assert ours["X"] == pytest.approx(np.asarray(plain["X"]), rel=1e-6) and np.all(ours["fastest"] == 0.3)
    assert ours["hidden_2"] == pytest.approx(TS / 12)


def test_the_biomass_and_the_plain_feed_are_recognised(found):
    assert list(found.kinetics.scales.biomass) == [0, 1, 0] and list(found.acting) == [False, True]
    sd = prior(found, np.ones(3, bool), np.array([True, True, False])).sd
    assert sd[3:5].any() and not sd[5].any()


def test_parameters_keep_their_bounds_and_a_sensitive_one_bends_less(found):
    def outputs(shift):
        model = with_kinetics(bent(found, 0.0), shift=np.full(len(found.kinetics.shift), shift))
        return equations.observe(model, 1.0, plain_state(model, X0), INPUTS)

    assert 0.1 <= outputs(-30.0)["fastest"] < 0.101 and 0.499 < outputs(30.0)["fastest"] <= 0.5
    assert 303 < outputs(1.0)["ideal"] < 320


def test_first_and_second_derivatives_agree_with_differences(found):
    model = bent(found, 0.1)

    def rates(point):
        moved = with_kinetics(model, weights=model.kinetics.weights * point[0])
        x, u = dict(zip(model.states, point[1:6], strict=True)), {"F": point[6], "T": point[7]}
        return jnp.stack(list(equations.rates(moved, 3.0, x, u).values()))

    def fixed(point):
        x = dict(zip(model.states, point[1:6], strict=True))
        return jnp.stack(list(equations.rates(model, 3.0, x, {"F": point[6], "T": point[7]}).values()))

    point = np.array([1.0, 4.0, 2.0, 1.1, 0.3, 0.4, 0.02, 305.0])
    for function in map(jax.jit, (rates, fixed, jax.jacrev(fixed))):
        expected = np.stack([(function(point + h) - function(point - h)) / 2e-6 for h in 1e-6 * np.eye(8)], axis=-1)
        assert jax.jit(jax.jacfwd(function))(point) == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(("constant", "relative"), [(0.3, 0.0), (0.0, 0.05), (0.1, 0.1)])
def test_noise_is_learnt_despite_slips_and_exact_zeros(constant, relative):
    generator = np.random.default_rng(0)
    true = np.append(np.geomspace(0.1, 10, 600), np.zeros(600))
    measured = true + np.hypot(constant, relative * true) * generator.standard_normal(1200)
    measured[::200] += 8
    found = learnt_noise(true, measured, np.nan * true, 0 * true, 10.0).model
    at = np.array([0.5, 3.0, 8.0])
    assert found.sd(at) == pytest.approx(np.hypot(constant, relative * at), rel=0.2)


def test_the_slopes_of_the_residuals_agree_with_differences():
    noise, at, others = LearntNoise(0.05, 0.3), np.array([-0.1, 0.2, 5.0]), (np.ones(3), np.array([np.nan, 0.1, 0.0]))
    expected = (noise.residuals(at + 1e-6, *others) - noise.residuals(at - 1e-6, *others)) / 2e-6
    assert noise.slopes(at, *others) == pytest.approx(expected)


def linear(runs, spoilt=None):
    """A random-effects regression whose second group of weights is zero, with a noise of 0.1."""
    generator, weights = np.random.default_rng(0), np.append([1.0, -2.0, 1.5], np.zeros(5))
    shared, own = generator.standard_normal((runs, 12, 8)), generator.standard_normal((runs, 12, 2)) * 5
    effects = generator.standard_normal((runs, 2)) * [0.08, 0.0] + 0.5 * (np.arange(runs) == spoilt)[:, None]
    values = shared @ weights + np.einsum("rse,re->rs", own, effects) + 0.1 * generator.standard_normal((runs, 12))

    def predict(run, weights, effects):
        return Predicted(shared[run] @ weights + own[run] @ effects, shared[run], own[run])

    samples = [Samples(row, np.nan * row, np.zeros(12, int)) for row in values]
    problem = Regression(samples, np.ones(8), np.array([0] * 3 + [1] * 5), np.full(2, 0.02), predict, (0,))
    start = Estimate(
        np.zeros(8), np.zeros((runs, 2)), np.ones(8), np.full(2, 0.02), np.zeros(runs, bool), *np.array([[1e-3], [1e3]])
    )
    return problem, start, shared, own


def test_the_posterior_is_that_of_the_dense_normal_equations():
    problem, start, shared, own = linear(3)
    start = start._replace(relative=np.array([1e-4]), knees=np.array([1e7]))  # a constant noise far above every miss

    def predict(run, weights, effects):
        return Predicted(problem.runs[run].values + 1.0, 1e3 * shared[run], 1e4 * own[run])

    problem = dataclasses.replace(problem, predict=predict)
    matrix = np.hstack([np.vstack(shared), scipy.linalg.block_diag(*(0.2 * own))])
    covariance = np.linalg.inv(np.eye(14) + matrix.T @ matrix)
    posterior = Posterior(problem, start, problem.predictions(start))
    (dz, de, _), (of_effects, leverages), spread = posterior.step(), posterior.of_runs(), posterior.spread(np.eye(8))
    assert np.append(dz, de) == pytest.approx(-covariance @ matrix.T @ np.full(36, 1e-3), rel=1e-4)
    assert spread @ spread.T == pytest.approx(covariance[:8, :8], rel=1e-4)
    assert of_effects[1] == pytest.approx(covariance[10:12, 10:12], rel=1e-4)
    assert np.concatenate(leverages) == pytest.approx(np.diag(matrix @ covariance @ matrix.T), rel=1e-4)
    assert posterior.log_determinant() == pytest.approx(-np.linalg.slogdet(covariance)[1], rel=1e-5)


def test_the_fit_learns_noise_variation_relevance_and_the_spoilt_run():
    problem, start, *_ = linear(40, spoilt=17)
    found, settled = hierarchical_fit.fit(problem, start, 20)
    assert settled and list(np.flatnonzero(found.spoilt)) == [17]
    assert found.weights == pytest.approx([1, -2, 1.5, 0, 0, 0, 0, 0], abs=0.02)
    assert found.noise(0).model.sd(1.0) == pytest.approx(0.1, rel=0.15)
    assert found.variation == pytest.approx([0.08, 0.0], abs=0.02) and found.factors[-1] < 0.1 * found.factors[0]


def test_the_uncertainty_of_a_difference_vanishes_nearby_and_adds_far_away():
    points = np.random.default_rng(0).random((8, 2))
    fitted = GaussianProcess(points, 0.1 * np.sin(3 * points[:, 0]), np.full(8, 1e-3), np.ones(8), isotropic=True)
    new = np.array([points[0], points[0] + 1e-4, [0.9, 3.0]])
    # The value at a point of the data is all but known, so the difference from it is as unsure as the other value.
    assert fitted.difference_sd(new, points[0]) == pytest.approx([0, 0, fitted(new)[1][2]], rel=0.01, abs=1e-4)
