"""What can be read in two ways is refused, with its place and with a keyword that really settles it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxbio as jb

NAN = np.nan


@pytest.mark.parametrize(
    ("cells", "keyword", "value", "expected"),
    [
        (["7", "1,234"], "decimal", ",", [7, 1.234]),
        (["7", "1,234"], "decimal", ".", [7, 1234]),
        (["7.5", "1,234"], "decimal", ".", [7.5, 1234]),
        (["7,5", "1.234"], "decimal", ",", [7.5, 1234]),
        (["7", "<0.1"], "below_limit", "half", [7, 0.05]),
        (["7", "< 0,1"], "below_limit", "limit", [7, 0.1]),
        (["7", "<0.1"], "below_limit", "zero", [7, 0]),
        (["7", "<LOD"], "below_limit", "missing", [7, NAN]),
        (["7", ">50"], "replace", {">50": 50}, [7, 50]),
        (["7", "lost"], "replace", {"lost": None}, [7, NAN]),
        (["7", "about 3"], "skip_rows", [3], [7]),
        (["7", "inf"], "replace", {"inf": None}, [7, NAN]),
        (["7", "1_0"], "replace", {"1_0": 1}, [7, 1]),
        (["7", "10²"], "replace", {"10²": 100}, [7, 100]),
        (["7", "3 mg/L"], "replace", {"3 mg/L": 0.003}, [7, 0.003]),
        (["7 g/L", "3 mg/L"], "replace", {"3 mg/L": 0.003}, [7, 0.003]),
    ],
)
def test_unclear_numbers(cells, keyword, value, expected, read, refused):
    content = "t;X\n" + "".join(f"{t};{cell}\n" for t, cell in enumerate(cells))
    refused(content, "row 3", "column 'X'", repr(cells[1]), f"{keyword}=")
    assert_array_equal(read(content, **{keyword: value})["X"], expected)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("0;1,234\n1;2,5", [1.234, 2.5]),
        ("0;1,234\n0,5;2,345", [1.234, 2.345]),
        ("0;1.234\n1;2.345", [1.234, 2.345]),
        ("0;1,234\n1;2,345.5", [1234, 2345.5]),
        ("0;1.234\n1;2.345,5", [1234, 2345.5]),
        ("0;1\u00a0234,5\n1;\u22122", [1234.5, -2]),
    ],
)
def test_other_cells_settle_the_decimal_mark(body, expected, read):
    assert_array_equal(read("t;X\n" + body)["X"], expected)


def test_a_point_before_three_digits_is_unclear_in_a_file_of_decimal_commas(refused):
    refused("t;X\n0,5;1.234\n", "row 2", "1.234 or 1234", "decimal=")


def test_a_stored_number_has_no_thousands_mark(read):
    assert_array_equal(read({"a": [["t", "X"], [0, "2,5"], [1, 1.234]]}, decimal=",")["X"], [2.5, 1.234])


def test_a_number_can_stand_for_missing(read):
    assert_array_equal(read("t,X\n0,-999.0\n1,2\n", replace={-999: None})["X"], [NAN, 2])


def test_words_in_columns_that_are_not_read_do_no_harm(read):
    assert_array_equal(read("t,X,S\n0,1,<0.1\n1,2,lost\n")["X"], [1, 2])


@pytest.mark.parametrize(
    ("content", "fragments"),
    [
        ("t,X\n0,1,5\n1,2,5\n", ["row 2", "3 fields", "separator="]),
        ("t,X,\n0,1,\n1,2,5,\n", ["row 3", "4 fields"]),
        ("t,X,S\n0,,1,5\n1,,2,5\n", ["row 2", "4 fields"]),
        ("t;X;S\n0;;1.5;ok\n1;;2.5;ok\n", ["row 2", "4 fields"]),
        ("t,X,S\n0,1,2\nt,S,X\n1,5,6\n", ["row 3", "column 't'"]),
        ("t,X,\n0,1,\nt,S,X\n1,5,6\n", ["row 3", "column 't'"]),
        ("run,t,X\nA,0,1\nB,0,2\nA,1,1\n", ["row 3", "column 'run'", "where="]),
        ("t X S\n0 1 2\n1 3\n", ["row 3", "2 fields"]),
        ('t,X,note\n0,1,"open\n1,2,x\n2,3,y\n', ["row 2", "quotation mark"]),
        ("t,X\n0,1\nsecond run\n0,2\n", ["row 3", "column 't'", "skip_rows="]),
        ("t,X\nzero,1\n1,2\n", ["row 2", "'zero'"]),
        ("t,X\n0,1\nend,2\n", ["row 3", "'end'"]),
        ("t,X,X\n0,1,2\n", ["'column 2'", "'column 3'", "columns="]),
        ("t,cX\n0,1\n", ["Did you mean 'cX'"]),
        ("t,X\n", ["no rows of data"]),
        ("", ["empty"]),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), ["neither text nor"]),
        (b"\xd0\xcf\x11\xe0 old", [".xls"]),
        (b"PK\x03\x04 cut short", ["not a readable"]),
        ({"a": [["t", "X"], [0, 1], [1, "=B2*2"]]}, ["sheet 'a'", "row 3", "formula"]),
        ({"a": [["t", "X"], [0, 1]], "b": [["t", "X"], [0, 2]]}, ["sheet="]),
        ("t,X\n-1,1\n0,2\n", ["row 2", "t0="]),
        ("well,t,X\nA,0,1\nB,0,2\nA,1,3\nB,1,4\n", ["row 3", "column 'well'", "where=", "run="]),
    ],
)
def test_broken_and_unclear_tables(content, fragments, refused):
    refused(content, *fragments)


def test_row_numbers_count_empty_and_broken_lines(refused):
    refused('sep=,\ntitle\n\nt,X,note\n0,1,"a\nb"\n\n1,bad,\n', "row 8")


def test_values_without_a_time_are_left_out_with_a_warning(read):
    with pytest.warns(jb.JaxbioWarning, match="row 3, column 't'"):
        assert_array_equal(read("t,X\n0,1\n,2\n2,3\n")["X"], [1, 3])


def test_keywords_override_what_is_detected(read):
    content = "Ч!X\n5!6\nЧ!X!\n0!1\n".encode("cp1251")
    assert_array_equal(read(content, time="Ч", encoding="cp1251", separator="!", header_row=3)["X"], [1])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"decimals": ","}, "Did you mean 'decimal'"),
        ({"decimal": ";"}, "Choose from"),
        ({"separator": ";;"}, "one character"),
        ({"skip_rows": 2}, r"skip_rows=\[2\]"),
        ({"t0": "noon"}, "t0"),
        ({"time": None}, "time="),
        ({"time_unit": "fortnight"}, "not known"),
        ({"columns": "X"}, "dict"),
        ({"encoding": "klingon"}, "encoding="),
        ({"scale": {"Y": 2}}, "scale="),
        ({"scale": {"X": "2"}}, "scale"),
        ({"sd": {"Y": "X"}}, "Unknown measurement 'Y'"),
        ({"where": {"X": 5}}, "no row has 5"),
    ],
)
def test_bad_keywords(keywords, message, read):
    with pytest.raises(jb.JaxbioError, match=message):
        read("t,X\n0,1\n", **keywords)


def test_a_missing_file(tmp_path):
    with pytest.raises(jb.JaxbioError, match=r"Cannot read .*nowhere\.csv"):
        jb.read_experiment(tmp_path / "nowhere.csv", time="t", x0={})
