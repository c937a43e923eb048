"""The named quantities in what a sampled function returns, and limits on them."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from ...core.checks.arguments import interval
from ...core.errors import JaxbioError, listed, unknown_name
from ...core.types import AnyArray, ScalarLike
from ...planning.problem import Problem, Soft
from ...simulation.trajectory import Trajectory, variables_of

# A plan that sits on a limit meets it only to its solver's accuracy.
_LIMIT_TOLERANCE = 1e-6


class Quantity(NamedTuple):
    """One named array, with the samples along its first axis."""

    values: Shaped[np.ndarray, "samples ..."]
    unit: str = ""
    ts: Float[np.ndarray, "samples ... times"] | None = None
    time_unit: str = ""
    is_input: bool = False

    @property
    def width(self) -> int:
        """The number of entries at one time: more than 1 for an array state."""
        return 1 if self.ts is None else math.prod(self.values.shape[self.ts.ndim :])


def quantities(values: PyTree) -> dict[str, Quantity]:
    """The arrays in `values` by name: "value" for a bare one, the variables of a run, and dotted names if nested."""
    found = {}
    for path, node in jax.tree.leaves_with_path(values, is_leaf=lambda node: isinstance(node, Trajectory)):
        if any(isinstance(key, jax.tree_util.GetAttrKey) and key.name.startswith("_") for key in path):
            continue
        prefix = jax.tree_util.keystr(path, simple=True, separator=".")
        if isinstance(node, Trajectory):
            for name, unit in node.units.items():
                times = np.asarray(node.ts), variables_of(node).time_unit
                quantity = Quantity(np.asarray(node[name]), unit, *times, name in variables_of(node).inputs)
                found[f"{prefix}.{name}" if prefix else name] = quantity
            if (cost := getattr(node, "cost", None)) is not None and "cost" not in node:  # of a closed loop
                found[f"{prefix}.cost" if prefix else "cost"] = Quantity(np.asarray(cost))
        elif eqx.is_array(node) and node.dtype.kind in "biuf" and 0 not in node.shape[1:]:
            found[prefix or "value"] = Quantity(np.asarray(node))
    return found


def full_name(name: str | None, known: Collection[str], where: str) -> str:
    """The quantity that `name` means: the only one for None, and "run.X" for "X" if no other name ends so."""
    if name in known:
        return str(name)
    matches = [candidate for candidate in known if name is None or candidate.endswith(f".{name}")]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise JaxbioError(f"The function returned several quantities. Name one of {listed(matches)}.")
    raise unknown_name(name, known, "quantity", where)


class Limit(NamedTuple):
    """Bounds on every entry of a quantity or, if `final`, on the last."""

    quantity: str
    low: float
    high: float
    final: bool

    def is_broken(self, quantity: Quantity) -> Bool[np.ndarray, " samples"]:
        values, time_axis = quantity.values, -1 if quantity.ts is None else quantity.ts.ndim - 1
        rows = (np.take(values, -1, time_axis) if self.final and values.ndim > 1 else values).reshape(len(values), -1)
        low, high = self.low - _LIMIT_TOLERANCE * abs(self.low), self.high + _LIMIT_TOLERANCE * abs(self.high)
        return ~np.all((rows >= low) & (rows <= high), axis=1)


# As a user gives them, and checked, each with its label.
LimitsLike: TypeAlias = Problem | Mapping[str, Sequence[ScalarLike | None] | Soft]
Limits: TypeAlias = tuple[tuple[str, Limit], ...]


def checked_limits(limits: Any, known: Collection[str]) -> Limits:  # noqa: ANN401
    """Each limit with its label, from a dict of name to `(low, high)` or `Soft`, or from a `Problem`."""
    groups = (limits.limits, limits.final_limits) if hasattr(limits, "final_limits") else (limits or {}, {})
    if not isinstance(groups[0], Mapping):
        raise JaxbioError(f'limits must be a jb.Problem or a dict such as {{"S": (None, 8.0)}}, not {limits!r}.')
    checked = []
    for final, group in zip((False, True), groups, strict=True):
        for name, ends in group.items():
            low, high = interval((ends.low, ends.high) if hasattr(ends, "low") else ends, f"limits[{name!r}]")
            if np.ndim(low) or np.ndim(high):
                raise JaxbioError(f"limits[{name!r}] must be two numbers, (low, high).")
            limit = Limit(full_name(name, known, "limits"), float(low), float(high), final)
            checked.append((f"final {name}" if final else name, limit))
    return tuple(checked)


def count_breaks(
    limits: Limits, found: Mapping[str, Quantity], ok: Bool[AnyArray, " samples"]
) -> Int[np.ndarray, " limits+1"]:
    """How many samples break each limit, and then any of them. A failed sample is not known to have kept one."""
    broken = [limit.is_broken(found[limit.quantity]) | ~ok for _, limit in limits]
    return np.array([np.count_nonzero(samples) for samples in (*broken, np.any(broken, axis=0))])
