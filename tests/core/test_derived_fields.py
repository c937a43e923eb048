import math

import equinox as eqx
import numpy as np
import pytest

import jaxbio as jb


class Decay(jb.Model):
    half_life: float = jb.param(2.0, bounds=(0.1, 10))
    other: float = jb.param(1.0)
    k: float = 0.0

    states = {"S": "g/L"}

    def __post_init__(self):
        self.k = self.log_two() / self.half_life

    def log_two(self):
        return np.log(2)

    def rhs(self, t, x, u):
        return {"S": -self.k * x.S}


TS, X0 = np.array([0, 1.0, 2.0]), {"S": 1.0}


def test_a_derived_field_follows_in_replace_sensitivities_fits_and_sweeps():
    assert Decay().replace(half_life=1.0).k == np.log(2)
    assert Decay().replace(k=3.0).replace(other=2.0).k == 3
    slope = jb.sensitivities(Decay(), X0, TS)["S"]["half_life"][-1]
    assert slope == pytest.approx(np.log(2) / 4, rel=1e-6)
    fit = jb.fit(Decay(), jb.Experiment(TS, {"S": 0.5**TS}, x0=X0), free=["half_life"])
    assert (fit.model.half_life, fit.model.k) == pytest.approx((1, np.log(2)), rel=1e-6)
    sweep = jb.monte_carlo(lambda model, key: model.k, Decay(), 8, progress=False)
    np.testing.assert_allclose(sweep.values, np.log(2) / sweep.params["half_life"])


def test_in_a_part_of_a_model_and_through_super():
    class Enzyme(eqx.Module):
        turnover: float = 2.0
        time: float = 0.0

        def __post_init__(self):
            self.time = 1 / self.turnover

    class Whole(Decay):
        enzyme: Enzyme = eqx.field(default_factory=Enzyme)

        def __post_init__(self):
            super().__post_init__()
            self.k += self.enzyme.time

    assert Whole().replace(**{"enzyme.turnover": 0.25}).k == pytest.approx(np.log(2) / 2 + 4)


class WithMath(Decay):
    def __post_init__(self):
        if self.other < 0:
            raise ValueError("negative")
        self.k = math.exp(-self.half_life)


class Converting(Decay):
    def __post_init__(self):
        self.half_life = self.half_life / 60
        self.k = 1 / self.half_life


class FillingIn(Decay):
    k: float | None = None

    def __post_init__(self):
        if self.k is None:
            self.k = 1 / self.half_life


@pytest.mark.parametrize("kind", [WithMath, Converting, FillingIn])
def test_what_cannot_be_derived_again_is_refused_only_when_it_would_go_stale(kind):
    def sweep(name):
        return jb.monte_carlo(lambda model, key: model.k, kind(), 4, {name: 0.2}, progress=False)

    with pytest.raises(jb.JaxbioError, match=r"derives 'k' from 'half_life'.*@property"):
        sweep("half_life")
    np.testing.assert_allclose(sweep("other").values, kind().k)


def test_a_field_that_a_hand_written_init_derives():
    class Doubling(jb.Model):
        time: float
        mu: float
        states = {"X": "g/L"}

        def __init__(self, time):
            self.time, self.mu = time, np.log(2) / time

    assert Doubling(2.0).replace(time=0.5).mu == 2 * np.log(2)
