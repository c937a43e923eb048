"""Small processes, with solutions from closed forms or SciPy, and simulated experiments on them."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxbio as jb

TS = np.linspace(0.5, 6, 12)
START = {"X": 1.0, "S": 30.0}
NOISE = {"X": 0.1, "S": 1.0}
TRUTH = {"mu": 0.4, "Y": 0.5}


class Growth(jb.Model):
    mu: float = jb.param(0.3, bounds=(0.01, 2.0), unit="1/h")
    Y: float = jb.param(0.7, bounds=(1e-9, None), unit="g/g")
    states = {"X": "g/L", "S": "g/L"}

    def rhs(self, t, x, u):
        return {"X": self.mu * x.X, "S": -self.mu * x.X / self.Y}


def growth(ts, mu=0.4, Y=0.5):
    """X, then S, in one vector."""
    biomass = np.exp(mu * ts)
    return np.concatenate([biomass, 30 - (biomass - 1) / Y])


def growth_run(seed=0, ts=TS, noise=NOISE, relative=0.0, **options):
    exact = growth(ts)
    sd = np.hypot(np.repeat(list(noise.values()), len(ts)), relative * exact)
    values = exact + sd * np.random.default_rng(seed).normal(size=len(sd))
    return run_of(values, ts, **options)


def run_of(values, ts=TS, **options):
    return jb.Experiment(ts, dict(zip("XS", np.split(values, 2), strict=True)), x0=START, **options)


def values_of(run):
    return np.concatenate([run["X"], run["S"]])


def vector(named):
    return np.concatenate([np.ravel(value) for value in named.values()])


class Monod(jb.Model):
    mu_max: float = jb.param(0.4, bounds=(0.01, 2.0), unit="1/h")
    Ks: float = jb.param(0.5, bounds=(1e-3, 10.0), unit="g/L")
    Yxs: float = jb.param(0.5, bounds=(0.05, 1.0), unit="g/g")
    states = {"X": "g/L", "S": "g/L", "V": "L"}
    inputs = {"F": "L/h"}

    def mu(self, S):
        return self.mu_max * S / (self.Ks + S)

    def rhs(self, t, x, u):
        mu, dilution = self.mu(x.S), u.F / x.V
        return {"X": (mu - dilution) * x.X, "S": dilution * (200 - x.S) - mu * x.X / self.Yxs, "V": u.F}


def fed_batch(mu, x0, ts, feed, Yxs=0.5):
    """SciPy's solution for the growth law `mu(S)`, from t = 0. `feed` is a number or `jb.Steps`."""
    times, rates = (feed.times, feed.values) if isinstance(feed, jb.Steps) else ([0.0], [feed])

    def rhs(t, x, rate):
        X, S, V = x
        return [(mu(S) - rate / V) * X, rate / V * (200 - S) - mu(S) * X / Yxs, rate]

    state, table = [x0[name] for name in "XSV"], np.zeros((3, len(ts)))
    for start, end, rate in zip(times, [*times[1:], ts[-1]], rates, strict=True):
        part = solve_ivp(rhs, (start, end), state, "LSODA", dense_output=True, args=(rate,), rtol=1e-10, atol=1e-12)
        state, within = part.y[:, -1], (ts >= start) & (ts <= end)
        table[:, within] = part.sol(ts[within]) if within.any() else 0
    return dict(zip("XSV", table, strict=True))


def measured(exact, ts, x0, feed, sigma, random):
    values = {name: exact[name] + sd * random.normal(size=len(ts)) for name, sd in sigma.items()}
    return jb.Experiment(ts, values, x0=x0, inputs={"F": feed})
