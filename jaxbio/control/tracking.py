"""The linear-algebra tracking controller of Pantano et al. (2018), for any input-affine model."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..core import equations
from ..core.arrays import as_dict, count, floats, positive
from ..core.errors import JaxbioError, as_names, check_names, listed
from ..core.model import Model, check_model
from ..core.result import Report, Table
from .affine import check_suitable
from .gains import checked_roots, gains_from_roots
from .reference import Follower, Reference, as_reference, check_state, checked_scales, input_bounds, readings, require
from .tracking_law import TrackingState, first_state, tracking_step


class TrackingController(Follower):
    """Steer the `tracked` states along `reference` by solving the model's rates for the inputs at each sample.

    - `model`: x' = f(x) + G(x) u. Every state must be measured, or estimated.
    - `reference`: a plan, a run, or a dict with a number, a profile or a function of time for each name. A run is
      interpolated linearly. Its inputs, if it has any, are where the search for the inputs starts.
    - `dt`: the sample time. It, the reference, the bounds and the scales are in the model's units.
    - `sacrificed`: states that may leave their reference, so that the inputs can act through them.
    - `bounds`: (low, high) for each input that the controller sets. It reads any other input from the measurements.
    - `integrators`: m of them remove a disturbance that is a polynomial in time of degree below m. The default is 1.
    - `roots`: the m + 1 roots of the error polynomial, each the factor by which one mode shrinks in a sample. A
      number, a list, or a dict of either by state. The default is 0.7; nearer 1 is gentler, and a root of
      exactly 1 switches one integrator off.
    - `gains`: (k, L1, ..., Lm) in place of `roots`, for all states or in a dict.
    - `scales`: what each tracked error is divided by. The default is the largest size of its reference.
    - `anti_windup`: keep from the integrators the error that the inputs cannot remove.

    A lost measurement keeps its last distance from the reference, and its integrators stop. Diagnostics: `ok`,
    `saturated` by input, the `targets` of the sacrificed states, and the scaled `residual` of the demanded rates.
    """

    model: Model
    reference: Reference
    roots: dict[str, Any]
    bounds: dict[str, tuple[Any, Any]]
    scales: dict[str, Any]
    tracked: tuple[str, ...] = eqx.field(static=True)
    sacrificed: tuple[str, ...] = eqx.field(static=True)
    anti_windup: bool = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        reference: Any,
        dt: float,
        *,
        tracked: Sequence[str],
        bounds: Mapping[str, Any],
        sacrificed: Sequence[str] = (),
        integrators: int | None = None,
        roots: Any = None,
        gains: Any = None,
        scales: Mapping[str, Any] | None = None,
        anti_windup: bool = True,
    ) -> None:
        check_model(model)
        self.model, self.dt, self.anti_windup = model, float(positive(dt, "dt")), bool(anti_windup)
        self.tracked, self.sacrificed = as_names(tracked, "tracked"), as_names(sacrificed, "sacrificed")
        _check_roles(model, self.tracked, self.sacrificed)
        self.bounds = input_bounds(bounds)
        check_names(self.bounds, model.inputs, "input", "bounds")
        whole, known = as_reference(reference), (*model.states, *equations.input_names(model))
        if isinstance(reference, Mapping):
            check_names(whole, (*known, *equations.observed_names(model)), "variable", "reference")
        require(whole, self.tracked)
        self.reference = {name: whole[name] for name in known if name in whole}
        self.scales = checked_scales(scales, whole, self.tracked, self.dt)
        integrators = None if integrators is None else count(integrators, "integrators", least=0)
        self.roots = checked_roots(roots, gains, self.tracked, self.sacrificed, integrators, self.dt)
        check_suitable(model, self.reference, self.bounds, self.tracked, self.sacrificed, self.dt)

    @property
    def integrators(self) -> int:
        """The number of integrators on each tracked state."""
        return len(self.roots[self.tracked[0]]) - 1

    @property
    def gains(self) -> dict[str, list[Any]]:
        """k, L1, ..., Lm for each tracked state, with Lj in 1/time^j, and k alone for each sacrificed one."""
        gains = {name: gains_from_roots(self.roots[name], self.dt) for name in (*self.tracked, *self.sacrificed)}
        return {name: of[:1] if name in self.sacrificed else of for name, of in gains.items()}

    @property
    def needs(self) -> tuple[str, ...]:
        """The names that `step` reads: every state, and the inputs that others set."""
        return (*self.model.states, *(name for name in equations.input_names(self.model) if name not in self.bounds))

    def tunable(self) -> dict[str, tuple[Any, Any]]:
        """What `jb.tune` varies by default: every root, between 0 and 1."""
        return {"roots": (0.0, 1.0)}

    def init(self, x0: Mapping[str, Any], t0: Any = 0.0) -> TrackingState:
        """The state before the first sample, from one number for each state at `t0`, in the model's units."""
        if not isinstance(x0 := as_dict(x0), Mapping):
            raise JaxbioError(f"x0 must be a dict with a number for each of {listed(self.model.states)}.")
        start = readings({**dict.fromkeys(self.needs, np.nan), **x0}, self.needs, "TrackingController")
        return first_state(self, start, floats(t0, "t0", ndim=0))

    def step(
        self, state: TrackingState, t: Any, y: Mapping[str, Any]
    ) -> tuple[dict[str, Any], TrackingState, dict[str, Any]]:
        """The inputs to hold for `dt`, the next state and diagnostics, from one number in `y` for each of `needs`."""
        check_state(state, TrackingState)
        return tracking_step(self, state, floats(t, "t", ndim=0), readings(y, self.needs, "TrackingController"))

    def _report(self) -> Report:
        rows = [
            [name, "tracked" if name in self.tracked else "sacrificed", self.roots[name], self.scales.get(name)]
            for name in (*self.tracked, *self.sacrificed)
        ]
        title = f"TrackingController on {type(self.model).__name__}, every {self.dt:g} {self.model.time_unit}"
        inputs = [[name, self.model.inputs[name], *ends] for name, ends in self.bounds.items()]
        tables = Table(["state", "role", "roots", "scale"], rows), Table(["input", "unit", "low", "high"], inputs)
        return Report(title, tables)


def _check_roles(model: Model, tracked: tuple[str, ...], sacrificed: tuple[str, ...]) -> None:
    check_names(tracked, model.states, "state", "tracked")
    check_names(sacrificed, model.states, "state", "sacrificed")
    if not tracked:
        raise JaxbioError(f"tracked is empty. Name at least one of {listed(model.states)}.")
    names = (*tracked, *sacrificed)
    if twice := [name for name in model.states if names.count(name) > 1]:
        raise JaxbioError(f"{listed(twice)} is named twice. A state is tracked, sacrificed or neither.")
