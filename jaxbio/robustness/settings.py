"""The numbers of a controller that are tuned, as a point in the unit cube."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..control.controller import Controller
from ..core import parameters
from ..core.arrays import interval
from ..core.errors import JaxbioError, unknown_name

_LOG_SCALE_FROM = 99.9


def _named_leaves(controller: Controller) -> dict[str, Any]:
    paths = jax.tree_util.tree_leaves_with_path(controller)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def _default_ranges(controller: Controller) -> Mapping[str, Any]:
    if hasattr(controller, "tunable"):
        return controller.tunable()
    # The parameters of a model inside the controller are no settings.
    return {name: declared[:2] for name, declared in parameters.declared(controller).items() if "." not in name}


class Settings:
    """The entries of all tuned arrays, in one flat vector."""

    def __init__(self, controller: Controller, ranges: Mapping[str, Any] | None) -> None:
        ranges = _default_ranges(controller) if ranges is None else ranges
        if not isinstance(ranges, Mapping) or not ranges:
            raise JaxbioError(
                f"Name the numbers of this {type(controller).__name__} to tune, with a range for each: "
                'settings={"kp": (0.1, 10.0)}, or "kp.F" for one entry of a dict.'
            )
        self.controller, self.shapes = controller, {}
        leaves = {name: leaf for name, leaf in _named_leaves(controller).items() if eqx.is_array_like(leaf)}
        columns = {}
        for chosen, pair in ranges.items():
            names = [name for name in leaves if f"{name}.".startswith(f"{chosen}.")]
            if not names:
                choices = dict.fromkeys(".".join(name.split(".")[:depth]) for depth in (1, 2) for name in leaves)
                raise unknown_name(chosen, choices, "setting", "settings")
            for name in names:
                columns[name] = _column(name, leaves[name], interval(pair, f"settings[{chosen!r}]"))
                self.shapes[name] = np.shape(leaves[name])
        self.own, self.low, self.high = np.concatenate(list(columns.values()), axis=1)
        small, large = np.sort(np.abs([self.low, self.high]), axis=0)
        self._logarithmic = (self.low * self.high > 0) & (large >= _LOG_SCALE_FROM * small)
        self._ratio = np.divide(self.high, self.low, out=np.full(len(self.own), np.e), where=self._logarithmic)

    @property
    def own_is_inside(self) -> bool:
        return bool(np.all((self.low <= self.own) & (self.own <= self.high)))

    def values(self, fractions: np.ndarray) -> np.ndarray:
        """The vectors at points of the unit cube."""
        linear = self.low + fractions * (self.high - self.low)
        return np.where(self._logarithmic, self.low * self._ratio**fractions, linear)

    def slopes(self, fractions: np.ndarray) -> np.ndarray:
        return np.where(self._logarithmic, self.values(fractions) * np.log(self._ratio), self.high - self.low)

    def own_fractions(self) -> np.ndarray:
        own = np.clip(self.own, self.low, self.high)
        with np.errstate(all="ignore"):
            linear, logarithmic = (
                (own - self.low) / (self.high - self.low),
                np.log(own / self.low) / np.log(self._ratio),
            )
        return np.nan_to_num(np.where(self._logarithmic, logarithmic, linear))

    def named(self, vector: Any) -> dict[str, Any]:
        """The arrays by name, from a vector or from vectors along the last axis."""
        arrays, first = {}, 0
        for name, shape in self.shapes.items():
            last = first + int(np.prod(shape))
            arrays[name], first = vector[..., first:last].reshape((*vector.shape[:-1], *shape)), last
        return arrays

    def applied(self, vector: Any) -> Controller:
        leaves = _named_leaves(self.controller) | self.named(vector)
        return jax.tree.structure(self.controller).unflatten(list(leaves.values()))


def _column(name: str, value: Any, ends: tuple[Any, Any]) -> np.ndarray:
    """The present values, the low ends and the high ends of one array."""
    if np.iscomplexobj(value):
        raise JaxbioError(f"{name!r} is complex. Start the tuning from a controller with real values there.")
    if not all(np.isfinite(end).all() for end in ends):
        raise JaxbioError(f"The range of {name!r} must have two finite ends. Give them in `settings`.")
    if any(np.shape(end) not in ((), np.shape(value)) for end in ends):
        raise JaxbioError(f"The ends of the range of {name!r} must be numbers or have its shape {np.shape(value)}.")
    return np.array([np.ravel(array) for array in np.broadcast_arrays(value, *ends)], dtype=float)
