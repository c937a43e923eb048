import datetime

import pytest
from numpy.testing import assert_allclose, assert_array_equal


def table(*times, name="t"):
    return f"{name};X\n" + "".join(f"{time};{index}\n" for index, time in enumerate(times))


@pytest.mark.parametrize(
    ("times", "hours"),
    [
        (["2024-02-28 23:00", "2024-03-01T00:30:00"], [0, 25.5]),
        (["2024/01/02 08:00", "2024/01/03 08:00"], [0, 24]),
        (["01.02.2024 08:00", "02.02.2024 09:00"], [0, 25]),
        (["12/01/2024 08:00", "13/01/2024 09:00"], [0, 25]),
        (["1/12/24 12:30 AM", "1/13/24 12:30 PM"], [0, 36]),
        (["01/02/2024 08:00", "01/02/2024 09:00"], [0, 1]),
        (["31 Jan 2024 08:00", "Feb 1, 2024 08:00"], [0, 24]),
        (["2024-03-31T01:00+01:00", "2024-03-31T04:00+02:00"], [0, 2]),
        (["2024-01-01", "2024-01-03"], [0, 48]),
        (["08:15", "09:45"], [0, 1.5]),
        (["0:15:00", "1:45:36"], [0.25, 1.76]),
        (["8:00", "26:30"], [8, 26.5]),
        (["0 days 08:00:00", "1 days 02:00:00"], [8, 26]),
    ],
)
def test_clock_times_become_hours(times, hours, read):
    batch = read(table(*times))
    assert_allclose(batch.ts, hours)
    assert batch.time_unit == "h"


@pytest.mark.parametrize(
    ("times", "row", "settings", "hours"),
    [
        (["01/02/2024 08:00", "02/02/2024 08:00"], 2, {"dayfirst": True}, [0, 24]),
        (["01/02/2024 08:00", "02/02/2024 08:00"], 2, {"dayfirst": False}, [0, 31 * 24]),
        (["24-01-02 08:00", "24-01-03 08:00"], 2, {"date_format": "%y-%m-%d %H:%M"}, [0, 24]),
        (["22:00", "01:00"], 3, {"units": {"t": "time of day"}}, [0, 3]),
        (["22:00", "01:00"], 3, {"units": {"t": "elapsed"}}, [1, 22]),
        (["02:00", "03:00"], 2, {"units": {"t": "elapsed"}}, [2, 3]),
        (["45365.5", "45366"], 2, {"units": {"t": "d"}, "time_unit": "h", "start": 45365.5}, [0, 12]),
    ],
)
def test_unclear_times(times, row, settings, hours, read, refused):
    refused(table(*times), f"row {row}", "column 't'", *(f"{keyword}=" for keyword in settings))
    assert_allclose(read(table(*times), **settings).ts, hours)


@pytest.mark.parametrize(
    "times",
    [["13/01/2024", "01/14/2024"], ["2024-02-28", "2024-02-30"], ["2024-01-01 08:00", "09:00"], ["08:00", "noon"]],
)
def test_times_that_contradict_each_other(times, refused):
    refused(table(*times), "row 3", "column 't'")


@pytest.mark.parametrize(
    "name", ["t [min]", "t (minutes)", "t_min", "tmin", "t/min", "Minutes", "Time in min after induction"]
)
def test_minutes_are_neither_taken_for_hours_nor_converted_unasked(name, read, refused):
    content = table(0, 90, name=name)
    refused(content, "row 2", repr(name), "time_unit=", time=name)
    assert_array_equal(read(content, time=name, time_unit="h").ts, [0, 1.5])
    kept = read(content, time=name, time_unit="min")
    assert (kept.ts[1], kept.time_unit) == (90, "min")


@pytest.mark.parametrize("content", ["t;X\nd;g/L\n0;1\n2;1\n", "t;X\n0 d;1\n2 d;1\n", "t (days);X\n0;1\n2;1\n"])
def test_days_are_noticed_wherever_they_are_marked(content, read, refused):
    refused(content, "time_unit=")
    assert_array_equal(read(content, time_unit="h").ts, [0, 48])


def test_the_time_unit_is_known_only_where_it_is_stated(read):
    assert read(table(0, 2)).time_unit is None
    assert read(table(0, 2, name="t [h]")).time_unit == "h"
    assert_array_equal(read(table(0, 2), time_unit="min").ts, [0, 2])
    assert_array_equal(read(table(0, 2, name="t [h]"), time_unit="min").ts, [0, 120])
    assert_array_equal(read(table("08:00", "09:00"), time_unit="min").ts, [0, 60])
    assert_array_equal(read(table("00:00", "30:00", name="t [mm:ss]")).ts, [0, 0.5])


def test_an_unknown_time_unit(read, refused):
    refused(table(0, 2, name="t [Std]"), "'Std'", "units=")
    assert_array_equal(read(table(0, 2, name="t [Std]"), units={"t": "h"}).ts, [0, 2])


@pytest.mark.parametrize("start", ["2024-03-14 07:30", datetime.datetime(2024, 3, 14, 7, 30), "14.03.2024 07:30"])
def test_start(start, read):
    assert_array_equal(read(table("2024-03-14 08:00", "2024-03-15 08:00"), start=start).ts, [0.5, 24.5])


def test_a_start_that_does_not_suit_the_file(refused):
    refused(table("2024-03-14 08:00"), "start=", start="07:30")
    refused(table(0, 1), "start=", start="2024-03-14 07:30")
    refused(table("01/02/2024 08:00"), "dayfirst=", start="2024-01-02 07:30")


def test_date_and_time_of_day_in_two_columns(read, refused):
    content = "Date,t,X\n2024-03-14,22:00,1\n2024-03-16,01:00,2\n"
    assert_array_equal(read(content, time=("Date", "t")).ts, [0, 27])
    assert_array_equal(read(content).ts, [0, 27])
    refused(content, "time=('Date', 't')", time="Date")


def test_small_times_beside_changing_dates_may_be_elapsed_or_not(read, refused):
    content = "Date,t,X\n2024-03-14,00:30,1\n2024-03-15,01:30,2\n"
    refused(content, "time=('Date', 't')", "units=")
    assert_array_equal(read(content, time=("Date", "t"), start="2024-03-14").ts, [0.5, 25.5])
    assert_array_equal(read(content, units={"t": "elapsed"}).ts, [0.5, 1.5])


def test_durations_in_a_workbook(read):
    rows = [["t", "X"], [datetime.timedelta(hours=8), 1], [datetime.timedelta(hours=9.5), 2]]
    assert_array_equal(read({"a": rows}).ts, [8, 9.5])
