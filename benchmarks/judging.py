"""Running one comparison: measure each contender, check that the answers agree, and only then compare the times."""

import numpy as np

from .measuring import measure


def disagreement(answer, reference):
    """A contender that does a part of the work answers for the first entries."""
    answer, reference = np.ravel(answer), np.ravel(reference)[: np.size(answer)]
    return float(np.abs(answer - reference).max() / (np.abs(reference).max() or 1.0))


def _verdict(target, medians):
    if target.peer is None:
        return {**target._asdict(), "reached": medians[target.ours], "met": medians[target.ours] <= target.factor}
    reached = medians[target.peer] / medians[target.ours]
    return {**target._asdict(), "reached": reached, "met": None if target.factor is None else reached >= target.factor}


def judged(comparison, measurements):
    """The record of a comparison. If an answer differs, it says which and holds no time."""
    reference = measurements[comparison.contenders[0].name].answer
    gaps = {
        name: None if name in comparison.unlike else disagreement(each.answer, reference)
        for name, each in measurements.items()
    }
    if wrong := [f"{name} by {gap:.1e}" for name, gap in gaps.items() if not (gap or 0.0) <= comparison.tolerance]:
        return {"title": comparison.title, "problem": f"The answers differ: {', '.join(wrong)}."}
    contenders = [
        {
            "name": name,
            "seconds": np.percentile(each.seconds, [25, 50, 75]).tolist(),
            "calls": len(each.seconds),
            "first_seconds": each.first,
            "peak_memory": each.peak_memory,
            "difference": gaps[name],
        }
        for name, each in measurements.items()
    ]
    medians = {each["name"]: each["seconds"][1] for each in contenders}
    targets = [_verdict(target, medians) for target in comparison.targets]
    return {"title": comparison.title, "contenders": contenders, "targets": targets}


def run(comparison):
    options = {"whole_process": comparison.whole_process}
    return judged(comparison, {each.name: measure(each, **options) for each in comparison.contenders})
