import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxbio as jb


def test_times_are_sorted_stably_with_their_values():
    batch = jb.Experiment([2, 1, 1], {"X": [5, 4, None]}, x0={"X": 1}, sd={"X": [0.5, 0, np.nan]})
    assert_array_equal(batch.ts, [1, 1, 2])
    assert_array_equal(batch["X"], [4, np.nan, 5])
    assert_array_equal(batch.sd["X"], [0, np.nan, 0.5])
    assert batch.to_frame().loc[2.0].to_dict() == {"X": 5, "X_sd": 0.5}


def test_masked_values_are_missing():
    batch = jb.Experiment([0, 1], {"X": np.ma.array([1, 99], mask=[False, True])}, x0={})
    assert_array_equal(batch["X"], [1, np.nan])


def test_an_experiment_without_any_value_is_not_ok():
    batch = jb.Experiment([0], {"X": [np.nan]}, x0={})
    assert not batch.ok
    assert "Nothing was measured for 'X'" in repr(batch)


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(jb.JaxbioError, match="Did you mean 'biomass'"):
        jb.Experiment([0], {"biomass": [1]}, x0={})["biomas"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ts": [-1, 1]}, "before the start t0=0"),
        ({"ts": [0, np.nan]}, "finite"),
        ({"ts": [[0, 1]]}, "shape"),
        ({"ts": np.array(["2024-01-01", "2024-01-02"], "datetime64[D]")}, "dates"),
        ({"measurements": {"X": [1]}}, "'X' has shape"),
        ({"measurements": {"X": [1, np.inf]}}, "infinite at t = 1"),
        ({"measurements": {"X": [1, "high"]}}, "Give numbers"),
        ({"measurements": [1, 2]}, "dict"),
        ({"measurements": {}}, "needs measurements"),
        ({"sd": {"X": -1}}, "negative"),
        ({"sd": {"S": 1}}, "Unknown measurement 'S'"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(jb.JaxbioError, match=message):
        jb.Experiment(**{"ts": [0, 1], "measurements": {"X": [1, 2]}, "x0": {}, **changes})


def test_importing_loads_no_table_library():
    code = "import sys, jaxbio.data; sys.exit('pandas' in sys.modules or 'openpyxl' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
