import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbio as jb
from tests.processes import Tank

DIKETENE = jb.models.Diketene()
GOAL = {"final_cost": lambda y: -y.product, "final_limits": {"byproduct": (None, 0.15)}}


def test_diketene_with_two_arcs_and_a_free_switching_time():
    problem = jb.Problem(
        120.0,
        decisions={"ts": (0.0, 120.0), "us": (0.0, 0.002)},
        inputs=lambda p: {"u": jb.Steps([0.0, p.ts], [0.002, p.us])},
        **GOAL,
    )
    plan = jb.optimize(DIKETENE, problem, DIKETENE.x0)
    assert float(plan.cost) == pytest.approx(-0.473128, abs=2e-6)
    assert float(plan.multipliers["byproduct"]) == pytest.approx(0.9158, abs=5e-4)
    assert float(plan.decisions["ts"]) == pytest.approx(21.59, abs=0.3)
    assert float(plan.decisions["us"]) == pytest.approx(1.4175e-3, abs=3e-6)


@pytest.mark.parametrize("earliest", [0.0, -0.01], ids=["on the start", "before it, where the cost is flat"])
def test_a_feed_start_leaves_its_earliest_time(earliest):
    problem = jb.Problem(
        8.0,
        decisions={"on": (earliest, 8.0)},
        inputs=lambda p: {"u": jb.Exponential(1.0, 0.0, start=p.on)},
        final_cost=lambda y: (y.x - 7.7) ** 2,
    )
    plan = jb.optimize(Tank(k=0.0), problem, {"x": 0.0}, intervals=2, guess={"on": earliest})
    assert float(plan.decisions["on"]) == pytest.approx(0.3, abs=1e-5)


def test_a_feed_start_that_is_written_as_a_comparison():
    problem = jb.Problem(
        8.0,
        decisions={"on": (0.0, 8.0)},
        inputs=lambda p: {"u": lambda t: jnp.where(t > p.on, jnp.exp((t - p.on) / 4), 0.0)},
        final_cost=lambda y: (y.x - 5) ** 2,
    )
    plan = jb.optimize(Tank(k=0.0), problem, {"x": 0.0}, intervals=2, guess={"on": 1.0})
    assert float(plan.decisions["on"]) == pytest.approx(8 - 4 * np.log(2.25), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shooting", ["single", "multiple"])
def test_diketene_with_a_free_profile(shooting):
    plan = jb.optimize(DIKETENE, jb.Problem(120.0, {"u": (0.0, 0.002)}, **GOAL), DIKETENE.x0, 60, shooting=shooting)
    assert float(plan.cost) == pytest.approx(-0.473495, abs=2e-6)
    assert float(plan.multipliers["byproduct"]) == pytest.approx(0.9122, abs=5e-4)


def test_the_lee_ramirez_optima():
    model = jb.models.LeeRamirez()
    for price, expected in {0.0: 6.15159, 2.5: 5.75711, 5.0: 5.56789}.items():
        problem = jb.Problem(
            10.0,
            {"u1": (0.0, 1.0), "u2": (0.0, 1.0)},
            stage_cost=lambda t, y, u, price=price: price * u.u2,
            final_cost=lambda y: -y.protein,
        )
        assert float(jb.optimize(model, problem, model.x0, intervals=100).cost) == pytest.approx(-expected, abs=1e-4)


@pytest.mark.slow
def test_a_free_final_time_and_a_priced_initial_state():
    # Full input is fastest: T = 2 log((2 - x0) / 0.5). With a price of x0^2 the best start has x0 (2 - x0) = 1 / 1.2.
    problem = jb.Problem(
        horizon=(0.1, 20.0),
        bounds={"u": (0.0, 1.0)},
        decisions={"x": (0.0, 1.0)},
        final_cost=lambda y, p: p.horizon + 1.2 * p.x**2,
        final_limits={"x": (1.5, 1.5)},
    )
    plan, start = jb.optimize(Tank(), problem, {}, intervals=6, guess={"x": 0.3}), 1 - np.sqrt(1 - 1 / 1.2)
    assert float(plan.x0["x"]) == pytest.approx(start, rel=1e-4)
    assert float(plan.decisions["horizon"]) == pytest.approx(2 * np.log((2 - start) / 0.5), rel=1e-4)


@pytest.mark.slow
def test_the_numbers_of_a_parametrised_feed_with_a_limit_on_the_input():
    # The most is fed at the fastest growth that the pump allows: 0.1 exp(4 rate) = 1.
    problem = jb.Problem(
        4.0,
        decisions={"rate": (0.0, 2.0)},
        inputs=lambda p: {"u": jb.Exponential(0.1, p.rate)},
        final_cost=lambda y: -y.x,
        limits={"u": (None, 1.0)},
    )
    plan = jb.optimize(Tank(), problem, {"x": 0.0}, intervals=4)
    assert float(plan.decisions["rate"]) == pytest.approx(np.log(10) / 4, rel=1e-6)


@pytest.mark.slow
def test_the_initial_substrate_and_feed_of_the_penicillin_plant():
    model = jb.models.PenicillinFedBatch()
    problem = jb.Problem(
        192.0, decisions={"S": (0.1, 100), "F": (0, 0.2)}, final_cost=lambda y: -y.P, final_limits={"V": (None, 120)}
    )
    plan = jb.optimize(model, problem, model.x0)
    assert float(plan.cost) == pytest.approx(-4.93719, abs=1e-4)
    assert float(plan.decisions["S"]) == pytest.approx(54.725, abs=0.05)
    assert float(plan.decisions["F"]) == pytest.approx(0.172777, abs=1e-5)


@pytest.mark.slow
def test_multiple_shooting_tames_a_process_that_runs_away():
    class Runaway(jb.Model):
        states = {"x": "-"}
        inputs = {"u": "-"}

        def rhs(self, t, x, u):
            return {"x": x.x**2 + u.u}

    def cost(t, y, u):
        return (y.x - 0.5) ** 2 + 0.1 * (u.u + 0.25) ** 2

    def plan(horizon):
        problem = jb.Problem(horizon, {"u": (-1, 1)}, stage_cost=cost, limits={"x": (0.2, 0.7)})
        return jb.optimize(Runaway(), problem, {"x": 0.5}, shooting="multiple")

    # Only u = -0.25 holds x at 0.5, and any error grows by e every hour until x blows up.
    np.testing.assert_allclose(plan(8.0).inputs["u"].values, -0.25, atol=1e-4)
    # A growth of e^12 may be too much for the dense subproblem, but must not pass for an optimum.
    with warnings.catch_warnings(action="ignore", category=jb.JaxbioWarning):
        longer = plan(12.0)
    assert not longer.ok or longer.cost < 1e-8
