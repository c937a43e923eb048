import jax
import numpy as np
import pytest
import scipy.optimize

import jaxbio as jb

DT, STEPS = 0.5, 4


class Disturbed(jb.Model):
    k: float = jb.param(0.5)

    states = {"x": "-"}
    inputs = {"u": "-"}
    disturbances = {"d": "-"}

    def rhs(self, t, x, u):
        return {"x": u.u + u.d - self.k * x.x}


def problem(target=1.0, highest=5.0, ceiling=50.0):
    return jb.Problem(
        DT * STEPS,
        {"u": (0.0, highest)},
        stage_cost=lambda t, y, u: 0.2 * u.u**2,
        final_cost=lambda y: (y.x - target) ** 2,
        limits={"x": (None, ceiling)},
    )


def controller(rate_limit=10.0, end=None, **options):
    settings = {"moves": 3, "move_penalty": {"u": 0.3}, "rate_limit": {"u": rate_limit}, "u0": {"u": 0.1}, "end": end}
    return jb.NMPC(Disturbed(), problem(**options), DT, **settings)


def exact_moves(x=0.0, d=0.0, k=0.5, target=1.0, highest=5.0, rate_limit=10.0, steps=STEPS, previous=0.1):
    """The same problem from the closed-form step response, by SciPy."""

    def cost(free):
        moves, level = np.append(free, free[-1])[:steps], x
        for move in moves:
            level = level * np.exp(-k * DT) + (move + d) * (1 - np.exp(-k * DT)) / k
        return 0.2 * DT * moves @ moves + (level - target) ** 2 + 0.3 * np.sum(np.diff(free, prepend=previous) ** 2)

    rates = {"type": "ineq", "fun": lambda free: rate_limit**2 - np.diff(free, prepend=previous) ** 2}
    free = scipy.optimize.minimize(cost, [previous] * 3, bounds=[(0, highest)] * 3, constraints=rates, tol=1e-14).x
    return np.append(free, free[-1])


def first_step(nmpc, x=0.0, d=0.0):
    return nmpc.step(nmpc.init({"x": x}), 0.0, {"x": x, "d": d})


@pytest.mark.parametrize(
    ("settings", "reading", "expected"),
    [
        ({}, {}, {}),
        ({}, {"x": -1.0, "d": 0.2}, {"x": -1.0, "d": 0.2}),
        ({"rate_limit": 0.1}, {}, {"rate_limit": 0.1}),
        ({"highest": 0.4}, {}, {"highest": 0.4}),
        ({"end": 1.0}, {}, {"steps": 2}),
    ],
    ids=["plain", "disturbed", "rate limit", "bound", "shrinking horizon"],
)
def test_the_plan_matches_scipy(settings, reading, expected):
    u, _, info = first_step(controller(**settings), **reading)
    assert info.ok
    np.testing.assert_allclose(info.planned["u"], exact_moves(**expected), atol=2e-5)
    assert float(u["u"]) == pytest.approx(exact_moves(**expected)[0], abs=2e-5)


def test_the_planned_moves_are_drawn():
    (panel,) = jb.plot(first_step(controller())[2]).axes
    np.testing.assert_allclose(panel.patches[0].get_data().values, exact_moves(), atol=2e-5)


def test_bounds_prices_and_parameters_change_without_compiling(compiles_nothing):
    nmpc = controller()
    u, state, _ = first_step(nmpc)
    with compiles_nothing():
        changed = nmpc.replace(model=Disturbed(k=0.8), problem=problem(target=3, highest=1.4))
        _, _, info = changed.step(state, DT, {"x": 0.2, "d": 0})
    expected = exact_moves(0.2, k=0.8, target=3.0, highest=1.4, previous=float(u["u"]))
    np.testing.assert_allclose(info.planned["u"], expected, atol=2e-5)


def test_lost_measurements_and_failed_solves_use_the_rest_of_the_plan_within_the_bounds():
    nmpc = controller()
    _, state, planned = first_step(nmpc)
    with pytest.warns(jb.JaxbioWarning, match="At t = 0.5: A measurement is missing"):
        u, state, info = nmpc.step(state, DT, {"x": np.nan, "d": 0.0})
    assert (float(u["u"]), bool(info.ok)) == (float(planned.planned["u"][1]), False)
    assert np.isnan(info.cost)
    broken = nmpc.replace(model=Disturbed(k=-1e4))
    with pytest.warns(jb.JaxbioWarning, match="The solve failed"):
        u, state, _ = broken.step(state, 2 * DT, {"x": 0.5, "d": 0.0})
    assert float(u["u"]) == float(planned.planned["u"][2])
    with pytest.warns(jb.JaxbioWarning, match="missing"):
        assert float(nmpc.replace(problem=problem(highest=0.2)).step(state, 9.0, {"x": None, "d": 0.0})[0]["u"]) == 0.2
    assert nmpc.step(state, 3 * DT, {"x": 0.5, "d": 0.0})[2].ok


def test_a_hard_limit_that_cannot_be_kept_is_broken_least_and_reported():
    with pytest.warns(jb.JaxbioWarning, match="No plan keeps every hard limit"):
        u, _, info = first_step(controller(ceiling=1.0), x=3.0)
    assert (float(u["u"]), bool(info.ok)) == (pytest.approx(0.0, abs=1e-9), False)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: controller().step(controller().init({}), 0.0, {"x": 1.0}), "needs 'd' in y"),
        (lambda: jb.NMPC(Disturbed(), problem(), 5.0), "shorter than dt"),
        (lambda: jb.NMPC(Disturbed(), problem(), DT, move_penalty={"U": 1.0}), "Did you mean 'u'"),
        (lambda: jb.NMPC(Disturbed(), problem(), 2.0, predictor="euler"), "two steps or more"),
        (lambda: jb.NMPC(Disturbed(), problem().replace(decisions={"x": (0, 1)}), DT), "Remove the decisions"),
        (lambda: controller().replace(problem=problem().replace(horizon=9.0)), "keeps the horizon"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(jb.JaxbioError, match=message):
        mistake()


@pytest.mark.slow
def test_scenarios_share_only_the_first_move():
    rates = np.array([0.2, 1.5])
    nmpc = jb.NMPC(Disturbed(), problem(ceiling=0.7).replace(horizon=2 * DT), DT, scenarios={"k": rates}, checks=1)
    decay, gain = np.exp(-rates * DT), (1 - np.exp(-rates * DT)) / rates

    def levels(moves):
        return np.array([gain * moves[0], decay * gain * moves[0] + gain * moves[1:]])

    def cost(moves):
        return 0.2 * DT * (moves[0] ** 2 + np.mean(moves[1:] ** 2)) + np.mean((levels(moves)[1] - 1) ** 2)

    limit = {"type": "ineq", "fun": lambda moves: 0.7 - levels(moves).ravel()}
    expected = scipy.optimize.minimize(cost, [0.1] * 3, bounds=[(0, 5)] * 3, constraints=limit, tol=1e-14)
    u, _, info = first_step(nmpc)
    assert abs(expected.x[1] - expected.x[2]) > 0.1
    assert (float(u["u"]), float(info.cost)) == pytest.approx((expected.x[0], expected.fun), rel=1e-5)


@pytest.mark.slow
def test_a_move_can_be_differentiated():
    found = jax.grad(lambda x: first_step(controller(), x)[0]["u"])(0.0)
    assert float(found) == pytest.approx((exact_moves(0.1)[0] - exact_moves(-0.1)[0]) / 0.2, rel=1e-3)


@pytest.mark.slow
def test_closed_loops_in_a_sweep_equal_single_ones():
    def final_level(plant, key):
        return jb.closed_loop(plant, controller(end=3.0), {"x": 0.0}, 3.0, inputs={"d": 0.1})["x"][-1]

    study = jb.monte_carlo(final_level, Disturbed(), n=4)
    for k, found in zip(study.params["k"], study.values, strict=True):
        level, previous = 0.0, 0.1
        for sample in range(6):
            previous = exact_moves(level, 0.1, steps=min(STEPS, 6 - sample), previous=previous)[0]
            level = level * np.exp(-k * DT) + (previous + 0.1) * (1 - np.exp(-k * DT)) / k
        assert found == pytest.approx(level, abs=1e-4)
