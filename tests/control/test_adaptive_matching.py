"""Gradient matching as machinery, on a process with two inputs, a limit and a closed form."""

import numpy as np
import pytest

import jaxbio as jb


class Reactor(jb.Model):
    """Two feeds make product and waste. In the plant, waste also has a source that no input moves."""

    gain: float = jb.param(1.0, bounds=(0.1, 10.0))
    rate: float = jb.param(1.0, bounds=(0.2, 5.0))
    waste: float = jb.param(1.0, bounds=(0.1, 10.0))
    source: float = 0.0

    states = {"P": "g/L", "W": "g/L"}
    inputs = {"a": "L/h", "b": "L/h"}

    def rhs(self, t, x, u):
        return {
            "P": self.rate * (self.gain * u.a + u.b - x.P),
            "W": self.waste**2 * u.a + 0.5 * u.b + self.source - x.W,
        }


PLANT, X0, DT, SAMPLES = Reactor(gain=1.3, rate=0.7, source=1.0), {"P": 1.0, "W": 2.0}, 2.0, 12
PROBLEM = jb.Problem(
    6.0,
    {"a": (0.0, 2.0), "b": (0.0, 2.0)},
    stage_cost=lambda t, y, u: -y.P + 0.5 * u.a**2 + 0.5 * u.b**2,
    limits={"W": jb.Soft(None, 2.2)},
)


def controller(**options):
    adaptation = jb.GradientMatching(**{"window": SAMPLES, "weights": {"cost": 1.0, "W": 1.0}, **options})
    return jb.AdaptiveMPC(Reactor(), PROBLEM, DT, adaptation=adaptation, moves=1, dither={"a": 0.2, "b": 0.1})


def run(**options):
    return jb.closed_loop(PLANT, controller(**options), X0, DT * SAMPLES)


def course(loop, gain, rate, waste):
    """The model's states at the samples, in closed form, for complex parameters too."""
    rows = [np.array(list(X0.values()))]
    for a, b in zip(loop["a"][:-2], loop["b"][:-2], strict=True):
        rest = np.array([gain * a + b, waste**2 * a + 0.5 * b])
        rows.append(rest + (rows[-1] - rest) * np.exp(-DT * np.array([rate, 1.0])))
    return np.array(rows)


def slope_error(loop, theta):
    measured = np.column_stack([loop["P"][:-1], loop["W"][:-1]])
    lengths = np.hypot(np.diff(loop["a"][:-2]) / 0.2, np.diff(loop["b"][:-2]) / 0.1)
    errors = np.diff(course(loop, *theta) - measured, axis=0)[1:] / lengths[:, None]
    return np.abs(errors[lengths >= 0.5]).sum(axis=0)


pytestmark = pytest.mark.slow


@pytest.mark.parametrize("correction", ["rows", "vector", "reset", "discard"])
def test_the_bound_holds_and_the_slope_error_never_rises(correction):
    steps = run(correction=correction, eps_max=0.002).diagnostics.adaptation
    assert 0.0019 < steps["truncation"].max() <= 0.002
    assert np.all(steps["slope_error_after"] <= steps["slope_error_before"])
    assert steps["slope_error_after"][-1] < steps["slope_error_before"][-1] or correction in ("rows", "vector")
    assert steps["correction"]["W"].any() == (correction in ("rows", "vector"))


def test_what_is_reported_agrees_with_the_closed_form():
    loop = run(correction="discard", eps_max=0.002)
    memory, steps = loop.state.memory, loop.diagnostics.adaptation
    fitted, change = np.asarray(memory.fitted.theta), np.asarray(memory.theta - memory.fitted.theta)
    linear = course(loop, *(fitted + 1e-20j * change)).imag / 1e-20
    truncation = np.abs((course(loop, *memory.theta) - linear) / course(loop, *fitted) - 1).max()
    assert truncation == pytest.approx(steps["truncation"][-1], abs=2e-5)
    assert slope_error(loop, fitted).sum() == pytest.approx(steps["slope_error_before"][-1], rel=1e-3)
    assert slope_error(loop, memory.theta).sum() == pytest.approx(steps["slope_error_after"][-1], rel=1e-2)


def test_matching_the_constraint_recovers_its_true_slope():
    """A fit explains the source by more waste per feed. Only the limit's own slopes show that this is wrong."""
    with_limit, without = (
        run(correction="discard", eps_max=0.5, weights={"cost": 1.0, "W": weight}) for weight in (1.0, 0.0)
    )
    slopes = [float(loop.diagnostics.params["waste"][-1] ** 2) for loop in (with_limit, without)]
    print(f"dW/da is {slopes[0]:.3f} with the constraint's slopes and {slopes[1]:.3f} without; the plant's is 1")
    assert with_limit.diagnostics.adaptation["slopes_used"]["W"][-1] >= SAMPLES - 3
    assert abs(slopes[0] - 1) < 0.1
    assert slopes[1] > 1.5


def test_two_inputs_get_square_waves_that_are_orthogonal():
    loop = run()
    for name, wave in {"a": [0.2, -0.2, 0.2, -0.2], "b": [0.1, 0.1, -0.1, -0.1]}.items():
        added = loop.commanded[name] - loop.diagnostics.plan.planned[name][:, 0]
        np.testing.assert_allclose(added, wave * 3, atol=1e-12)


def test_supplied_slopes_are_matched():
    adaptive = controller(slopes="supplied", correction="reset", eps_max=10.0, free=["gain", "waste"])
    state, settled = adaptive.init(X0), 1 - np.exp(-6.0)
    with pytest.raises(jb.JaxbioError, match="y needs 'dcost/da'"):
        adaptive.step(state, 0.0, X0)
    # Those of a plant with the gain 1.5 and twice the waste.
    of_cost = -1.5 * (6.0 - settled) + 6.0 * float(adaptive.held_move(state)["a"])
    slopes = {"dcost/da": of_cost, "dcost/db": np.nan, "dW/da": 2.0 * settled, "dW/db": None}
    _, _, info = adaptive.step(state, 0.0, {**X0, **slopes})
    assert info.params == pytest.approx({"gain": 1.5, "waste": 2.0**0.5}, rel=1e-3)
