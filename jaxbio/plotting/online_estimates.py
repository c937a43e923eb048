"""Figures of what observers estimate and of what adaptive controllers learn."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from ..compilation.pytrees import on_host
from ..control.adaptive.state import AdaptiveInfo, Learned, first_parameters, parameter_units
from ..control.observed import ObservedInfo
from ..core.errors import JaxbioError
from ..core.shapes import array_name, entries
from ..core.types import AnyArray
from ..data.experiment import Experiment
from ..observers.observer import StateEstimate, estimate_units
from ..simulation.trajectory import Trajectory
from .canvas import COLOURS, GREY, add_legend, draw, label, literal, panels, shown, with_few_entries


def _times(t: float | Float[AnyArray, "..."]) -> Float[np.ndarray, " times"]:
    if np.ndim(t) > 1:
        raise JaxbioError("These are the diagnostics of several runs. Pick one with jax.tree.map(lambda a: a[0], ...).")
    return np.atleast_1d(t)


@draw.register
def _estimate(
    estimate: StateEstimate, *, names: Sequence[str] | None = None, truth: Trajectory | Experiment | None = None
) -> Figure:
    ts, (units, time_unit) = _times(estimate.t), estimate_units(estimate)
    values, stderr = (
        {**of, **entries(of, np.ndim(estimate.t))} for of in (on_host(estimate.values), on_host(estimate.stderr))
    )
    chosen = list(units) if names is None else shown(names, values)
    figure, axes = panels(len(chosen), "Estimates")
    for panel, name in zip(axes, chosen, strict=True):
        # An array shares one panel, unless its entries are named.
        lines = with_few_entries(entries({name: values[name]}, np.ndim(estimate.t)))
        for place, line in enumerate(lines):
            value, error = np.atleast_1d(values[line]), 2 * np.atleast_1d(stderr[line])
            colour = COLOURS[place % len(COLOURS)]
            panel.plot(ts, value, ".-", color=colour, markersize=3, label="estimate" if line == name else literal(line))
            band = "2 standard errors" if place == 0 else None
            panel.fill_between(ts, value - error, value + error, color=colour, alpha=0.2, label=band)
            if truth is not None and line in truth:
                panel.plot(truth.ts, truth[line], "--", color="black", linewidth=1.1, label="plant")
        panel.set(
            xlabel=label("time", time_unit), ylabel=label(name, units[name if name in units else array_name(name)])
        )
    add_legend(figure)
    return figure


@draw.register
def _observed(info: ObservedInfo, **options: object) -> Figure:
    return draw(info.estimate, **options)


@draw.register
def _adaptation(info: AdaptiveInfo, *, names: Sequence[str] | None = None) -> Figure:
    ts, (units, time_unit) = _times(info.t), parameter_units(info)
    series: dict[str, AnyArray] = {
        f"{name} in d{rate}/dt": value for rate, terms in info.terms.items() for name, value in terms.items()
    }
    series |= {name: info.params[name] for name in units}
    series |= {f"correction of {name}": value for name, value in info.adaptation.get("correction", {}).items()}
    if not series:
        raise JaxbioError("This controller adapts nothing. Plot the closed loop itself.")
    chosen = shown(names, series)
    figure, axes = panels(len(chosen), "Adaptation")
    for panel, name in zip(axes, chosen, strict=True):
        panel.plot(ts, np.reshape(series[name], (len(ts), -1)), ".-", markersize=2)
        panel.set(xlabel=label("time", time_unit), ylabel=label(name, units.get(name, "")))
    return figure


@draw.register
def _learned(learned: Learned) -> Figure:
    if not (learned.params or learned.terms):
        raise JaxbioError("This controller adapts nothing. Plot the closed loop itself.")
    figure, axes = panels(len(learned.terms) + bool(learned.params), f"Learnt from {int(learned.samples)} samples")
    for panel, (rate, terms) in zip(axes, learned.terms.items(), strict=False):
        errors = None if learned.stderr is None else [2 * learned.stderr[rate][name] for name in terms]
        panel.barh([literal(name) for name in terms], np.array(list(terms.values())), xerr=errors)
        panel.axvline(0.0, color=GREY, linewidth=0.8)
        panel.locator_params(axis="x", nbins=4)
        panel.set_xlabel(literal(f"coefficient in d{rate}/dt") + ("" if errors is None else ", 2 s.e."))
    if learned.params:
        first = first_parameters(learned)
        for row, (name, value) in enumerate(learned.params.items()):
            change = np.ravel(100 * (np.asarray(value) / np.where(first[name] == 0, np.nan, first[name]) - 1))
            axes[-1].plot(change, np.full(len(change), row), "o", color=COLOURS[0])
        axes[-1].set_yticks(range(len(first)), [literal(name) for name in first])
        axes[-1].axvline(0.0, color=GREY, linewidth=0.8)
        axes[-1].set_xlabel("change of the parameter (%)")
    return figure
