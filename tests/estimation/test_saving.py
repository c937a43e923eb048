import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxbio as jb
from tests.estimation.processes import NOISE, TS, Growth, Monod, growth, growth_run, values_of, vector

SAMPLE = Path(__file__).parents[1] / "samples" / "fit-v1.json"


def test_a_fit_comes_back_exactly(tmp_path):
    fit = jb.fit(Growth(), growth_run(), relative_sigma=0.1, priors={"Y": (0.5, 0.1)}, bounds={"mu": (0.1, 0.39)})
    fit.save(tmp_path / "fit.json")
    loaded = jb.load_fit(tmp_path / "fit.json", Growth(mu=1.0))
    assert (repr(loaded), loaded.model.params, loaded.aic) == (repr(fit), fit.model.params, fit.aic)
    assert_array_equal(loaded.covariance, fit.covariance)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]


def test_the_sample_of_version_1_loads():
    fit, sd = jb.load_fit(SAMPLE, Growth()), np.repeat(list(NOISE.values()), 12)
    best, covariance = optimize.curve_fit(growth, TS, values_of(fit.experiments["run 1"]), [0.3, 0.7], sd)
    assert_allclose(vector(fit.params), best, rtol=1e-5)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "Upgrade"),
        ({"values": [1.0]}, "damaged"),
        ({"values": ["nan", 1.0]}, "damaged"),
        ({"precision": {}}, "damaged"),
        ({"factor": [[None, 0.0], [0.0, 1.0]]}, "null in place of a number"),
        ({"trouble": None}, "the entry 'trouble' is None"),
        ({"iterations": float("inf")}, "damaged"),
        ({"loss": "other"}, "damaged"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, change, message):
    (tmp_path / "fit.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(jb.JaxbioError, match=message):
        jb.load_fit(tmp_path / "fit.json", Growth())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_windows_saved_again_loads(tmp_path, encoding):
    (tmp_path / "fit.json").write_text(SAMPLE.read_text(), encoding=encoding, newline="\r\n")
    assert repr(jb.load_fit(tmp_path / "fit.json", Growth())) == repr(jb.load_fit(SAMPLE, Growth()))


def test_a_fit_given_in_place_of_its_model_is_explained():
    with pytest.raises(jb.JaxbioError, match=r"is a Fit\. Pass its `\.model`"):
        jb.sample(jb.load_fit(SAMPLE, Growth()), 4)


def test_another_model_is_refused():
    with pytest.raises(jb.JaxbioError, match="a fit of Growth, not of this Monod"):
        jb.load_fit(SAMPLE, Monod())
