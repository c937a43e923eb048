"""References for tracking controllers, the checks that those controllers share, and the total tracking error."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compilation.jit import compiled
from ...compilation.pytrees import is_traced
from ...core.checks.arguments import as_dict, floats, interval, positive
from ...core.errors import JaxbioError, as_names, check_names, kind_of, listed
from ...core.profiles import Constant, InputLike, Profile, Ramps, Steps, as_profile
from ...core.result import Printed
from ...core.shapes import array_name, entries
from ...core.types import AnyArray, FloatsLike, ScalarLike, ValuesLike
from ...observers.measurements import picked
from ...planning.plan import Plan
from ...simulation.trajectory import Trajectory, ending_of, variables_of
from ..controller import Controller

Reference: TypeAlias = dict[str, Profile]
ReferenceLike: TypeAlias = Plan | Trajectory | Mapping[str, InputLike]
# The checked (low, high) of an input, infinite where it has no bound.
Range: TypeAlias = tuple[Float[AnyArray, ""], Float[AnyArray, ""]]

_SCALE_SAMPLES = 100  # at which a reference that is a function is evaluated, to find its size


class ReferenceTracker(Printed, Controller):
    """The base class of controllers that steer the variables `tracked` along `reference`."""

    reference: eqx.AbstractVar[Reference]
    tracked: eqx.AbstractVar[tuple[str, ...]]
    scales: eqx.AbstractVar[dict[str, Float[AnyArray, ""]]]


def as_reference(given: ReferenceLike) -> Reference:
    """Convert a plan, a run or a dict of set points to a function of time for each name."""
    if isinstance(given, Mapping):
        return {name: as_profile(value, f"reference[{name!r}]") for name, value in given.items()}
    if isinstance(run := getattr(given, "trajectory", None), Trajectory):
        return {**as_reference(run), **as_reference(getattr(given, "inputs", {}))}
    if not isinstance(given, Trajectory):
        raise JaxbioError(
            "reference must be a plan, a simulated run, or a dict with a number, a profile or a function of time for "
            f"each name, not {type(given).__name__}."
        )
    if not is_traced(given) and np.any(np.asarray(ending_of(given).status)):
        raise JaxbioError(f"The reference is a run that failed. {given.message}")
    held = variables_of(given).inputs
    columns = entries({name: given[name] for name in given.names}, given.ts.ndim)
    return {name: (Steps if name in held else Ramps)(given.ts, values) for name, values in columns.items()}


def require(reference: Reference, names: Iterable[str]) -> None:
    """Raise unless the reference has each of `names`."""
    if missing := [name for name in names if name not in reference]:
        raise JaxbioError(f"The reference has no values for {listed(missing)}. It holds {listed(reference)}.")


def check_state(state: object, kind: type) -> None:
    if not isinstance(state, kind):
        raise JaxbioError(
            f"state must come from this controller's init or step, not be {kind_of(state)}. "
            "Write `inputs, state, diagnostics = controller.step(state, t, y)`."
        )


def input_bounds(bounds: object) -> dict[str, Range]:
    if not isinstance(bounds, Mapping) or not bounds:
        raise JaxbioError(
            'bounds must name each input that the controller sets, such as {"F": (0.0, 0.2)}. None is no bound.'
        )
    return {name: interval(pair, f"bounds[{name!r}]") for name, pair in bounds.items()}


def readings(y: object, names: Collection[str], who: str) -> dict[str, Float[AnyArray, ""]]:
    """The checked measurement of each of `names`, with NaN for a lost one. `who` names the controller in errors."""
    if not isinstance(y := as_dict(y), Mapping):
        raise JaxbioError(f"{who} needs a dict with a number for each of {listed(names)}, not {kind_of(y)}.")
    if missing := [name for name in names if name not in y and array_name(name) not in y]:
        raise JaxbioError(
            f"{who} needs the value of {listed(missing)}, but is given {listed(y)}. Measure it or estimate it with "
            "an observer, and pass NaN for a value that was lost."
        )
    return {name: _reading(picked(y, name), name) for name in names}


def _reading(value: ScalarLike | None, name: str) -> Float[AnyArray, ""]:
    # None is how a lost value often arrives from a database.
    lost = value is None or (not is_traced(value) and eqx.is_array_like(value) and np.isnan(value).all())
    return np.array(np.nan) if lost else floats(value, f"y[{name!r}]", ndim=0, infinite=True)


def _size(values: FloatsLike) -> Float[AnyArray, ""]:
    xp = jnp if is_traced(values) else np
    largest = xp.max(xp.abs(xp.asarray(values)))
    return xp.where(largest > 0, largest, 1.0)


@compiled
def _sampled(profile: Profile, ts: Float[AnyArray, " times"]) -> Float[Array, " times"]:
    return jnp.nan_to_num(profile(ts))


def checked_scales(
    scales: ValuesLike | None, reference: Reference, tracked: Sequence[str], dt: float
) -> dict[str, Float[AnyArray, ""]]:
    """The scale of each tracked error: the user's number, or else the largest size of its reference."""
    if not isinstance(scales, Mapping | None):
        raise JaxbioError(f"scales must be a dict with a typical size for any of {listed(tracked)}, not {scales!r}.")
    check_names(scales or {}, tracked, "tracked state", "scales")

    def scale(name: str) -> Float[AnyArray, ""]:
        profile = reference[name]
        if scales and name in scales:
            return positive(scales[name], f"scales[{name!r}]")
        if isinstance(profile, Steps | Ramps):
            return _size(profile.values)
        return _size(
            profile.value if isinstance(profile, Constant) else _sampled(profile, dt * np.arange(_SCALE_SAMPLES))
        )

    return {name: scale(name) for name in tracked}


@compiled
def _total_error(
    ts: Float[AnyArray, "*runs times"],
    values: Mapping[str, Float[AnyArray, "*runs times"]],
    reference: Reference,
    scales: Mapping[str, Float[AnyArray, ""] | None],
) -> Float[Array, "*runs"]:
    squares = jnp.zeros(())
    for name, actual in values.items():
        wanted, scale = reference[name](ts), scales[name]
        squares += ((wanted - actual) / (_size(wanted) if scale is None else scale)) ** 2
    norms = jnp.where(squares == 0, 0.0, jnp.sqrt(jnp.where(squares == 0, 1.0, squares)))  # a finite slope at zero
    return jnp.sum(jnp.diff(ts) * norms[..., 1:], axis=-1)


def tracking_error(
    run: Trajectory, reference: ReferenceTracker | ReferenceLike, scales: ValuesLike | Sequence[str] | None = None
) -> Float[Array, "*runs"]:
    """The total tracking error, in the unit of time: the sum over samples of dt times the norm of the scaled errors.

    `reference` is a tracking or PI controller, a plan, a run or a dict of set points. `scales` is a dict of the names
    that count, each with the size that its error is divided by. A list of names takes the largest size of each
    reference. The default is what the controller tracks, or else every state and named output of the reference.
    """
    if not isinstance(run, Trajectory):
        raise JaxbioError(f"run must be the result of jb.closed_loop or jb.simulate, not {type(run).__name__}.")
    wanted = reference.reference if isinstance(reference, ReferenceTracker) else as_reference(reference)
    if scales is None and isinstance(reference, ReferenceTracker):
        scales = reference.scales
    elif scales is None and isinstance(reference, Mapping):
        scales = [name for name in wanted if name not in variables_of(run).inputs]
    elif scales is None:
        scales = [name for state in variables_of(run).states for name in wanted if array_name(name) == state]
    sizes: dict[str, Float[AnyArray, ""] | None]
    if isinstance(scales, Mapping):
        sizes = {name: positive(size, f"scales[{name!r}]") for name, size in scales.items()}
    else:
        sizes = dict.fromkeys(as_names(scales, "scales"))
    if not sizes:
        raise JaxbioError("Nothing is tracked. Name in `scales` the states whose error counts.")
    values = {name: run[name] for name in sizes}
    require(wanted, sizes)
    return _total_error(run.ts, values, {name: wanted[name] for name in sizes}, sizes)
