"""Each way of saving one small table gives the same run."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxbio as jb

BODY = "0,1.5,10\n1.5,2.25,8.5\n3,4,0.125\n"
CLEAN = "t,X,S\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [["t", "X", "S"], [0, 1.5, 10], [1.5, 2.25, 8.5], [3, 4, 0.125]]

FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Latin-1": ("Gärung bei 30 °C\n" + CLEAN).encode("latin-1"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "mixed line ends, none at the end": CLEAN.replace("\n", "\r\n", 2).rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": "  t [h]   X [g/L]  S\n" + BODY.replace(",", "    "),
    "commented header": "# t X S\n" + BODY.replace(",", " "),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and blanks": EUROPEAN.replace(";", " "),
    "quoted decimal commas": 't,X,S\n0,"1,5",10\n"1,5","2,25","8,5"\n3,4,"0,125"\n',
    "title": "Fermentation 7, second try\n\n" + CLEAN,
    "export lines": "Exported;2024-03-14 10:00\nOperator;Kim\nVolume;0,5;L\n" + EUROPEAN,
    "export lines with another separator": "Exported,2024-03-14\nVolume,0.5\n" + EUROPEAN,
    "units row": "t,X,S\nh,g/L,g/L\n" + BODY,
    "units row with a one": "t,X,S\nh,1,g/L\n" + BODY,
    "bracketed units row": "t,X,S\n[h],[-],[g/L]\n" + BODY,
    "group names": ",Offline,\n" + CLEAN,
    "group names and units": "Clock,Cells,Sugar\nt,X,S\n(h),(g/L),(g/L)\n" + BODY,
    "units in the header": "t (h),X [g/L],S in g/L\n" + BODY,
    "case and spaces": " T , x ,s \n" + BODY.replace(",", " , "),
    "quoted fields": '"t","X","S","note"\n"0","1.5","10","a, b"\n1.5,2.25,8.5,"two\nlines"\n3,4,0.125,"5"" pipe"\n',
    "empty, extra and reordered columns": ",S,,who,t,X,\n,10,,a; b,0,1.5,\n,8.5,,c; d,1.5,2.25,\n,0.125,,e; f,3,4,\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n  \n"),
    "totals": CLEAN + "Total,7.75,18.625\nMean,2.58,6.2\n",
    "totals in a column of labels": "id,t,X,S\na,0,1.5,10\nb,1.5,2.25,8.5\nc,3,4,0.125\nSum:,4.5,7.75,18.625\n",
    "totals in words, and an export date": CLEAN + "Sum of all,7.75,18.625\n\nExported,2024-03-14\n",
    "Max is an operator": "who,t,X,S\nAnn,0,1.5,10\nKim,1.5,2.25,8.5\nMax,3,4,0.125\n",
    "a field that the header lacks": "t;X;S\n0;1.5;;10\n1.5;2.25;;8.5\n3;4;;0.125\n",
    "a stray NUL": "t,X,S,note\n0,1.5,10,a\0b\n1.5,2.25,8.5,\n3,4,0.125,\n",
    "footer": CLEAN + "End of report\n",
    "comment and repeated header": "t,X,S\n0,1.5,10\n# pump changed\nt,X,S\n1.5,2.25,8.5\n3,4,0.125\n",
    "full-width digits": CLEAN.replace("2.25", "\uff12\uff0e\uff12\uff15"),
    "exponents": CLEAN.replace("0.125", "1.25E-01"),
    "units in cells": "t,X,S\n0 h,1.5 g/L,10\n1.5 h,2.25 g/L,8.5\n3 h,4 g/L,0.125\n",
    "unsorted": "t,X,S\n3,4,0.125\n0,1.5,10\n1.5,2.25,8.5\n",
    "long": "t,what,value\n0,X,1.5\n0,S,10\n1.5,S,8.5\n3,S,0.125\n1.5,X,2.25\n3,X,4\n",
    "workbook": {"data": ROWS},
    "workbook with notes first": {"notes": [["Read me"], ["by", "Kim"]], "data": ROWS},
    "workbook with an offset table": {"data": [["Run 7"], [], *([None, *row] for row in ROWS)]},
    "workbook with text numbers": {"data": [ROWS[0], ["0", "1,5", "10"], *ROWS[2:]]},
    "workbook with totals": {"data": [*ROWS, ["Total", "=SUM(B2:B4)", "=SUM(C2:C4)"]]},
    "workbook with dates": {
        "data": [ROWS[0], *([datetime.datetime(2024, 1, 2) + datetime.timedelta(hours=t), *r] for t, *r in ROWS[1:])]
    },
}


def assert_is_the_run(batch):
    assert_array_equal(batch.ts, [0, 1.5, 3])
    assert_array_equal(batch["X"], [1.5, 2.25, 4])
    assert_array_equal(batch["S"], [10, 8.5, 0.125])


@pytest.mark.parametrize("form", FORMS)
def test_form(form, read):
    assert_is_the_run(read(FORMS[form], columns={"X": "X", "S": "S"}))


@pytest.mark.parametrize("form", [form for form in FORMS if form != "long"])
def test_the_header_is_found_without_being_told_the_names(form, write):
    report = jb.inspect_file(write(FORMS[form]))
    frame = report.to_frame("data" if "workbook" in form else None)
    (name,) = (name for name in frame if name.upper().startswith("X"))
    assert sorted(frame[name]) == [1.5, 2.25, 4]


FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0])


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.set_index("t"),
        FRAME.astype(str),
        FRAME.astype("Float32"),
        FRAME.assign(t=pd.to_timedelta(FRAME.t, unit="h")),
        FRAME.assign(t=pd.Timestamp("2024-03-31 01:00+01:00") + pd.to_timedelta(FRAME.t, unit="h")),
        FRAME.set_axis(pd.MultiIndex.from_tuples([("t", "h"), ("X", "g/L"), ("S", "g/L")]), axis="columns"),
        io.StringIO(CLEAN),
        io.BytesIO(EUROPEAN.encode("utf-16")),
    ],
)
def test_frames_and_open_files(source):
    assert_is_the_run(jb.read_experiment(source, time="t", x0={}))


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "NaN", "n.d.", "ND", "-", "#N/A", "#DIV/0!", "#VALUE!", "#WERT!"])
def test_missing_values(gap, read):
    assert_array_equal(read(f"t,X\n0,{gap}\n1,2\n2,{gap}\n")["X"], [np.nan, 2, np.nan])


def test_missing_values_in_a_workbook_and_a_frame(read):
    assert_array_equal(read({"a": [["t", "X"], [0, "#DIV/0!"], [1, 2], [2, None]]})["X"], [np.nan, 2, np.nan])
    frame = pd.DataFrame({"t": [0, 1], "X": pd.array([None, 2], "Int64")})
    assert_array_equal(jb.read_experiment(frame, time="t", x0={})["X"], [np.nan, 2])


def test_repeated_times_stay_in_the_order_of_the_file(read):
    batch = read("t,X\n1,5\n0,1\n1,4\n")
    assert_array_equal(batch.ts, [0, 1, 1])
    assert_array_equal(batch["X"], [1, 5, 4])


@pytest.mark.parametrize("header", ["t,X [g/L]", "t,X (g/L)", "t,X / g/L", "t,X_g/L", "t,X\nh,g/L", "t,X\n,[g/L]"])
def test_units_are_kept(header, read):
    assert read(header + "\n0,1\n").units == {"X": "g/L"}


def test_names_that_differ_only_in_case_are_different_columns(read):
    assert_array_equal(read("T,t,x,X\n30,0,1,2\n")["X"], [2])
    assert_array_equal(read("T [°C],t [h],X\n30,1,2\n").ts, [1])


@pytest.mark.parametrize("header", [",X,,S,\nt,mean,sd,mean,sd", "t,X,,S,\n,mean,sd,mean,sd"])
def test_group_names_tell_columns_apart(header, read):
    batch = read(header + "\n0,1,0.1,2,0.2\n", columns={"S": "S mean"}, sd={"S": "S sd"})
    assert (batch["S"][0], batch.sd["S"][0]) == (2, 0.2)


def test_numbers_as_column_names(read):
    assert_array_equal(read("Plate 3\nt,600,700\n0,1,2\n1,3,4\n", columns={"X": "700"})["X"], [2, 4])


def test_a_file_without_a_header(read):
    assert_array_equal(read(BODY, time="column 1", columns={"X": "column 2"})["X"], [1.5, 2.25, 4])
