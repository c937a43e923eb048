import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot as plt

import jaxbio as jb
from tests.control.plants import Proportional, Tank

X0 = {"h": 1.0}


def run(plant=Tank(), controller=Proportional(), duration=3.0, price=2.0, d=0.1, **options):
    options = {"noise": {"h": jb.Noise()}, "input_noise": jb.Noise(relative=True, distribution="uniform"), **options}
    x0 = options.pop("x0", X0)
    return jb.closed_loop(plant, controller, x0, duration, inputs={"d": d}, cost=lambda t, y, u: price * y.h, **options)


def exact(ts, k=0.5, gain=1.0, price=2.0, d=0.1):
    levels, cost = [1.0], 0.0
    for dt in np.diff(ts):
        steady = (gain * (2 - levels[-1]) + d) / k
        cost += price * (steady * dt + (levels[-1] - steady) * (1 - np.exp(-k * dt)) / k)
        levels.append(steady + (levels[-1] - steady) * np.exp(-k * dt))
    return np.array(levels), cost


def test_the_loop_and_its_cost_follow_the_closed_form():
    loop = run(duration=3.1)
    np.testing.assert_allclose(loop.ts, [*np.arange(13) * 0.25, 3.1])
    levels, cost = exact(loop.ts)
    np.testing.assert_allclose(loop["h"], levels, rtol=1e-7)
    np.testing.assert_allclose(loop["q"], 2 - levels[[*range(13), 12]], rtol=1e-6)
    assert loop.cost == pytest.approx(cost, rel=1e-7)
    np.testing.assert_array_equal(loop.diagnostics["d"], np.full(13, 0.1))
    np.testing.assert_allclose(loop.measured["net"], np.append(0, loop["q"][:-2]) - 0.5 * levels[:-1], atol=1e-7)
    assert loop.ok and loop.state == loop["q"][-1]
    assert "13 samples" in repr(loop) and "never fell back" in loop.message


def test_new_numbers_and_durations_compile_nothing(compiles_nothing):
    run()
    with compiles_nothing():
        loop = run(Tank(k=0.7), Proportional(0.5), duration=100.0, price=3.0, d=0.2, seed=5)
    assert loop.cost == pytest.approx(exact(loop.ts, 0.7, 0.5, 3.0, 0.2)[1], rel=1e-7)


def test_noise_has_the_stated_distributions_and_follows_the_seed():
    options = {
        "noise": {"h": jb.Noise(0.05, bias=0.01)},
        "input_noise": jb.Noise(0.15, bias=0.15, relative=True, distribution="uniform"),
        "duration": 1000.0,
    }
    loop = run(**options)
    errors, factors = loop.measured["h"] - loop["h"][:-1], loop["q"][:-1] / loop.commanded["q"]
    assert errors.mean() == pytest.approx(0.01, abs=0.003) and errors.std() == pytest.approx(0.05, rel=0.05)
    assert 1 <= factors.min() < 1.002 and 1.298 < factors.max() <= 1.3
    assert abs(np.corrcoef(errors, factors)[0, 1]) < 0.06
    np.testing.assert_array_equal(run(seed=jax.random.key(0), **options)["h"], loop["h"])
    assert not np.allclose(run(seed=1, **options)["h"], loop["h"])


def test_lost_measurements_are_counted_and_warn():
    with pytest.warns(jb.JaxbioWarning, match="fell back") as caught:
        loop = run(noise={"h": jb.Noise(lost=0.25)}, duration=250.0)
    lost = np.isnan(loop.measured["h"])
    assert lost.mean() == pytest.approx(0.25, abs=0.05)
    assert loop.ok and f"{lost.sum()} of 1000 samples" in str(caught[0].message)


def test_a_noise_function_a_choice_of_measurements_and_a_disturbance_between_samples():
    loop = jb.closed_loop(
        Tank(),
        Proportional(0.0),
        X0,
        1.0,
        inputs={"d": jb.Steps([0.0, 0.6], [0.0, 1.0])},
        measured=["h"],
        noise=lambda key, t, value: value + t + 1e-3 * jax.random.uniform(key),
    )
    assert list(loop.measured) == ["h"] and loop.cost is None
    drawn = loop.measured["h"] - loop["h"][:-1] - loop.ts[:-1]
    assert np.all((drawn > 0) & (drawn < 1e-3)) and len(set(drawn.round(9))) == 4
    assert loop["h"][-1] == pytest.approx(np.exp(-0.5) + 2 * (1 - np.exp(-0.2)), rel=1e-7)


def test_a_loop_can_be_continued():
    whole, first = run(), run(duration=1.0)
    with pytest.warns(jb.JaxbioWarning, match="fell back"):
        blind = run(x0=first.final_state, t0=1.0, state=first.state, noise={"h": jb.Noise(lost=1.0)})
    np.testing.assert_array_equal(blind["q"], first["q"][-1])
    np.testing.assert_allclose(run(x0=first.final_state, t0=1.0, duration=2.0)["h"], whole["h"][4:], rtol=1e-7)


def test_gradients_and_failures_in_a_batch():
    def cost(numbers):
        loop = run(Tank(k=numbers[0]), Proportional(numbers[1]))
        return loop.cost, loop.ok

    points = np.array([[0.5, 1.0], [-1e4, 1.0]])
    (costs, ok), slopes = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True)))(points)
    ts = np.arange(13) * 0.25
    expected = [(exact(ts, *(points[0] + h))[1] - exact(ts, *(points[0] - h))[1]) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(slopes[0], expected, rtol=1e-6)
    assert list(ok) == [True, False] and np.isnan(costs[1])


def test_a_failure_raises_with_its_cause():
    with pytest.raises(jb.SimulationError, match="failed at t = "):
        run(Tank(k=-1e4))
    with pytest.raises(jb.SimulationError, match="controller asked for a value of 'q' that is not finite at t = 0 h"):
        run(controller=Proportional(jnp.nan))


class Counting(Proportional):
    def init(self, x0, t0=0.0):
        return 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controller": lambda y: 0.0}, "subclass of jb.Controller"),
        ({"controller": Counting()}, "Start a running sum as 0.0"),
        ({"duration": -1.0}, "duration must be positive"),
        ({"measured": ["H"]}, "Did you mean 'h'"),
        ({"noise": {"hh": 0.1}}, "Did you mean 'h'"),
        ({"input_noise": jb.Noise(lost=0.1)}, "Only a measurement can be lost"),
        ({"inputs": {"d": 0.0, "q": 1.0}}, "controller sets 'q'"),
        ({"cost": lambda t, y, u: u.F}, "Unknown input 'F' in cost"),
        ({"seed": 0.5}, "seed must be"),
    ],
)
def test_bad_arguments_name_the_remedy(options, message):
    arguments = {"plant": Tank(), "controller": Proportional(), "x0": X0, "duration": 1.0, "inputs": {"d": 0.0}}
    with pytest.raises(jb.JaxbioError, match=message):
        jb.closed_loop(**{**arguments, **options})


def test_the_figure_shows_measurements_fallbacks_and_the_reference():
    with pytest.warns(jb.JaxbioWarning):
        loop = run(noise={"h": jb.Noise(0.1, lost=0.3)})
    figure = jb.plot(loop, names=["h", "q"], reference={"h": 2.0})
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    assert texts == ["plant", "reference", "measured or commanded", "controller fell back"]
    assert figure.axes[1].lines[0].get_drawstyle() == "steps-post"
    plt.close(figure)
