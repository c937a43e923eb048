"""The result of a simulation."""

import enum
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..core.equations import input_names, state_units, unit_of
from ..core.errors import unknown_name
from ..core.model import Model
from ..core.result import Report, Result, Table
from ..core.shapes import array_name, entries, entry_at, entry_index
from ..core.types import AnyArray, IntScalar

if TYPE_CHECKING:
    import pandas


class Status(enum.IntEnum):
    OK = 0
    STALLED = 1
    TOO_MANY_STEPS = 2
    NOT_FINITE = 3
    BAD_TIMES = 4
    EMPTIED = 5
    CHATTERS = 6
    NO_SOLUTION = 7


_STATUSES = 16
_MOST_FIRINGS_SHOWN = 8


def blaming(status: Status, culprit: IntScalar) -> IntScalar:
    """A status together with the number of the switch or the algebraic equation at fault."""
    return int(status) + _STATUSES * culprit


_CAUSES = {
    Status.STALLED: (
        "the step size shrank to nothing. A state runs away there, or a rate is not finite: look for a volume that "
        "reaches zero, a division by zero, or the root or logarithm of a negative number"
    ),
    Status.TOO_MANY_STEPS: (
        "it used up max_steps. Look for a very fast oscillation or for thousands of switches, choose an implicit "
        "solver if you named an explicit one, or raise max_steps in jb.Integrator"
    ),
    Status.NOT_FINITE: (
        "a value is not finite. Look for a zero volume, a division by zero, or the root or logarithm of a negative "
        "number; with a fixed step, make dt smaller"
    ),
    Status.BAD_TIMES: "its times are not sorted, or an input or event does not fit its start",
    Status.EMPTIED: (
        "a withdrawal takes out all of the broth or more, or a volume is negative. Check its volume and unit"
    ),
    Status.CHATTERS: (
        "it chatters, switching back and forth without end at {switch}. A run can slide along one threshold, but not "
        "along two at once. Smooth the switch with jax.nn.sigmoid or a Monod term, or give it a dead band with a "
        "jb.When for each direction"
    ),
    Status.NO_SOLUTION: (
        "the algebraic equation {equation!r} has no solution near the last one, or near the guess in x0. Check that it "
        "can be met there, and that the equations determine each algebraic state directly (index 1)"
    ),
}


def unlocated_in_time(places: Iterable[str]) -> str:
    """The warning for jumps in time that cannot be located."""
    return (
        f"A pulse may be missed: the switches in a loop, a sort or an argmax cannot be located ({'; '.join(places)}). "
        "Write them with array operations, or give the input as jb.Function(function, jumps=[...])."
    )


def unlocated_in_states(places: Iterable[str]) -> str:
    """The warning for jumps on states that cannot be located."""
    return (
        f"The derivatives miss the comparisons in a loop, a search or an argmax ({'; '.join(places)}). Declare a root "
        "in algebraic_states or find it with Optimistix, and write other switches with array operations. "
        "jb.check_derivatives shows the error."
    )


class Culprits(NamedTuple):
    """What a message may name: the algebraic equations, the line of each switch, and those that cannot be located.

    `powers` says whether the rates hold a power that may have no slope at zero.
    """

    equations: tuple[str, ...] = ()
    switches: tuple[str, ...] = ()
    hidden_in_time: tuple[str, ...] = ()
    hidden_in_states: tuple[str, ...] = ()
    powers: bool = False


class Variables(eqx.Module):
    """The names and units of a run, in the model's order, which a dict inside a pytree would lose.

    `triggers` holds the position of each `When` among the events.
    """

    states: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    units: tuple[str, ...] = eqx.field(static=True)
    time_unit: str = eqx.field(static=True)
    triggers: tuple[int, ...] = eqx.field(static=True, default=())
    culprits: Culprits = eqx.field(static=True, default=Culprits())

    @classmethod
    def of(cls, model: Model, observed: Iterable[str]) -> "Variables":
        states = tuple(state_units(model))
        groups = states, tuple(name for name in observed if name not in states), input_names(model)
        units = tuple(unit_of(model, name) for group in groups for name in group)
        return cls(*groups, units, model.time_unit)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.states, *self.outputs, *self.inputs)

    def unit(self, name: str) -> str:
        return self.units[self.names.index(name if name in self.names else array_name(name))]


class EventTimes(NamedTuple):
    """When each bolus and withdrawal happened, and when each trigger fired. NaN where that was not within the run."""

    scheduled: Float[AnyArray, "*runs events"]
    fired: tuple[Float[AnyArray, "*runs times"], ...]


class Trajectory(Result):
    """States, outputs and inputs over time: `run["X"]` has the shape of `run.ts`.

    `ts` has shape (n,), in the model's unit of time, and the values are in `units`. An array state has its own axes
    after that of time, and `run["c[3]"]` is one entry of it. `vmap` and `monte_carlo` put an axis of runs in front of
    every shape. If the integration failed, `ok` is false and every value is NaN.
    """

    ts: Float[AnyArray, "*runs times"]
    _values: dict[str, Float[AnyArray, "..."]]
    _variables: Variables
    _status: Int[AnyArray, "*runs"]
    _failed_at: Float[AnyArray, "*runs"]
    _negative_at: dict[str, Float[AnyArray, "*runs"]]
    _event_times: EventTimes | None

    def __getitem__(self, name: str) -> Float[AnyArray, "..."]:
        if name in self._values:
            return self._values[name]
        if (index := self._index_of(name)) is None:
            raise unknown_name(name, self.names, "variable", "this run")
        return entry_at(self._values[array_name(name)], index)

    def __contains__(self, name: str) -> bool:
        return name in self._values or self._index_of(name) is not None

    def _index_of(self, entry: str) -> tuple[int, ...] | None:
        name = array_name(str(entry))
        return entry_index(entry, self._values[name].shape[self.ts.ndim :]) if name in self._values else None

    @property
    def names(self) -> tuple[str, ...]:
        """The states, the outputs and the inputs."""
        return self._variables.names

    @property
    def units(self) -> dict[str, str]:
        """The unit of each of `names`, as the model declares it; empty if it declares none."""
        return dict(zip(self.names, self._variables.units, strict=True))

    @property
    def event_times(self) -> tuple[Float[AnyArray, "*runs times"], ...]:
        """For each of the run's `events`, in their order, the times at which it happened, in the model's unit.

        That of a `When` has shape (`times`,), and that of any other (1,). A firing that never came is NaN.
        """
        if self._event_times is None:
            return ()
        scheduled, fired = self._event_times
        times = [scheduled[..., index : index + 1] for index in range(scheduled.shape[-1])]
        for position, firings in zip(self._variables.triggers, fired, strict=True):
            times.insert(position, firings)
        return tuple(times)

    @property
    def ok(self) -> Bool[AnyArray, "*runs"]:
        """Whether the integration reached its end: one boolean, or one for each run of a batch."""
        return self._status == int(Status.OK)

    @property
    def final_state(self) -> dict[str, Float[AnyArray, "..."]]:
        """The states at the last time, each in its own unit and shape, ready to be the `x0` of a further run."""
        return {name: _along_time(self, self[name], -1) for name in self._variables.states}

    @property
    def negative(self) -> dict[str, float]:
        """Each concentration, amount or volume that went below zero, with the first time at which it did."""
        first = {name: float(np.min(np.asarray(time))) for name, time in self._negative_at.items()}
        return dict(sorted(((name, time) for name, time in first.items() if time < np.inf), key=lambda item: item[1]))

    @property
    def message(self) -> str:
        """When and why the run failed, what went negative, or that it reached its end."""
        status, unit, culprits = np.asarray(self._status), self._variables.time_unit, self._variables.culprits
        if status.any():
            first = np.flatnonzero(status)[0]
            subject = f"{np.count_nonzero(status)} of {status.size} runs failed, the first" if status.ndim else None
            time = np.asarray(self._failed_at).flat[first]
            culprit, kind = divmod(int(status.flat[first]), _STATUSES)
            equation, switch = (names[culprit] if culprit < len(names) else "" for names in culprits[:2])
            cause = _CAUSES[Status(kind)].format(
                equation=equation, switch=f"a threshold ({switch})" if switch else "a threshold"
            )
            return f"{subject or 'The simulation failed'} at t = {time:.6g} {unit}: {cause}."
        if self.negative:
            listing = ", ".join(
                f"{name} goes negative at t = {time:.4g} {unit}" for name, time in self.negative.items()
            )
            return (
                f"{listing}. Look for a consumption that does not stop at zero or, with a fixed step, make dt smaller. "
                "List a state that may be negative in the model's signed_states."
            )
        return (
            unlocated_in_time(culprits.hidden_in_time) if culprits.hidden_in_time else "The simulation reached its end."
        )

    def to_frame(self) -> "pandas.DataFrame":
        """A table with a row for each time, in its index, and a column for each variable or entry, in `units`."""
        import pandas

        values = entries({name: np.asarray(self[name]) for name in self.names}, self.ts.ndim)
        columns = {name: column.ravel() for name, column in values.items()}
        return pandas.DataFrame(columns, index=pandas.Index(np.asarray(self.ts).ravel(), name="t"))

    def _summary(self) -> Table:
        rows = []
        for name, unit in self.units.items():
            values = np.asarray(self[name])
            shape, ends = values.shape[self.ts.ndim :], [_along_time(self, values, end).mean() for end in (0, -1)]
            title = f"{name} (mean of {math.prod(shape)})" if shape else name
            rows.append([title, unit, *ends, values.min(), values.max()])
        return Table(["name", "unit", "first", "last", "min", "max"], rows)

    def _report(self) -> Report:
        ts = np.asarray(self.ts)
        runs = f", mean of {ts[..., 0].size} runs" if ts.ndim > 1 else ""
        title = f"Trajectory: {ts.shape[-1]} times from {ts.min():g} to {ts.max():g} {self._variables.time_unit}{runs}"
        return Report(title, [self._summary(), self._firings(), self.message])

    def _firings(self) -> str:
        lines = []
        for position in self._variables.triggers if self.ts.ndim == 1 else ():
            times = np.asarray(self.event_times[position])
            shown = ", ".join(f"{time:.5g}" for time in times[np.isfinite(times)][:_MOST_FIRINGS_SHOWN])
            more = ", ..." if np.isfinite(times).sum() > _MOST_FIRINGS_SHOWN else ""
            fired = f"fired at t = {shown}{more} {self._variables.time_unit}" if shown else "never fired"
            lines.append(f"events[{position}] {fired}.")
        return " ".join(lines)


def _along_time(run: Trajectory, values: AnyArray, index: int) -> AnyArray:
    return values[(slice(None),) * (run.ts.ndim - 1) + (index, ...)][()]


def event_times_of(run: Trajectory) -> EventTimes | None:
    return run._event_times


def variables_of(run: Trajectory) -> Variables:
    return run._variables


class Ending(NamedTuple):
    """How a run ended: its `Status`, the time of a failure, and the time at which each state first went negative."""

    status: Int[AnyArray, "*runs"]
    failed_at: Float[AnyArray, "*runs"]
    negative_at: dict[str, Float[AnyArray, "*runs"]]


def ending_of(run: Trajectory) -> Ending:
    return Ending(run._status, run._failed_at, run._negative_at)


def at_times(run: Trajectory, rows: slice) -> Trajectory:
    """The run at some of its times."""
    return eqx.tree_at(
        lambda run: (run.ts, run._values), run, replace_fn=lambda part: jax.tree.map(lambda a: a[rows], part)
    )


def without_padding(run: Trajectory, scheduled: int) -> Trajectory:
    """The run without the times of the events that were added to its `scheduled` ones to fill an array."""
    if run._event_times is None:
        return run
    return eqx.tree_at(lambda run: run._event_times.scheduled, run, replace_fn=lambda times: times[:scheduled])
