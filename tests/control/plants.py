"""A plant and a controller whose closed loop has a closed form."""

import equinox as eqx
import jax.numpy as jnp

import jaxbio as jb


class Tank(jb.Model):
    k: float = jb.param(0.5, bounds=(0.01, 5.0), unit="1/h")

    states = {"h": "m"}
    inputs = {"q": "m/h"}
    disturbances = {"d": "m/h"}

    def rhs(self, t, x, u):
        return {"h": u.q + u.d - self.k * x.h}

    def outputs(self, t, x, u):
        return {"net": u.q - self.k * x.h}


class Proportional(jb.Controller):
    gain: float = 1.0
    dt: float = eqx.field(default=0.25, static=True)

    def init(self, x0, t0=0.0):
        return 0.0

    def step(self, state, t, y):
        ok = jnp.isfinite(y["h"])
        q = jnp.where(ok, self.gain * (2.0 - jnp.where(ok, y["h"], 0.0)), state)
        return {"q": q}, q, {"ok": ok, "d": y["d"]}


class Chemostat(jb.Model):
    """Biomass is steered through the substrate. `leak` and `drift` are a loss that no controller is told of."""

    mu_max: float = jb.param(0.5, bounds=(0.05, 2.0), unit="1/h")
    Ks: float = jb.param(2.0, bounds=(0.1, 20.0), unit="g/L")
    leak: float = 0.0
    drift: float = 0.0

    states = {"X": "g/L", "S": "g/L"}
    inputs = {"feed": "g/L/h"}

    def rhs(self, t, x, u):
        growth = self.mu_max * x.S / (self.Ks + x.S) * x.X
        return {"X": growth - 0.2 * x.X - self.leak - self.drift * t, "S": u.feed - 0.2 * x.S - 2 * growth}
