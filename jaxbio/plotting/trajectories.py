"""Figures of runs and of their sensitivities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.errors import JaxbioError
from ..core.trajectory import Trajectory
from ..simulation.sensitivities import Sensitivities
from .canvas import COLOURS, add_legend, draw, label, literal, panels, shown


def draw_variable(panel: Axes, run: Trajectory, name: str, **style: Any) -> None:
    """One variable of a run over time. An input that is mostly level between output times is drawn as steps."""
    ts, values = np.asarray(run.ts), np.asarray(run[name])
    if name in run._variables.inputs and np.mean(np.diff(values) == 0) >= 0.5:
        style = {"drawstyle": "steps-post", **style}
    panel.plot(ts.T, values.T, **{"color": COLOURS[0], **style})
    panel.set(xlabel=label("time", run._variables.time_unit), ylabel=label(name, run.units[name]))


def run_panels(run: Trajectory, names: Sequence[str] | None, title: str = "", **style: Any) -> tuple[Figure, dict]:
    """A figure of the run, and its panel for each name."""
    if not np.any(run.ok) and not np.isfinite(run[run.names[0]]).any():
        raise JaxbioError(f"There is nothing to draw. {run.message}")
    chosen = shown(names, run.names)
    figure, axes = panels(len(chosen), title)
    for panel, name in zip(axes, chosen, strict=True):
        draw_variable(panel, run, name, **style)
    return figure, dict(zip(chosen, axes, strict=True))


@draw.register
def _trajectory(run: Trajectory, *, names: Sequence[str] | None = None) -> Figure:
    return run_panels(run, names)[0]


@draw.register
def _sensitivities(result: Sensitivities, *, names: Sequence[str] | None = None) -> Figure:
    run = result.trajectory
    pairs = [(name, argument) for name in shown(names, result.of) for argument in result.wrt]
    figure, axes = panels(len(pairs), "Sensitivities")
    for panel, (name, argument) in zip(axes, pairs, strict=True):
        slopes = np.asarray(result[name][argument])
        if name in run:
            panel.plot(run.ts, slopes.reshape(len(run.ts), -1))
            panel.set_xlabel(label("time", run._variables.time_unit))
        else:
            panel.bar(np.arange(slopes.size), slopes.ravel())
            panel.set_xlabel(literal(f"entry of {argument}"))
        panel.set_ylabel(literal(f"d {name} / d {argument}"))
    add_legend(figure)
    return figure
