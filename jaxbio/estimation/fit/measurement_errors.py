"""The standard deviation of each measured value."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ...core.checks.arguments import positive
from ...core.errors import JaxbioError, check_names, listed
from ...core.noise import NoiseModel
from ...core.shapes import array_name
from ...core.types import ScalarLike, ValuesLike
from ..measurements import Measurements

# One number for all variables, or one for each.
Sigma: TypeAlias = ScalarLike | ValuesLike


def by_variable(
    given: Sigma | None, names: Sequence[str], known: Sequence[str], what: str
) -> Float[np.ndarray, " names"]:
    """A number or a dict of numbers as an array over `names`, with NaN where none is given.

    That of an array state holds for each of its entries.
    """
    if given is None:
        return np.full(len(names), np.nan)
    if isinstance(given, Mapping):
        check_names(given, dict.fromkeys([*map(array_name, known), *known]), "state or output", what)
    each = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    if not isinstance(given, Mapping) and np.ndim(given):
        raise JaxbioError(
            f"{what} must be a number or a dict by variable. To give each value its own, use Experiment(sd=...)."
        )
    numbers = {name: positive(value, f"{what} of {name!r}", or_zero=True) for name, value in each.items()}
    return np.array([numbers.get(name, numbers.get(array_name(name), np.nan)) for name in names], dtype=float)


def _size(values: Float[np.ndarray, " n"], robust: bool) -> float:
    """The root mean square. An outlier must not set it where outliers are expected."""
    sizes = np.abs(values)
    if not sizes.any():
        return 1.0
    if robust:
        sizes = np.minimum(sizes, 2 * np.quantile(sizes[sizes > 0], 0.8, method="lower"))
    return float(np.sqrt(np.mean(sizes**2)))


class MeasurementErrors(NamedTuple):
    """The `NoiseModel` of each measured value.

    `constant` has an entry for each value; `relative` and `least` have one for each variable. If `absolute`, these are
    the true deviations. Otherwise they hold up to a factor: one for all values if `pooled`, and else one a variable.
    """

    constant: Float[np.ndarray, " values"]
    relative: Float[np.ndarray, " names"]
    least: Float[np.ndarray, " names"]
    absolute: bool
    pooled: bool

    def sigma(self, data: Measurements, expected: Float[np.ndarray, " values"]) -> Float[np.ndarray, " values"]:
        """The standard deviation of each value, where the model predicts `expected`."""
        return np.asarray(
            NoiseModel(self.constant, self.relative[data.variable], self.least[data.variable]).sd(expected)
        )


def _own_deviations(data: Measurements, column: int) -> tuple[Float[np.ndarray, " n"], list[str]]:
    """A variable's `sd` with zeros and gaps filled in. All NaN if it has no usable one."""
    name, sd = data.names[column], data.sd[data.variable == column]
    usable = sd > 0
    if not usable.any():
        return sd * np.nan, [f"Every sd of {name} is zero, so none is used."] if (sd == 0).any() else []
    # A zero says that replicates happened to agree, or that there was only one. It does not say that a value is exact.
    typical = np.median(sd[usable])
    note = f"{np.sum(~usable)} of {len(sd)} sd of {name} are zero or missing, and count as the median of the rest"
    return np.where(usable, sd, typical), [] if usable.all() else [f"{note}, {typical:.3g}."]


def measurement_errors(
    data: Measurements,
    known: Sequence[str],
    sigma: Sigma | None = None,
    relative_sigma: Sigma | None = None,
    min_sigma: Sigma | None = None,
    *,
    absolute: bool = False,
    robust: bool = False,
) -> tuple[MeasurementErrors, list[str]]:
    """The noise that a user's arguments describe, and a sentence for each thing that had to be assumed."""
    given = by_variable(sigma, data.names, known, "sigma")
    relative = np.nan_to_num(by_variable(relative_sigma, data.names, known, "relative_sigma"))
    constant, notes = given[data.variable], []
    for column, name in enumerate(data.names):
        rows = data.variable == column
        if given[column] == 0 and not relative[column]:
            raise JaxbioError(f"sigma of {name!r} must be positive, not 0. No measurement is exact.")
        if np.isnan(given[column]):
            constant[rows], assumed = _own_deviations(data, column)
            notes += assumed
        if relative[column]:
            constant[rows] = np.nan_to_num(constant[rows])

    sizes = data.each_variable(lambda values: _size(values, robust), data.values)
    unstated = np.isnan(constant)
    if unstated.any():
        missing = listed(data.names[column] for column in np.unique(data.variable[unstated]))
        if absolute or sigma is not None:
            raise JaxbioError(
                f"There is no standard deviation for {missing}. Give it in sigma or in Experiment(sd=...)."
            )
        fractions = np.hypot(constant / sizes[data.variable], relative[data.variable])[~unstated]
        fraction = np.median(fractions) if len(fractions) else 1.0
        constant[unstated] = fraction * sizes[data.variable[unstated]]
        notes += [f"{missing} has no sd and gets {fraction:.2%} of its size, like the rest."] if len(fractions) else []
    constant = np.maximum(
        constant, np.nan_to_num(by_variable(min_sigma, data.names, known, "min_sigma"))[data.variable]
    )
    # Relative noise alone would give a zero infinite weight. The smallest value that was measured limits it.
    smallest = data.each_variable(lambda values: min(np.abs(values[values != 0]), default=1.0), data.values)
    alone = data.each_variable(np.min, constant) == 0
    least = np.where(alone, np.maximum(smallest, 1e-6 * sizes), 0.0)
    return MeasurementErrors(constant, relative, least, bool(absolute), not unstated.any()), notes
