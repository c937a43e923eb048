"""Default settings against IPOPT started from simulated constant feeds. SciPy scores the inputs of both."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxbio as jb
from tests.planning.collocation import ipopt_solver
from tests.processes import scipy_run

pytestmark = pytest.mark.slow


class SecretedProtein(jb.Model):
    """The yeast of Park and Ramirez, which has singular arcs and several local optima."""

    states = {"secreted": "g/L", "total": "g/L", "X": "g/L", "S": "g/L", "V": "L"}
    inputs = {"F": "L/h"}

    def rhs(self, t, x, u):
        mu, D = 21.87 * x.S / ((x.S + 0.4) * (x.S + 62.5)), u.F / x.V
        return {
            "secreted": 4.75 * mu / (0.12 + mu) * (x.total - x.secreted) - D * x.secreted,
            "total": x.S * np.e ** (-5 * x.S) / (0.1 + x.S) * x.X - D * x.total,
            "X": (mu - D) * x.X,
            "S": D * (20 - x.S) - 7.3 * mu * x.X,
            "V": u.F,
        }


class Ethanol(jb.Model):
    """A fed-batch with product inhibition, whose cost is some twenty thousand."""

    states = {"X": "g/L", "S": "g/L", "P": "g/L", "V": "L"}
    inputs = {"F": "L/h"}

    def rhs(self, t, x, u):
        mu, D = 0.408 / (1 + x.P / 16) * x.S / (0.22 + x.S), u.F / x.V
        production = x.S / (0.44 + x.S) / (1 + x.P / 71.5)
        return {"X": (mu - D) * x.X, "S": D * (150 - x.S) - 10 * mu * x.X, "P": production * x.X - D * x.P, "V": u.F}


class TwoPathways(jb.Model):
    """A product that forms at low substrate and, by a second pathway, at high substrate."""

    states = {"X": "g/L", "S": "g/L", "P": "g/L", "V": "L"}
    inputs = {"F": "L/h"}

    def rhs(self, t, x, u):
        mu, D = 0.15 * x.S / (0.2 + x.S), u.F / x.V
        production = 0.3 * x.S / (0.3 + x.S + x.S**2 / 0.3) + 0.07 * x.S**4 / (15.0**4 + x.S**4)
        return {"X": (mu - D) * x.X, "S": D * (300 - x.S) - 2 * mu * x.X, "P": production * x.X - D * x.P, "V": u.F}


CASES = {
    "several optima": (
        SecretedProtein(),
        jb.Problem(15.0, {"F": (0, 2)}, final_cost=lambda y: -y.secreted * y.V),
        {"secreted": 0.0, "total": 0.0, "X": 1.0, "S": 5.0, "V": 1.0},
    ),
    "large cost": (
        Ethanol(),
        jb.Problem(54.0, {"F": (0, 12)}, final_cost=lambda y: -y.P * y.V, final_limits={"V": (None, 200)}),
        {"X": 1.0, "S": 150.0, "P": 0.0, "V": 10.0},
    ),
    "stiff with path limits": (
        jb.models.PenicillinFedBatch(),
        jb.Problem(
            192.0,
            {"F": (0, 0.5)},
            final_cost=lambda y: -y.penicillin,
            limits={"X": (None, 30.0), "S": (0.0, 20.0)},
            final_limits={"V": (None, 120)},
        ),
        {"X": 0.1, "P": 0.0, "S": 15.0, "V": 100.0},
    ),
    "two pathways": (
        TwoPathways(),
        jb.Problem(16.0, {"F": (0, 0.1)}, final_cost=lambda y: -y.P * y.V, final_limits={"V": (None, 2.0)}),
        {"X": 1.0, "S": 2.0, "P": 0.0, "V": 1.0},
    ),
}


def score(model, problem, x0, inputs):
    """The cost, and the largest excess over a limit as a fraction of that limit."""
    run = scipy_run(model, x0, np.linspace(0, problem.horizon, 24 * 16 + 1), inputs)
    x = SimpleNamespace(**{name: run[name][-1] for name in model.states})
    cost = problem.final_cost(SimpleNamespace(**vars(x), **model.outputs(0.0, x, None)))
    watched = [(run[name], *ends) for name, ends in problem.limits.items()]
    watched += [(run[name][-1], *ends) for name, ends in problem.final_limits.items()]
    return cost, max(
        (np.max(np.maximum(values - high, low - values)) / high for values, low, high in watched), default=0
    )


@pytest.mark.parametrize("case", CASES)
def test_default_settings_match_or_beat_ipopt(case):
    model, problem, x0 = CASES[case]
    solve, times = ipopt_solver(model, problem, x0, 24, elements=8)
    theirs = []
    for fraction in 0.03, 0.3, 0.6:
        feed = fraction * problem.bounds["F"][1]
        guess = scipy_run(model, x0, np.append(0.0, times), {"F": feed})
        if inputs := solve(np.maximum([guess[name][1:] for name in model.states], 1e-6), feed):
            theirs.append(score(model, problem, x0, inputs))
    cost, excess = score(model, problem, x0, jb.optimize(model, problem, x0).inputs)
    print(f"{case}: jaxbio {cost:.7g} (excess {excess:.1e}); IPOPT", ", ".join(f"{c:.7g} ({e:.1e})" for c, e in theirs))
    best = min(cost for cost, excess in theirs if excess < 1e-3)
    assert excess < 1e-3
    assert cost <= best + 1e-4 * abs(best)
    if case == "several optima":
        assert max(cost for cost, _ in theirs) > best + 0.01 * abs(best)
