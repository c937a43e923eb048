"""Expected values come from an independent implementation of the study."""

import numpy as np
import pytest

import jaxbio as jb
from jaxbio.studies import penicillin_continuous as study


def test_the_plant_is_the_published_one():
    run = jb.simulate(study.PLANT, study.X0, [0.0, 100.0], {"F": 2.0})
    np.testing.assert_allclose([run[name][-1] for name in "XPS"], [2.203841, 0.164755, 0.0344319], rtol=1e-4)


@pytest.mark.slow
def test_the_quick_study_meets_the_reference_values():
    result = study.run(quick=True)
    rows = {row.id: row.computed for row in result.rows}
    assert rows["steady_optimum"] == pytest.approx(79.326, abs=0.005)
    assert rows["best_constant_feed"] == pytest.approx(81.7, abs=0.1)
    assert rows["perfect_model"] == pytest.approx(89.3, abs=2)
    assert 55 < rows["estimation_only"] < 75
    assert rows["gradient_matching"] < rows["estimation_only"]
    assert rows["fitted_discrepancy"] >= 86
    assert 92 <= rows["nonlinear_fitted_discrepancy"] < rows["nonlinear_perfect_model"] == pytest.approx(98.97, abs=1)
    assert rows["hydrolysis_term"] == pytest.approx(-0.04, abs=0.005)
    assert rows["maintenance_term"] == pytest.approx(-0.014, abs=0.002)
    assert 0.04 < rows["largest_truncation"] <= 0.05
    assert rows["slope_error_rises"] == 0
    assert len(result.figures["product_biomass_feed"].axes) == 3


@pytest.mark.slow
def test_matching_the_exact_slope_beats_estimation_within_the_same_bounds():
    cases = {"exact": study.Case(study.exact_slope(), ""), "plain": study.Case(study.estimation(bounds=study.WIDE), "")}
    loops = study.closed_loops(cases, 4)
    gains = [float(plain.cost - exact.cost) for exact, plain in zip(loops["exact"], loops["plain"], strict=True)]
    print(np.round(gains, 1))
    assert np.mean(gains) > 4
    for loop in loops["exact"]:
        steps = loop.diagnostics.adaptation
        assert np.all(steps["truncation"] <= 0.5)
        assert np.all(steps["slope_error_after"] <= steps["slope_error_before"])
