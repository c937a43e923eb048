"""The unknowns of an estimation as one vector: shared parameters, then per-run parameters, then initial states."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from ..core import equations, parameters
from ..core.checks.arguments import by_name, interval
from ..core.errors import JaxbioError, as_names, check_names
from ..core.initial_values import completed
from ..core.model import Model
from ..core.shapes import Shapes, entry_names, split
from ..core.types import AnyArray, Bounds, ScalarLike, ValuesLike

# By name, each in the shape of its parameter. That of shape () is a NumPy scalar.
Estimates: TypeAlias = dict[str, Float[np.ndarray, "..."]]
# The lower and the upper bounds in the solver's coordinates.
Box: TypeAlias = tuple[Float[AnyArray, " unknowns"], Float[AnyArray, " unknowns"]]

X0 = "x0."  # starts the name of an initial state

# The solver's coordinate is logarithmic above this fraction of the starting value and linear below it. So sizes do not
# matter, yet an unknown can reach zero or change sign.
_KNEE = 0.02


def _names(given: Iterable[str] | str | None, where: str) -> list[str]:
    return [] if given is None else list(dict.fromkeys(as_names(given, where)))


class Unknowns(eqx.Module):
    """The map between a vector of estimates and a model. An initial state is named "x0.STATE".

    `values` are in natural units, and a `point` is in the solver's coordinates. `local[run]` picks from either what
    one run depends on: the `shared` unknowns, then its `own`.
    """

    shared: Shapes = eqx.field(static=True)
    own: Shapes = eqx.field(static=True)
    local: Int[AnyArray, "runs local"]
    start: Float[AnyArray, " unknowns"]
    low: Float[AnyArray, " unknowns"]
    high: Float[AnyArray, " unknowns"]

    @classmethod
    def of(
        cls,
        model: Model,
        x0s: Sequence[ValuesLike],
        free: Iterable[str] | None = None,
        per_run: Iterable[str] | None = None,
        free_x0: Iterable[str] | None = None,
        bounds: Mapping[str, Bounds] | None = None,
    ) -> "Unknowns":
        """Checked unknowns for runs that start from `x0s`. They start at the values in `model` and `x0s`."""
        separate, states = parameters.chosen(model, _names(per_run, "per_run"), "per_run"), _names(free_x0, "free_x0")
        check_names(states, model.states, "state", "free_x0")
        common = [name for name in parameters.chosen(model, free, "free") if name not in separate]
        starts: dict[str, list[ScalarLike]] = {
            name: [value] for name, value in parameters.values(model, common).items()
        }
        starts |= {name: [value] * len(x0s) for name, value in parameters.values(model, separate).items()}
        limits = {name: parameters.declaration(model, name)[:2] for name in starts}
        for state in states:
            starts[X0 + state] = [completed(model, x0)[state] for x0 in x0s]
            if len(set(map(np.shape, starts[X0 + state]))) > 1:
                raise JaxbioError(f"free_x0 names {state!r}, whose shape differs between the experiments.")
            limits[X0 + state] = (0.0 if equations.is_nonnegative(model, state) else -np.inf, np.inf)
        check_names(by_name(bounds, "bounds"), starts, "free parameter", "bounds")
        limits |= {name: interval(pair, f"bounds[{name!r}]") for name, pair in by_name(bounds, "bounds").items()}

        columns, local, first = [np.zeros((3, 0))], [np.zeros((len(x0s), 0), int)], 0
        for name, copies in starts.items():
            start = np.array(copies, dtype=float)
            columns.append(_checked(name, start, *limits[name]))
            positions = first + np.arange(start.size).reshape(len(start), -1)
            local.append(np.broadcast_to(positions, (len(x0s), positions.shape[1])))
            first += start.size
        shapes = tuple((name, np.shape(copies[0])) for name, copies in starts.items())
        return cls(shapes[: len(common)], shapes[len(common) :], np.hstack(local), *np.hstack(columns))

    @property
    def knee(self) -> Float[AnyArray, " unknowns"]:
        """The size of each value below which its coordinate is linear."""
        xp = np if isinstance(self.start, np.ndarray) else jnp
        width = xp.where(self.high > self.low, xp.minimum(self.high - self.low, 1.0), 1.0)
        return _KNEE * xp.where(self.start == 0, width, xp.abs(self.start))

    def point(self, values: Float[AnyArray, "*batch unknowns"]) -> Float[np.ndarray, "*batch unknowns"]:
        """Transform `values` to the solver's coordinates."""
        return np.arcsinh(values / self.knee)

    def box(self) -> tuple[Float[np.ndarray, " unknowns"], Float[np.ndarray, " unknowns"]]:
        """The bounds in the solver's coordinates."""
        return self.point(self.low), self.point(self.high)

    @overload
    def values(self, point: Float[np.ndarray, "*batch unknowns"]) -> Float[np.ndarray, "*batch unknowns"]: ...
    @overload
    def values(self, point: Float[Array, "*batch unknowns"]) -> Float[Array, "*batch unknowns"]: ...
    def values(self, point: Float[AnyArray, "*batch unknowns"]) -> Float[AnyArray, "*batch unknowns"]:
        """Transform `point` to natural units, within the bounds to the last digit."""
        if isinstance(point, np.ndarray):
            low, high = self.box()
            inside = np.clip(self.knee * np.sinh(point), self.low, self.high)
            return np.where(point <= low, self.low, np.where(point >= high, self.high, inside))
        values = self.knee * jnp.sinh(point)
        # Clipping corrects round-off only, and must not halve the derivative on a bound.
        return values + jax.lax.stop_gradient(jnp.clip(values, self.low, self.high) - values)

    def derivative(self, values: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " unknowns"]:
        """The derivative of each value with respect to its coordinate."""
        return np.hypot(values, self.knee)

    def applied(
        self, model: Model, x0: ValuesLike, local: Float[AnyArray, " local"]
    ) -> tuple[Model, dict[str, ScalarLike]]:
        """The model and the initial state of a run with these `local` values."""
        named = split(local, (*self.shared, *self.own))
        states = {name.removeprefix(X0): named.pop(name) for name in list(named) if name.startswith(X0)}
        return parameters.with_values(model, named), {**x0, **states}

    def blocks(self, runs: Sequence[str]) -> list[tuple[str, str, tuple[int, ...]]]:
        """For each estimate: its name, which ends in "[run]" if it is one of several, the bare name, and its shape."""
        own = [(f"{name}[{run}]" if len(runs) > 1 else name, name, shape) for name, shape in self.own for run in runs]
        return [(name, name, shape) for name, shape in self.shared] + own

    @overload
    def by_name(self, vector: Float[np.ndarray, "*batch unknowns"], runs: Sequence[str]) -> Estimates: ...
    @overload
    def by_name(
        self, vector: Float[Array, "*batch unknowns"], runs: Sequence[str]
    ) -> dict[str, Float[Array, "..."]]: ...
    def by_name(
        self, vector: Float[AnyArray, "*batch unknowns"], runs: Sequence[str]
    ) -> Mapping[str, Float[AnyArray, "..."]]:
        """Split the last axis of `vector` into the named estimates, each in its shape."""
        return split(vector, [(name, shape) for name, _, shape in self.blocks(runs)])

    def labels(self, runs: Sequence[str]) -> list[str]:
        """A name for each entry of the vector, such as "k[2]" for one of an array."""
        return list(entry_names(tuple((name, shape) for name, _, shape in self.blocks(runs))))

    def owners(self) -> list[str]:
        """The bare name of each entry of the vector."""
        return [name for _, name, shape in self.blocks([""] * len(self.local)) for _ in np.ndindex(shape)]

    def units(self, model: Model) -> list[str]:
        """The unit of each entry of the vector."""
        initial = {X0 + state: unit for state, unit in model.states.items()}
        return [initial.get(name, parameters.declaration(model, name).unit) for name in self.owners()]


def _checked(
    name: str, start: Float[np.ndarray, "copies ..."], low: ArrayLike, high: ArrayLike
) -> Float[np.ndarray, "3 entries"]:
    """Check that one unknown starts within its bounds, and return the rows start, low and high."""
    try:
        table = np.stack([start, *(np.broadcast_to(end, start.shape) for end in (low, high))]).reshape(3, -1)
    except ValueError:
        raise JaxbioError(f"The bounds of {name!r} do not fit its shape {start.shape[1:]}.") from None
    for value, least, most in table.T:
        if not (least <= value <= most and np.isfinite(value)):
            raise JaxbioError(
                f"{name} starts at {value:g}, outside its bounds ({least:g}, {most:g}). "
                f"Start within them, or give bounds={{{name!r}: (low, high)}}."
            )
    return table
