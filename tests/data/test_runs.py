"""Long tables, many runs, several files of one run, feeds and samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbio as jb

NAN = np.nan
WELLS = "well,t,X\nB,0,1\nA,0,2\nB,1,3\nA,2,4\n"


def test_standard_deviations_are_kept_as_read_and_scaled_with_their_values(read, refused):
    batch = read("t,X [mg/L],err\n1,2000,0\n0,1000,100\n2,3000,\n", sd={"X": "err"}, scale={"X": 1e-3})
    assert_allclose(batch["X"], [1, 2, 3])
    assert_allclose(batch.sd["X"], [0.1, 0, NAN])
    assert batch.units == {}
    refused("t,X,err\n0,1,-1\n", "row 2", "negative", sd={"X": "err"})
    refused("t,X,err [%]\n0,1,5\n", "'%'", "units=", sd={"X": "err"})


def test_a_long_table_with_replicates_units_and_deviations(read):
    content = "t,analyte,result,sd,unit\n0,OD,1,0.1,AU\n1,Glc,9,0.3,mM\n1,OD,2,0.2,AU\n1,OD,3,0.4,AU\n1,pH,high,,\n"
    batch = read(content, columns={"X": "OD", "S": "glc"}, sd={"X": "sd"})
    assert_array_equal(batch.ts, [0, 1, 1])
    assert_array_equal(batch["X"], [1, 2, 3])
    assert_array_equal(batch["S"], [NAN, 9, NAN])
    assert_array_equal(batch.sd["X"], [0.1, 0.2, 0.4])
    assert batch.units == {"X": "AU", "S": "mM"}


def test_unclear_long_tables(read, refused):
    refused("t,what,a,b\n0,X,1,2\n", "long=")
    assert read("t,what,a,b\n0,X,1,2\n", long=("what", "b"), columns=None)["X"] == 2
    mixed = "t,what,value,unit\n0,X,1,g/L\n1,X,2,mg/L\n"
    refused(mixed, "row 3", "column 'unit'", "where=")
    assert read(mixed, where={"unit": "mg/L"})["X"] == 2


def test_runs_in_one_table(write):
    runs = jb.read_experiments(write(WELLS), time="t", run="well", x0={"A": {"X": 2}, "B": {"X": 1}}, inputs={"F": 0.1})
    assert list(runs) == ["B", "A"]
    assert_array_equal(runs["A"].ts, [0, 2])
    assert_array_equal(runs["B"]["X"], [1, 3])
    assert (runs["A"].name, runs["A"].x0, runs["A"].inputs) == ("A", {"X": 2}, {"F": 0.1})


def test_choosing_and_pooling_runs(read):
    assert_array_equal(read(WELLS, where={"well": "A"})["X"], [2, 4])
    assert_array_equal(read(WELLS, where={"well": ["A", "B"]})["X"], [1, 2, 3, 4])


def test_each_run_starts_on_its_own_clock(write):
    path = write("run,t,X\n1,2024-01-01 08:00,1\n1,2024-01-01 09:00,2\n2,2024-02-01 10:00,3\n2,2024-02-01 12:00,4\n")
    runs = jb.read_experiments(path, time="t", run="run", x0={})
    assert [run.ts.tolist() for run in runs.values()] == [[0, 1], [0, 2]]


def test_a_sheet_or_a_file_for_each_run(write):
    book = write({"notes": [["by", "Kim"]], "F1": [["t", "X"], [0, 1]], "F2": [["X", "t"], [5, 2]]})
    runs = jb.read_experiments(book, time="t", columns=["X"], x0={})
    assert {name: run["X"].tolist() for name, run in runs.items()} == {"F1": [1], "F2": [5]}
    files = {"a": write("t,X\n0,7\n"), "b": {"path": book, "sheet": "F2"}}
    runs = jb.read_experiments(files, time="t", x0={})
    assert {name: run["X"].tolist() for name, run in runs.items()} == {"a": [7], "b": [5]}


def test_a_sheet_that_cannot_be_a_run_is_not_dropped_in_silence(write):
    book = write({"F1": [["t", "X"], [0, 1]], "F2": [["Zeit", "X"], [0, 5]]})
    with pytest.warns(jb.JaxbioWarning, match="sheet 'F2'"):
        assert list(jb.read_experiments(book, time="t", columns=["X"], x0={})) == ["F1"]


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        (WELLS, {}, "run="),
        (WELLS, {"run": "well", "x0": {"A": {"X": 1}}}, "no entry for the run 'B'"),
        (WELLS + ",3,5\n", {"run": "well"}, "row 6, column 'well'"),
    ],
)
def test_unclear_runs(content, keywords, message, write):
    with pytest.raises(jb.JaxbioError, match=message):
        jb.read_experiments(write(content), **{"time": "t", "x0": {}, **keywords})


def test_files_on_different_clocks(write):
    files = [
        {"path": write("t,X\n0,1\n2,3\n", "offline.csv"), "time": "t"},
        {"path": write("when;pH\n14.03.2024 09:00;7,0\n14.03.2024 10:00;6,5\n", "online.csv"), "time": "when"},
        {"path": write("t [min]\tCO2\n0\t0.1\n30\t0.2\n", "gas.txt"), "time": "t", "offset": 0.5},
    ]
    batch = jb.read_experiment(files, x0={}, start="2024-03-14 08:00", time_unit="h")
    assert_array_equal(batch.ts, [0, 0.5, 1, 2])
    assert_array_equal(batch["X"], [1, NAN, NAN, 3])
    assert_array_equal(batch["pH"], [NAN, NAN, 7, 6.5])
    assert_array_equal(batch["CO2"], [NAN, 0.1, 0.2, NAN])
    with pytest.raises(jb.JaxbioError, match=r"online\.csv, row 2, column 'when'.*start="):
        jb.read_experiment(files, x0={}, time_unit="h")


def test_shared_columns_must_be_in_some_file(write):
    files = [write("t,X\n0,1\n", "a.csv"), write("t,S\n1,2\n", "b.csv")]
    assert_array_equal(jb.read_experiment(files, time="t", columns=["X", "S"], x0={})["S"], [NAN, 2])
    with pytest.raises(jb.JaxbioError, match="No column 'P'"):
        jb.read_experiment(files, time="t", columns=["X", "S", "P"], x0={})


def test_one_variable_in_two_units_is_refused(write):
    files = [write("t,X [g/L]\n0,1\n", "a.csv"), write("t,X [mg/L]\n1,2\n", "b.csv")]
    with pytest.raises(jb.JaxbioError, match=r"b\.csv.*scale="):
        jb.read_experiment(files, time="t", x0={})


def test_a_feed_logged_as_a_rate(read):
    feed = read("t,X,pump\n0,1,\n1,1,0.2\n2,1,0.2\n3,1,\n4,1,0.5\n", feed_rates={"F": "pump"}).inputs["F"]
    assert isinstance(feed, jb.Steps)
    assert_array_equal(feed.times, [0, 1, 4])
    assert_array_equal(feed.values, [0, 0.2, 0.5])


def test_a_rate_per_another_unit_of_time(read, refused):
    content = "t,X,pump [mL/min]\n0,1,2\n"
    refused(content, "scale=", feed_rates={"F": "pump"})
    assert_allclose(read(content, feed_rates={"F": "pump"}, scale={"pump": 0.06}).inputs["F"].values, [0.12])


def test_a_feed_logged_as_a_total(read):
    batch = read("t,X,fed [mL]\n0,1,5\n1,1,5\n3,1,6\n4,1,8\n", feed_totals={"F": "fed"})
    assert_array_equal(batch.inputs["F"].times, [0, 1, 3, 4])
    assert_array_equal(batch.inputs["F"].values, [0, 0.5, 2, 0])
    assert batch.units == {"F": "mL/h"}


def test_unclear_totals(read, refused):
    late, total = "t,X,fed\n2,1,1\n3,1,4\n", {"F": "fed"}
    refused(late, "row 2", "initial_totals=", feed_totals=total)
    assert_array_equal(read(late, feed_totals=total, initial_totals={"F": 0}).inputs["F"].values, [0.5, 3, 0])
    refused("t,X,fed\n0,1,2\n1,1,0\n", "row 3", "feed_rates=", feed_totals=total)
    refused("t,X,fed\n0,1,2\n1,1,3\n", "'F'", feed_totals=total, inputs={"F": 1})


def test_sample_volumes_become_withdrawals(read, refused):
    batch = read("t,X,sample\n0,1,0\n1,2,5\n2,3,\n3,4,10\n", withdrawals="sample", scale={"sample": 1e-3})
    assert all(isinstance(event, jb.Withdrawal) for event in batch.events)
    assert [(event.time, event.volume) for event in batch.events] == [(1, 0.005), (3, 0.01)]
    refused("t,X,sample\n1,2,5\n1,3,5\n", "row 3", "events=", withdrawals="sample")
