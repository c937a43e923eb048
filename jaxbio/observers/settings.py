"""The arguments of an observer by name, checked as far as that is possible before `x0` gives the states' shapes."""

from collections.abc import Collection, Iterable, Mapping
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..compilation.pytrees import is_traced
from ..core import equations, parameters
from ..core.checks.arguments import floats, interval
from ..core.errors import JaxbioError, as_names, check_names, listed
from ..core.model import Model, check_model
from ..core.shapes import Shapes, array_name
from ..core.types import AnyArray, Bounds, FloatsLike
from ..estimation.unknowns import Unknowns
from ..simulation.integrator import Integrator, as_integrator

# For each name one number, or one for each of its entries.
Arrays: TypeAlias = dict[str, Float[AnyArray, "..."]]
ArraysLike: TypeAlias = Mapping[str, FloatsLike]

_Entry = TypeVar("_Entry")


def may_need_arrays(error: Exception) -> bool:
    """Whether a model that raised `error`, when each state was one number, might work with arrays."""
    cause = error.__context__ if isinstance(error, JaxbioError) else error
    of_shapes = isinstance(cause, TypeError | IndexError | ValueError | AssertionError)
    return (of_shapes and not isinstance(cause, jax.errors.JAXTypeError)) or "an array of shape" in str(error)


def scalar_names(model: Model) -> tuple[str, ...] | None:
    """The names in `y`, or None if the outputs cannot be evaluated without the shapes of the states."""
    try:
        return equations.observed_names(model)
    except Exception as error:
        if may_need_arrays(error):
            return None
        raise


def measured_names(sigma: object, observed: tuple[str, ...] | None) -> tuple[str, ...]:
    """The checked names in `sigma`, in the order of `observed` if that is known."""
    if not isinstance(sigma, Mapping) or not sigma or not all(isinstance(name, str) for name in sigma):
        raise JaxbioError(
            'sigma must name each measured variable with the standard deviation of its noise, such as {"X": 0.05}.'
        )
    if twice := [name for name in sigma if name != array_name(name) and array_name(name) in sigma]:
        raise JaxbioError(f"sigma names {twice[0]!r} and the whole of {array_name(twice[0])!r}. Keep one of the two.")
    if observed is None:
        return tuple(sigma)
    whole = {name: name if name in observed else array_name(name) for name in sigma}
    check_names(whole.values(), observed, "state or output", "sigma")
    return tuple(sorted(sigma, key=lambda name: observed.index(whole[name])))


def check_shapes(given: Arrays, shapes: Shapes, what: str) -> None:
    """Refuse a value that is neither one number nor in the shape of its variable."""
    for name, shape in shapes:
        if given[name].shape not in ((), shape):
            wanted = f"one number or an array of shape {shape}" if shape else "one number"
            raise JaxbioError(f"{what}[{name!r}] must be {wanted}, but has shape {given[name].shape}.")


def _dictionary(
    given: Mapping[str, _Entry] | None, model: Model, known: Collection[str], what: str
) -> Mapping[str, _Entry]:
    if not isinstance(given, Mapping | None):
        raise JaxbioError(f"{what} must be a dict with an entry for any state or free parameter, not {given!r}.")
    if solved := [name for name in given or {} if name in model.algebraic_states]:
        raise JaxbioError(f"{listed(solved)} is algebraic and follows from the other states. Leave it out of {what}.")
    check_names(given or {}, known, "state or free parameter", what)
    return given or {}


def _deviation(value: object, what: str, *, or_zero: bool = True) -> Float[AnyArray, "..."]:
    numbers = floats(value, what)
    if not is_traced(numbers) and np.any(numbers < 0 if or_zero else numbers <= 0):
        wanted = "a standard deviation of zero or more" if or_zero else "positive"
        raise JaxbioError(f"{what} must be {wanted}, not {np.min(numbers):g}.")
    return numbers


def _free(model: Model, free: Iterable[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The parameters and the disturbances in `free`."""
    names, numbers = as_names(free, "free"), parameters.numeric_names(model)
    disturbances = tuple(name for name in model.disturbances if name in names and name not in numbers)
    if model.disturbances:
        parameters.check_typed(model, [name for name in names if name not in (*numbers, *disturbances)])
        check_names(names, [*numbers, *model.disturbances], "parameter or disturbance", "free")
    return parameters.chosen(model, [name for name in names if name not in disturbances], "free"), disturbances


class Settings(eqx.Module):
    """What is estimated and measured, with its noise and bounds. `disturbances` are those that are estimated.

    `initial` and `process` are the standard deviations of the first guess and of the process noise. NaN is the default.
    """

    low: Arrays
    high: Arrays
    initial: Arrays
    process: Arrays
    sigma: Arrays
    relative: Arrays
    integrator: Integrator
    measured: tuple[str, ...] = eqx.field(static=True)
    parameters: Shapes = eqx.field(static=True)
    disturbances: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def checked(
        cls,
        model: Model,
        sigma: ArraysLike,
        relative: ArraysLike | FloatsLike,
        process_noise: ArraysLike | None,
        initial_sigma: ArraysLike | None,
        free: Iterable[str],
        bounds: Mapping[str, Bounds] | None,
        integrator: Integrator | None,
    ) -> "Settings":
        """Check the arguments that `ExtendedKalmanFilter` documents."""
        check_model(model)
        measured, (free, disturbances) = measured_names(sigma, scalar_names(model)), _free(model, free)
        names = (*model.states, *free, *disturbances)
        relative = relative if isinstance(relative, Mapping) else dict.fromkeys(measured, relative)
        check_names(relative, measured, "measured variable", "relative_sigma")
        bounds = _dictionary(bounds, model, names, "bounds")
        unknowns = Unknowns.of(model, [{}], free, bounds={name: bounds[name] for name in free if name in bounds})

        def ends(name: str) -> tuple[AnyArray, AnyArray]:
            floor = 0.0 if equations.is_nonnegative(model, name) else None
            default = parameters.declaration(model, name)[:2] if name in free else (floor, None)
            return interval(bounds.get(name, default), f"bounds[{name!r}]")

        def deviations(given: ArraysLike | None, what: str) -> Arrays:
            given = _dictionary(given, model, names, what)
            checked: Arrays = dict.fromkeys(names, np.array(np.nan))
            checked |= {name: _deviation(value, f"{what}[{name!r}]") for name, value in given.items()}
            check_shapes(checked, (*unknowns.shared, *((name, ()) for name in disturbances)), what)
            return checked

        initial = deviations(initial_sigma, "initial_sigma")
        for name, value in parameters.values(model, free).items():
            if np.any(value == 0) and name not in (initial_sigma or {}):
                raise JaxbioError(f"{name} starts at 0, which says nothing of its size. Give initial_sigma[{name!r}].")
        return cls(
            {name: ends(name)[0] for name in names},
            {name: ends(name)[1] for name in names},
            initial,
            deviations(process_noise, "process_noise"),
            {name: _deviation(sigma[name], f"sigma[{name!r}]", or_zero=False) for name in measured},
            {name: _deviation(relative.get(name, 0.0), "relative_sigma") for name in measured},
            as_integrator(integrator),
            measured,
            unknowns.shared,
            disturbances,
        )

    def inputs(self, model: Model) -> tuple[str, ...]:
        """The inputs and disturbances that the observer has to be told."""
        return tuple(name for name in equations.input_names(model) if name not in self.disturbances)
