"""Figures of fits and predictions."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.shapes import array_name
from ..data.experiment import Experiment
from ..estimation.fit.result import Fit, record_of
from ..estimation.uncertainty.prediction import Prediction, experiment_of, predict
from .canvas import COLOURS, GREY, Style, add_legend, colour_at, draw, label, literal, panels, shown, with_few_entries
from .trajectories import draw_variable, variable_names

_MOST_NAMED_RUNS = 12
_MARKERS = "os^Dv"


def _style(fit: Fit, position: int) -> Style:
    names = list(fit.experiments)
    return {
        "color": colour_at(position),
        "marker": _MARKERS[position // len(COLOURS) % len(_MARKERS)],
        "label": literal(names[position]) if len(names) <= _MOST_NAMED_RUNS else None,
    }


def _draw_measured(panel: Axes, run: Experiment | None, name: str, **style: Unpack[Style]) -> None:
    if run is not None and name in run:
        size = 4 if np.isfinite(run[name]).sum() < 100 else 1.5
        panel.errorbar(run.ts, run[name], run.sd.get(name), linestyle="", markersize=size, elinewidth=0.8, **style)


def _draw_predicted(panel: Axes, prediction: Prediction, name: str, colour: str) -> None:
    draw_variable(panel, prediction.trajectory, name, color=colour)
    if array_name(name) in prediction.stderr and prediction[name].ndim == 1:
        # The band of a poor fit must not squash the data, so it is clipped to one range of the curve each way.
        low, high = np.nanmin(prediction[name]), np.nanmax(prediction[name])
        ends = np.clip(prediction.band(name), 2 * low - high, 2 * high - low)
        panel.fill_between(prediction.ts, *ends, color=colour, alpha=0.2, linewidth=0)


def _residuals(fit: Fit, names: list[str]) -> Figure:
    record = record_of(fit)
    data, standardised = record.data, record.misfits / record.precision.scatter
    figure, axes = panels(len(names), "Measured minus predicted, in standard deviations")
    for panel, name in zip(axes, names, strict=True):
        panel.axhspan(-2, 2, color=GREY, alpha=0.1, linewidth=0)
        panel.axhline(0, color=GREY, linewidth=0.8)
        for position, (_, run) in enumerate(record.experiments):
            rows = (data.run == position) & (data.variable == data.names.index(name))
            panel.plot(run.ts[data.row[rows]], standardised[rows], linewidth=0.5, markersize=4, **_style(fit, position))
        panel.set(xlabel=label("time", record.model.time_unit), ylabel=literal(f"residual of {name}"))
    add_legend(figure)
    return figure


@draw.register
def _fit(fit: Fit, *, names: Sequence[str] | None = None, residuals: bool = False) -> Figure:
    measured = record_of(fit).data.names
    if residuals:
        return _residuals(fit, shown(with_few_entries(measured) if names is None else names, measured))
    predictions = [predict(fit, name, np.linspace(run.t0, run.ts[-1], 255)) for name, run in fit.experiments.items()]
    chosen = variable_names(predictions[0].trajectory, with_few_entries(measured) if names is None else names)
    verdict = "with 95% bands" if fit.ok else "(not converged)"
    figure, axes = panels(len(chosen), f"Fit of {type(fit.model).__name__} {verdict}")
    for panel, name in zip(axes, chosen, strict=True):
        for position, prediction in enumerate(predictions):
            style = _style(fit, position)
            _draw_predicted(panel, prediction, name, style["color"])
            _draw_measured(panel, experiment_of(prediction), name, **style)
    add_legend(figure)
    return figure


@draw.register
def _prediction(prediction: Prediction, *, names: Sequence[str] | None = None) -> Figure:
    chosen = variable_names(prediction.trajectory, names)
    figure, axes = panels(len(chosen), "Prediction with 95% bands")
    for panel, name in zip(axes, chosen, strict=True):
        _draw_predicted(panel, prediction, name, COLOURS[0])
        _draw_measured(panel, experiment_of(prediction), name, color=COLOURS[1], marker="o", label="measured")
    add_legend(figure)
    return figure
