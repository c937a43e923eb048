"""Assemble the logs of one run into an `Experiment`."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ..core.checks.arguments import by_name
from ..core.errors import JaxbioError
from ..core.events.schedule import EventsLike, as_events
from ..core.profiles import InputsLike
from ..core.types import SeriesLike, ValuesLike
from . import feeds
from .alignment import Start, align
from .experiment import Experiment, start_time
from .logs import Log
from .tables.cells import same_unit
from .variables import Signal

# The part of a variable that one file holds: times, values and standard deviations.
_Piece: TypeAlias = tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"], Float[np.ndarray, " n"] | None]


def assemble(
    logs: Sequence[Log],
    *,
    x0: ValuesLike | SeriesLike,
    inputs: InputsLike | None,
    events: EventsLike,
    t0: float,
    start: Start,
    time_unit: str | None,
    name: str | None,
) -> Experiment:
    """Align the logs in time, and turn their signals into measurements, inputs and events."""
    t0 = start_time(t0)
    axes, time_unit = align(logs, start, time_unit, t0)
    inputs, events = by_name(inputs, "inputs"), list(as_events(events))
    pieces: dict[str, list[_Piece]] = {}
    units: dict[str, str] = {}
    for log, ts in zip(logs, axes, strict=True):
        for (argument, key), signal in log.signals.items():
            unit = signal.unit
            if argument == "withdrawals":
                events += feeds.withdrawals(log, signal, ts, t0)
                continue
            if argument == "columns":
                pieces.setdefault(key, []).append(_piece(log, signal, ts, t0))
            elif key in inputs:
                raise JaxbioError(f"The input {key!r} is read from {log.table.label} and also given elsewhere.")
            elif argument == "feed_rates":
                inputs[key] = feeds.feed_from_rates(log, signal, ts, t0, time_unit or "h")
            else:
                inputs[key] = feeds.feed_from_totals(log, signal, ts, t0, key)
                unit = unit and f"{unit}/{time_unit or 'h'}"
            if unit and not same_unit(units.setdefault(key, unit), unit):
                raise log.table.error(
                    0, signal.column, f"is in {unit!r}, but {key!r} is in {units[key]!r} in another file. Give scale=."
                )
    if not any(len(piece[0]) for parts in pieces.values() for piece in parts):
        label = logs[0].table.label + (f", run {name!r}," if name else "")
        raise JaxbioError(f"{label} gives no measurements. Name them with columns={{'X': 'name in the file'}}.")
    ts, measurements, sd = _outer_join(pieces)
    return Experiment(
        ts, measurements, x0=x0, inputs=inputs, t0=t0, sd=sd, events=events, name=name, units=units, time_unit=time_unit
    )


def _piece(log: Log, signal: Signal, ts: Float[np.ndarray, " rows"], t0: float) -> _Piece:
    early = np.flatnonzero((ts < t0) & np.isfinite(signal.values))
    if early.size:
        row = int(early[np.argmin(ts[early])])
        raise log.time_error(
            row,
            f"gives t = {ts[row]:g}, before the start t0={t0:g}. Give t0= (the time at which x0 holds), "
            "or list the early rows in skip_rows=.",
        )
    rows = signal.present & (ts >= t0)
    return ts[rows], signal.values[rows], None if signal.sd is None else signal.sd[rows]


def _outer_join(
    pieces: dict[str, list[_Piece]],
) -> tuple[Float[np.ndarray, " n"], dict[str, Float[np.ndarray, " n"]], dict[str, Float[np.ndarray, " n"]]]:
    """One row for each time, and further rows where a variable was measured more than once at that time."""
    times = {key: np.concatenate([part[0] for part in parts]) for key, parts in pieces.items()}
    distinct = np.unique(np.concatenate(list(times.values())))
    slots = {key: np.searchsorted(distinct, each) for key, each in times.items()}
    repeats = np.max([np.bincount(each, minlength=len(distinct)) for each in slots.values()], axis=0)
    first_row = np.cumsum(repeats) - repeats
    measurements, sd = {}, {}
    for key, parts in pieces.items():
        order = np.argsort(slots[key], kind="stable")
        slot = slots[key][order]
        rows = first_row[slot] + np.arange(len(slot)) - np.searchsorted(slot, slot)
        measurements[key] = np.full(repeats.sum(), np.nan)
        measurements[key][rows] = np.concatenate([part[1] for part in parts])[order]
        if any(part[2] is not None for part in parts):
            known = [np.full(len(ts), np.nan) if spread is None else spread for ts, _, spread in parts]
            sd[key] = np.full(repeats.sum(), np.nan)
            sd[key][rows] = np.concatenate(known)[order]
    return np.repeat(distinct, repeats), measurements, sd
