"""Drive an NMPC from an ordinary Python loop, as with a real reactor. SciPy stands in for the reactor.

The simulated culture grows 10% slower than the controller's model, the glucose probe is noisy, and one reading is lost.
"""

import warnings

import numpy as np
from scipy.integrate import solve_ivp

import jaxbio as jb

SETPOINT, DT, LOST_SAMPLE = 2.0, 0.25, 20


class Monod(jb.Model):
    mu_max: float = jb.param(0.4, unit="1/h")
    Ks: float = jb.param(0.5, unit="g/L")
    Yxs: float = jb.param(0.5, unit="g/g")

    states = {"X": "g/L", "S": "g/L", "V": "L"}
    inputs = {"F": "L/h"}

    def rhs(self, t, x, u):
        mu, dilution = self.mu_max * x.S / (self.Ks + x.S), u.F / x.V
        return {"X": (mu - dilution) * x.X, "S": dilution * (200.0 - x.S) - mu * x.X / self.Yxs, "V": u.F}


class Reactor:
    """Replace `measure` and `feed` with calls to your own equipment."""

    def __init__(self):
        self.state, self.rng = np.array([1.0, 1.0, 1.0]), np.random.default_rng(0)

    def measure(self):
        biomass, glucose, volume = self.state
        return {"X": biomass, "S": glucose + self.rng.normal(0.0, 0.02), "V": volume}

    def feed(self, rate, duration):
        def rates(t, state):
            biomass, glucose, volume = state
            mu = 0.36 * glucose / (0.5 + glucose)
            return [(mu - rate / volume) * biomass, rate / volume * (200.0 - glucose) - mu * biomass / 0.5, rate]

        self.state = solve_ivp(rates, (0.0, duration), self.state, method="LSODA", rtol=1e-8).y[:, -1]


def main():
    problem = jb.Problem(horizon=2.0, bounds={"F": (0.0, 0.2)}, stage_cost=lambda t, y, u: (y.S - SETPOINT) ** 2)
    controller = jb.NMPC(Monod(), problem, dt=DT, move_penalty={"F": 1.0})
    reactor, log = Reactor(), []
    state = controller.init(reactor.measure())
    for sample in range(32):
        t, y = sample * DT, reactor.measure()
        if sample == LOST_SAMPLE:
            y["S"] = np.nan
        with warnings.catch_warnings(action="ignore", category=jb.JaxbioWarning):  # `info` is checked instead
            u, state, info = controller.step(state, t, y)
        reactor.feed(float(u["F"]), DT)
        log.append((float(u["F"]), reactor.state[1], bool(info.ok)))
        if sample % 4 == 0 or not info.ok:
            print(f"t = {t:4.1f} h   S = {y['S']:5.2f} g/L   F = {float(u['F']):.4f} L/h   {info.message}")
    return np.array(log)


if __name__ == "__main__":
    main()
