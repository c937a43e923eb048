"""Small models that many tests share, so that they share compiled programs too."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

import jaxbio as jb


class Monod(jb.Model):
    mu_max: float = jb.param(0.4, bounds=(0.01, 2.0), unit="1/h")
    Ks: float = jb.param(0.1, bounds=(1e-3, 10.0), unit="g/L")
    Yxs: float = jb.param(0.5, bounds=(0.05, 1.0), unit="g/g")
    s_in: float = 200.0

    states = {"X": "g/L", "S": "g/L", "V": "L"}
    inputs = {"F": "L/h"}

    def rhs(self, t, x, u):
        mu = self.mu_max * x.S / (self.Ks + x.S)
        D = u.F / x.V
        return {"X": (mu - D) * x.X, "S": D * (self.s_in - x.S) - mu * x.X / self.Yxs, "V": u.F}

    def outputs(self, t, x, u):
        return {"biomass": x.X * x.V}


class Tank(jb.Model):
    """x' = u - k x, which has closed forms for everything."""

    k: float = jb.param(0.5)

    states = {"x": "-"}
    inputs = {"u": "-"}

    def rhs(self, t, x, u):
        return {"x": u.u - self.k * x.x}


X0 = {"X": 1.0, "S": 5.0, "V": 1.0}
TS = np.linspace(0.0, 8.0, 9)
FEED = {"F": jb.Steps([0.0, 3.5], [0.005, 0.02])}


def scipy_run(model, x0, ts, inputs, stage_cost=None):
    """The states at `ts`, and the integrated "cost", by SciPy's LSODA. Inputs are numbers or `Steps`."""
    tables = {
        name: (np.asarray(value.times), np.asarray(value.values)) if hasattr(value, "values") else ([ts[0]], [value])
        for name, value in inputs.items()
    }
    stops = np.unique([*ts, *(time for times, _ in tables.values() for time in times if ts[0] < time < ts[-1])])

    def rates(t, vector, u):
        x = SimpleNamespace(**dict(zip(model.states, vector, strict=False)))
        cost = stage_cost(t, SimpleNamespace(**vars(x), **model.outputs(t, x, u)), u) if stage_cost else 0.0
        changes = model.rhs(t, x, u)
        return [*(changes[name] for name in model.states), cost]

    path = [np.array([*(float(x0[name]) for name in model.states), 0.0])]
    for start, end in pairwise(stops):
        u = {name: values[np.searchsorted(times, start, "right") - 1] for name, (times, values) in tables.items()}
        if end - start < 1e-12:  # two stops that differ by round-off
            path.append(path[-1])
            continue
        solution = solve_ivp(
            rates, (start, end), path[-1], "LSODA", args=(SimpleNamespace(**u),), rtol=1e-11, atol=1e-14
        )
        assert solution.success, solution.message
        path.append(solution.y[:, -1])
    return dict(zip([*model.states, "cost"], np.array(path)[np.searchsorted(stops, ts)].T, strict=True))


def central_difference(function, value, step=1e-5):
    return (np.asarray(function(value + step)) - np.asarray(function(value - step))) / (2 * step)
