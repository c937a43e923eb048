"""Logged feeds as inputs, and logged sample volumes as events."""

import numpy as np
from jaxtyping import Float, Int

from ..core.events.schedule import Withdrawal
from ..core.profiles import Steps
from .logs import Log
from .tables.cells import TIME_WORDS, words
from .variables import Signal


def feed_from_rates(log: Log, signal: Signal, ts: Float[np.ndarray, " rows"], t0: float, time_unit: str) -> Steps:
    """A feed from logged rates. Each holds until the next, and the feed is off before the first."""
    rows = _logged(log, signal, ts)
    unit = signal.unit or ""
    per = "min" if unit.lower() == "lpm" else next((TIME_WORDS[w] for w in words(unit) if w in TIME_WORDS), None)
    if per not in (None, TIME_WORDS[time_unit.lower()]):
        raise log.table.error(
            rows[0],
            signal.column,
            f"is in {unit!r}, but time is in {time_unit!r}. Give the factor to the model's unit with "
            f"scale={{{signal.column.name!r}: ...}}.",
        )
    return _steps(ts[rows], signal.values[rows], t0)


def feed_from_totals(log: Log, signal: Signal, ts: Float[np.ndarray, " rows"], t0: float, name: str) -> Steps:
    """The constant rate between readings that delivers exactly the logged amount. It is off after the last."""
    rows = _logged(log, signal, ts)
    times, totals = ts[rows], signal.values[rows]
    falls = np.flatnonzero(np.diff(totals) < 0)
    if falls.size:
        raise log.table.error(
            rows[falls[0] + 1],
            signal.column,
            "is less than the total before it. If the column holds a rate, give it in feed_rates=; "
            "if the reading is wrong, list its row in skip_rows=.",
        )
    if times[0] > t0:
        initial = log.table.options.initial_totals.get(name, 0.0 if totals[0] == 0 else None)
        if initial is None or initial > totals[0]:
            raise log.table.error(
                rows[0],
                signal.column,
                f"is the first total, logged after the start t0={t0:g}. Say what it was at the start: "
                f"initial_totals={{{name!r}: 0.0}} if all of it was fed since, or {totals[0]:g} if none was.",
            )
        times, totals = np.append(t0, times), np.append(initial, totals)
    return _steps(times, np.append(np.diff(totals) / np.diff(times), 0.0), t0)


def withdrawals(log: Log, signal: Signal, ts: Float[np.ndarray, " rows"], t0: float) -> list[Withdrawal]:
    """One event for each row with a volume. Samples before `t0` are already part of the initial state."""
    if (signal.values < 0).any():
        row = int(np.argmax(signal.values < 0))
        raise log.table.error(row, signal.column, "is a negative sample volume. If all are, give scale= of -1.")
    rows = np.flatnonzero((signal.values > 0) & (ts >= t0))
    rows = rows[np.argsort(ts[rows], kind="stable")]
    repeated = rows[1:][np.diff(ts[rows]) == 0]
    if repeated.size:
        raise log.table.error(
            repeated[0],
            signal.column,
            "is a second sample at one time: another sample, or the same one again? Give the samples in events=, "
            "or list the row in skip_rows=.",
        )
    return [Withdrawal(float(ts[row]), float(signal.values[row])) for row in rows]


def _logged(log: Log, signal: Signal, ts: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " logged"]:
    """The rows with a value, in order of time; of several at one time, the last."""
    rows = np.flatnonzero(np.isfinite(signal.values))
    if not rows.size:
        raise log.table.error(0, signal.column, "is not a feed, and no other row has one. Give the feed in inputs=.")
    rows = rows[np.argsort(ts[rows], kind="stable")]
    return rows[np.append(np.diff(ts[rows]) > 0, True)]


def _steps(times: Float[np.ndarray, " n"], rates: Float[np.ndarray, " n"], t0: float) -> Steps:
    if times[0] > t0:
        times, rates = np.append(t0, times), np.append(0.0, rates)
    # The integrator stops at every step, so keep only those that change the rate.
    changes = np.append(True, np.diff(rates) != 0)
    return Steps(times[changes], rates[changes])
