import openpyxl
import pytest

import jaxbio as jb


@pytest.fixture
def write(tmp_path):
    """Saves text, bytes, or a dict of sheets (name -> rows) as a file."""

    def save(content, name="run.csv"):
        path = tmp_path / name
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            path = path.with_suffix(".xlsx")
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(write):
    """Reads such content as a run with time `t` and a measurement `X`, unless told otherwise."""

    def experiment(content, **keywords):
        return jb.read_experiment(write(content), **{"time": "t", "columns": {"X": "X"}, "x0": {}, **keywords})

    return experiment


@pytest.fixture
def refused(read):
    """Asserts that reading fails with a message that names the file and holds each fragment."""

    def check(content, *fragments, **keywords):
        with pytest.raises(jb.JaxbioError) as caught:
            read(content, **keywords)
        for fragment in ("run.", *fragments):
            assert fragment in str(caught.value)

    return check
