import jax
import numpy as np
import pytest

import jaxbio as jb


class Chemostat(jb.Model):
    Ks: float = jb.param(1.0)

    states = {"X": "g/L", "S": "g/L"}
    inputs = {"D": "1/h"}

    def rhs(self, t, x, u):
        mu = x.S / (self.Ks + x.S + x.S**2 / 4)
        return {"X": (mu - u.D) * x.X, "S": u.D * (20 - x.S) - 2 * mu * x.X}


def substrate(D, Ks=1.0, sign=-1):
    """The roots of mu = D. The larger one is unstable."""
    return 2 * (1 / D - 1 + sign * ((1 / D - 1) ** 2 - Ks) ** 0.5)


def test_the_steady_state_is_the_one_that_the_process_reaches():
    rest = jb.steady_state(Chemostat(), {"X": 8.0, "S": 1.0}, {"D": 0.3})
    assert float(rest["S"]) == pytest.approx(substrate(0.3), rel=1e-10)
    assert rest.stable
    assert len(jb.plot(rest).axes) == 2
    assert float(jb.steady_state(Chemostat(), {"X": 0.1, "S": 20.0}, {"D": 0.3})["S"]) == pytest.approx(20.0)


def test_newton_finds_an_unstable_one():
    rest = jb.steady_state(Chemostat(), {"X": 5.0, "S": 9.0}, {"D": 0.3}, method="newton")
    assert float(rest["S"]) == pytest.approx(substrate(0.3, sign=1), rel=1e-10)
    assert "unstable" in rest.message


def test_implicit_derivatives_of_first_and_second_order():
    def ours(numbers):
        return jb.steady_state(Chemostat(numbers[1]), {"X": 8.0, "S": 1.0}, {"D": numbers[0]})["S"]

    def both(function):
        return np.vstack(jax.jit(lambda at: (jax.grad(function)(at), jax.hessian(function)(at)))(np.array([0.3, 1.0])))

    np.testing.assert_allclose(both(ours), both(lambda numbers: substrate(*numbers)), rtol=1e-8, atol=1e-10)


def test_a_process_that_never_rests_is_an_error():
    class Filling(jb.Model):
        states = {"V": "L"}

        def rhs(self, t, x, u):
            return {"V": 0.1}

    with pytest.raises(jb.SimulationError, match="No steady state"):
        jb.steady_state(Filling(), {"V": 1.0})


def test_the_best_steady_feed_of_continuous_penicillin():
    model = jb.models.PenicillinContinuous()
    best = jb.optimize_steady_state(
        model, jb.Problem(bounds={"F": (0.5, 6)}, stage_cost=lambda t, y, u: -y.P), model.x0
    )
    np.testing.assert_allclose([best[name] for name in "FXPS"], [1.19917, 1.22171, 0.0991571, 0.0223310], rtol=2e-5)
    assert "converged" in repr(best)


@pytest.mark.slow
def test_the_best_steady_state_has_the_derivative_of_its_closed_form():
    problem = jb.Problem(bounds={"D": (0.01, 1)}, stage_cost=lambda t, y, u: -u.D * y.X, limits={"S": (None, 1.0)})

    def dilution(Ks):
        return jb.optimize_steady_state(Chemostat(Ks), problem, {"X": 8.0, "S": 1.0})["D"]

    np.testing.assert_allclose(jax.value_and_grad(dilution)(1.0), [1 / 2.25, -1 / 2.25**2], rtol=1e-6)
