"""One run of a process: what was measured, and what is known of how it was run."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..core.checks.arguments import by_name, holds_dates
from ..core.errors import JaxbioError, check_names, unknown_name
from ..core.events.schedule import Event, EventsLike, as_events
from ..core.profiles import InputLike, InputsLike
from ..core.result import Report, Result, Table
from ..core.shapes import array_name, entries
from ..core.types import ScalarLike, SeriesLike, ValuesLike, VectorLike

if TYPE_CHECKING:
    import pandas as pd

# A value for each time, as a list, an array or a pandas Series. NaN or None is a gap.
_Series: TypeAlias = VectorLike | Sequence[ScalarLike | None]


class Experiment(Result):
    """The measurements of one run, with its initial state, inputs and events.

    Args:
        ts: times of the measurements in the model's unit, shape (n,), in any order, repeats allowed, none before
            `t0`. They are sorted stably, and the measurements with them.
        measurements: name of a state or output -> values in the model's unit, shape (n,). NaN or None: not measured.
            An array state is given whole, with a row for each time, or by entries such as "c[3]", and is kept by those.
        x0: the state at `t0`, name -> number or array.
        inputs: name -> a number, a profile or a function of time.
        t0: when the run starts.
        sd: name -> standard deviations, shape (n,) or one number. Zeros and NaN are kept for the fit to judge.
        events: each `Bolus`, `Withdrawal` and `When`.
        name: what to call the run in results.
        units: name -> unit of that measurement, where known.
        time_unit: the unit of `ts`, where known.
    """

    ts: Float[np.ndarray, " n"]
    measurements: dict[str, Float[np.ndarray, " n"]]
    sd: dict[str, Float[np.ndarray, " n"]]
    x0: dict[str, ScalarLike]
    inputs: dict[str, InputLike]
    t0: float
    events: tuple[Event, ...]
    units: dict[str, str]
    name: str | None = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)

    def __init__(
        self,
        ts: VectorLike,
        measurements: "Mapping[str, _Series] | pd.DataFrame",
        *,
        x0: ValuesLike | SeriesLike,
        inputs: InputsLike | None = None,
        t0: float = 0.0,
        sd: "Mapping[str, _Series | ScalarLike] | pd.DataFrame | None" = None,
        events: EventsLike = (),
        name: str | None = None,
        units: Mapping[str, str] | None = None,
        time_unit: str | None = None,
    ):
        self.t0 = start_time(t0)
        times = _times(ts, self.t0)
        order = np.argsort(times, kind="stable")
        self.ts = times[order]
        self.measurements = {
            key: _series(values, times, f"measurement {key!r}")[order]
            for key, values in _by_entry(by_name(measurements, "measurements"), len(times)).items()
        }
        if not self.measurements:
            raise JaxbioError("An experiment needs measurements, such as {'X': values}.")
        given = _by_entry(by_name(sd, "sd"), len(times))
        arrays = {key: array_name(key) for key in self.measurements if key not in given and array_name(key) in given}
        given = {key: given[key] for key in given if key not in arrays.values()} | {
            key: given[name] for key, name in arrays.items()
        }
        self.sd = {key: _deviations(values, times, key)[order] for key, values in given.items()}
        check_names(self.sd, self.measurements, "measurement", "sd")
        self.x0 = by_name(x0, "x0")
        self.inputs = by_name(inputs, "inputs")
        self.units = by_name(units, "units")
        self.events = as_events(events)
        self.name = None if name is None else str(name)
        self.time_unit = time_unit

    def __getitem__(self, name: str) -> Float[np.ndarray, " n"]:
        """The values of one measured variable, shape (n,); NaN where it was not measured."""
        if name not in self.measurements:
            raise unknown_name(name, self.measurements, "measurement", "this experiment")
        return self.measurements[name]

    def __contains__(self, name: object) -> bool:
        return name in self.measurements

    @property
    def ok(self) -> bool:
        """Whether anything was measured."""
        return any(self._counts().values())

    @property
    def message(self) -> str:
        """How many values there are, and which variables have none."""
        counts = self._counts()
        empty = ", ".join(repr(name) for name, count in counts.items() if not count)
        found = f"{sum(counts.values())} values at {len(self.ts)} times."
        return f"{found} Nothing was measured for {empty}." if empty else found

    def to_frame(self) -> "pd.DataFrame":
        """A table indexed by time `t`: a column for each variable, and `<name>_sd` for each standard deviation."""
        import pandas as pd

        names = [*self.measurements, *(f"{name}_sd" for name in self.sd)]
        values = np.column_stack([*self.measurements.values(), *self.sd.values()])
        return pd.DataFrame(values, columns=names, index=pd.Index(self.ts, name="t"))

    def _counts(self) -> dict[str, int]:
        return {name: int(np.isfinite(values).sum()) for name, values in self.measurements.items()}

    def _report(self) -> Report:
        rows = []
        for name, values in self.measurements.items():
            measured = values[np.isfinite(values)]
            low, high = (measured.min(), measured.max()) if measured.size else (None, None)
            rows.append((name, self.units.get(name, ""), measured.size, low, high, "yes" if name in self.sd else "no"))
        label = "Experiment" if self.name is None else f"Experiment {self.name!r}"
        title = f"{label}: t = {self.ts[0]:.5g} to {self.ts[-1]:.5g} {self.time_unit or ''}".rstrip()
        inputs = f"Inputs: {', '.join(self.inputs)}." if self.inputs else ""
        events = f"Events: {len(self.events)}." if self.events else ""
        table = Table(("variable", "unit", "values", "min", "max", "sd"), rows)
        return Report(title, [table, " ".join(filter(None, [self.message, inputs, events]))])


def start_time(t0: object) -> float:
    """Check `t0` and return it as a float."""
    start = _floats(t0, "t0")
    if start.ndim or not np.isfinite(start):
        raise JaxbioError(f"t0 must be one finite number, the time at which x0 holds, not {t0!r}.")
    return float(start)


def _floats(values: object, what: str) -> Float[np.ndarray, "..."]:
    try:
        if holds_dates(values) or np.iscomplexobj(cast(ArrayLike, values)):
            raise TypeError("found dates, durations or complex numbers")
        return np.ma.filled(np.ma.array(values, dtype=float), np.nan)  # a plain array would drop a mask
    except (TypeError, ValueError) as error:
        raise JaxbioError(f"Give numbers for {what} ({error}). jb.read_experiment reads text and dates.") from None


def _times(ts: object, t0: float) -> Float[np.ndarray, " n"]:
    times = _floats(ts, "ts")
    if times.ndim != 1 or not times.size:
        raise JaxbioError(f"ts must be a list of one or more times, but has shape {times.shape}.")
    if not np.isfinite(times).all():
        raise JaxbioError("Every time in ts must be finite. Leave out the rows that have no time.")
    if times.min() < t0:
        raise JaxbioError(f"ts holds {times.min():g}, before the start t0={t0:g}. Set t0 to the time that x0 holds at.")
    return times


def _by_entry(series: dict[str, ArrayLike], times: int) -> dict[str, ArrayLike]:
    """With the measurements of an array state, which have a row for each time, as one series for each entry."""
    found: dict[str, ArrayLike] = {}
    for name, values in series.items():
        table = _floats(values, f"measurement {name!r}") if getattr(values, "ndim", 1) > 1 else np.zeros(0)
        found |= entries({name: table}, 1) if len(table) == times < table.size else {name: values}
    return found


def _series(values: object, times: Float[np.ndarray, " n"], what: str) -> Float[np.ndarray, " n"]:
    series = _floats(values, what)
    if series.shape != times.shape:
        raise JaxbioError(
            f"The {what} has shape {series.shape}, but ts has {times.shape}. Give one value a time, NaN if missing."
        )
    if np.isinf(series).any():
        raise JaxbioError(f"The {what} is infinite at t = {times[np.isinf(series)][0]:g}. Use NaN for a missing value.")
    return series


def _deviations(values: ArrayLike, times: Float[np.ndarray, " n"], name: str) -> Float[np.ndarray, " n"]:
    what = f"sd of {name!r}"
    deviations = _series(np.full(times.shape, values) if np.ndim(values) == 0 else values, times, what)
    if (deviations < 0).any():
        raise JaxbioError(f"The {what} is negative at t = {times[deviations < 0][0]:g}. Use NaN where it is unknown.")
    return deviations
