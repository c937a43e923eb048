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
    assert rows["fitted_discrepancy"] >= 86
    assert rows["hydrolysis_term"] == pytest.approx(-0.04, abs=0.005)
    assert rows["maintenance_term"] == pytest.approx(-0.014, abs=0.002)
    assert 0.04 < rows["largest_truncation"] <= 0.05
    assert rows["slope_error_rises"] == 0
    assert len(result.figures["product_biomass_feed"].axes) == 3
