"""Random tables come back unchanged through random dialects."""

import csv
import datetime
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

START = datetime.datetime(2024, 1, 13, 8)
CLOCKS = [None, None, "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d/%m/%Y %H:%M"]


def written(random, minutes, columns):
    def pick(*choices):
        return choices[random.integers(len(choices))]

    separator, decimal, clock = pick(",", ";", "\t"), pick(".", ","), pick(*CLOCKS)
    form, gap = pick("{!r}", "{:.17e}"), pick("", "NA", "n.d.", "#N/A")

    def number(value):
        return gap if np.isnan(value) else form.format(float(value)).replace(".", decimal)

    times = [(START + datetime.timedelta(minutes=int(m))).strftime(clock) if clock else number(m / 60) for m in minutes]
    table = [("Time", "h", times), *((name, "g/L", list(map(number, values))) for name, values in columns.items())]
    table += pick([], [("Bemerkung", "", [pick("", "trüb; 5, 6", 'a "b"', "c\nd") for _ in minutes])])
    table += pick([], [("", "", [""] * len(minutes))])
    table = [table[index] for index in random.permutation(len(table))]

    spell, units = pick(str, str.upper, str.lower, " {} ".format), pick("none", "header", "row")
    rows = pick([], [["Lauf 7 bei 30 °C"], []], [["Exported", "2024-01-20"], ["Operator", "Kim"]])
    rows += pick([], [[pick("", "Offline", "Online") for _ in table]])
    rows.append([spell(name) + (f" [{unit}]" if unit and units == "header" else "") for name, unit, _ in table])
    rows += [[unit for _, unit, _ in table]] if units == "row" else []
    for row in zip(*(cells for *_, cells in table), strict=True):
        rows += [row, *pick([], [], [], [[]], [[""] * len(table)])]
    rows += pick([], [["Total", *["99"] * (len(table) - 1)]])

    text, end = io.StringIO(), pick("\n", "\r\n", "\r")
    text.write(pick("", f"sep={separator}{end}"))
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL) if end != "\r" else csv.QUOTE_ALL
    csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting).writerows(rows)
    return text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "latin-1"))


@pytest.mark.parametrize("seed", range(10))
def test_round_trip(seed, read):
    random = np.random.default_rng(seed)
    for _ in range(30):
        minutes = random.permutation(np.append(0, random.integers(0, 5000, random.integers(1, 12))))
        columns = {}
        for name in ["Biomass", "Glucose", "OD 600"][: random.integers(1, 4)]:
            values = random.normal(size=len(minutes)) * 10.0 ** random.integers(-6, 7)
            columns[name] = np.where(random.random(len(minutes)) < 0.2, np.nan, values)
        content = written(random, minutes, columns)
        batch = read(content, time="Time", columns=list(columns))
        order = np.argsort(minutes, kind="stable")
        assert_allclose(batch.ts, minutes[order] / 60, rtol=1e-14, err_msg=repr(content))
        for name, values in columns.items():
            assert_array_equal(batch[name], values[order], err_msg=repr(content))
