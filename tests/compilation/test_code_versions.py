"""Every call computes what the code says now."""

import dataclasses
import functools
import sys
import types

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxbio as jb
from jaxbio.compilation.code_versions import contents_of

RATE, TABLE, CALLS = 1.0, np.ones(2), []


def helper(S):
    return S


@jax.jit
def jitted(S):
    return RATE * S


@dataclasses.dataclass
class Settings:
    factor: float = 1.0


class Decay(jb.Model):
    settings: object
    fixed: object = eqx.field(static=True)

    states = {"S": "g/L"}
    untyped = 1.0

    def rhs(self, t, x, u):
        CALLS.append(1)
        return {"S": -helper(jitted(x.S)) * TABLE[1] * self.settings.factor * self.fixed() * self.untyped}


def rate_of(model):
    return -np.log(jb.simulate(model, {"S": 1.0}, [0, 0.1], dt=0.01)["S"][-1]) / 0.1


def test_each_kind_of_edit_is_followed(monkeypatch):
    this, box = sys.modules[__name__], [1.0]
    monkeypatch.setattr(this, "TABLE", np.ones(2))
    model = Decay(Settings(), lambda: box[0])
    edits = [
        lambda: monkeypatch.setattr(this, "helper", lambda S: 1.1 * S),
        lambda: monkeypatch.setattr(this, "RATE", 1.1),
        lambda: TABLE.fill(1.1),
        lambda: setattr(model.settings, "factor", 1.1),
        lambda: box.insert(0, 1.1),
        lambda: monkeypatch.setattr(Decay, "untyped", 1.1),
    ]
    assert rate_of(model) == pytest.approx(1)
    for count, edit in enumerate(edits, 1):
        edit()
        assert rate_of(model) == pytest.approx(1.1**count)
    traced = len(CALLS)
    rate_of(model)
    assert len(CALLS) == traced  # what the code does to itself is no edit


def test_a_fit_follows_an_edit():
    factor = 1.0

    class Scaled(jb.Model):
        k: float = jb.param(1.0)
        states = {"S": "g/L"}

        def rhs(self, t, x, u):
            return {"S": -factor * self.k}

    batch = jb.Experiment([1.0, 2.0], {"S": [8.0, 6.0]}, x0={"S": 10.0})
    for factor in 1.0, 4.0:
        assert jb.fit(Scaled(), batch, integrator=jb.Integrator(dt=1.0)).params["k"] == pytest.approx(2 / factor)


def test_what_a_function_can_reach():
    module, frame, space = types.ModuleType("my_kinetics"), pd.DataFrame({"k": [1.0]}), types.SimpleNamespace(k=1.0)
    module.K, keywords = 1.0, {"k": [1.0]}
    partial = functools.partial(max, **keywords)

    def function():
        return module.K, frame, space, partial

    edits = [
        lambda: setattr(module, "K", 2.0),
        lambda: frame.replace(1.0, 2.0, inplace=True),
        lambda: setattr(space, "k", 2.0),
        lambda: keywords["k"].append(1),
    ]
    for edit in edits:
        before = contents_of(function)
        module.unread = object()
        assert contents_of(function) == before
        edit()
        assert contents_of(function) != before


def test_a_derivative_rule_that_closes_over_a_new_number():
    class Filling(jb.Model):
        states, inputs = {"V": "L"}, {"F": "L/h"}

        def rhs(self, t, x, u):
            return {"V": u.F}

    def slope_with(slope):
        straight = jax.custom_jvp(lambda x: x)
        straight.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return jax.grad(
            lambda a: jb.simulate(Filling(), {"V": 0.0}, [0, 1.0], {"F": lambda t: straight(a + 0 * t)}, dt=1.0)["V"][
                -1
            ]
        )(1.0)

    assert [slope_with(1.0), slope_with(5.0)] == pytest.approx([1, 5])
