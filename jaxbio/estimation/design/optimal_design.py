"""Optimal experiment design: the feed, the initial state and the sampling times that tell most about the parameters.

The criteria have many local optima with narrow ridges, along which the last fraction of a percent is slow and
worthless. So every start gets one round of a quasi-Newton search, and only the best few go on.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ...compilation.jit import compiled
from ...core import parameters
from ...core.checks.arguments import by_name, count, floats, interval, positive, sorted_times
from ...core.errors import JaxbioError, SimulationError, check_names, listed, warn
from ...core.events.schedule import EventsLike
from ...core.initial_values import completed
from ...core.model import Model, check_model
from ...core.noise import NoiseModel
from ...core.profiles import InputsLike
from ...core.progress import progress_bar
from ...core.shapes import array_name, entry_names
from ...core.types import AnyArray, Bounds, IntLike, ScalarLike, SeriesLike, ValuesLike, VectorLike
from ...simulation.integrator import Integrator
from ...simulation.simulate import Setup, simulate
from ...solvers.bfgs import minimize_quasi_newton
from ...solvers.nonlinear_program import Rows
from ...solvers.sqp import REASONS, Outcome, feasibility_tolerance
from ..fit.measurement_errors import Sigma, by_variable
from ..fit.record import Record
from ..fit.result import Fit, record_of
from ..unknowns import Unknowns
from .fisher_information import CRITERIA, Candidate, cost_and_rows
from .result import Design

_ROUND = 50  # iterations
_FINALISTS = 3
# A round that lowers the variance by less than this fraction ends a search. It is 0.1% of a standard error.
_WORTHWHILE = 2e-3
# After one round, a limit that is broken by less than this is only an unfinished step.
_EARLY_EXCESS = 1e-2

_GRID_POINTS = 48  # at which limits are kept
# The relative variance that stands for infinity, along a direction that an earlier fit left undetermined.
_UNDETERMINED_VARIANCE = 1e7


class _Attempt(NamedTuple):
    """The state of one search. Attempts compare by how far they break a limit, and then by their cost."""

    excess: float
    cost: float
    outcome: Outcome
    point: Float[AnyArray, " choices"]


@compiled
def _round(
    candidate: Candidate, start: Float[AnyArray, " choices"], rows: Rows, iterations: IntLike
) -> tuple[ScalarLike, ScalarLike, IntLike, Float[AnyArray, " choices"]]:
    found = minimize_quasi_newton(cost_and_rows, candidate, start, 0.0, 1.0, rows, max_iterations=iterations)
    return rows.hard_excess(found.values.rows), found.values.cost, found.outcome, found.point


def _advanced(candidate: Candidate, rows: Rows, old: _Attempt, iterations: int) -> _Attempt:
    """Continue an unfinished search for one round."""
    if old.outcome != Outcome.ITERATION_LIMIT:
        return old
    excess, cost, code, point = jax.device_get(_round(candidate, old.point, rows, np.int32(iterations)))
    outcome = Outcome(int(code))
    if outcome == Outcome.NOT_FINITE:
        return old._replace(outcome=outcome)
    excess = float(excess) if excess > 10 * feasibility_tolerance() else 0.0
    if outcome == Outcome.ITERATION_LIMIT and abs(old.cost - cost) < _WORTHWHILE and excess >= 0.9 * old.excess:
        outcome = Outcome.INFEASIBLE if excess else Outcome.CONVERGED
    return _Attempt(excess, float(cost), outcome, point)


def _best_design(
    candidate: Candidate, starts: Float[np.ndarray, "starts choices"], rows: Rows, max_iterations: int, progress: bool
) -> _Attempt:
    """Search for one round from each start, finish the best few, and return the best of those."""
    attempts = [_Attempt(np.inf, np.inf, Outcome.ITERATION_LIMIT, start) for start in starts]
    with progress_bar(len(starts) + min(len(starts), _FINALISTS), "design", show=progress) as bar:
        for index, attempt in enumerate(attempts):
            attempts[index] = _advanced(candidate, rows, attempt, min(_ROUND, max_iterations))
            bar.update()
        finalists = sorted(attempts, key=lambda attempt: (max(attempt.excess, _EARLY_EXCESS), attempt.cost))[
            :_FINALISTS
        ]
        for index in range(len(finalists)):
            for _ in range(max_iterations // _ROUND - 1):
                finalists[index] = _advanced(candidate, rows, finalists[index], _ROUND)
            bar.update()
    return min(finalists, key=lambda attempt: attempt[:2])


@compiled
def _sensitivities(candidate: Candidate, point: Float[AnyArray, " choices"]) -> Float[Array, "measurements p"]:
    return candidate.responses(point)[0]


def _earlier_information(
    record: Record, unknowns: Unknowns, sizes: Float[np.ndarray, " p"]
) -> Float[np.ndarray, "p p"]:
    """What a fit knows of the relative values of `unknowns`, with its other estimates left uncertain."""
    ours, theirs = unknowns.labels([""]), record.labels
    known = [index for index, label in enumerate(ours) if label in theirs]
    rows, precision = [theirs.index(ours[index]) for index in known], record.precision
    if not np.isfinite(precision.seen).all():
        raise JaxbioError("The fit gives no estimate of the noise. Pass fit.model and sigma in its place.")
    blind = precision.blind[rows] * precision.undetermined[rows, None] / sizes[known, None]
    blind /= np.maximum(np.linalg.norm(blind, axis=0), 1e-300)
    covariance = (
        precision.seen[np.ix_(rows, rows)] / np.outer(sizes[known], sizes[known])
        + _UNDETERMINED_VARIANCE * blind @ blind.T
    )
    information = np.zeros((len(ours), len(ours)))
    information[np.ix_(known, known)] = np.linalg.pinv(covariance, rcond=0, hermitian=True)
    return information


def _planned_noise(
    known: Sequence[str], record: Record | None, sigma: Sigma | None, relative: Sigma | None
) -> tuple[tuple[str, ...], NoiseModel]:
    """The variables that will be measured, and their noise, with a row for each."""
    if record is not None and sigma is None and relative is None:
        typical = record.typical_noise()
        parts = np.array([[scatter * noise.sd(0.0), scatter * noise.relative] for noise, scatter in typical.values()])
        return tuple(typical), NoiseModel(parts[:, :1], parts[:, 1:])
    if not isinstance(sigma, Mapping) or not sigma:
        raise JaxbioError("sigma must name what will be measured, with its standard deviation, such as {'X': 0.1}.")
    names = tuple(entry for name in sigma for entry in known if name in (entry, array_name(entry)))
    constant = by_variable(sigma, names, known, "sigma")
    if not constant.all():
        raise JaxbioError("Every sigma must be positive, or a design would seek out values near zero as exact.")
    fractions = np.nan_to_num(by_variable(relative, names, names, "relative_sigma"))
    return names, NoiseModel(constant[:, None], fractions[:, None])


def _ranges(model: Model, bounds: object) -> dict[str, tuple[AnyArray, AnyArray]]:
    """Check the finite (low, high) of each input and initial state that may be chosen."""
    bounds = by_name(bounds, "bounds")
    check_names(bounds, [*model.inputs, *model.states], "input or state", "bounds")
    ranges = {name: interval(pair, f"bounds[{name!r}]") for name, pair in bounds.items()}
    for name, pair in ranges.items():
        floats(pair, f"bounds[{name!r}]", ndim=1)
    return ranges


def _time_ranges(t0: float, ts: Float[AnyArray, " samples"], spacing: ScalarLike) -> Float[np.ndarray, "samples 2"]:
    """A window for each sample that leaves room for the others. The spacing holds if the fractions are sorted."""
    slack = ts[-1] - t0 - spacing * (len(ts) - 1)
    if slack <= 0:
        raise JaxbioError(f"{len(ts)} samples {spacing:g} apart leave no choice in this run. Lower min_spacing.")
    earliest = t0 + spacing * np.arange(len(ts))
    return np.column_stack([earliest, earliest + slack])


def design_experiment(
    model: Model | Fit,
    x0: ValuesLike | SeriesLike,
    ts: VectorLike,
    inputs: InputsLike | None = None,
    *,
    sigma: ValuesLike | None = None,
    relative_sigma: Sigma | None = None,
    bounds: Mapping[str, tuple[ScalarLike, ScalarLike]] | None = None,
    intervals: int = 6,
    min_spacing: float | None = None,
    limits: Mapping[str, Bounds] | None = None,
    free: Iterable[str] | None = None,
    criterion: str = "D",
    t0: float = 0.0,
    events: EventsLike = (),
    starts: int = 8,
    seed: int = 0,
    max_iterations: int = 500,
    integrator: Integrator | None = None,
    progress: bool = True,
) -> Design:
    """Design the most informative experiment, beginning with `x0` at `t0`, `inputs` and the sampling times `ts`.

    Args:
        model: the best present model; or a fit, whose information then counts and whose noise is the default.
        sigma: each variable that will be measured -> its standard deviation. `relative_sigma` adds to it.
        bounds: what may be chosen -> (low, high). An input becomes `intervals` steps of equal length; for a state
            it is the initial value.
        min_spacing: if given, the sampling times are chosen too, up to `ts[-1]` and at least this far apart.
        limits: state or output -> (low, high), kept on a grid of about 50 times that includes every switch.
        free: the parameters to learn about; by default those of the fit, or every `jb.param`.
        criterion: "D" shrinks the volume of the confidence region of the relative errors, "A" the sum of their
            variances, and "E" its longest axis.
        starts: the number of searches: one from the given experiment, and the rest from random ones.
    """
    record = None
    if isinstance(model, Fit):
        record, model = record_of(model), model.model
        free, integrator = free or [name for name, _ in record.unknowns.shared] or None, integrator or record.integrator
    check_model(model)
    check_names([criterion], CRITERIA, "criterion", "criterion")
    ts, start, ranges = sorted_times(ts, "ts"), float(floats(t0, "t0", ndim=0)), _ranges(model, bounds)
    if ts[0] < start or ts[-1] == start:
        raise JaxbioError(f"ts must lie after the start t0={start:g}, but runs from {ts[0]:g} to {ts[-1]:g}.")
    if not ranges and min_spacing is None:
        raise JaxbioError("There is nothing to choose. Give bounds for an input or an initial state, or min_spacing.")
    fed, states = (tuple(name for name in names if name in ranges) for names in (model.inputs, model.states))
    x0 = {**{name: np.mean(ranges[name]) for name in states}, **by_name(x0, "x0")}
    inputs = {**{name: np.mean(ranges[name]) for name in fed}, **by_name(inputs, "inputs")}
    edges = np.linspace(start, ts[-1], count(intervals, "intervals") + 1)
    grid = np.linspace(start, ts[-1], intervals * -(-_GRID_POINTS // intervals) + 1)
    setup = Setup.checked(model, x0, grid if limits else grid[[0, -1]], inputs, integrator, events)

    if arrays := [name for name in states if np.ndim(setup.x0[name])]:
        raise JaxbioError(f"bounds names {listed(arrays)}, an array. Let a parameter set it in initial_state.")
    free = parameters.chosen(model, free, "free")
    unknowns = Unknowns.of(model, [x0], free, bounds=dict.fromkeys(free, (None, None)))
    if not len(unknowns.start):
        raise JaxbioError("There is nothing to learn. Declare parameters with jb.param, or name constants in free.")
    sizes = np.where(unknowns.start == 0, 1.0, np.abs(unknowns.start))
    earlier = np.zeros((len(sizes),) * 2) if record is None else _earlier_information(record, unknowns, sizes)
    measured, noise = _planned_noise(entry_names(setup.observed), record, sigma, relative_sigma)

    spacing = None if min_spacing is None else positive(min_spacing, "min_spacing", or_zero=True)
    windows = [] if spacing is None else list(_time_ranges(start, ts, spacing))
    low, high = np.array([*(ranges[name] for name in [*np.repeat(fed, intervals), *states]), *windows]).T
    levels = [np.asarray(setup.inputs[name]((edges[1:] + edges[:-1]) / 2)) for name in fed]
    given = np.concatenate([*levels, [setup.x0[name] for name in states], ts[: len(windows)]])
    points = np.random.default_rng(count(seed, "seed", least=0)).random((count(starts, "starts"), len(low)))
    points[0] = np.clip((given - low) / np.where(high > low, high - low, 1.0), 0.0, 1.0)
    points[:, len(low) - len(windows) :].sort(axis=1)

    ends = {name: interval(pair, f"limits[{name!r}]") for name, pair in by_name(limits, "limits").items()}
    check_names(ends, entry_names(setup.observed), "state or output", "limits")
    table = np.array(list(ends.values())).reshape(-1, 2)
    limit_sizes = np.max(np.where(np.isfinite(table), np.abs(table), 0.0), axis=1)
    limit_sizes[limit_sizes == 0] = 1.0
    gaps = np.tile([0.0, np.inf], (len(windows[1:]), 1))
    rows = Rows.hard(*np.vstack([np.repeat(table / limit_sizes[:, None], len(grid), axis=0), gaps]).T)

    names = fed, states, measured, tuple(ends), criterion
    candidate = Candidate(
        setup, unknowns, sizes, earlier, ts, spacing, edges[:-1], low, high, noise, limit_sizes, *names
    )
    *_, outcome, point = _best_design(candidate, points, rows, count(max_iterations, "max_iterations"), progress)
    sensitivities = [np.asarray(_sensitivities(candidate, design)) for design in (points[0], point)]
    x0, profiles, ts = candidate.chosen(point)
    inputs = {**inputs, **{name: profiles[name] for name in fed}}
    times = np.linspace(start, grid[-1], 4 * len(grid) - 3)
    run = simulate(model, x0, times, inputs, events=events, integrator=integrator)
    if outcome == Outcome.NOT_FINITE:
        raise SimulationError("No starting design has finite sensitivities. Look for a root or a logarithm of zero.")
    trouble = "" if outcome == Outcome.CONVERGED else REASONS[outcome]
    if trouble:
        warn(trouble)
    before, after = (np.asarray(candidate.information(part)) / np.outer(sizes, sizes) for part in sensitivities)
    initial = {
        name: np.asarray(value) if np.ndim(value) else float(value) for name, value in completed(model, x0).items()
    }
    return Design(initial, inputs, np.sort(ts), run, after, before, candidate, trouble)
