"""The events of a run: boluses and withdrawals at given times, and triggers."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...compilation.pytrees import is_traced
from ..checks.arguments import as_dict, floats, positive
from ..equations import observed_shapes
from ..errors import JaxbioError
from ..initial_values import completed
from ..model import Model
from ..shapes import shapes_of
from ..types import AnyArray, ScalarLike, SeriesLike, ValuesLike
from .mixing import check_contents
from .triggers import Trigger, When, trigger


class Bolus(eqx.Module):
    """At `time`, add `volume` (in the unit of the volume state) of a liquid that holds `concentrations`.

    Concentrations are diluted and mixed; a state that is an amount, such as grams, gains volume times concentration.
    `time` is in the model's unit, and `concentrations` has one number for each state named, in that state's unit.
    A measurement at the same instant is taken before the addition.
    """

    time: Float[AnyArray, ""]
    volume: Float[AnyArray, ""]
    concentrations: dict[str, Float[AnyArray, ""]]

    def __init__(
        self, time: ScalarLike, volume: ScalarLike, concentrations: ValuesLike | SeriesLike | None = None
    ) -> None:
        self.time = floats(time, "The time of a Bolus", ndim=0)
        self.volume = positive(volume, "The volume of a Bolus", or_zero=True)
        concentrations = {} if concentrations is None else as_dict(concentrations)
        if not isinstance(concentrations, Mapping):
            raise JaxbioError('The concentrations of a Bolus must be a dict by state, such as {"S": 500.0}.')
        self.concentrations = {
            name: floats(value, f"The concentration of {name!r} in a Bolus", ndim=0)
            for name, value in concentrations.items()
        }


class Withdrawal(eqx.Module):
    """At `time`, take out `volume` of broth. Concentrations stay and amounts fall with the volume.

    Both are single numbers, in the units of the model's time and of its volume state. A measurement at the same
    instant is taken before the withdrawal.
    """

    time: Float[AnyArray, ""]
    volume: Float[AnyArray, ""]

    def __init__(self, time: ScalarLike, volume: ScalarLike) -> None:
        self.time = floats(time, "The time of a Withdrawal", ndim=0)
        self.volume = positive(volume, "The volume of a Withdrawal", or_zero=True)


Event: TypeAlias = Bolus | Withdrawal | When
EventsLike: TypeAlias = Iterable[Event] | Event | None


class Schedule(eqx.Module):
    """Checked events. Those with a time are arrays: `volumes` is negative for a withdrawal."""

    times: Float[AnyArray, " events"]
    volumes: Float[AnyArray, " events"]
    contents: Float[AnyArray, "events states"]
    triggers: tuple[Trigger, ...] = ()

    def padded(self, size: int) -> "Schedule":
        """The same schedule filled up with events that change nothing."""
        extra = size - len(self.times)
        return Schedule(
            np.pad(self.times, (0, extra)),
            np.pad(self.volumes, (0, extra)),
            np.pad(self.contents, ((0, extra), (0, 0))),
            self.triggers,
        )


def as_events(events: EventsLike) -> tuple[Event, ...]:
    """A list of events, one event or None as a tuple."""
    return () if events is None else tuple(events) if isinstance(events, Iterable) else (events,)


def schedule(model: Model, events: EventsLike, start: ScalarLike, x0: ValuesLike) -> Schedule:
    """A user's `events`, checked for a run that begins at `start` from `x0`."""
    events, rows, triggers, held = as_events(events), [], [], dict[str, ScalarLike]()
    for position, event in enumerate(events):
        if isinstance(event, When):
            triggers.append(trigger(model, event, observed_shapes(model, shapes_of(completed(model, x0))), position))
            continue
        if not isinstance(event, Bolus | Withdrawal):
            raise JaxbioError(f"events must be a list of jb.Bolus, jb.Withdrawal and jb.When, but holds {event!r}.")
        if not is_traced(event.time, start) and event.time < start:
            raise JaxbioError(f"An event at t = {event.time:g} is before the start at {start:g}. Put it into x0.")
        contents = event.concentrations if isinstance(event, Bolus) else {}
        held |= contents
        volume = event.volume if isinstance(event, Bolus) else -event.volume
        rows.append([event.time, volume, *[contents.get(name, 0.0) for name in model.states]])
    if rows:
        check_contents(model, held, shapes_of(completed(model, x0)), "Bolus")
    table = floats(rows, "events").reshape(len(rows), 2 + len(model.states))
    return Schedule(table[:, 0], table[:, 1], table[:, 2:], tuple(triggers))
