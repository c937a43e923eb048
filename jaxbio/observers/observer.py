"""The interface of an observer, which is two pure functions with explicit state, and the estimate that it returns."""

import abc
import enum
from collections.abc import Mapping
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..compilation.pytrees import is_traced
from ..core.checks.arguments import floats
from ..core.errors import unknown_name
from ..core.model import Model
from ..core.result import Report, Result, Table
from ..core.shapes import array_name, entry_at, entry_indices
from ..core.types import AnyArray, ScalarLike, Values, ValuesLike

# Measurements by name. None or NaN is a missing one.
Readings: TypeAlias = Mapping[str, ScalarLike | None]


class Observer(eqx.Module):
    """Estimates the states of `model` from measurements. It never sees the plant, only values by name."""

    model: eqx.AbstractVar[Model]

    @abc.abstractmethod
    def init(self, x0: ValuesLike, t0: ScalarLike = 0.0) -> PyTree:
        """The state before the first sample, from a guess `x0`: a pytree of arrays, whose shapes no step changes."""

    @abc.abstractmethod
    def step(
        self, state: PyTree, t: ScalarLike, y: Readings, u: ValuesLike | None = None
    ) -> tuple[Values, PyTree, PyTree]:
        """Update the estimate with the measurements `y` at `t`, and the inputs `u` that were held since the last step.

        Returns the estimated states by name, the next state, and diagnostics with `ok`.
        """


def reading(value: ScalarLike | None, what: str) -> Float[AnyArray, ""]:
    """Check one measured number. None, as a database gives it, and infinity are missing, and become NaN."""
    lost = value is None or (isinstance(value, float | np.floating) and not np.isfinite(value))
    if value is not None and not lost and hasattr(value, "dtype") and not is_traced(value) and np.ndim(value) == 0:
        lost = np.asarray(value).dtype.kind == "f" and not np.isfinite(np.asarray(value))
    return np.array(np.nan) if lost else floats(value, what, ndim=0)


class Verdict(enum.IntEnum):
    """How a step of an observer ended, from best to worst."""

    GOOD = 0
    UNFINISHED = 1
    UNUSED_SAMPLE = 2
    FAILED = 3
    BAD_CALL = 4


_MESSAGES = {
    Verdict.GOOD: "Every measurement was used.",
    Verdict.UNFINISHED: "The search stopped before it converged, and its best estimate is given. Raise max_iterations.",
    Verdict.UNUSED_SAMPLE: (
        "A late sample was not used: it was taken more than `max_delay` steps ago, or after now. "
        "Check its time, or raise `max_delay`."
    ),
    Verdict.FAILED: (
        "The model could not be simulated from the last estimate, so there is no estimate now. The next step starts "
        "from the last one, with more doubt. Check the inputs, and look for a division by zero."
    ),
    Verdict.BAD_CALL: "The step was ignored: its time is before that of the last, or an input is not finite.",
}


class StateEstimate(Result):
    """An observer's estimate at one sample. `estimate["S"]` is a state, an output, a free parameter or an estimated
    disturbance, and `stderr["S"]` its standard deviation. `params` holds the free parameters alone.

    `innovations` is, for each measured name, the newest reading less its prediction, in standard deviations. It is NaN
    without a reading. If they are often beyond 2, the model is worse than `process_noise` says.

    Values have the units of the model and the shape (), or that of an array, whose entries are `estimate["c[3]"]`. In
    the diagnostics of a closed loop each has a first axis over the samples, whose times are `t`.
    """

    values: dict[str, Float[Array, "..."]]
    stderr: dict[str, Float[Array, "..."]]
    innovations: dict[str, Float[Array, "..."]]
    _verdict: Int[Array, "*samples"]
    _units: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _free: tuple[str, ...] = eqx.field(static=True)
    _time_unit: str = eqx.field(static=True)
    t: Float[Array, "*samples"]

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        if name in self.values:
            return self.values[name]
        whole = array_name(str(name))
        shape = np.shape(self.values.get(whole, 0.0))[np.ndim(self.t) :]
        if not (index := entry_indices(whole, shape).get(name)):
            raise unknown_name(name, self.values, "variable", "this estimate")
        return entry_at(self.values[whole], index)

    @property
    def params(self) -> dict[str, Float[Array, "..."]]:
        """The free parameters by name, in their declared units."""
        return {name: self.values[name] for name in self._free}

    @property
    def ok(self) -> Bool[Array, "*samples"]:
        """Whether there is an estimate, and every sample was used for it. It has the shape of `t`."""
        return self._verdict <= int(Verdict.UNFINISHED)

    @property
    def message(self) -> str:
        """What happened and, if something went wrong, what to do about it."""
        verdicts, counts = np.unique(np.asarray(self._verdict), return_counts=True)
        if not np.ndim(self._verdict):
            return _MESSAGES[Verdict(verdicts[0])]
        return " ".join(f"At {n} samples: {_MESSAGES[Verdict(v)]}" for v, n in zip(verdicts, counts, strict=True))

    def _report(self) -> Report:
        last = (-1,) * np.ndim(self.t)
        rows = [
            [name, unit, np.asarray(self.values[name])[last], np.asarray(self.stderr[name])[last]]
            for name, unit in self._units
        ]
        title = f"Estimate at t = {np.asarray(self.t)[last]:g} {self._time_unit}"
        return Report(title, [Table(["name", "unit", "value", "stderr"], rows), self.message])


def estimate_units(estimate: StateEstimate) -> tuple[dict[str, str], str]:
    """The unit of each estimated variable, and that of time."""
    return dict(estimate._units), estimate._time_unit
