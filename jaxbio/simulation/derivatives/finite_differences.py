"""Checking the derivatives of a run against finite differences."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...compilation.jit import compiled, is_transformed
from ...core.checks.arguments import positive
from ...core.errors import JaxbioError, listed, warn
from ...core.events.schedule import EventsLike
from ...core.model import Model
from ...core.profiles import InputsLike
from ...core.progress import progress_bar
from ...core.result import Report, Result, Table
from ...core.types import AnyArray, SeriesLike, ValuesLike, VectorLike
from ..integrator import Integrator
from ..simulate import Setup
from ..trajectory import Trajectory
from .arguments import argument_values, with_arguments
from .sensitivities import Sensitivities, differentiated

if TYPE_CHECKING:
    import pandas

# Relative steps. The best of them is taken at each time, and so is the best side, since a run may have a kink there.
_STEPS = (1e-3, 1e-4, 1e-5)
# A variable that changes by less than this part of itself, when the argument doubles, counts as not responding.
_LEAST_RESPONSE = 1e-3
# An array with more entries than this is moved along a few directions, and not entry by entry.
_MOST_ENTRIES, _DIRECTIONS = 8, 3
_TIGHT = {"rtol": 1e-10, "atol": 1e-13}


class DerivativeCheck(Result):
    """Derivatives by autodiff beside finite differences: `errors["mu_max"]["X"]` is their relative difference.

    That is the largest over time, as a part of the largest derivative. `disagreeing` names the arguments for which it
    is above `tolerance` in any variable. `sensitivities` holds the derivatives that were checked.
    """

    errors: dict[str, dict[str, float]]
    sensitivities: Sensitivities
    tolerance: float = eqx.field(static=True)

    def _worst(self, argument: str) -> tuple[str, float]:
        return max(self.errors[argument].items(), key=lambda item: item[1])

    @property
    def disagreeing(self) -> tuple[str, ...]:
        """The arguments whose derivatives differ from the finite differences."""
        return tuple(name for name in self.sensitivities.wrt if self._worst(name)[1] > self.tolerance)

    @property
    def ok(self) -> bool:
        """Whether every derivative agrees."""
        return not self.disagreeing

    @property
    def message(self) -> str:
        """Which arguments disagree, and the usual causes."""
        if self.ok:
            return f"Every derivative agrees with finite differences to {self.tolerance:g}."
        worst = max(self.disagreeing, key=lambda name: self._worst(name)[1])
        variable, error = self._worst(worst)
        return (
            f"The derivatives by {listed(self.disagreeing)} disagree with finite differences, most of all that of "
            f"{variable!r} by {worst!r} (relative difference {error:.2g}). Look for a hand-written iteration such as "
            "a bisection, a stop_gradient, a wrong custom rule, or a root of zero."
        )

    def to_frame(self) -> "pandas.DataFrame":
        """The relative differences, with a row for each argument and a column for each variable."""
        import pandas

        return pandas.DataFrame(self.errors).T.loc[list(self.sensitivities.wrt)].rename_axis("argument")

    def _report(self) -> Report:
        verdicts = {name: "disagrees" if name in self.disagreeing else "agrees" for name in self.sensitivities.wrt}
        rows = [[name, *self._worst(name), verdict] for name, verdict in verdicts.items()]
        table = Table(["with respect to", "worst variable", "relative difference", ""], rows)
        return Report("Derivatives beside finite differences", [table, self.message])


@compiled
def _moved_run(setup: Setup, values: Mapping[str, AnyArray]) -> Trajectory:
    return with_arguments(setup, values).run(forward_only=True)


def _directions(value: np.ndarray) -> Iterator[np.ndarray]:
    sizes = np.where(value == 0, np.abs(value).max() or 1.0, np.abs(value))
    few = value.size <= _MOST_ENTRIES
    weights = np.eye(value.size) if few else np.random.default_rng(0).uniform(0.2, 1.0, (_DIRECTIONS, value.size))
    return (sizes * row.reshape(value.shape) for row in weights)


def _error(exact: np.ndarray, values: np.ndarray, differences: Float[np.ndarray, "ways ..."]) -> float:
    """It is infinite where the finite differences are numbers and the derivative is not."""
    gaps = np.nan_to_num(np.abs(differences - exact), nan=np.inf, posinf=np.inf)
    nearest = np.take_along_axis(differences, gaps.argmin(axis=0)[None], axis=0)
    defined = np.isfinite(values)
    sizes = [np.abs(part[np.isfinite(part)]).max(initial=0.0) for part in (exact, nearest, _LEAST_RESPONSE * values)]
    return float(gaps.min(axis=0)[defined].max(initial=0.0) / (max(sizes) or 1.0))


def _errors(setup: Setup, found: Sensitivities, argument: str) -> dict[str, float]:
    values = {name: np.asarray(value) for name, value in argument_values(setup, found.wrt).items()}
    errors = dict.fromkeys(found.of, 0.0)
    for direction in _directions(values[argument]):
        steps = [sign * step for step in _STEPS for sign in (1, -1)]
        here, *moved = (_moved_run(setup, values | {argument: values[argument] + h * direction}) for h in (0, *steps))
        for name in found.of:
            centre = np.asarray(here[name])
            sided = np.array([(np.asarray(run[name]) - centre) / h for run, h in zip(moved, steps, strict=True)])
            exact = np.tensordot(np.asarray(found[name][argument]), direction, direction.ndim)
            error = _error(exact, centre, np.concatenate([sided, (sided[::2] + sided[1::2]) / 2]))
            errors[name] = max(errors[name], error)
    return errors


def check_derivatives(
    model: Model,
    x0: ValuesLike | SeriesLike,
    ts: VectorLike,
    inputs: InputsLike | None = None,
    *,
    wrt: Sequence[str] | None = None,
    mode: str = "auto",
    of: Sequence[str] | None = None,
    events: EventsLike = (),
    integrator: Integrator | None = None,
    tolerance: float = 1e-3,
    progress: bool = True,
) -> DerivativeCheck:
    """Compare what `sensitivities` gives for the same arguments with finite differences, and warn if they disagree.

    `tolerance` is the relative difference that is allowed. The default integrator is a tight one, since differences
    magnify its error.
    """
    if is_transformed():
        raise JaxbioError("check_derivatives cannot run inside jit, grad or vmap. Call it on one run.")
    setup = Setup.checked(model, x0, ts, inputs, integrator or Integrator(None, **_TIGHT), events)  # type: ignore[arg-type]
    allowed, found, errors = float(positive(tolerance, "tolerance")), differentiated(setup, wrt, mode, of, None), {}
    with progress_bar(len(found.wrt), "finite differences", show=progress) as bar:
        for argument in found.wrt:
            errors[argument] = _errors(setup, found, argument)
            bar.update()
    check = DerivativeCheck(errors, found, allowed)
    if not check.ok:
        warn(check.message)
    return check
