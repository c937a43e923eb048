"""Figures of Monte Carlo studies and of Sobol indices."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import PyTree
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.errors import JaxbioError, as_names
from ..simulation.trajectory import Trajectory
from ..sweeps.sobol_indices import SobolIndices, indexed_quantities
from ..sweeps.summaries.confidence_intervals import Estimate, Statistic
from ..sweeps.summaries.quantities import Limit, LimitsLike, Quantity, checked_limits, full_name, quantities
from ..sweeps.summaries.running_statistics import Tally
from ..sweeps.sweep import Sweep, limits_of, parameter_unit, quantities_of, tally_of
from .canvas import COLOURS, GREY, Style, add_legend, draw, label, literal, panels
from .trajectories import draw_variable

_MOST_PANELS = 16
_MOST_DOTS = 2000
_REFERENCE: Style = {"color": "black", "linestyle": "--", "linewidth": 1.2, "label": "reference"}


def _chosen(names: Sequence[str] | None, found: Mapping[str, Quantity]) -> list[str]:
    asked = list(found)[:_MOST_PANELS] if names is None else as_names(names, "names")
    if not asked:
        raise JaxbioError("There is nothing to draw: no quantity is named.")
    return [full_name(name, found, "names") for name in asked]


def _abscissa(panel: Axes, quantity: Quantity) -> np.ndarray:
    """The times of a run, or else the positions in an array. Times that vary between samples give their median.

    An array state is drawn as it is at the end.
    """
    if quantity.width > 1:
        panel.set_xlabel("entry, at the last time")
        return np.arange(quantity.width)
    if quantity.ts is None or quantity.ts.ndim > 2:
        panel.set_xlabel("entry")
        return np.arange(quantity.values[0].size)
    panel.set_xlabel(label("time", quantity.time_unit))
    return np.nanmedian(quantity.ts, axis=0)


def _draw_bands(panel: Axes, xs: np.ndarray, tally: Tally, stepped: bool) -> None:
    levels = tally.quantile([0, 0.05, 0.25, 0.5, 0.75, 0.95, 1], 0.95).value.reshape(7, -1)[:, -len(xs) :]
    for inner, (text, alpha) in enumerate([("all samples", 0.12), ("5 to 95%", 0.25), ("25 to 75%", 0.45)]):
        low, high = levels[inner], levels[6 - inner]
        panel.fill_between(
            xs, low, high, step="post" if stepped else None, color=COLOURS[0], alpha=alpha, linewidth=0, label=text
        )
    panel.plot(xs, levels[3], color=COLOURS[0], drawstyle="steps-post" if stepped else "default", label="median")


def _draw_histogram(panel: Axes, tally: Tally) -> None:
    rows, weights = tally.weighted()
    low, high = float(tally.min), float(tally.max)
    margin = 0.0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 0.5
    edges = np.linspace(low - margin, high + margin, int(np.clip(np.sqrt(tally.count), 5, 60)) | 1)
    panel.hist(rows, edges.tolist(), weights=weights, color=COLOURS[0], alpha=0.45)
    lower, median, upper = tally.quantile([0.05, 0.5, 0.95], 0.95).value
    panel.axvspan(lower, upper, color=COLOURS[0], alpha=0.12, linewidth=0, label="5 to 95%")
    panel.axvline(median, color=COLOURS[0], label="median")
    panel.set_ylabel("samples")


def _draw_limit(panel: Axes, limit: Limit, xs: np.ndarray | None) -> None:
    for end in filter(np.isfinite, (limit.low, limit.high)):
        if xs is not None and limit.final:
            panel.plot(xs[-1], end, "_", color=COLOURS[1], markersize=16, markeredgewidth=2, label="final limit")
        else:
            (panel.axvline if xs is None else panel.axhline)(end, color=COLOURS[1], linestyle=":", label="limit")


def _draw_reference(panel: Axes, reference: object, name: str, xs: np.ndarray | None) -> None:
    run, variable = getattr(reference, "trajectory", reference), name.rpartition(".")[2]
    if isinstance(run, Trajectory):
        if variable in run and xs is not None and run[variable].ndim > run.ts.ndim:
            panel.plot(xs, np.ravel(run[variable])[-len(xs) :], **_REFERENCE)
        elif variable in run and xs is not None:
            draw_variable(panel, run, variable, **_REFERENCE)
        elif variable in run:
            panel.axvline(run[variable][-1], **_REFERENCE)  # type: ignore[arg-type]  # it takes a JAX scalar too
        return
    like_a_sample = np.asarray(reference) if name == "value" and not isinstance(reference, Mapping) else reference
    given = quantities(_as_arrays(like_a_sample))
    if name in given:
        values = given[name].values.ravel()
        if xs is None:
            panel.axvline(values[-1], **_REFERENCE)
        elif values.size in (1, xs.size):
            panel.plot(xs, np.broadcast_to(values, xs.shape), **_REFERENCE)
        else:
            raise JaxbioError(f"The reference has {values.size} values of {name!r}, and a sample has {xs.size}.")


def _as_arrays(tree: PyTree) -> PyTree:
    return {name: _as_arrays(part) for name, part in tree.items()} if isinstance(tree, Mapping) else np.asarray(tree)


def _most_correlated(sweep: Sweep, name: str) -> list[str]:
    """The two parameters that correlate most with a quantity."""
    ok = np.asarray(sweep.ok)
    if sweep.params is None or ok.sum() < 3 or np.std(values := sweep[name][ok]) == 0:
        return []
    draws = {of: np.asarray(drawn)[ok] for of, drawn in sweep.params.items() if drawn.ndim == 1}
    strength = {of: abs(np.corrcoef(drawn, values)[0, 1]) for of, drawn in draws.items() if np.ptp(drawn) > 0}
    return sorted(strength, key=lambda of: -strength[of])[:2]


@draw.register
def _sweep(
    sweep: Sweep, *, names: Sequence[str] | None = None, reference: object = None, limits: LimitsLike | None = None
) -> Figure:
    found = quantities_of(sweep)
    tallies = {name: tally_of(sweep, name) for name in _chosen(names, found)}
    checked = limits_of(sweep) if limits is None else checked_limits(limits, found)
    first, *others = tallies
    causes = _most_correlated(sweep, first) if not others and found[first].values.ndim == 1 else []
    title = f"{len(sweep.ok)} samples" + (f", of which {sweep.failed} failed and are not shown" if sweep.failed else "")
    figure, axes = panels(len(tallies) + len(causes), title)
    for panel, (name, tally) in zip(axes, tallies.items(), strict=False):
        quantity, xs = found[name], None
        if quantity.values[0].size > 1:
            xs, course = _abscissa(panel, quantity), np.ravel(tally.average)
            _draw_bands(panel, xs, tally, stepped=quantity.is_input and np.mean(np.diff(course) == 0) >= 0.5)
        else:
            _draw_histogram(panel, tally.last())
        if reference is not None:
            _draw_reference(panel, reference, name, xs)
        for limit in (limit for _, limit in checked if limit.quantity == name):
            _draw_limit(panel, limit, xs)
        (panel.set_xlabel if xs is None else panel.set_ylabel)(label(name, quantity.unit))
    for panel, cause in zip(axes[len(tallies) :], causes, strict=True):
        dots = np.flatnonzero(sweep.ok)[:_MOST_DOTS]
        panel.plot(np.asarray(sweep.params[cause])[dots], sweep[first][dots], ".", markersize=3, alpha=0.5)
        unit = parameter_unit(sweep, cause)
        panel.set(xlabel=label(cause, unit), ylabel=label(first, found[first].unit))
    add_legend(figure)
    return figure


def _draw_index_bars(
    panel: Axes, first: Mapping[str, Estimate[Statistic]], total: Mapping[str, Estimate[Statistic]]
) -> None:
    order = sorted(total, key=lambda parameter: np.ravel(total[parameter].value)[-1])
    for shift, indices, text, colour in (0.2, first, "first order", COLOURS[0]), (-0.2, total, "total", COLOURS[4]):
        value, low, high = np.array([np.ravel(indices[parameter]) for parameter in order]).T
        places, errors = np.arange(len(order)) + shift, [value - low, high - value]
        panel.barh(places, value, 0.4, xerr=errors, color=colour, ecolor=GREY, label=f"{text}, with 95% interval")
    panel.set_yticks(range(len(order)), [literal(parameter) for parameter in order])


@draw.register
def _sobol(indices: SobolIndices, *, names: Sequence[str] | None = None) -> Figure:
    found = indexed_quantities(indices)
    chosen = _chosen(names, found)
    figure, axes = panels(len(chosen), "Sobol indices")
    for panel, name in zip(axes, chosen, strict=True):
        total = indices.total(name)
        if all(np.isnan(index.value).all() for index in total.values()):
            panel.set_axis_off()
            panel.text(0.5, 0.5, literal(f"{name} does not vary"), ha="center", transform=panel.transAxes)
        elif found[name].values[0].size == 1:
            _draw_index_bars(panel, indices.first(name), total)
            panel.set_xlabel(literal(f"share of the variance of {name}"))
        else:
            xs = _abscissa(panel, found[name])
            for number, (parameter, (value, low, high)) in enumerate(total.items()):
                turn, colour = divmod(number, len(COLOURS))
                dashes = ("-", "--", ":")[turn % 3]
                panel.plot(xs, value.ravel(), dashes, color=COLOURS[colour], label=literal(parameter))
                panel.fill_between(xs, low.ravel(), high.ravel(), color=COLOURS[colour], alpha=0.15, linewidth=0)
            panel.set_ylabel(literal(f"total index of {name}"))
    figure.set_figheight(max(figure.get_figheight(), 1.4 + 0.25 * len(indices.parameters)))
    add_legend(figure)
    return figure
