"""Random mixtures of switches, events and an algebraic state, against SciPy with located events."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxbio as jb

NAMES = ("mu", "full", "scarce", "sour", "width")
SWITCHES = ("full", "scarce", "sour", "pulse")
TRIGGERS = ("shot", "harvest", "ramp", "reset")
START, TS, PERIOD = [0.5, 6.0, 0.0, 1.0], np.array([0, 7.0, 13.0, 20.0]), 4.7


def _signals(p, t, X, S, P, V, z):
    """Each switch is on where its signal is positive. That of the pulse is left to the caller."""
    return {"full": V - p["full"], "scarce": p["scarce"] - S, "sour": z - p["sour"]}


def _rates(p, on, F, X, S, P, V, z):
    F = (F + 0.1 * on["pulse"]) * (1 - on["full"])
    growth, D = p["mu"] * S / (2 + S) / (1 + z) * X, F / V
    production = (0.02 + 0.05 * on["scarce"]) * X * S / (0.5 + S)
    return [growth - D * X, D * (40 - S) - (2 + on["sour"]) * growth - production, production - D * P, F]


class Case:
    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.p = dict(zip(NAMES, random.uniform([0.35, 1.5, 1.5, 0.1, 0.2], [0.6, 2.0, 4.0, 0.3, 1.0]), strict=True))
        self.switches, self.triggers = (
            random.permutation(names)[: random.integers(2, 5)] for names in (SWITCHES, TRIGGERS)
        )
        self.algebraic, self.bolus_at = seed % 3 != 1, random.uniform(2, 15)
        self.levels = dict(zip(TRIGGERS, random.uniform([0.8, 1.3, 2.0, 0.3], [1.4, 1.45, 4.0, 0.6]), strict=True))

    def excess(self, name, X, S, P, V):
        return {"shot": -S, "harvest": V, "ramp": X, "reset": P}[name] - self.levels[name] * (
            -1 if name == "shot" else 1
        )

    def model(case):
        class Random(jb.Model):
            mu: float = jb.param(case.p["mu"])
            full: float = jb.param(case.p["full"])
            scarce: float = jb.param(case.p["scarce"])
            sour: float = jb.param(case.p["sour"])
            width: float = jb.param(case.p["width"])

            states, inputs = {"X": "g/L", "S": "g/L", "P": "g/L", "V": "L"}, {"F": "L/h"}
            algebraic_states = {"z": "-"} if case.algebraic else {}

            def algebraic_equations(self, t, x, u):
                return {"balance": x.z + x.z**3 - x.P}

            def rhs(self, t, x, u):
                point = x.X, x.S, x.P, x.V, x.z if case.algebraic else x.P
                signals = {**_signals(self.params, t, *point), "pulse": self.width - (t + 1) % PERIOD}
                on = {
                    name: jnp.where(signals[name] > 0, 1.0, 0.0) if name in case.switches else 0.0 for name in SWITCHES
                }
                return dict(zip(self.states, _rates(self.params, on, u.F, *point), strict=True))

        return Random()

    def events(self):
        actions = {
            "shot": {"add": 0.02, "concentrations": {"S": 100.0}, "times": 3},
            "harvest": {"withdraw": 0.3, "times": 2},
            "ramp": {"inputs": {"F": lambda t: 0.02 + 0.004 * t}},
            "reset": {"set": lambda t, y: {"P": y.P / 4 + 0.001 * t}, "times": 2},
        }
        whens = [
            jb.When(lambda t, y, n=name: self.excess(n, y.X, y.S, y.P, y.V) > 0, **actions[name])
            for name in self.triggers
        ]
        return [*whens, jb.Bolus(self.bolus_at, 0.05, {"S": 20.0})]

    def by_scipy(self, p):
        """The states at `TS`, and the firing times of each trigger."""
        most, fired = {"shot": 3, "harvest": 2, "ramp": 1, "reset": 2}, {name: [] for name in self.triggers}
        watched = [name for name in (*self.switches, *self.triggers) if name != "pulse"]
        on = dict.fromkeys((*SWITCHES, *TRIGGERS), False)

        def whole(y):
            return [*y, brentq(lambda z: z + z**3 - y[2], -9, 9, xtol=1e-15) if self.algebraic else y[2]]

        def signal(name, t, y):
            return self.excess(name, *y) if name in TRIGGERS else _signals(p, t, *whole(y))[name]

        def rates(t, y):
            return _rates(p, on, 0.02 + 0.004 * (t - fired["ramp"][0]) if fired.get("ramp") else 0.01, *whole(y))

        def leaving(name):
            def event(t, y):  # the margin keeps a signal that rests on its threshold from firing again
                return signal(name, t, y) * (1 if on[name] else -1) + 1e-13

            event.terminal, event.direction = True, -1
            return event

        def mixed(y, volume, sugar):
            return np.append((y[:3] * y[3] + volume * np.array([0, sugar, 0])) / (y[3] + volume), y[3] + volume)

        def settled(t, y, crossed=None):
            while True:
                signals = {name: signal(name, t, y) for name in watched}
                now = {
                    name: not on[name] if name == crossed else value > 0 if abs(value) > 1e-10 else on[name]
                    for name, value in signals.items()
                }
                due = [name for name in self.triggers if now[name] and not on[name] and len(fired[name]) < most[name]]
                on.update(now)
                if not due:
                    return y
                for name in due:
                    fired[name].append(t)
                    y = {
                        "shot": mixed(y, 0.02, 100),
                        "harvest": y - [0, 0, 0, 0.3],
                        "ramp": y,
                        "reset": np.array([*y[:2], y[2] / 4 + 0.001 * t, y[3]]),
                    }[name]
                crossed = None

        starts = PERIOD * np.arange(1, 5) - 1
        stops, t, y, rows = (
            sorted([*TS[1:], *starts, *(starts + p["width"]), self.bolus_at]),
            0.0,
            np.array(START),
            [START],
        )
        for stop in stops:
            on["pulse"], y = "pulse" in self.switches and ((t + stop) / 2 + 1) % PERIOD < p["width"], settled(t, y)
            while t < stop:
                part = solve_ivp(
                    rates,
                    (t, stop),
                    y,
                    "DOP853",
                    events=list(map(leaving, watched)),
                    rtol=1e-12,
                    atol=1e-13,
                    max_step=0.1,
                )
                t, y = part.t[-1], part.y[:, -1]
                y = settled(
                    t, y, next((name for name, times in zip(watched, part.t_events, strict=True) if len(times)), None)
                )
            rows += [y] * (stop in TS)
            y = mixed(y, 0.05, 20) if stop == self.bolus_at else y
        return np.array(rows), fired


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))])
def test_values_and_derivatives_agree_with_scipy(seed):
    case = Case(seed)
    x0 = dict(zip("XSPV", START, strict=True)) | ({"z": 1.0} if case.algebraic else {})
    expected, fired = case.by_scipy(case.p)
    moved = {name: [case.by_scipy(case.p | {name: case.p[name] + h})[0] for h in (1e-6, -1e-6)] for name in NAMES}
    assert sum(map(len, fired.values())) > 0
    for mode in "forward", "adjoint":
        options = {"events": case.events(), "mode": mode, "of": list("XSPV"), "integrator": jb.Integrator(rtol=1e-9)}
        found = jb.sensitivities(case.model(), x0, TS, {"F": 0.01}, **options)
        np.testing.assert_allclose(
            np.transpose([found.trajectory[name] for name in "XSPV"]), expected, rtol=1e-6, atol=1e-10
        )
        for times, reference in zip(found.trajectory.event_times, fired.values(), strict=False):
            np.testing.assert_allclose(times[np.isfinite(times)], reference, rtol=1e-6)
        for by, (above, below) in moved.items():
            slopes = np.transpose([found[name][by] for name in "XSPV"])
            np.testing.assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-4, atol=2e-5, err_msg=f"{mode}, by {by}")
