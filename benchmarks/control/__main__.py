"""Plans of `jb.optimize` against IPOPT's, on problems from the literature."""

import argparse
import importlib
import warnings

import jax

from . import reference, replay, report, with_jaxbio


def _options():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.control", description=__doc__)
    parser.add_argument("group", nargs="?", choices=["development", "held_out"], default="development")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--start", choices=["same", "default", "both"], default="same")
    sides = parser.add_mutually_exclusive_group()
    sides.add_argument("--only-jaxbio", action="store_true", help="take IPOPT's costs and times from the stored file")
    sides.add_argument("--calibrate", action="store_true", help="run IPOPT alone, and store its best settings")
    options = parser.parse_args()
    cases = {case.name: case for case in importlib.import_module(f"{__package__}.problems.{options.group}").CASES}
    if unknown := set(options.only or ()) - set(cases):
        parser.error(f"{options.group} has no {', '.join(sorted(unknown))}")
    return options, [cases[name] for name in options.only or cases]


def _described(error):
    return f"{type(error).__name__}: {' '.join(str(error).split())[:140]}"


def _row(case, start, theirs):
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solve = with_jaxbio.build(case, start)
            plan, first = reference.timed(solve)
            warm = reference.timed(solve)[1]
            if warm < 1.0:  # a short time is noisy, so it is the best of three, like IPOPT's
                warm = min(warm, *(reference.timed(solve)[1] for _ in range(2)))
        ours, note = with_jaxbio.solution_of(case, plan), _described(caught[0].message) if caught else ""
        return report.Row(
            case.name, start, theirs, *replay.score(case, ours), ours.ok, ours.iterations, first, warm, note
        )
    except Exception as error:
        return report.Row(case.name, start, theirs, note=_described(error))
    finally:
        jax.clear_caches()


def _calibrate(group, cases):
    for case in cases:
        try:
            result = reference.calibrate(case)
        except RuntimeError as error:
            print(f"{case.name:<24}{_described(error)}", flush=True)
        else:
            reference.store(group, case.name, result)
            print(report.reference_line(case, result), flush=True)


def _reference(case, stored):
    """IPOPT's result now, so that both times see the same load, or the stored one if it does not repeat."""
    try:
        result = reference.measure(case, stored["settings"])
        if result["converged"] and result["accurate"]:
            return result
    except RuntimeError as error:
        print(_described(error))
    print(f"{case.name}: IPOPT failed, so its stored result is used. Run --calibrate.", flush=True)
    return stored


def main():
    options, cases = _options()
    if options.calibrate:
        return _calibrate(options.group, cases)
    stored = reference.stored(options.group)
    rows = {start: [] for start in ("same", "default") if options.start in (start, "both")}
    print(report.HEADER, flush=True)
    for case in cases:
        theirs = stored[case.name] if options.only_jaxbio else _reference(case, stored[case.name])
        for start, done in rows.items():
            done.append(_row(case, start, theirs))
            print(done[-1], flush=True)
    for start, done in rows.items():
        print(report.summary(start, done))


if __name__ == "__main__":
    main()
