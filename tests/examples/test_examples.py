import numpy as np
import pytest

from examples import reactor_loop, robust_plan, yeast
from tests.processes import scipy_run


def test_the_whole_path_on_the_measured_yeast_runs(reference_data, tmp_path):
    fits, prediction, plan, study = yeast.main(reference_data / "yeast_fedbatch", tmp_path)
    for fit in fits:
        assert fit.sse == pytest.approx(75.574, rel=1e-3)
        assert list(fit.params.values()) == pytest.approx([1.6460, 0.43460, 0.56435, 0.38473, 0.25709], rel=1e-3)
        assert list(fit.stderr.values()) == pytest.approx([0.077, 0.0164, 0.0074, 0.0281, 0.0821], rel=0.01)
    unseen = yeast.read(reference_data / "yeast_fedbatch", "F8")
    np.testing.assert_allclose(
        prediction["X"], scipy_run(fits[0].model, unseen.x0, unseen.ts, unseen.inputs)["X"], 1e-5
    )
    assert plan.ok
    replay = scipy_run(fits[0].model, plan.x0, np.linspace(0, yeast.HORIZON, 129), plan.inputs)
    assert -float(plan.cost) == pytest.approx(replay["X"][-1] * replay["V"][-1], rel=1e-5)
    assert replay["E"].max() == pytest.approx(yeast.ETHANOL_LIMIT, rel=1e-3)
    assert replay["V"][-1] <= yeast.VOLUME_LIMIT * (1 + 1e-6)
    assert study.ok.tolist() == [True] * 1000
    assert len(list(tmp_path.glob("yeast-*.png"))) == 4


@pytest.mark.slow
def test_a_python_loop_holds_the_setpoint_through_a_lost_measurement():
    feeds, glucose, ok = reactor_loop.main().T
    assert np.flatnonzero(ok == 0).tolist() == [reactor_loop.LOST_SAMPLE]
    assert np.all((feeds >= 0) & (feeds <= 0.2))
    np.testing.assert_allclose(glucose[2:], reactor_loop.SETPOINT, atol=0.3)


@pytest.mark.slow
def test_a_robust_plan_rarely_breaks_the_limit_that_the_nominal_one_breaks_half_the_time():
    results = robust_plan.main()
    assert 0.4 < results["nominal"][0] < 0.6
    assert results["robust"][0] < 0.05
    assert results["robust"][1] < results["nominal"][1]
