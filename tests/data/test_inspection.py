import pandas as pd
import pytest

import jaxbio as jb

EXPORT = "Export\nZeit;X;Wer\n;[g/L];\n14.03.2024 08:00;1,5;Jürgen\n14.03.2024 09:00;NA;Kim\nSumme;1,5;\n"


def test_the_report_shows_how_the_file_is_understood(write):
    report = jb.inspect_file(write(EXPORT.encode("latin-1")))
    text = " ".join(repr(report).split())
    assert report.ok
    for part in ("cp1252", "';'", "Names in row 2", "from row 4 to 5", "request: 6", "X numbers g/L 1 1 1.5 1.5"):
        assert part in text
    assert report.to_frame().iloc[0].tolist() == [pd.Timestamp("2024-03-14 08:00"), 1.5, "Jürgen"]


def test_every_unclear_column_is_reported_and_gives_no_numbers(write):
    path = write("t;X;S\n0;1,234;<0.1\n")
    report = jb.inspect_file(path)
    assert not report.ok
    assert "decimal=" in report.message
    assert "below_limit=" in report.message
    with pytest.raises(jb.JaxbioError, match="decimal="):
        report.to_frame()
    assert jb.inspect_file(path, decimal=",", below_limit="zero").to_frame().iloc[0].tolist() == [0, 1.234, 0]


def test_every_sheet_is_shown(write):
    report = jb.inspect_file(write({"a": [["t", "X"], [0, 1]], "b": [["t", "S"], [0, 2]]}))
    assert "Sheet 'a'" in repr(report)
    assert report.to_frame("b")["S"].tolist() == [2]
    with pytest.raises(jb.JaxbioError, match="sheet="):
        report.to_frame()


def test_names_from_a_file_stay_text(write):
    path = write("t,<script>x</script>,\x1b[2J\n0,1,2\n")
    for shown in (jb.inspect_file(path), jb.read_experiment(path, time="t", x0={})):
        assert "\x1b" not in repr(shown)
        assert "&lt;script&gt;" in shown._repr_html_()
        assert "<script>" not in shown._repr_html_()
