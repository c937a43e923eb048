"""Sensitivities of a run to its parameters, initial states and inputs, in forward mode or by the adjoint."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ..compilation.jit import compiled
from ..compilation.tracing import Traced, trace
from ..core import equations, parameters
from ..core.checks.user_code import one_number, user_code
from ..core.errors import JaxbioError, as_names, check_names, unknown_name
from ..core.events import EventsLike
from ..core.model import Model
from ..core.profiles import Function, InputsLike
from ..core.result import Report, Result, Table
from ..core.types import AnyArray, ScalarLike, SeriesLike, ValuesLike, VectorLike
from .integrator import Integrator
from .simulate import Setup, run_shapes
from .trajectory import Trajectory

# A row of the Jacobian by the adjoint costs about as much as this many columns in forward mode: docs/performance.md.
_COLUMNS_PER_ROW = 8


class Sensitivities(Result):
    """The derivatives of a run: `dy["X"]["mu_max"]` is dX/dmu_max at each time.

    It is in the unit of X per unit of the argument, with further axes for an array-valued argument. `trajectory` is
    the run itself and `mode` the mode that was used.
    """

    trajectory: Trajectory
    _derivatives: dict[str, dict[str, Float[AnyArray, "..."]]]
    of: tuple[str, ...] = eqx.field(static=True)
    wrt: tuple[str, ...] = eqx.field(static=True)
    mode: str = eqx.field(static=True)
    _wrt_units: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> dict[str, Float[AnyArray, "..."]]:
        if name not in self.of:
            raise unknown_name(name, self.of, "variable", "these sensitivities")
        return {argument: self._derivatives[name][argument] for argument in self.wrt}

    @property
    def ok(self) -> Bool[AnyArray, "*runs"]:
        """Whether the run reached its end."""
        return self.trajectory.ok

    @property
    def message(self) -> str:
        return self.trajectory.message

    def _report(self) -> Report:
        rows = [[argument, *[np.abs(self[name][argument]).max() for name in self.of]] for argument in self.wrt]
        title = f"Sensitivities ({self.mode} mode): the largest size of each derivative"
        return Report(title, [Table(["with respect to", *self.of], rows), self.message])


def argument_units(result: Sensitivities) -> dict[str, str]:
    """The unit of each of `wrt`."""
    return dict(zip(result.wrt, result._wrt_units, strict=True))


def _locations(setup: Setup) -> dict[str, tuple[str, ...]]:
    """Where each name that `wrt` accepts lives in the setup."""
    found: dict[str, tuple[str, ...]] = {}
    for name, profile in setup.inputs.items():
        fields = [field.name for field in dataclasses.fields(profile)]
        for field in ["times"] if isinstance(profile, Function) else fields:
            found[name if field in ("value", "values") else f"{name}.{field}"] = ("inputs", name, field)
    for name in setup.x0:
        found[name] = found[f"x0.{name}"] = ("x0", name)
    return found | {name: ("model", *name.split(".")) for name in parameters.numeric_names(setup.model)}


def _unit(model: Model, location: tuple[str, ...]) -> str:
    if location[0] == "model":
        return parameters.declaration(model, ".".join(location[1:])).unit
    of_time = {"times": model.time_unit, "rate": f"1/{model.time_unit}"} if location[0] == "inputs" else {}
    return of_time.get(location[-1], equations.unit_of(model, location[1]))


def _pick(setup: Setup, locations: Sequence[tuple[str, ...]]) -> list[Float[AnyArray, "..."]]:
    picked = []
    for location in locations:
        node: Any = setup
        for key in location:
            node = node[key] if isinstance(node, dict) else getattr(node, key)
        picked.append(node)
    return picked


@compiled
def _differentiate(
    setup: Setup, wrt: tuple[str, ...], of: tuple[str, ...], cost: Traced | None, mode: str
) -> Sensitivities:
    locations = [_locations(setup)[name] for name in wrt]
    flat, unravel = ravel_pytree(_pick(setup, locations))
    if mode == "auto":
        rows = 1 if cost is not None else len(of) * len(setup.ts)
        mode = "adjoint" if len(flat) > _COLUMNS_PER_ROW * rows else "forward"

    def evaluate(vector: Float[Array, " arguments"]) -> tuple[dict[str, Float[AnyArray, "..."]], Trajectory]:
        moved = eqx.tree_at(lambda setup: _pick(setup, locations), setup, unravel(vector))
        run = moved.run(forward_only=mode == "forward")
        return ({name: run[name] for name in of} if cost is None else {"cost": cost(run)}), run

    jacobians, run = (jax.jacfwd if mode == "forward" else jax.jacrev)(evaluate, has_aux=True)(flat)
    derivatives = {
        name: dict(zip(wrt, (jax.vmap(unravel) if cost is None else unravel)(jacobian), strict=True))
        for name, jacobian in jacobians.items()
    }
    return Sensitivities(run, derivatives, of, wrt, mode, tuple(_unit(setup.model, place) for place in locations))


def sensitivities(
    model: Model,
    x0: ValuesLike | SeriesLike,
    ts: VectorLike,
    inputs: InputsLike | None = None,
    *,
    wrt: Sequence[str] | None = None,
    mode: str = "auto",
    of: Sequence[str] | None = None,
    cost: Callable[[Trajectory], ScalarLike] | None = None,
    events: EventsLike = (),
    integrator: Integrator | None = None,
) -> Sensitivities:
    """Differentiate the run that `simulate` gives for the same arguments.

    `wrt` names parameters and constants (by default every `param`), initial states ("S" or "x0.S"), the values of an
    input ("F"), or another of its numbers ("F.times", "F.rate"). `of` names the states and outputs, by default all.
    With `cost`, a function from a `Trajectory` to a number, the result holds its gradient: `dy["cost"]["F"]`.

    `mode` is "forward", "adjoint" or "auto", which chooses by the number of rows and columns.
    """
    check_names([mode], ("auto", "forward", "adjoint"), "mode", "sensitivities")
    setup = Setup.checked(model, x0, ts, inputs, integrator, events)
    wrt = as_names(parameters.declared(model) if wrt is None else wrt, "wrt")
    locations = _locations(setup)
    check_names(wrt, locations, "parameter, state or input", "wrt")
    if not wrt or len({locations[name] for name in wrt}) < len(wrt):
        raise JaxbioError(f"wrt must name at least one parameter, state or input, and each once, not {list(wrt)}.")
    if cost is None:
        observed = equations.observed_names(model)
        of = as_names(observed if of is None else of, "of")
        check_names(of, observed, "state or output", "of")
        result = _differentiate(setup, wrt, of, None, mode)
    elif of is not None:
        raise JaxbioError("Give either of or cost, not both.")
    else:
        with user_code("The cost"):
            traced = trace(lambda run: one_number(cost(run), "The cost"), run_shapes(setup))
        result = _differentiate(setup, wrt, ("cost",), traced, mode)
    setup.announce(result.trajectory)
    return result
