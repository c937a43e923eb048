"""Figures. Matplotlib is imported at the first call of `plot`."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot"]


def plot(result: Any, **options: Any) -> "Figure":
    """Draw any result of jaxbio and return the Matplotlib figure, to show or to save with `savefig`.

    For results over time, `names` chooses the variables.
    """
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")  # each module registers the results that it draws
    from .canvas import draw

    return draw(result, **options)
