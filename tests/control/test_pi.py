import numpy as np
import pytest

import jaxbio as jb
from tests.control import lee_ramirez as case


def level_controller(sign=1.0, **options):
    options = {"loops": {"q": "h"}, "bounds": {"q": (-1.0, 1.0)}, "kp": 0.5 * sign, "ki": 0.4 * sign, **options}
    return jb.PI({"h": 2.0}, 0.5, **options)


def commands(controller, levels):
    state, asked = controller.init({}), []
    for index, level in enumerate(levels):
        inputs, state, diagnostics = controller.step(state, 0.5 * index, {"h": level})
        asked.append(float(inputs["q"]))
        assert bool(diagnostics["ok"]) == np.isfinite(level)
    return asked


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_integral_stops_in_saturation_and_while_the_measurement_is_lost(sign):
    asked = commands(level_controller(sign), [1.0, np.nan, 1.0, -5.0, -5.0, 2.0, 3.0])
    np.testing.assert_allclose(sign * np.array(asked), [0.7, 0.7, 0.9, 1.0, 1.0, 0.4, -0.3])


def test_feedforward_is_added_and_alone_is_an_open_loop():
    feed = {"q": jb.Steps([0.0, 0.5], [0.1, 0.2])}
    np.testing.assert_allclose(commands(level_controller(feedforward=feed), [2.0, 1.0]), [0.1, 0.9])
    np.testing.assert_allclose(commands(level_controller(feedforward=feed, loops={}), [2.0, 1.0]), [0.1, 0.2])


def test_lee_ramirez_errors():
    assert case.total_error(case.pi()) == pytest.approx(0.0483, rel=0.02)
    assert case.total_error(case.pi(feedforward=True)) < 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loops": {"q": "H"}}, "reference has no values for 'H'"),
        ({"loops": {"F": "h"}}, "Unknown input with bounds 'F'"),
        ({"loops": {}}, "Nothing sets 'q'"),
        ({"feedforward": True}, "reference has no values for 'q'"),
        ({"kp": {"h": 1.0}}, "Unknown input 'h' in kp"),
        ({"bounds": {"q": (1.0, 0.0)}}, "lower end"),
    ],
)
def test_bad_arguments_name_the_remedy(options, message):
    with pytest.raises(jb.JaxbioError, match=message):
        level_controller(**options)
