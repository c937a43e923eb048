import diffrax
import jax
import numpy as np
import pytest

import jaxbio as jb
from tests.processes import FEED, TS, X0, Monod, Tank, central_difference, scipy_run

WRT = ["mu_max", "Ks", "S", "F", "F.times"]


def differences(Ks):
    """dX by central differences of SciPy's solution."""

    def biomass(mu_max=0.4, Ks=Ks, S=5.0, feed=0.02, switch=3.5):
        inputs = {"F": jb.Steps([0.0, switch], [0.005, feed])}
        return scipy_run(Monod(mu_max=mu_max, Ks=Ks), {**X0, "S": S}, TS, inputs)["X"]

    points = {"mu_max": 0.4, "Ks": Ks, "S": 5.0, "feed": 0.02, "switch": 3.5}
    return [central_difference(lambda v, n=name: biomass(**{n: v}), at, 1e-4 * at) for name, at in points.items()]


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
@pytest.mark.parametrize("Ks", [1.0, 0.01], ids=["smooth", "stiff"])
def test_sensitivities_match_finite_differences(mode, Ks):
    dy = jb.sensitivities(Monod(Ks=Ks), X0, TS, FEED, wrt=WRT, of=["X"], mode=mode)
    ours = [np.asarray(dy["X"][name]) for name in WRT]
    for found, expected in zip([*ours[:3], ours[3][:, 1], ours[4][:, 1]], differences(Ks), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=2e-5 * np.abs(expected).max())
    assert len(jb.plot(dy).axes) == 5


def final_level(numbers, **settings):
    k, start, feed, switch = numbers
    return jb.simulate(Tank(k=k), {"x": start}, TS, {"u": jb.Steps([0.0, switch], [0.0, feed])}, **settings)["x"][-1]


def exact_level(numbers):
    k, start, feed, switch = numbers
    return start * jax.numpy.exp(-8 * k) + feed / k * (1 - jax.numpy.exp(-k * (8 - switch)))


POINTS = np.array(
    [
        [0.5, 1.0, 2.0, 3.3],
        [0.5, 1.0, 2.0, 5.0],  # the switch falls on an output time
        [0.5, 1.0, 2.0, 0.0],  # on the first time
        [0.5, 1.0, 2.0, 8.0],  # on the last
        [1e4, 1.0, 2.0, 3.3],  # stiff
        [0.5, 0.0, 0.0, 3.3],  # at rest
    ]
)


def test_vmap_of_grad_matches_the_closed_form():
    found, expected = (jax.jit(jax.vmap(jax.grad(level)))(POINTS) for level in (final_level, exact_level))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-11)


def test_jacfwd_matches_the_closed_form():
    found, expected = (jax.jit(jax.jacfwd(level))(POINTS[1]) for level in (final_level, exact_level))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_switch_on_the_first_time_moves_all_but_the_first_state():
    def levels(switch):
        run = jb.simulate(Tank(), {"x": 1.0}, TS, {"u": jb.Steps([0.0, switch], [0.5, 2.0])})
        return run["x"], run["u"]

    slopes, feed = jax.jacfwd(levels, has_aux=True)(0.0)
    np.testing.assert_allclose(slopes, -1.5 * np.exp(-0.5 * TS) * (TS > 0), rtol=1e-6)
    np.testing.assert_allclose(slopes, (levels(1e-6)[0] - levels(0.0)[0]) / 1e-6, rtol=1e-3)
    np.testing.assert_array_equal(feed, 2.0)


def test_a_switch_where_two_runs_meet_counts_once():
    def level(switch):
        inputs = {"u": jb.Steps([0.0, switch], [0.0, 2.0])}
        halfway = jb.simulate(Tank(), {"x": 1.0}, [0.0, 4.0], inputs).final_state
        return jb.simulate(Tank(), halfway, [4.0, 8.0], inputs)["x"][-1]

    assert jax.jacfwd(level)(4.0) == pytest.approx(-2 * np.exp(-2), rel=1e-6)


def test_the_adjoint_of_a_stretch_longer_than_its_tape():
    gradient = jax.jit(jax.grad(lambda numbers: final_level(numbers, dt=1 / 300)))(POINTS[0])
    np.testing.assert_allclose(gradient, jax.jit(jax.grad(exact_level))(POINTS[0]), rtol=1e-9)


def test_the_gradient_of_a_cost_with_respect_to_the_inputs():
    inputs = {"u": jb.Steps(np.arange(16) / 2, np.ones(16))}
    dy = jb.sensitivities(Tank(), {"x": 0.0}, TS, inputs, wrt=["u"], cost=lambda run: 3 * run["x"][-1])
    assert dy.mode == "adjoint"
    np.testing.assert_allclose(dy["cost"]["u"], 6 * np.diff(np.exp(-0.5 * (8 - np.arange(17) / 2))), rtol=1e-6)


def test_a_wrong_name_is_an_error():
    with pytest.raises(jb.JaxbioError, match="Did you mean 'mu_max'"):
        jb.sensitivities(Monod(), X0, TS, FEED, wrt=["mumax"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner"), [(jax.jacfwd, jax.jacfwd), (jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacfwd)]
)
def test_second_derivatives(outer, inner):
    np.testing.assert_allclose(
        jax.jit(outer(inner(final_level)))(POINTS[0]), jax.hessian(exact_level)(POINTS[0]), atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_a_named_solver_is_differentiable_in_both_modes(mode):
    found = jax.jit(mode(lambda numbers: final_level(numbers, solver=diffrax.Tsit5(), rtol=1e-10)))(POINTS[1])
    np.testing.assert_allclose(found, jax.grad(exact_level)(POINTS[1]), rtol=1e-6)


def test_the_gradient_of_a_failed_run_is_nan():
    assert np.isnan(jax.grad(lambda V: jb.simulate(Monod(), {**X0, "V": V}, TS, FEED)["X"][-1])(0.0))


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
def test_a_stiff_state_at_rest_forgets_its_start(mode):
    class Aerated(jb.Model):
        saturation: float = jb.param(1.0)
        states = {"O2": "g/L", "V": "L"}

        def rhs(self, t, x, u):
            return {"O2": 125 * (self.saturation - x.O2), "V": x.V}

    for level in 1.0, 0.0:
        found = jb.sensitivities(Aerated(level), {"O2": level, "V": 1.0}, [0, 1.0], wrt=["O2", "saturation"], mode=mode)
        assert (found["O2"]["O2"][-1], found["O2"]["saturation"][-1]) == pytest.approx((0, 1), abs=1e-8)
