"""Fit a model to experiments by bounded, weighted least squares, from one start or several."""

from collections.abc import Iterable, Mapping
from typing import NoReturn

import numpy as np
from jaxtyping import Float

from ...core.checks.arguments import count
from ...core.errors import JaxbioError, SimulationError, check_names, listed, warn
from ...core.model import Model
from ...core.types import Bounds, FloatsLike
from ...data.experiment import Experiment
from ...simulation.derivatives.singularities import singular_terms
from ...simulation.integrator import Integrator, as_integrator
from ...simulation.simulate import Setup, simulate
from ...solvers.gauss_newton import Outcome
from ...solvers.levenberg_marquardt import explanation
from ...solvers.losses import THRESHOLDS
from ..measurements import ExperimentsLike, Measurements, measurable_names, named_experiments, setup_of, unit_notes
from ..unknowns import Unknowns
from .covariance import precision_of
from .measurement_errors import Sigma, measurement_errors
from .objective import Estimator, Targets
from .record import Record
from .result import Fit
from .reweighting import Weighting, prior_table

# Two searches found the same optimum if their costs are within this factor, or differ by round-off: by this fraction
# of the weighted squares of the data.
_SAME_COST, _ROUND_OFF = 1.001, 1e-12


def _spread_starts(unknowns: Unknowns, count: int, seed: int) -> Float[np.ndarray, "count unknowns"]:
    """The user's start, then a Latin hypercube, in the solver's coordinates.

    It fills the bounds, by decades where they are positive. An open side reaches ten times the start.
    """
    random, start = np.random.default_rng(seed), unknowns.start
    strata = random.permuted(np.tile(np.arange(count - 1)[:, None], (1, len(start))), axis=0)
    fractions = (strata + random.random(strata.shape)) / (count - 1)
    far = 10 * np.where(start == 0, 1.0, np.abs(start))
    low = np.where(np.isfinite(unknowns.low), unknowns.low, np.where(start > 0, start / 10, -far))
    high = np.where(np.isfinite(unknowns.high), unknowns.high, np.where(start < 0, start / 10, far))
    by_decades = np.geomspace(np.where(low > 0, low, 1.0), np.where(low > 0, high, 1.0), 2)
    points = np.where(
        low > 0,
        unknowns.point(by_decades[0] * (by_decades[1] / by_decades[0]) ** fractions),
        unknowns.point(low) + fractions * (unknowns.point(high) - unknowns.point(low)),
    )
    return np.vstack([unknowns.point(start), points])


def _best_start(
    estimator: Estimator, targets: Targets, count: int, seed: int, progress: bool
) -> tuple[Float[np.ndarray, " unknowns"], str]:
    """The best point that `count` searches reach, and a sentence on how they fared."""
    found = estimator.solve_each(targets, _spread_starts(estimator.objective.unknowns, count, seed), "starts", progress)
    points, costs = np.asarray(found.point), np.asarray(found.cost)
    best = np.argmin(costs)
    reached = np.sum(costs <= costs[best] * _SAME_COST + _ROUND_OFF * np.sum((targets.values * targets.weights) ** 2))
    failed = np.sum(~np.isfinite(costs))
    note = f"{reached} of {count} starts reached this optimum" + (
        f"; {failed} could not be simulated." if failed else "."
    )
    return points[best], note + (" A better one may exist: raise starts." if reached == 1 else "")


def explain_bad_start(experiments: Mapping[str, Experiment], setups: Iterable[Setup]) -> NoReturn:
    """Raise for residuals or slopes that are not finite at the starting values, with the run and the cause."""
    terms = ""
    for (name, run), setup in zip(experiments.items(), setups, strict=True):
        where = f"The starting values do not work for experiment {name!r}."
        try:
            result = simulate(*setup[:4], events=run.events, integrator=setup.integrator)
        except SimulationError as error:
            raise SimulationError(f"{where} {error} Start elsewhere.") from None
        finite = {key: np.isfinite(np.asarray(result[key])[1:]) | np.isnan(run[key]) for key in run.measurements}
        if bad := [key for key, good in finite.items() if not good.all()]:
            time = run.ts[~finite[bad[0]]][0]
            raise JaxbioError(f"{where} The output {listed(bad)} is not finite at t = {time:g}, where it is measured.")
        terms = terms or singular_terms(setup.model, result)
    raise JaxbioError(f"The search cannot begin: {explanation(Outcome.NOT_FINITE)}. {terms}".rstrip())


def fit(
    model: Model,
    experiments: ExperimentsLike,
    free: Iterable[str] | None = None,
    sigma: Sigma | None = None,
    *,
    absolute_sigma: bool = False,
    relative_sigma: Sigma | None = None,
    min_sigma: Sigma | None = None,
    per_run: Iterable[str] = (),
    free_x0: Iterable[str] = (),
    bounds: Mapping[str, Bounds] | None = None,
    priors: Mapping[str, tuple[FloatsLike, FloatsLike]] | None = None,
    loss: str = "linear",
    starts: int = 1,
    seed: int = 0,
    max_iterations: int = 200,
    integrator: Integrator | None = None,
    progress: bool = True,
) -> Fit:
    """Fit `model` to `experiments` by bounded least squares, starting from its present values.

    Args:
        free: the parameters or constants to estimate; by default every `jb.param`.
        sigma: the standard deviation of the measurements, in their units: one number, or one for each variable.
            Without it a variable uses the experiments' `sd`, and without those its own size.
        absolute_sigma: take the deviations as true. Otherwise only their ratios count, and standard errors come from
            the scatter of the residuals.
        relative_sigma: noise as a fraction of the predicted value. It adds to `sigma` in quadrature.
        min_sigma: a floor under `sigma` or `sd`.
        per_run: parameters that get a value for each experiment, named like "mu_max[run 1]".
        free_x0: states whose initial value is estimated for each experiment, named like "x0.X[run 1]".
        bounds: name -> (low, high), in place of the declared bounds.
        priors: name -> (mean, standard deviation) of a normal prior.
        loss: "linear" for squares; "huber", "soft_l1" or "cauchy" to discount outliers.
        starts: search from this many points, spread over the bounds by `seed`, and keep the best.

    A fit that does not converge warns, and its `ok` is false.
    """
    runs = named_experiments(experiments)
    data, integrator = Measurements.of(model, runs), as_integrator(integrator)
    setups = [setup_of(model, name, run, integrator) for name, run in runs.items()]
    unknowns = Unknowns.of(model, [setup.x0 for setup in setups], free, per_run, free_x0, bounds)
    if not len(unknowns.start):
        raise JaxbioError(
            "There is nothing to fit. Declare a jb.param, or name constants in free. jb.train fits networks."
        )
    check_names([loss], THRESHOLDS, "loss", "loss")
    known, robust = measurable_names(model, [setup.x0 for setup in setups]), loss != "linear"
    noise, notes = measurement_errors(
        data, known, sigma, relative_sigma, min_sigma, absolute=absolute_sigma, robust=robust
    )
    weighting = Weighting(data, noise, prior_table(priors, unknowns, list(runs)), loss)
    iterations = count(max_iterations, "max_iterations", least=0)
    estimator = Estimator(model, runs, data, unknowns, integrator, loss, iterations)

    start = unknowns.point(unknowns.start)
    if count(starts, "starts") > 1:
        start, note = _best_start(estimator, weighting.first_targets(), starts, count(seed, "seed", least=0), progress)
        notes.append(note)
    solution, targets, scatter, converged = weighting.solve(estimator, start)
    if solution.outcome == Outcome.NOT_FINITE:
        explain_bad_start(runs, setups)

    values = unknowns.values(np.asarray(solution.point))
    derivative = unknowns.derivative(values)
    jacobian, residuals = solution.jacobian / derivative[None, :], np.asarray(solution.residuals)
    precision = precision_of(jacobian, residuals, derivative, targets, loss, weighting.groups, scatter, noise.absolute)
    trouble = "" if converged else "its weights keep changing. Give sigma, with absolute_sigma=True if it is known"
    record = Record(
        model=model,
        experiments=tuple(runs.items()),
        data=data,
        unknowns=unknowns,
        integrator=integrator,
        noise=noise,
        targets=targets,
        loss=loss,
        max_iterations=iterations,
        values=values,
        residuals=residuals,
        factor=np.asarray(np.linalg.qr(jacobian, mode="r")),
        precision=precision,
        iterations=int(solution.iterations),
        trouble=trouble if solution.ok else explanation(solution.outcome),
        notes=(*notes, *unit_notes(model, runs)),
    )
    result = Fit(record)
    if not result.ok:
        warn(result.message)
    return result
