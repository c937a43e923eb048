"""The figure of an experiment's measurements."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..data.experiment import Experiment
from .canvas import draw, label, panels, shown, with_few_entries


@draw.register
def _experiment(batch: Experiment, *, names: Sequence[str] | None = None) -> Figure:
    chosen = shown(with_few_entries(batch.measurements) if names is None else names, batch.measurements)
    figure, axes = panels(len(chosen), batch.name or "Measurements")
    for panel, name in zip(axes, chosen, strict=True):
        measured = np.isfinite(batch[name])
        errors = np.nan_to_num(batch.sd[name][measured]) if name in batch.sd else None
        panel.errorbar(batch.ts[measured], batch[name][measured], errors, fmt="o", markersize=3.5, linewidth=1.0)
        panel.set(xlabel=label("time", batch.time_unit or ""), ylabel=label(name, batch.units.get(name, "")))
    return figure
