"""What every figure shares: the dispatch on the kind of result, the grid of panels, colours and labels."""

import functools
import itertools
import math
from collections.abc import Collection, Sequence
from typing import Final, TypedDict

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.errors import JaxbioError, as_names, check_names, kind_of
from ..core.shapes import array_name

# The palette of Okabe and Ito, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"
_MOST_ENTRIES = 6


class Style(TypedDict, total=False):
    """Matplotlib's options for a line."""

    color: str
    drawstyle: str
    label: str | None
    linestyle: str
    linewidth: float
    marker: str


@functools.singledispatch
def draw(result: object, **options: object) -> Figure:
    """Draw a result with the function that is registered for its type.

    `draw.register` evaluates a function's annotations, so they must not name anything behind `TYPE_CHECKING`.
    """
    raise JaxbioError(f"jb.plot draws the results of jaxbio, such as a run, a fit or a plan, not {kind_of(result)}.")


def colour_at(index: int) -> str:
    """The colour of the series `index`. The palette repeats."""
    return COLOURS[index % len(COLOURS)]


def literal(text: str) -> str:
    """A user's name as plain text: Matplotlib would read dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def label(name: str, unit: str = "") -> str:
    """An axis label: the name, and the unit if there is one."""
    return literal(f"{name} ({unit})" if unit and unit != "-" else name)


def shown(names: Sequence[str] | None, available: Collection[str]) -> list[str]:
    """The checked `names` option of a plot."""
    chosen = list(as_names(available if names is None else names, "names"))
    check_names(chosen, available, "variable", "names")
    return chosen


def with_few_entries(names: Collection[str]) -> list[str]:
    """`names`, but of the entries of a long array only a few, evenly spread."""
    kept = []
    for _, group in itertools.groupby(names, array_name):
        entries = list(group)
        kept += [
            entries[index] for index in np.unique(np.linspace(0, len(entries) - 1, _MOST_ENTRIES).round().astype(int))
        ]
    return kept


def panels(count: int, title: str = "") -> tuple[Figure, list[Axes]]:
    """A figure with `count` empty panels."""
    if not count:
        raise JaxbioError("There is nothing to draw: no variable is named.")
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(max(3.6 * columns, 5.5), 2.6 * rows + 0.8), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    if title:
        figure.suptitle(literal(title))
    return figure, axes


def add_legend(figure: Figure) -> None:
    """One legend below the panels, with each label once."""
    entries: dict[str, Artist] = {}
    for panel in figure.axes:
        handles, texts = panel.get_legend_handles_labels()
        entries.update(zip(texts, handles, strict=True))
    if entries:
        place: Final = "outside lower center"
        figure.legend(entries.values(), entries, loc=place, ncols=min(len(entries), 4), frameon=False)
