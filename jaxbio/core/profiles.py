"""Inputs as functions of time.

A profile is smooth between its `times`. The integrator stops at each of them and works with one smooth piece at a
time, so it never steps over a jump, and derivatives with respect to the times are exact.
"""

import abc
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compilation.pytrees import is_traced
from ..compilation.switches.dataflow import declared_smooth, kept_within
from ..compilation.switches.switch_times import jumps_of
from ..compilation.tracing import Traced, trace
from .checks.arguments import as_dict, floats, sorted_times
from .checks.user_code import one_number, user_code
from .equations import input_names
from .errors import JaxbioError, check_names, kind_of, listed
from .model import Model
from .types import AnyArray, FloatsLike, IntLike, Scalar, ScalarLike, SeriesLike, VectorLike

# A user's function of one time. Its argument is left open, so that `def feed(t: float)` is one.
TimeFunction: TypeAlias = Callable[..., ScalarLike]
# A profile between two of its `times`, where it is smooth.
Piece: TypeAlias = Callable[[Scalar], ScalarLike]

# A piece is evaluated this many rounding errors inside its ends, which count as at least `_SMALLEST_TIME` in size.
_NUDGE, _SMALLEST_TIME = 8, 1e-3


class _Level(eqx.Module):
    value: ScalarLike

    def __call__(self, t: Scalar) -> ScalarLike:
        return self.value


class _Line(eqx.Module):
    start: Scalar
    value: Scalar
    slope: Scalar

    def __call__(self, t: Scalar) -> Scalar:
        return self.value + self.slope * (t - self.start)


class _Growth(eqx.Module):
    start: ScalarLike
    value: Scalar
    rate: Scalar

    def __call__(self, t: Scalar) -> Scalar:
        return self.value * jnp.exp(self.rate * (t - self.start))


class Profile(eqx.Module):
    """An input over time. Calling it with a time, or an array of times, gives its values."""

    times: eqx.AbstractVar[Float[AnyArray, " times"]]

    @abc.abstractmethod
    def _piece(self, passed: IntLike) -> Piece:
        """The smooth function of time that holds once `passed` of the `times` are behind."""

    def _defined_from(self) -> ScalarLike:
        return -np.inf

    def __call__(self, t: FloatsLike | SeriesLike) -> Float[Array, "..."]:
        def at(time: Scalar) -> Scalar:
            return jnp.where(time >= self._defined_from(), value_at(self, time), jnp.nan)

        return jnp.vectorize(at)(jnp.asarray(t, dtype=float))


# An input as a user may give it, and the inputs of a run by name.
InputLike: TypeAlias = ScalarLike | Profile | TimeFunction
InputsLike: TypeAlias = Mapping[str, InputLike] | SeriesLike


class _Tabulated(Profile):
    times: Float[AnyArray, " times"]
    values: Float[AnyArray, " times"]

    def __init__(self, times: VectorLike, values: VectorLike) -> None:
        kind = type(self).__name__
        self.times = sorted_times(times, f"The times of {kind}")
        self.values = floats(values, f"The values of {kind}", ndim=1)
        if len(self.times) != len(self.values):
            raise JaxbioError(f"{kind} has {len(self.times)} times and {len(self.values)} values. Give one for each.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(times={self.times}, values={self.values})"


class Steps(_Tabulated):
    """A piecewise-constant input: `values[i]` holds from `times[i]` on. The first time must not be after the start.

    Both have shape (n,), in the units of the model's time and of the input. Call it with times to get its values.
    """

    if TYPE_CHECKING:  # or a type checker would make a constructor from the fields

        def __init__(self, times: VectorLike, values: VectorLike) -> None: ...

    def _piece(self, passed: IntLike) -> _Level:
        return _Level(jnp.asarray(self.values)[jnp.maximum(passed - 1, 0)])

    def _defined_from(self) -> ScalarLike:
        # Under a transformation, indexing a JAX array would give a tracer even if its values are known.
        return (self.times if is_traced(self.times) else np.asarray(self.times))[0]


class Ramps(_Tabulated):
    """A piecewise-linear input through the points (`times[i]`, `values[i]`), level before and after them.

    Both have shape (n,), in the units of the model's time and of the input. A time given twice makes a jump.
    """

    if TYPE_CHECKING:  # or a type checker would make a constructor from the fields

        def __init__(self, times: VectorLike, values: VectorLike) -> None: ...

    def _piece(self, passed: IntLike) -> _Line:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        left, right = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(times) - 1)
        width = times[right] - times[left]
        slope = jnp.where(width > 0, (values[right] - values[left]) / jnp.where(width > 0, width, 1.0), 0.0)
        return _Line(times[left], values[left], slope)


class Exponential(Profile):
    """The feed `initial * exp(rate * (t - start))` from `start` until `stop`, and zero outside.

    Each is one number: `initial` in the input's unit, the times in the model's, and `rate` per unit of that time.
    """

    initial: Float[AnyArray, ""]
    rate: Float[AnyArray, ""]
    times: Float[AnyArray, " times"]

    def __init__(
        self, initial: ScalarLike, rate: ScalarLike, *, start: ScalarLike = 0.0, stop: ScalarLike | None = None
    ) -> None:
        self.initial = floats(initial, "The initial value of Exponential", ndim=0)
        self.rate = floats(rate, "The rate of Exponential", ndim=0)
        self.times = sorted_times([start] if stop is None else [start, stop], "The start and stop of Exponential")

    def _piece(self, passed: IntLike) -> _Growth:
        running = passed == 1
        return _Growth(self.times[0], jnp.where(running, self.initial, 0.0), jnp.where(running, self.rate, 0.0))


class _Inside(eqx.Module):
    """A function of time, evaluated within [`low`, `high`]. A `listed` one is smooth there by the user's word."""

    function: Traced | None
    low: Scalar
    high: Scalar
    listed: bool = eqx.field(static=True)

    @classmethod
    def of(cls, function: Traced | None, times: Float[AnyArray, " times"], passed: IntLike, listed: bool) -> "_Inside":
        # At a jump the function must be asked on this piece's side.
        nudge = _NUDGE * jnp.finfo(float).eps * jnp.maximum(jnp.abs(times), _SMALLEST_TIME)
        return cls(
            function, jnp.append(-jnp.inf, times + nudge)[passed], jnp.append(times - nudge, jnp.inf)[passed], listed
        )

    def __call__(self, t: Scalar) -> ScalarLike:
        t = kept_within(t, self.low, self.high)
        return t if self.function is None else declared_smooth(self.function, t) if self.listed else self.function(t)


class Function(Profile):
    """Any function of time, written with `jax.numpy`. Its jumps and pulses are found by themselves.

    It takes one time, in the model's unit, and returns one number, in the input's. With `jumps`, none is looked for:
    list all the times at which it is not smooth.
    """

    function: Traced
    times: Float[AnyArray, " times"]
    _listed: bool = eqx.field(static=True)

    def __init__(self, function: TimeFunction, *, jumps: FloatsLike | SeriesLike = ()) -> None:
        if isinstance(function, type) or not callable(function):
            raise JaxbioError(
                f"An input is a number, jb.Steps(times, values) or a function such as `lambda t: 0.01 * t`, and "
                f"jb.Function takes the last of these, not {kind_of(function)}."
            )
        with user_code("An input given as a function of time", "lambda t: ..."):
            self.function = trace(lambda t: one_number(function(t), "The value of an input function"), np.zeros(()))
        jumps = floats(jumps, "jumps").reshape(-1)
        self.times = sorted_times(jumps, "jumps") if jumps.size else jumps_of(self.function)
        self._listed = bool(jumps.size)

    def _piece(self, passed: IntLike) -> Piece:
        return _Inside.of(self.function, self.times, passed, self._listed) if len(self.times) else self.function


class Clock(Profile):
    """The time itself, kept on its segment's side of each of `times`."""

    times: Float[AnyArray, " times"]

    def _piece(self, passed: IntLike) -> Piece:
        return _Inside.of(None, self.times, passed, False)


class Constant(Profile):
    """An input that never changes, which is what a plain number becomes."""

    value: ScalarLike

    def __init__(self, value: ScalarLike) -> None:
        self.value = value

    @property  # type: ignore[misc]
    def times(self) -> Float[np.ndarray, " 0"]:  # type: ignore[override]
        return np.zeros(0)

    def _piece(self, passed: IntLike) -> _Level:
        return _Level(self.value)


def piece_of(profile: Profile, passed: IntLike) -> Piece:
    """The smooth function of time that holds once `passed` of the profile's `times` are behind."""
    return profile._piece(passed)


def value_at(profile: Profile, t: Scalar) -> ScalarLike:
    """The value at one time, at which the profile is taken to be defined."""
    return profile._piece(jnp.sum(profile.times <= t))(t)


def defined_from(profile: Profile) -> ScalarLike:
    """The earliest time at which the profile has a value."""
    return profile._defined_from()


def padded_profile(profile: Profile, size: int) -> Profile:
    """Repeat a table's last point up to `size`, so that tables share a shape. Other profiles stay as they are."""
    if not isinstance(profile, _Tabulated):
        return profile
    index = np.minimum(np.arange(size), len(profile.times) - 1)
    return type(profile)(profile.times[index], profile.values[index])


def as_profile(value: object, what: str) -> Profile:
    """A user's number, function or profile as a profile."""
    if isinstance(value, Profile):
        return value
    if callable(value):
        return Function(value)
    number = floats(value, what)
    if number.ndim:
        raise JaxbioError(f"{what} is a list without times. Write jb.Steps(times, values) or jb.Ramps(times, values).")
    return Constant(number)


def check_start(profiles: Mapping[str, Profile], start: ScalarLike, where: str) -> None:
    """Refuse a profile that has no value yet at `start`."""
    for name, profile in profiles.items():
        if not is_traced(profile.times, start) and profile._defined_from() > float(start):
            raise JaxbioError(
                f"{where}[{name!r}] has no value before t = {float(profile._defined_from()):g}, but the run starts at "
                f"{float(start):g}. Begin its times with {float(start):g}, with the value 0 if it is off."
            )


def input_profiles(model: Model, inputs: object, start: ScalarLike, where: str = "inputs") -> dict[str, Profile]:
    """A user's `inputs`, checked for a run that begins at `start`."""
    inputs = {} if inputs is None else as_dict(inputs)
    if not isinstance(inputs, Mapping):
        raise JaxbioError(
            f"{where} must be a dict with a number or a profile for each of {listed(input_names(model))}, such as "
            f"a plan's `.inputs`, not {kind_of(inputs)}."
        )
    check_names(inputs, input_names(model), "input", where, complete=True)
    profiles = {name: as_profile(inputs[name], f"{where}[{name!r}]") for name in input_names(model)}
    check_start(profiles, start, where)
    return profiles
