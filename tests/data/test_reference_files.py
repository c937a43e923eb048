"""Published lab files, unedited. The expected values were read from the files' text."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbio as jb

OFFLINE = {"X": "cX", "S": "cS", "E": "cE"}


@pytest.fixture
def yeast(reference_data):
    return reference_data / "yeast_fedbatch"


@pytest.mark.parametrize(
    ("run", "second_glucose", "end", "last_biomass"),
    [
        ("F4", 8.87881829, 25.9, 34.7),
        ("F5", 2.642565382, 25.78333333, 29.86666667),
        ("F6", 1.764891353, 24.95, 28.9),
        ("F7", 1.41882026, 25.4, 23.23333333),
        ("F8", 1.904070174, 48.78333333, 39.96666667),
    ],
)
def test_offline_samples(yeast, run, second_glucose, end, last_biomass):
    batch = jb.read_experiment(yeast / run / "offline.csv", time="t", columns=OFFLINE, x0={})
    assert np.isnan(batch["X"][0])
    assert (batch["S"][1], batch.ts[-1], batch["X"][-1]) == (second_glucose, end, last_biomass)
    by_clock = jb.read_experiment(yeast / run / "offline.csv", time="ts", columns=OFFLINE, x0={})
    assert_allclose(by_clock.ts[[0, -1]], [0, end], atol=1e-7)


def test_the_reference_fit_has_139_values(yeast):
    runs = jb.read_experiments({run: yeast / run / "offline.csv" for run in ("F5", "F7")}, "t", OFFLINE, x0={})
    assert sum(np.isfinite(run[name]).sum() for run in runs.values() for name in OFFLINE) == 139


def test_online_log(yeast):
    batch = jb.read_experiment(yeast / "F7/online.CSV", time="Age", x0={})
    assert (len(batch.ts), batch.ts[-1], batch.time_unit, len(batch.measurements)) == (310, 25.75, "h", 43)
    assert (batch["TEMP"][0], batch["pH"][0], batch["BASET"][1]) == (31.995, 5.349, 1.23333333333333e-02)
    assert (batch.units["TEMP"], batch.units["pO2"]) == ("°C", "%sat")
    assert np.isnan(batch["pH"][-1])


def test_off_gas(yeast):
    path, columns = yeast / "F7/CO2.dat", {"CO2": "Concentration", "p": "Pressure"}
    with pytest.raises(jb.JaxbioError, match="time_unit="):
        jb.read_experiment(path, time="Time", columns=columns, x0={})
    batch = jb.read_experiment(path, time="Time", columns=columns, x0={}, time_unit="h")
    assert_allclose(batch.ts[[3, -1]], [3.02 / 60, 1537 / 60])
    assert_array_equal(batch["CO2"][[0, -1]], [0.049, 1.519])
    assert_array_equal(batch["p"][[0, -1]], [1.003, 1.0])


def test_three_files_as_one_run(yeast):
    files = [
        {"path": yeast / "F7/offline.csv", "time": "ts", "columns": OFFLINE},
        {"path": yeast / "F7/online.CSV", "time": "PDatTime", "columns": ["pH"], "feed_totals": {"F": "SUBST_A"}},
        {"path": yeast / "F7/CO2.dat", "time": "Date", "columns": {"CO2": "Concentration"}},
    ]
    batch = jb.read_experiment(files, x0={})
    # The run starts at 09:39:00. The first values are from 09:48:00, 09:41:18 and 09:41:24.
    for name, seconds, value, count in [("X", 540, 1.6, 24), ("pH", 138, 5.349, 309), ("CO2", 144, 0.049, 1538)]:
        rows = np.flatnonzero(np.isfinite(batch[name]))
        assert (batch.ts[rows[0]] * 3600, batch[name][rows[0]], len(rows)) == (pytest.approx(seconds), value, count)
    feed = batch.inputs["F"]
    assert np.sum(np.diff(feed.times) * feed.values[:-1]) == pytest.approx(320)


def test_metadata_workbook(yeast):
    runs = jb.inspect_file(yeast / "metadata.xlsx").to_frame().set_index("Experiment")
    assert list(runs.index) == ["F4", "F5", "F6", "F7", "F8", "test"]
    assert runs.loc["F7", "start"] == pd.Timestamp("2020-12-09 09:39")
    assert_allclose(runs.loc["F7", ["feed_on", "cX0", "cS0", "feed_rate"]].tolist(), [0.3, 1.828343, 2, 0.0069], 1e-6)


def test_ecoli_batch(reference_data):
    path = reference_data / "ecoli_batch/fig2_fromEnjalbert2015.csv"
    columns, sd = {"X": "OD 600nm", "S": "Glucose"}, {"X": "OD SD", "S": "Glucose SD"}
    batch = jb.read_experiment(path, time="Time", columns=columns, sd=sd, x0={})
    assert (len(batch.ts), batch.ts[-1], batch["X"][0], batch["S"][1], batch.units) == (
        21,
        8.5,
        0.213,
        14.4,
        {"S": "mM"},
    )
    assert_array_equal(batch.sd["S"][:2], [0, 0.557])
    relative = "Time in min relative to glucose exhaustion"
    batch = jb.read_experiment(path, time=relative, columns=columns, x0={}, start=-260, time_unit="h")
    assert_array_equal(batch.ts[[1, -1]], [0.5, 8.5])


def test_microwells(reference_data):
    wells = jb.read_experiments(
        reference_data / "yeast_microwells/biolector_yeast_fedbatch.csv",
        time="Feeding time",
        run="Biolector well",
        columns={"X": "Biomass concentration", "V": "Volume"},
        feed_totals={"F": "Accum. feed"},
        initial_totals={"F": 0.0},
        withdrawals="Sample volume",
        x0={},
    )
    assert len(wells) == 32
    assert sum(len(well.ts) for well in wells.values()) == 11_400
    assert sum(len(well.events) for well in wells.values()) == 64
    well = wells["C01"]
    assert (well["X"][0], well.units["F"]) == (2.890000104904175, "uL/h")
    assert (well.events[0].time, well.events[0].volume) == (26.79999828338623, 300)
    # The feed and the samples together explain the logged volume, which is taken before a withdrawal.
    feed = well.inputs["F"]
    fed = np.interp(well.ts, feed.times, np.append(0, np.cumsum(np.diff(feed.times) * feed.values[:-1])))
    taken = sum(event.volume * (well.ts > event.time) for event in well.events)
    assert_allclose(800 + fed - taken, well["V"], atol=1.001e-3)  # both columns are rounded to 0.001
