"""Check that a model has plain states, is affine in its inputs, and that they reach every tracked state."""

from collections.abc import Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compilation.jit import compiled
from ...compilation.pytrees import is_traced
from ...core import equations
from ...core.errors import JaxbioError, listed
from ...core.model import Model
from ...core.profiles import Constant, Ramps, Steps
from ...core.shapes import array_name
from ...core.types import AnyArray, Scalar, ScalarLike
from ...observers.settings import may_need_arrays
from .reference import Range, Reference

_PROBES = 32  # random pairs of points at which the Jacobians are compared


@compiled
def _jacobians(
    model: Model, ts: Float[AnyArray, " probes"], points: Float[AnyArray, "probes variables"]
) -> Float[Array, "probes states variables"]:
    """The Jacobian of the rates with respect to states and inputs, at each point."""
    names = (*model.states, *equations.input_names(model))

    def rates(t: Scalar, point: Float[Array, " variables"]) -> Float[Array, " states"]:
        values = dict(zip(names, point, strict=True))
        return jnp.stack(list(equations.rates(model, t, values, values).values()))

    return jax.vmap(jax.jacfwd(rates, argnums=1))(ts, points)


def _typical(name: str, reference: Reference) -> float:
    profile = reference.get(name)
    values = profile.values if isinstance(profile, Steps | Ramps) else profile.value if type(profile) is Constant else 0
    return float(np.ravel(values)[np.argmax(np.abs(values))]) or 1.0


def _probes(
    model: Model, reference: Reference, bounds: Mapping[str, Range], dt: float
) -> tuple[Float[np.ndarray, " probes"], Float[np.ndarray, "probes variables"]]:
    """Random times and points in two halves, which differ in the manipulated inputs alone."""
    random, columns = np.random.default_rng(0), []
    for name in (*model.states, *equations.input_names(model)):
        size = _typical(name, reference)
        if name in bounds:
            ends: tuple[ScalarLike, ScalarLike] = bounds[name]
            low, high = ends
            low = low if np.isfinite(low) else min(high, 0.0) - 2 * abs(size)
            high = high if np.isfinite(high) else max(low, 0.0) + 2 * abs(size)
            columns.append(random.uniform(low, high, 2 * _PROBES))
        else:
            columns.append(np.tile(size * random.uniform(0.5, 1.0, _PROBES), 2))
    end = max([100 * dt, *(profile.times[-1] for profile in reference.values() if len(profile.times))])
    return np.tile(random.uniform(0, end, _PROBES), 2), np.stack(columns, axis=1)


def check_scalar_states(model: Model, names: Iterable[str]) -> None:
    """Refuse algebraic states, and arrays that show in `names` by their entries or in equations that need them."""
    equations.check_plain(model, {array_name(name): [0.0] for name in map(str, names) if name != array_name(name)})
    x, u = (dict.fromkeys(of, np.ones(())) for of in (model.states, equations.input_names(model)))
    try:
        jax.eval_shape(lambda t, x, u: equations.observe(model, t, x, u), np.ones(()), x, u)
        jax.eval_shape(lambda t, x, u: equations.rates(model, t, x, u), np.ones(()), x, u)
    except JaxbioError as error:
        if may_need_arrays(error):
            raise JaxbioError(f"{error}\nTrackingController takes no array states. Use jb.NMPC or jb.PI.") from None
        raise


def check_suitable(
    model: Model,
    reference: Reference,
    bounds: Mapping[str, Range],
    tracked: Sequence[str],
    sacrificed: Sequence[str],
    dt: float,
) -> None:
    """Raise unless the model suits `TrackingController`, judged by its Jacobian at random points."""
    if is_traced(model, reference, bounds):
        return
    with jax.core.eval_context():
        slopes = np.asarray(_jacobians(model, *_probes(model, reference, bounds, dt)))
    states, inputs = list(model.states), list(bounds)
    by_input = slopes[..., [len(states) + equations.input_names(model).index(name) for name in inputs]]
    tolerance = np.finfo(slopes.dtype).eps ** 0.5
    sizes = np.nan_to_num(np.abs(by_input), posinf=0.0).max(axis=0, keepdims=True)
    nonlinear = (np.abs(by_input[:_PROBES] - by_input[_PROBES:]) > tolerance * sizes).any(axis=0)
    if nonlinear.any():
        raise JaxbioError(
            f"{type(model).__name__} is not input-affine, x' = f(x) + G(x) u: the rate of "
            f"{listed(np.array(states)[nonlinear.any(axis=1)].tolist())} is not linear in "
            f"{listed(np.array(inputs)[nonlinear.any(axis=0)].tolist())}. Make that input a state and manipulate its "
            "rate of change, or use jb.NMPC."
        )
    driven, coupled = (by_input != 0).any(axis=(0, 2)), (slopes != 0).any(axis=0)
    through = [states.index(name) for name in sacrificed if driven[states.index(name)]]
    for name in tracked:
        if not driven[states.index(name)] and not coupled[states.index(name), through].any():
            raise JaxbioError(
                f"No input acts on the rate of {name!r}, directly or through a sacrificed state. Name in `sacrificed` "
                "a state that an input drives and that this rate depends on, or use jb.NMPC."
            )
