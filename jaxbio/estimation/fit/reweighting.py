"""Iteratively reweighted least squares, for a fit whose weights depend on its solution.

Relative noise depends on the predictions. Priors and a robust loss depend on the size of the noise, which the residuals
give unless sigma is absolute. So the fit is repeated until its weights stay as they are.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...core.checks.arguments import by_name, floats
from ...core.errors import JaxbioError, check_names
from ...core.types import AnyArray, FloatsLike
from ...solvers.gauss_newton import Outcome
from ...solvers.levenberg_marquardt import Solution
from ...solvers.losses import THRESHOLDS
from ..measurements import Measurements
from ..unknowns import Unknowns
from .covariance import LEAST_DEGREES, directions, merged_groups
from .measurement_errors import MeasurementErrors
from .objective import Estimator, Targets

_MOST_PASSES = 40
# From this pass on the change of the weights is halved, which ends a cycle.
_FIRST_DAMPED_PASS = 5
# The passes end when the weights change by less than this fraction, or the point by less than this distance.
_WEIGHT_TOLERANCE, _POINT_TOLERANCE = 2e-3, 1e-6
# The standard deviation of normal noise over its median absolute deviation.
_SD_PER_MAD = 1.4826


def prior_table(
    priors: Mapping[str, tuple[FloatsLike, FloatsLike]] | None, unknowns: Unknowns, runs: Sequence[str]
) -> Float[np.ndarray, "2 unknowns"]:
    """The mean and the standard deviation of each unknown's prior. Without a prior the deviation is infinite."""
    priors, blocks = by_name(priors, "priors"), unknowns.blocks(runs)
    check_names(priors, dict.fromkeys(name for block in blocks for name in block[:2]), "free parameter", "priors")
    columns = []
    for name, bare, shape in blocks:
        if name not in priors and bare not in priors:
            columns.append(np.broadcast_to([[0.0], [np.inf]], (2, np.prod(shape, dtype=int))))
            continue
        what = f"The prior of {name!r}"
        try:
            mean, sd = (
                np.broadcast_to(floats(part, what), shape).ravel() for part in priors[name if name in priors else bare]
            )
        except (TypeError, ValueError):
            raise JaxbioError(f"{what} must be a pair (mean, standard deviation).") from None
        if (sd <= 0).any():
            raise JaxbioError(f"{what} needs a positive standard deviation. To fix it, leave it out of free.")
        columns.append(np.stack([mean, sd]))
    return np.hstack([np.zeros((2, 0)), *columns])


class Weighting(NamedTuple):
    """The rule that weighs the measured values and the priors of a fit."""

    data: Measurements
    noise: MeasurementErrors
    priors: Float[np.ndarray, "2 unknowns"]
    loss: str

    @property
    def groups(self) -> Int[np.ndarray, " n"]:
        """For each measured value, the number of the group that shares its noise level."""
        return self.data.variable * (not self.noise.pooled)

    def targets(self, expected: Float[np.ndarray, " n"], scatter: Float[np.ndarray, " n"]) -> Targets:
        """The targets for the predictions `expected`, and noise of `scatter` times sigma."""
        mean, sd = self.priors
        return Targets(
            np.append(self.data.values, mean),
            np.append(1 / self.noise.sigma(self.data, expected), np.sqrt(np.mean(scatter**2)) / sd),
            np.append(THRESHOLDS[self.loss] * scatter, np.full(len(mean), np.inf)),
        )

    def first_targets(self) -> Targets:
        """The targets before any prediction. A small value must not dominate the search while the model is far off."""
        data = self.data
        sizes = np.maximum(np.abs(data.values), 0.1 * data.each_variable(np.mean, np.abs(data.values))[data.variable])
        return self.targets(sizes, np.full(len(sizes), 1.0 if self.noise.pooled else 0.1))

    def _scatter(self, solution: Solution) -> Float[np.ndarray, " n"]:
        """The size of each weighted residual's noise. Outliers do not count under a robust loss."""
        count = len(self.data.values)
        scatter = np.ones(count)
        if self.noise.absolute:
            return scatter
        basis = directions(solution.jacobian, np.ones(len(solution.point)))[0]
        leverage, residuals = np.sum(basis[:count] ** 2, axis=1), solution.residuals[:count]
        groups = merged_groups(self.groups, leverage)
        for group in np.unique(groups):
            sample = (groups == group) | (group < 0)
            sizes, left = np.abs(residuals[sample]), np.sum(1 - leverage[sample])
            typical = np.sqrt(np.mean(sizes**2))
            if self.loss != "linear":
                # A measured zero that is predicted as zero, long after a substrate ran out, says nothing about noise.
                informative = (self.data.values[sample] != 0) | (sizes > 1e-3 * typical)
                typical = _SD_PER_MAD * np.median(sizes[informative]) if informative.any() else typical
            scatter[groups == group] = max(typical * np.sqrt(len(sizes) / max(left, LEAST_DEGREES)), 1e-150)
        return scatter

    def solve(
        self, estimator: Estimator, start: Float[AnyArray, " unknowns"]
    ) -> tuple[Solution, Targets, Float[np.ndarray, " n"], bool]:
        """Fit and reweight in turn. Returns the solution, its targets and scatter, and if the weights converged."""
        count, targets = len(self.data.values), self.first_targets()
        iterations, scatter, converged = 0, np.ones(count), False
        for number in range(_MOST_PASSES):
            solution, used = estimator.solve(targets, start), targets
            iterations += int(solution.iterations)
            if solution.outcome == Outcome.NOT_FINITE:
                break
            expected = self.data.values + solution.residuals[:count] / used.weights[:count]
            scatter = self._scatter(solution)
            targets = self.targets(expected, scatter)
            pairs = zip(targets[1:], used[1:], strict=True)
            converged = all(np.allclose(new, old, rtol=_WEIGHT_TOLERANCE, atol=0) for new, old in pairs)
            # On data without noise the scatter is round-off and never converges, but the estimates do.
            converged |= number > 1 and np.allclose(solution.point, start, rtol=0, atol=_POINT_TOLERANCE)
            if converged or solution.outcome == Outcome.TOO_MANY_ITERATIONS:
                break
            start = solution.point
            if number >= _FIRST_DAMPED_PASS:
                targets = Targets(*((new + old) / 2 for new, old in zip(targets, used, strict=True)))
        return solution._replace(iterations=iterations), used, scatter, converged
