import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbio as jb
from tests.control import lee_ramirez as case
from tests.control.plants import Chemostat, Tank

STEADY = {"X": 5.0, "S": 4 / 3}


def chemostat_controller(integrators, wanted=5.0, most=20.0, **options):
    # Idle integrators give every controller here the same shapes, and so one compilation.
    roots = [0.7] * (integrators + 1) + [1.0] * (2 - integrators)
    options = {"tracked": "X", "sacrificed": "S", "bounds": {"feed": (0.0, most)}, "roots": roots, **options}
    return jb.TrackingController(Chemostat(), {"X": wanted}, 0.1, **options)


def chemostat_loop(plant, controller, duration=40.0, lost=0.0):
    return jb.closed_loop(plant, controller, STEADY, duration, noise=jb.Noise(lost=lost))


def last_error(plant, integrators):
    return 5.0 - chemostat_loop(plant, chemostat_controller(integrators))["X"][-1]


def test_one_integrator_removes_a_constant_disturbance():
    # Without it the error settles where k e = e - dt leak.
    assert last_error(Chemostat(leak=0.1), 0) == pytest.approx(0.1 * 0.1 / (1 - 0.7), rel=1e-5)
    assert abs(last_error(Chemostat(leak=0.1), 1)) < 1e-8


class Sheltered(Tank):
    disturbances = {}

    def rhs(self, t, x, u):
        return {"h": u.q - self.k * x.h}


@pytest.mark.parametrize(("roots", "lag"), [([0.7, 0.7, 1.0], 0.5 * 0.1 / 0.9), ([0.7] * 3, 0.0)])
def test_two_integrators_remove_a_ramp(roots, lag):
    # One integrator lags by the ramp's slope times dt over L1.
    bounds, ramp = {"q": (None, None)}, {"d": jb.Ramps([0.0, 20.0], [0.0, -10.0])}
    controller = jb.TrackingController(Sheltered(), {"h": 1.0}, 0.1, tracked="h", bounds=bounds, roots=roots)
    loop = jb.closed_loop(Tank(), controller, {"h": 0.0}, 15.0, inputs=ramp)
    assert 1.0 - loop["h"][-1] == pytest.approx(lag, abs=1e-9)


def test_a_second_integrator_also_helps_against_a_ramp_through_a_sacrificed_state():
    # The substrate must then climb for ever, and always trails its target a little, so the error does not vanish.
    errors = [abs(last_error(Chemostat(drift=0.005), integrators)) for integrators in range(3)]
    assert errors[0] > 10 * errors[1] > 30 * errors[2]


def test_anti_windup_prevents_the_overshoot_after_saturation():
    guarded, plain = (
        chemostat_loop(Chemostat(), chemostat_controller(1, 7.0, 4.0, anti_windup=on)) for on in (True, False)
    )
    assert guarded.diagnostics["saturated"]["feed"][:20].all()
    assert guarded["feed"].min() >= 0.0 and guarded["feed"].max() == 4.0
    assert guarded["X"].max() < 7.05 < 7.5 < plain["X"].max()
    assert guarded["X"][-1] == pytest.approx(7.0, abs=1e-6)


def test_lost_measurements_are_bridged_and_reported():
    with pytest.warns(jb.JaxbioWarning, match="fell back"):
        loop = chemostat_loop(Chemostat(leak=0.1), chemostat_controller(1), lost=0.1)
    np.testing.assert_array_equal(loop.fell_back, np.isnan(loop.measured["X"] + loop.measured["S"]))
    assert loop["X"][-1] == pytest.approx(5.0, abs=1e-4)


def test_it_runs_from_an_ordinary_python_loop(compiles_nothing):
    controller = chemostat_controller(1)
    inputs, state, _ = controller.step(controller.init(STEADY), 0, STEADY)
    assert inputs["feed"] == pytest.approx(0.2 * 4 / 3 + 2.0, rel=1e-4)
    with compiles_nothing():
        again, _, diagnostics = controller.step(state, 0.1, {"X": None, "S": 4 / 3, "pH": 7})
    assert not diagnostics["ok"] and float(again["feed"]) == pytest.approx(float(inputs["feed"]), rel=1e-4)
    with pytest.raises(jb.JaxbioError, match="needs the value of 'S'"):
        controller.step(state, 0.1, {"X": 5.0})


# Nominal; both feeds times 1.15; the controller's mumax 0.8; the plant's 0.8 and 1.2. From an independent computation.
EXPECTED = [
    [0.00717, 0.02096, 0.05377, 1.673, 2.723],
    [0.00097, 0.00373, 0.00625, 1.665, 2.646],
    [0.00085, 0.00206, 0.00086, 1.663, 2.604],
]


@pytest.mark.parametrize("m", range(3))
def test_lee_ramirez_errors(m):
    slow, fast = case.MODEL.replace(mumax=0.8), case.MODEL.replace(mumax=1.2)
    roots = [0.7] * (m + 1) + [1.0] * (2 - m)
    controller = case.tracker(2, roots=roots)
    errors = [
        case.total_error(controller),
        case.total_error(controller, feed_bias=0.15),
        case.total_error(case.tracker(2, slow, roots=roots)),
        case.total_error(controller, slow),
        case.total_error(controller, fast),
    ]
    np.testing.assert_allclose(errors, EXPECTED[m], rtol=0.01)


class Heated(Tank):
    def rhs(self, t, x, u):
        return {"h": u.q + 1e-3 * u.q**2 - x.h}


class TwoValves(Tank):
    inputs = {"q": "m/h", "r": "m/h"}

    def rhs(self, t, x, u):
        return {"h": u.q * u.r * u.d - x.h}


@pytest.mark.parametrize(("model", "inputs"), [(Heated(), ["q"]), (TwoValves(), ["q", "r"])])
def test_a_model_that_is_not_input_affine_is_refused(model, inputs):
    with pytest.raises(jb.JaxbioError, match=r"not input-affine.*rate of 'h' is not linear in 'q'"):
        jb.TrackingController(model, {"h": 1.0}, 0.1, tracked="h", bounds=dict.fromkeys(inputs, (0.0, 1.0)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sacrificed": []}, "No input acts on the rate of 'X'"),
        ({"tracked": ["x"]}, "Did you mean 'X'"),
        ({"tracked": ["X", "S"]}, "named twice"),
        ({"tracked": ["S"], "sacrificed": []}, "reference has no values for 'S'"),
        ({"bounds": {"fed": (0, 1)}}, "Did you mean 'feed'"),
        ({"gains": 0.5}, "either roots or gains"),
        ({"roots": {"X": [0.5, 0.5], "S": [0.5] * 3}}, "take 3 roots for 'X', not 2"),
        ({"roots": [0.5 + 0.1j, 0.5]}, "conjugate"),
        ({"scales": {"X": 0.0}}, "must be positive"),
    ],
)
def test_bad_arguments_name_the_remedy(options, message):
    with pytest.raises(jb.JaxbioError, match=message):
        chemostat_controller(1, **options)


def test_the_tracking_error_is_the_scaled_sum_with_a_finite_slope_at_zero():
    loop = chemostat_loop(Chemostat(leak=0.1), chemostat_controller(0), 2.0)
    wanted = {"X": 5.0, "S": jb.Ramps([0.0, 2.0], [1.0, 4.0])}
    errors = np.stack([5.0 - loop["X"], 1.0 + 1.5 * loop.ts - loop["S"]])[:, 1:]
    assert jb.tracking_error(loop, wanted) == pytest.approx(0.1 * np.hypot(errors[0] / 5, errors[1] / 4).sum())
    assert jb.tracking_error(loop, wanted, {"S": 2.0}) == pytest.approx(0.05 * np.abs(errors[1]).sum())
    assert jb.tracking_error(loop, chemostat_controller(0)) == pytest.approx(0.02 * np.abs(errors[0]).sum())
    slope = jax.grad(lambda shift: jb.tracking_error(loop, {"X": jb.Ramps(loop.ts, loop["X"] + shift)}))(0.0)
    assert jnp.isfinite(slope)
