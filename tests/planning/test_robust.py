import numpy as np
import pytest
import scipy.optimize

import jaxbio as jb
from tests.processes import Tank

RATES = np.array([0.2, 0.3, 0.5, 0.8, 1.2])
# What a unit of input on each of two intervals adds to the final level, in each scenario.
GAINS = np.diff(np.exp(-np.outer(RATES, [2.0, 1.0, 0.0])), axis=1) / RATES[:, None]
RISKS = {"mean": np.mean, "worst": np.max, "cvar": lambda costs: np.mean(np.sort(costs)[-2:])}


@pytest.mark.parametrize("risk", [pytest.param("mean", marks=pytest.mark.slow), "worst", "cvar"])
def test_each_measure_of_risk_matches_scipy_with_the_limit_kept_in_every_scenario(risk):
    problem = jb.Problem(
        2.0,
        {"u": (0.0, 3.0)},
        stage_cost=lambda t, y, u: 0.05 * u.u**2,
        final_cost=lambda y: (y.x - 1.0) ** 2,
        final_limits={"x": (None, 1.1)},
    )
    plan = jb.optimize(Tank(), problem, {"x": 0.0}, 2, scenarios={"k": RATES}, risk=risk, tail=0.4)

    def costs(u):
        return (GAINS @ u - 1) ** 2 + 0.05 * u @ u

    limit = scipy.optimize.LinearConstraint(GAINS, ub=1.1)
    expected = scipy.optimize.minimize(
        lambda u: RISKS[risk](costs(u)), [0.1, 0.1], bounds=[(0, 3)] * 2, constraints=limit, tol=1e-13
    )
    assert float(plan.cost) == pytest.approx(expected.fun, rel=1e-5)
    np.testing.assert_allclose(plan.scenario_costs, costs(np.asarray(plan.inputs["u"].values)), rtol=1e-6)
    assert np.max(GAINS @ np.asarray(plan.inputs["u"].values)) <= 1.1 + 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": "worst"}, "needs scenarios"),
        ({"scenarios": {"K": RATES}}, "Did you mean 'k'"),
        ({"scenarios": {"k": 0.5}}, "one value a scenario"),
        ({"scenarios": {"k": RATES}, "risk": "CVAR"}, "Did you mean 'cvar'"),
    ],
)
def test_bad_scenarios_are_named(options, message):
    with pytest.raises(jb.JaxbioError, match=message):
        jb.optimize(Tank(), jb.Problem(2.0, {"u": (0, 1)}, final_cost=lambda y: y.x), {"x": 0.0}, **options)
