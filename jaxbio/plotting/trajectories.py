"""Figures of runs and of their sensitivities."""

import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.errors import JaxbioError, as_names
from ..core.types import AnyArray
from ..simulation.derivatives.finite_differences import DerivativeCheck
from ..simulation.derivatives.sensitivities import Sensitivities, argument_units
from ..simulation.trajectory import Trajectory, variables_of
from .canvas import COLOURS, GREY, Style, add_legend, draw, label, literal, panels, shown

_MOST_FIRINGS = 200


def draw_variable(panel: Axes, run: Trajectory, name: str, **style: Unpack[Style]) -> None:
    """Draw one variable of a run over time. An input that is mostly constant between output times is drawn as steps."""
    ts, values = np.asarray(run.ts), np.asarray(run[name])
    if name in variables_of(run).inputs and np.mean(np.diff(values) == 0) >= 0.5:
        style = {"drawstyle": "steps-post", **style}
    if values.ndim > ts.ndim:
        # Of a batch, the mean run: a line for each entry is as much as a panel holds.
        rows = values.reshape(-1, ts.shape[-1], math.prod(values.shape[ts.ndim :]))
        _draw_entries(panel, ts.reshape(-1, ts.shape[-1])[0], np.nanmean(rows, axis=0), name, on_a_scale=True)
    else:
        style = {"color": COLOURS[0], **style}
        panel.plot(ts.T, values.T, **style)
    panel.set(xlabel=label("time", variables_of(run).time_unit), ylabel=label(name, variables_of(run).unit(name)))


def _mark_firings(panel: Axes, run: Trajectory) -> None:
    for position in variables_of(run).triggers if run.ts.ndim == 1 else ():
        times = np.asarray(run.event_times[position])
        for time in times[np.isfinite(times)][:_MOST_FIRINGS]:
            panel.axvline(time, color=GREY, linestyle=":", linewidth=0.9, label="a trigger fired")


def variable_names(run: Trajectory, names: Sequence[str] | None) -> list[str]:
    """The checked `names` option for a run. It may name entries of an array state."""
    asked = () if names is None else as_names(names, "names")
    return shown(names, dict.fromkeys([*run.names, *(name for name in asked if name in run)]))


def run_panels(
    run: Trajectory, names: Sequence[str] | None, title: str = "", **style: Unpack[Style]
) -> tuple[Figure, dict[str, Axes]]:
    """A figure of the run, and its panel for each name."""
    if not np.any(run.ok) and not np.isfinite(run[run.names[0]]).any():
        raise JaxbioError(f"There is nothing to draw. {run.message}")
    chosen = variable_names(run, names)
    figure, axes = panels(len(chosen), title)
    for panel, name in zip(axes, chosen, strict=True):
        draw_variable(panel, run, name, **style)
        _mark_firings(panel, run)
    return figure, dict(zip(chosen, axes, strict=True))


@draw.register
def _trajectory(run: Trajectory, *, names: Sequence[str] | None = None) -> Figure:
    figure = run_panels(run, names)[0]
    add_legend(figure)
    return figure


def _per(top: str, bottom: str) -> str:
    """The unit of a derivative."""
    top, bottom = ("" if unit == "-" else unit for unit in (top, bottom))
    return f"{top} per {bottom}".strip() if bottom else top


def _draw_entries(
    panel: Axes,
    ts: Float[AnyArray, " times"],
    slopes: Float[np.ndarray, "times entries"],
    argument: str,
    on_a_scale: bool = False,
) -> None:
    """A line for each entry of an argument: named in the legend or, if they outnumber the colours, on a scale."""
    lines = panel.plot(ts, slopes)
    if len(lines) > len(COLOURS) or on_a_scale:
        scale = ScalarMappable(Normalize(0, len(lines) - 1), "cividis")
        for line, colour in zip(lines, scale.to_rgba(np.arange(len(lines))), strict=True):
            line.set_color(colour)
        panel.figure.colorbar(scale, ax=panel, label=literal(f"entry of {argument}"), ticks=MaxNLocator(integer=True))
    elif len(lines) > 1:
        for entry, line in enumerate(lines):
            line.set_label(f"entry {entry}")


@draw.register
def _sensitivities(result: Sensitivities, *, names: Sequence[str] | None = None) -> Figure:
    run, units = result.trajectory, argument_units(result)
    pairs = [(name, argument) for name in shown(names, result.of) for argument in result.wrt]
    figure, axes = panels(len(pairs), "Sensitivities")
    for panel, (name, argument) in zip(axes, pairs, strict=True):
        slopes = np.asarray(result[name][argument])
        if name in run:
            _draw_entries(panel, run.ts, slopes.reshape(len(run.ts), -1), name if run[name].ndim > 1 else argument)
            panel.set_xlabel(label("time", variables_of(run).time_unit))
        else:
            panel.bar(np.arange(slopes.size), slopes.ravel())
            panel.set_xlabel(literal(f"entry of {argument}"))
            panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        unit = _per(run.units.get(name, ""), units[argument])
        panel.set_ylabel(literal(f"d {name} / d {argument}" + (f"\n({unit})" if unit else "")))
    add_legend(figure)
    return figure


@draw.register
def _derivative_check(check: DerivativeCheck) -> Figure:
    figure, (panel,) = panels(1, "Derivatives beside finite differences")
    names = check.sensitivities.wrt
    errors = np.clip([max(check.errors[name].values()) for name in names], 1e-12, 1e3)
    colours = [COLOURS[name in check.disagreeing] for name in names]
    panel.barh([literal(name) for name in names], errors, color=colours, height=0.6, log=True)
    panel.axvline(check.tolerance, color=GREY, linestyle=":", label="tolerance")
    panel.set(xlabel="largest relative difference", xlim=(min(errors.min(), check.tolerance) / 100, None))
    panel.invert_yaxis()
    add_legend(figure)
    return figure
