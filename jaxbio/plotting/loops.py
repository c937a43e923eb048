"""Figures of closed loops, of comparisons of controllers, and of tunings."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..control.loop.result import ClosedLoop
from ..control.tracking.reference import ReferenceLike, ReferenceTracker, as_reference
from ..core.errors import JaxbioError
from ..simulation.trajectory import variables_of
from ..tuning.compare import Comparison, compared_metric, describe_draws
from ..tuning.tune import Tuning, tuned_metric
from .canvas import COLOURS, GREY, add_legend, colour_at, draw, label, literal, panels, shown
from .trajectories import run_panels


def _draw_reference(
    axes: dict[str, Axes], reference: ReferenceLike | ReferenceTracker | None, start: float, end: float
) -> None:
    if reference is None:
        return
    profiles = reference.reference if isinstance(reference, ReferenceTracker) else as_reference(reference)
    ts = np.linspace(start, end, 1001)
    for name in axes.keys() & profiles.keys():
        axes[name].plot(ts, profiles[name](ts), "--", color="black", linewidth=1.1, label="reference")


@draw.register
def _loop(
    loop: ClosedLoop, *, names: Sequence[str] | None = None, reference: ReferenceLike | ReferenceTracker | None = None
) -> Figure:
    figure, axes = run_panels(loop, names, "Closed loop", label="plant")
    ts = np.asarray(loop.ts)
    _draw_reference(axes, reference, ts.min(), ts.max())
    for name, panel in axes.items():
        if loop[name].ndim > ts.ndim:
            continue
        true = np.asarray(loop[name])[..., :-1]
        if name in loop.commanded:
            for line in panel.lines[: true[..., 0].size]:
                line.set_drawstyle("steps-post")
        if ts.ndim > 1:
            continue
        for signals in loop.measured, loop.commanded:
            if name in signals and not np.allclose(signals[name], true, rtol=1e-9, atol=0):
                panel.plot(
                    ts[:-1], signals[name], ".", color=GREY, markersize=3, zorder=1, label="measured or commanded"
                )
        if name in loop.commanded and np.any(fell_back := np.asarray(loop.fell_back)):
            panel.plot(ts[:-1][fell_back], true[fell_back], "x", color=COLOURS[1], label="controller fell back")
    add_legend(figure)
    return figure


def _suits_log_scale(values: np.ndarray) -> bool:
    """Whether the scores are positive and span a wide range."""
    return bool(values.size and values.min() > 0 and np.quantile(values, 0.95) > 20 * np.quantile(values, 0.05))


def _draw_scores(boxes: Axes, curves: Axes, comparison: Comparison) -> None:
    """Each controller's scores as a box plot and as an empirical distribution function."""
    scores = [comparison[name].values[comparison[name].ok] for name in comparison.names]
    for index, (name, values) in enumerate(zip(comparison.names, scores, strict=True)):
        if not len(values):
            continue
        colour, (least, low, median, high, most) = colour_at(index), np.quantile(values, [0, 0.05, 0.5, 0.95, 1])
        boxes.plot([least, most], [index] * 2, color=colour, linewidth=1)
        boxes.plot([low, high], [index] * 2, color=colour, linewidth=8, alpha=0.5, solid_capstyle="butt")
        boxes.plot(median, index, "|", color=colour, markersize=14, markeredgewidth=2)
        boxes.plot(values.mean(), index, "o", color="black", markersize=3.5)
        shares = np.arange(len(values) + 1) / len(comparison[name].ok)
        curves.step(np.sort(np.append(values, least)), shares, where="post", color=colour, label=literal(name))
    failed = {name: comparison[name].failed for name in comparison.names}
    texts = [literal(name) + (f"\n({count} failed)" if count else "") for name, count in failed.items()]
    boxes.set_yticks(range(len(texts)), texts)
    boxes.set_ylim(len(texts) - 0.5, -0.5)
    boxes.set_title("range, 5 to 95%, median, mean (dot)", fontsize="small")
    curves.set_ylabel("share of draws below")
    for panel in boxes, curves:
        panel.set(
            xlabel=label(*compared_metric(comparison)),
            xscale="log" if _suits_log_scale(np.concatenate(scores)) else "linear",
        )


@draw.register
def _comparison(
    comparison: Comparison,
    *,
    names: Sequence[str] | None = (),
    reference: ReferenceLike | ReferenceTracker | None = None,
) -> Figure:
    if not any(comparison[name].ok.any() for name in comparison.names):
        raise JaxbioError(f"There is nothing to draw. {comparison.message}")
    first = comparison.runs[comparison.names[0]].values
    chosen = shown(names, first.names)
    title = describe_draws(comparison) + ("; over time, the median and 5 to 95%" if chosen else "")
    figure, (boxes, curves, *others) = panels(2 + len(chosen), title)
    figure.set_figwidth(figure.get_figwidth() + 1.0)
    _draw_scores(boxes, curves, comparison)
    axes = dict(zip(chosen, others, strict=True))
    for variable, panel in axes.items():
        step: Literal["post"] | None = "post" if variable in variables_of(first).inputs else None
        for index, runs in enumerate(comparison.runs[name] for name in comparison.names):
            if runs.ok.any():
                ts, (low, median, high) = runs.values.ts[0], runs.quantile([0.05, 0.5, 0.95], variable).value
                panel.fill_between(ts, low, high, step=step, color=colour_at(index), alpha=0.2, linewidth=0)
                panel.plot(ts, median, color=colour_at(index), drawstyle="steps-post" if step else "default")
        panel.set(xlabel=label("time", variables_of(first).time_unit), ylabel=label(variable, first.units[variable]))
    _draw_reference(axes, reference, first.ts.min(), first.ts.max())
    add_legend(figure)
    return figure


@draw.register
def _tuning(tuning: Tuning) -> Figure:
    figure, (panel,) = panels(1, "Tuning")
    scores, counts = np.asarray(tuning.scores), 1 + np.arange(len(tuning.scores))
    panel.plot(counts, scores, ".", markersize=3, alpha=0.6, label="tried")
    panel.step(counts, np.fmin.accumulate(scores), where="post", color=COLOURS[1], label="best so far")
    panel.axhline(tuning.initial_score, color="black", linestyle="--", linewidth=1.1, label="before")
    panel.set(
        xlabel="candidate" if tuning.method == "random" else "step",
        ylabel="mean " + label(*tuned_metric(tuning)),
        yscale="log" if _suits_log_scale(scores[np.isfinite(scores)]) else "linear",
    )
    add_legend(figure)
    return figure
