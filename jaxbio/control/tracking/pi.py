"""Proportional-integral control, with anti-windup by conditional integration."""

from collections.abc import Mapping
from typing import NamedTuple, TypedDict

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...compilation.jit import compiled
from ...core.checks.arguments import floats, positive
from ...core.errors import JaxbioError, check_names
from ...core.profiles import InputLike, as_profile
from ...core.result import Report, Table
from ...core.types import AnyArray, BoolScalar, Bounds, ScalarLike, SeriesLike, Values, ValuesLike
from ...observers.measurements import Sample
from ..controller import PerName
from .reference import (
    Range,
    Reference,
    ReferenceLike,
    ReferenceTracker,
    as_reference,
    check_state,
    checked_scales,
    input_bounds,
    readings,
    require,
)

_TUNING_FACTOR = 10.0  # by default, tuning may multiply or divide a gain by this


class PIState(NamedTuple):
    """The state of a `PI`, by input: the integral of its error, and the last error that was measured."""

    integrals: Mapping[str, Float[AnyArray, ""]]
    errors: Mapping[str, Float[AnyArray, ""]]


class PIDiagnostics(TypedDict):
    ok: BoolScalar
    saturated: dict[str, BoolScalar]


def _by_input(gain: PerName, loops: Mapping[str, str], what: str) -> dict[str, Float[AnyArray, ""]]:
    given = gain if isinstance(gain, Mapping) else dict.fromkeys(loops, gain)
    check_names(given, loops, "input", what, complete=True)
    return {name: floats(given[name], f"{what}[{name!r}]", ndim=0) for name in loops}


class PI(ReferenceTracker):
    """Single PI loops with anti-windup: input = feed-forward + `kp` e + `ki` (integral of e), within its bounds.

    - `reference`: a plan, a run, or a dict with a number, a profile or a function of time for each name.
    - `loops`: for each input, the state or output that it controls, or an entry such as "c[3]". The error e is
      reference minus measurement.
    - `kp`, `ki`: a number, or a dict by input. They are negative where more input lowers the variable. `kp` is in the
      input's unit per unit of the variable, and `ki` in that per unit of time, which is the unit of `dt`.
    - `bounds`: (low, high) for each input that the controller sets. One without a loop follows its feed-forward.
    - `feedforward`: True adds the reference's own inputs; a dict adds a number or a profile to those that it names.

    The integral stops while the error pushes the input further beyond a bound, and while a measurement is lost; the
    last error then stands in. Diagnostics: `ok`, and `saturated` by input.
    """

    reference: Reference
    feedforward: Reference
    kp: dict[str, Float[AnyArray, ""]]
    ki: dict[str, Float[AnyArray, ""]]
    bounds: dict[str, Range]
    scales: dict[str, Float[AnyArray, ""]]
    loops: tuple[tuple[str, str], ...] = eqx.field(static=True)
    tracked: tuple[str, ...] = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __init__(
        self,
        reference: ReferenceLike,
        dt: float,
        *,
        loops: Mapping[str, str],
        bounds: Mapping[str, Bounds],
        kp: PerName = 0.0,
        ki: PerName = 0.0,
        feedforward: bool | Mapping[str, InputLike] = False,
    ) -> None:
        if not isinstance(loops, Mapping):
            raise JaxbioError(f'loops must pair each input with what it controls, such as {{"F": "S"}}, not {loops!r}.')
        self.dt, self.bounds = float(positive(dt, "dt")), input_bounds(bounds)
        check_names(loops, self.bounds, "input with bounds", "loops")
        self.loops, self.tracked = tuple(loops.items()), tuple(dict.fromkeys(loops.values()))
        self.kp, self.ki = _by_input(kp, loops, "kp"), _by_input(ki, loops, "ki")
        whole = as_reference(reference)
        require(whole, self.tracked)
        self.reference = {name: whole[name] for name in self.tracked}
        self.scales = checked_scales(None, whole, self.tracked, self.dt)
        if isinstance(feedforward, Mapping):
            check_names(feedforward, self.bounds, "input with bounds", "feedforward")
            self.feedforward = {name: as_profile(of, f"feedforward[{name!r}]") for name, of in feedforward.items()}
        elif isinstance(feedforward, bool):
            require(whole, self.bounds if feedforward else ())
            self.feedforward = {name: whole[name] for name in self.bounds if feedforward}
        else:
            raise JaxbioError(f"feedforward must be True, False or a dict by input, not {feedforward!r}.")
        if idle := [name for name in self.bounds if name not in loops and name not in self.feedforward]:
            raise JaxbioError(f"Nothing sets {idle[0]!r}. Give it a loop or a feed-forward, or take it out of bounds.")

    def tunable(self) -> dict[str, Bounds]:
        """What `jb.tune` varies by default: each gain that is not zero, by a factor of ten either way."""
        gains = {f"{kind}.{name}": gain for kind in ("kp", "ki") for name, gain in getattr(self, kind).items() if gain}
        return {name: tuple(sorted([gain / _TUNING_FACTOR, gain * _TUNING_FACTOR])) for name, gain in gains.items()}

    def init(self, x0: ValuesLike | SeriesLike, t0: ScalarLike = 0.0) -> PIState:
        """The state before the first sample: every integral and error is zero, whatever `x0` is."""
        return PIState(*({name: np.zeros(()) for name, _ in self.loops} for _ in PIState._fields))

    def step(self, state: PIState, t: ScalarLike, y: Sample | SeriesLike) -> tuple[Values, PIState, PIDiagnostics]:
        """The inputs to hold for `dt`, the next state and diagnostics, from one number in `y` for each loop."""
        check_state(state, PIState)
        return _step(self, state, floats(t, "t", ndim=0), readings(y, self.tracked, "PI"))

    def _report(self) -> Report:
        controls, rows = dict(self.loops), []
        for name, ends in self.bounds.items():
            forward = "yes" if name in self.feedforward else "no"
            rows.append([name, controls.get(name, "-"), self.kp.get(name), self.ki.get(name), *ends, forward])
        header = ["input", "controls", "kp", "ki", "low", "high", "feed-forward"]
        return Report(f"PI with the sample time {self.dt:g}", [Table(header, rows)])


@compiled
def _step(pi: PI, state: PIState, t: ScalarLike, y: ValuesLike) -> tuple[Values, PIState, PIDiagnostics]:
    # The middle of the interval is safe from round-off at the corners of a stepped feed.
    wanted: dict[str, ScalarLike] = {
        name: pi.feedforward[name](t + pi.dt / 2) if name in pi.feedforward else 0.0 for name in pi.bounds
    }
    integrals, errors, ok = {}, {}, jnp.asarray(True)
    for name, variable in pi.loops:
        known, (low, high) = jnp.isfinite(y[variable]), pi.bounds[name]
        error = jnp.where(known, pi.reference[variable](t) - jnp.where(known, y[variable], 0.0), state.errors[name])
        integral = state.integrals[name] + jnp.where(known, pi.dt * error, 0.0)
        wanted[name] += pi.kp[name] * error + pi.ki[name] * integral
        integral_action = pi.ki[name] * error
        winding = ((wanted[name] > high) & (integral_action > 0)) | ((wanted[name] < low) & (integral_action < 0))
        integrals[name], errors[name] = jnp.where(winding, state.integrals[name], integral), error
        ok &= known
    inputs = {name: jnp.clip(value, *pi.bounds[name]) for name, value in wanted.items()}
    saturated = {name: inputs[name] != wanted[name] for name in inputs}
    return inputs, PIState(integrals, errors), {"ok": ok, "saturated": saturated}
