import jax
import numpy as np
import pytest

import jaxbio as jb
from tests.processes import X0, Monod, Tank, scipy_run


def filling(target=2.0, effort=1.0, highest=10.0, ceiling=100.0):
    """Reach `target` with the least effort: u grows as exp(k t), and the cost and multiplier have closed forms."""
    return jb.Problem(
        horizon=4.0,
        bounds={"u": (0.0, highest)},
        stage_cost=lambda t, y, u: effort * u.u**2,
        limits={"x": (None, ceiling)},
        final_limits={"x": (target, None)},
    )


def gains(k=0.5):
    """What one unit of input on each of 8 intervals adds to the final level."""
    return np.diff(np.exp(-k * (4 - np.arange(9) / 2))) / k


def least_effort(k=0.5, target=2.0):
    return 0.5 * target**2 / np.sum(gains(k) ** 2)


def solve(problem, model=None):
    return jb.optimize(model or Tank(), problem, {"x": 0.0}, intervals=8)


@pytest.mark.parametrize("effort", [1.0, 1e-8, 1e8])
def test_cost_inputs_and_multiplier_match_the_closed_form_at_any_scale(effort):
    plan = solve(filling(effort=effort))
    assert plan.ok
    assert float(plan.cost) == pytest.approx(effort * least_effort(), rel=1e-6)
    np.testing.assert_allclose(plan.inputs["u"].values, 2 * gains() / np.sum(gains() ** 2), rtol=1e-5)
    assert float(plan.multipliers["final x"]) == pytest.approx(effort * least_effort(), rel=1e-5)
    assert not np.any(plan.multipliers["x"])


def test_a_generous_bound_does_no_harm():
    assert float(solve(filling(highest=1e5)).cost) == pytest.approx(least_effort(), rel=1e-6)
    assert float(solve(filling(highest=None)).cost) == pytest.approx(least_effort(), rel=1e-6)


def test_new_numbers_and_a_new_lambda_compile_nothing(compiles_nothing):
    solve(filling())
    with compiles_nothing():
        plan = solve(filling(target=1, effort=3.0, highest=7), Tank(k=0.3))
    assert float(plan.cost) == pytest.approx(3 * least_effort(0.3, 1.0), rel=1e-6)


def test_an_infeasible_problem_names_the_limits_in_conflict():
    with pytest.warns(jb.JaxbioWarning, match="infeasible") as caught:
        plan = solve(filling(ceiling=1.0))
    assert "x <= 1" in str(caught[0].message)
    assert "final x >= 2" in str(caught[0].message)
    assert not plan.ok
    assert np.isnan(plan.cost)
    with pytest.warns(jb.JaxbioWarning, match="final x >= 2 by 1.83. It cannot be met within the bounds"):
        solve(filling(highest=0.1))


def test_a_soft_limit_is_kept_if_it_can_be_and_else_costs_its_price():
    def soft(limit, **options):
        return solve(filling(**options).replace(final_limits={"x": limit}))

    assert float(soft(jb.Soft(2.0, None), effort=1e6).cost) == pytest.approx(1e6 * least_effort(), rel=1e-6)
    impossible = soft(jb.Soft(2.0, None), highest=0.1)
    assert impossible.ok
    assert "Soft limits are broken" in impossible.message
    np.testing.assert_allclose(impossible.inputs["u"].values, 0.1)
    # The level x costs c x^2, so the optimum has 2 c x = l1 + l2 (2 - x).
    level = (0.5 + 2 * 3.0) / (2 * least_effort(target=1.0) + 3.0)
    assert float(soft(jb.Soft(2.0, None, l1=0.5, l2=3.0)).violations["final x"]) == pytest.approx(2 - level, rel=1e-5)


def test_running_out_of_iterations_warns():
    with pytest.warns(jb.JaxbioWarning, match="did not converge within max_iterations"):
        assert not jb.optimize(Tank(), filling(), {"x": 0.0}, intervals=8, max_iterations=1).ok


def test_a_model_that_cannot_be_simulated_gives_no_number():
    with pytest.warns(jb.JaxbioWarning, match="not finite at any starting point"):
        assert np.isnan(jb.optimize(Tank(k=-1e3), filling(), {"x": 1.0}, intervals=8).cost)
    with pytest.warns(jb.JaxbioWarning, match="the model fails.*just beyond this point"):
        assert np.isnan(solve(filling(), Tank(k=-1e3)).cost)  # only u = 0 can be simulated


def test_a_plan_prints_and_plots():
    plan = solve(filling())
    assert "final x >= 2" in repr(plan)
    assert "<table>" in plan._repr_html_()
    assert [text.get_text() for text in jb.plot(plan).legends[0].texts] == ["plan", "limit", "final limit"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {"f": (0, 1)}}, "Did you mean 'F'"),
        ({"bounds": {"F": (1, 0)}}, r"bounds\['F'\]: the lower end"),
        ({"bounds": {}, "decisions": {"S": (0, 1)}}, "says nothing of the input 'F'"),
        ({"inputs": {"F": 0.1}}, "in 'bounds', 'inputs'"),
        ({"limits": {"Biomas": (0, 1)}}, "Did you mean 'biomass'"),
        ({"limits": {"S": 8.0}}, "must be a pair"),
        ({"decisions": {"S0": (0, 1)}}, "no function reads it. Did you mean 'S'"),
        ({"final_cost": lambda y: y.Z}, "Unknown state or output 'Z' in final_cost"),
        ({"final_cost": None}, "needs a cost"),
        ({"stage_cost": lambda y: y.X}, r"stage_cost\(t, y, u\)"),
        ({"horizon": -1.0}, "horizon must be positive"),
        ({"horizon": None}, "no horizon"),
    ],
)
def test_a_mistake_in_the_problem_is_named(changes, message):
    arguments = {"horizon": 12.0, "bounds": {"F": (0, 0.2)}, "final_cost": lambda y: -y.biomass}
    with pytest.raises(jb.JaxbioError, match=message):
        jb.optimize(Monod(), jb.Problem(**arguments | changes), X0)


@pytest.mark.slow
def test_plans_can_be_batched_and_differentiated():
    def outcome(numbers):
        plan = jb.optimize(Tank(k=numbers[0]), filling(target=numbers[1]), {"x": 0.0}, intervals=8, starts=1)
        return jax.numpy.stack([plan.cost, plan.inputs["u"].values[-1]])

    def exact(k, target):
        return np.array([least_effort(k, target), target * gains(k)[-1] / np.sum(gains(k) ** 2)])

    points = np.array([[0.5, 2.0], [0.2, 1.0]])
    np.testing.assert_allclose(jax.jit(jax.vmap(outcome))(points), [exact(*point) for point in points], rtol=1e-5)
    differences = [(exact(*points[0] + step) - exact(*points[0] - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    for mode in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(jax.jit(mode(outcome))(points[0]), np.transpose(differences), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shooting", ["single", "multiple"])
def test_the_reported_cost_and_limits_are_those_of_an_independent_replay(shooting):
    def pumping(t, y, u):
        return 0.1 * u.F

    limits = {"limits": {"S": (None, 8.0)}, "final_limits": {"V": (None, 2.0)}}
    problem = jb.Problem(12.0, {"F": (0.0, 0.2)}, stage_cost=pumping, final_cost=lambda y: -y.biomass, **limits)
    plan = jb.optimize(Monod(mu_max=0.3), problem, X0, intervals=24, shooting=shooting)
    replay = scipy_run(Monod(mu_max=0.3), X0, np.linspace(0, 12, 961), plan.inputs, pumping)
    assert float(plan.cost) == pytest.approx(replay["cost"][-1] - replay["X"][-1] * replay["V"][-1], rel=1e-6)
    assert 7.99 < replay["S"].max() < 8.002
    # Glucose on its limit throughout bounds the growth.
    assert -plan.cost == pytest.approx(np.exp(12 * 0.3 * 8 / 8.1), rel=0.01)


class Vessel(jb.Model):
    states, inputs = {"V": "L"}, {"drain": "L/h"}

    def rhs(self, t, x, u):
        return {"V": -u.drain}


def test_a_plan_never_profits_from_a_negative_volume():
    def plan(floor):
        problem = jb.Problem(2.0, {"drain": (0.0, 3.0)}, final_cost=lambda y: y.V, limits={"V": (floor, 5.0)})
        return jb.optimize(Vessel(), problem, {"V": 1.0}, 2, integrator=jb.Integrator(dt=1.0))

    with pytest.warns(jb.JaxbioWarning, match="run dry"):
        unlimited = plan(None)
    assert not unlimited.ok and unlimited.trajectory["V"].min() > -1e-5
    assert plan(0.1).cost == pytest.approx(0.1, abs=1e-6)
