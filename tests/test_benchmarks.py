import numpy as np
import pytest

from benchmarks import tables
from benchmarks.comparisons import Comparison, Target
from benchmarks.judging import judged
from benchmarks.measuring import Contender, Measurement

TARGETS = [Target("ours", "peer", 3), Target("ours", "peer", 5), Target("ours", None, 1.5)]
COMPARISON = Comparison("work", [Contender("ours", ""), Contender("peer", "")], 1e-6, TARGETS)


def record(answer):
    ours, peer = Measurement([1.0, 2.0], 9.0, [1.0, 2.0, 6.0], 0), Measurement(answer, 9.0, [7.0, 8.0, 9.0], 0)
    return judged(COMPARISON, {"ours": ours, "peer": peer})


def test_targets_are_judged_on_medians():
    judgement = record([1.0])
    assert [(each["reached"], each["met"]) for each in judgement["targets"]] == [(4, True), (4, False), (2, False)]
    assert "| 4 times as fast | 5 times as fast | **missed** |" in tables.targets([judgement])


@pytest.mark.parametrize("answer", [[1.0, 2.0001], [1.0, np.nan]])
def test_answers_that_differ_get_no_time(answer):
    assert set(record(answer)) == {"title", "problem"}
    assert "The answers differ: peer" in tables.timings([record(answer)])
