"""The result of designing an experiment."""

from typing import cast

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ...core.equations import unit_of
from ...core.errors import listed
from ...core.profiles import InputLike, Steps
from ...core.result import Report, Result, Table
from ...simulation.trajectory import Trajectory
from ..unknowns import Estimates
from .fisher_information import LEAST_INFORMATION, ROUND_OFF, Candidate


class Design(Result):
    """An experiment to run: `x0`, `inputs` and the sampling times `ts`, with the `trajectory` to expect.

    All are in the model's units, and `ts` has shape (n,). `information` is the Fisher matrix, shape (p, p), in the
    parameters' units and the order of `stderr`, with that of any earlier fit.
    """

    x0: dict[str, float | np.ndarray]
    inputs: dict[str, InputLike]
    ts: Float[np.ndarray, " n"]
    trajectory: Trajectory
    information: Float[np.ndarray, "p p"]
    _first_information: Float[np.ndarray, "p p"]
    _candidate: Candidate
    _trouble: str = eqx.field(static=True)

    def _errors(self, information: Float[np.ndarray, "p p"]) -> Float[np.ndarray, " p"]:
        if not np.isfinite(information).all():
            return np.full(len(information), np.nan)
        sizes = self._candidate.sizes
        eigenvalues, axes = np.linalg.eigh(information * np.outer(sizes, sizes))
        determined = eigenvalues > LEAST_INFORMATION + ROUND_OFF * eigenvalues.sum()
        errors = sizes * np.sqrt(axes[:, determined] ** 2 @ (1 / eigenvalues[determined]))
        return np.where(np.linalg.norm(axes[:, ~determined], axis=1) > 1e-3, np.inf, errors)

    @property
    def stderr(self) -> Estimates:
        """The standard errors to expect, in the parameters' units and shapes. Infinite for what is not determined."""
        return self._candidate.unknowns.by_name(self._errors(self.information), [""])

    @property
    def stderr_before(self) -> Estimates:
        """The standard errors of the given experiment, as steps within the bounds. It need not keep the limits."""
        return self._candidate.unknowns.by_name(self._errors(self._first_information), [""])

    @property
    def ok(self) -> bool:
        """Whether the search converged. `message` says why not."""
        return not self._trouble

    @property
    def message(self) -> str:
        """How the search ended, and what stays unidentifiable."""
        labels = np.array(self._candidate.unknowns.labels([""]))
        undetermined = labels[np.isinf(self._errors(self.information))].tolist()
        advice = (
            f" Not identifiable even so: {listed(undetermined)}. Measure something else, or fix one."
            if undetermined
            else ""
        )
        return (
            self._trouble or "The search converged. The design is local: it assumes these parameter values."
        ) + advice

    def _report(self) -> Report:
        candidate = self._candidate
        model, unknowns = candidate.setup.model, candidate.unknowns
        errors = map(self._errors, (self._first_information, self.information))
        rows = list(zip(unknowns.labels([""]), unknowns.start, *errors, unknowns.units(model), strict=True))

        def line(what: str, values: ArrayLike, unit: str) -> str:
            return f"{what}: {', '.join(f'{value:.3g}' for value in np.atleast_1d(values))} {unit}".rstrip()

        choices = [line(f"Initial {name}", self.x0[name], unit_of(model, name)) for name in candidate.states]
        choices += [
            line(f"Steps of {name}", cast(Steps, self.inputs[name]).values, unit_of(model, name))
            for name in candidate.inputs
        ]
        choices += [line("Samples at", self.ts, model.time_unit)]
        table = Table(["name", "value", "stderr before", "stderr", "unit"], rows)
        return Report(f"{candidate.criterion}-optimal experiment", [table, *choices, self.message])


def candidate_of(design: Design) -> Candidate:
    """The family of experiments that the design was chosen from."""
    return design._candidate
