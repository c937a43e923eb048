"""Steady states, with the derivatives that the implicit function theorem gives them."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..compilation.jit import compiled, is_transformed
from ..compilation.pytrees import frozen, is_traced, nan_unless, tied_to
from ..compilation.small_matrices import inverse
from ..core import equations
from ..core.errors import JaxbioError, SimulationError, listed, unknown_name
from ..core.initial_values import completed, given_state
from ..core.model import Model, check_model
from ..core.profiles import Constant, InputsLike, Profile, input_profiles
from ..core.result import Report, Result, Table
from ..core.shapes import array_name, entry_at, entry_index, flattened, split
from ..core.types import AnyArray, BoolLike, IntLike, ScalarLike, SeriesLike, Values, ValuesLike
from .algebraic_states import consistent
from .failures import flag
from .integrator import Integrator, as_integrator
from .rollout import rollout
from .trajectory import Variables

_MOST_DOUBLINGS = 40
# A Newton step takes a positive state at most this fraction of the way to zero.
_FRACTION_TO_ZERO = 0.9
# A state is at rest if the step left is within these fractions of its size and of its peak, plus the last.
_OF_SIZE, _OF_PEAK, _ABSOLUTE = 1e-5, 1e-9, 1e-18
# A growth rate below this fraction of the fastest rate counts as zero, as that of a conserved sum is.
_NEUTRAL_GROWTH = 1e-7


class _Approach(NamedTuple):
    """`peak` is the largest size of each state so far."""

    x: Float[Array, " states"]
    peak: Float[Array, " states"]
    settled: BoolLike
    doublings: IntLike


def _named(model: Model, x: Float[Array, " states"], u: ValuesLike, like: ValuesLike | None) -> Values:
    """The states by name. `like` gives their shapes, and a guess of the algebraic ones."""
    like = like or dict.fromkeys(model.states, 0.0)
    return consistent(model, jnp.zeros(()), {**like, **split(x, equations.differential_shapes(model, like))}, u)[0]


def _vector(model: Model, x: ValuesLike) -> Float[Array, " states"]:
    return flattened(jnp.asarray(x[name], dtype=float) for name in model.states)


def rate_vector(
    model: Model, x: Float[Array, " states"], u: ValuesLike, like: ValuesLike | None = None
) -> Float[Array, " states"]:
    """dx/dt at t = 0, in the order of the states, which are shaped `like` these."""
    return flattened(equations.rates(model, jnp.zeros(()), _named(model, x, u, like), u).values())


def _newton_matrix(
    model: Model, x: Float[Array, " states"], u: ValuesLike, like: ValuesLike
) -> Float[Array, "states states"]:
    """The matrix that maps the rates to Newton's step: a very long implicit Euler step, which keeps conserved sums."""
    jacobian = jax.jacfwd(lambda x: rate_vector(model, x, u, like))(x)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
    fastest = jnp.sqrt(jnp.sum(jnp.abs(jacobian * jacobian.T)))
    return inverse((jnp.finfo(x.dtype).eps ** 0.7 * fastest + 1e-30) * jnp.eye(len(x)) - jacobian)


def _approach(
    model: Model, x0: ValuesLike, u: ValuesLike, integrator: Integrator | None
) -> tuple[Float[Array, " states"], BoolLike]:
    """Run for ever longer times, or without an `integrator` take Newton steps, until the state is all but at rest."""
    inputs, start = {name: Constant(value) for name, value in u.items()}, _vector(model, x0)

    def further(state: _Approach) -> _Approach:
        x, peak, _, doublings = state
        if integrator is None:
            step = _newton_matrix(model, x, u, x0) @ rate_vector(model, x, u, x0)
            x = x + step / jnp.maximum(jnp.max(jnp.where(x > 0, -step / (_FRACTION_TO_ZERO * x), 0.0)), 1.0)
        else:
            ts, state_now = jnp.array([0.0, 1.0]) * 2.0**doublings, _named(model, x, u, x0)
            run = rollout(model, state_now, ts, inputs, integrator, forward_only=True, fewest_steps=2)[0]
            x = _vector(model, run.final_state)
        peak, left = jnp.maximum(peak, jnp.abs(x)), _newton_matrix(model, x, u, x0) @ rate_vector(model, x, u, x0)
        settled = jnp.all(jnp.abs(left) <= _OF_SIZE * jnp.abs(x) + _OF_PEAK * peak + _ABSOLUTE)
        return _Approach(x, peak, settled, doublings + 1)

    def unsettled(state: _Approach) -> BoolLike:
        return ~state.settled & jnp.all(jnp.isfinite(state.x)) & (state.doublings < _MOST_DOUBLINGS)

    x, _, settled, _ = jax.lax.while_loop(unsettled, further, _Approach(start, jnp.abs(start), False, 0))
    return x, settled


def settle(model: Model, x0: ValuesLike, u: ValuesLike, integrator: Integrator | None) -> tuple[Values, BoolLike]:
    """The state at rest under the constant inputs `u`, or NaN, and whether it was reached. Traceable.

    With an `integrator` it is where the process goes from `x0`; with None, the root that Newton's method finds.
    """
    x0 = completed(model, x0)
    start, (fixed_model, fixed_u, like) = _vector(model, x0), frozen((model, u, x0))
    x, settled = _approach(fixed_model, like, fixed_u, frozen(integrator))
    for _ in range(2):
        matrix = _newton_matrix(fixed_model, x, fixed_u, like)
        x += matrix @ rate_vector(fixed_model, x, fixed_u, like)
    # Each step from the root makes one more order of derivative exact. What is conserved remembers the start.
    x += start - jax.lax.stop_gradient(start)
    x = jax.lax.fori_loop(0, 3, lambda _, x: x + matrix @ rate_vector(model, x, u, like), x)
    return nan_unless(settled, _named(model, x + tied_to((model, x0, u), settled), u, like)), settled


class SteadyState(Result):
    """A process at rest: `rest["X"]` for any state, output or input, and `state`, ready to be an `x0`.

    Each has the unit that the model declares and the shape that it has in `x0`, and is NaN unless `ok`.
    """

    _values: dict[str, Float[AnyArray, "*runs"]]
    _variables: Variables
    _jacobian: Float[AnyArray, "*runs states states"]
    ok: BoolLike

    def __getitem__(self, name: str) -> Float[AnyArray, "*runs"]:
        if name in self._values:
            return self._values[name]
        array = self._values.get(array_name(str(name)))
        if array is None or (index := entry_index(name, array.shape[np.ndim(self.ok) :])) is None:
            raise unknown_name(name, self._variables.names, "variable", "this steady state")
        return entry_at(array, index)

    @property
    def state(self) -> dict[str, Float[AnyArray, "*runs"]]:
        """The states at rest, one number each in its own unit, ready to be an `x0`."""
        return {name: self[name] for name in self._variables.states}

    @property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues of the linearised model, or NaN unless `ok`: complex, shape (states,), per unit of time."""
        jacobian = np.asarray(self._jacobian)
        finite = np.isfinite(jacobian).all(axis=(-1, -2))
        return np.where(finite[..., None], np.linalg.eigvals(np.nan_to_num(jacobian)), np.nan)

    @property
    def stable(self) -> np.bool_ | Bool[np.ndarray, "*runs"]:
        """Whether no small perturbation grows."""
        return self.eigenvalues.real.max(axis=-1) <= _NEUTRAL_GROWTH * np.abs(self.eigenvalues).max(axis=-1)

    @property
    def message(self) -> str:
        """Whether the state is stable, or why none was reached."""
        if not np.all(self.ok):
            return (
                "No steady state was reached: a state keeps drifting or oscillating, slides along a switch, or the "
                "model fails on the way. "
                'Check that inflow and outflow balance; for an unstable one, start near it with method="newton".'
            )
        return (
            "The steady state is stable." if np.all(self.stable) else "The steady state is unstable: it needs feedback."
        )

    def _report(self) -> Report:
        return Report("Steady state", [steady_table(self), self.message])


def steady_state_at(model: Model, x: Values, u: ValuesLike, ok: BoolLike) -> SteadyState:
    """The result for the states `x`, which are at rest under the inputs `u` if `ok`."""
    y = equations.observe(model, jnp.zeros(()), x, u)
    jacobian = jax.jacfwd(lambda vector: rate_vector(model, vector, u, x))(_vector(model, x))
    return SteadyState(nan_unless(ok, {**y, **cast(Values, u)}), Variables.of(model, y), jacobian, ok)


def steady_variables(rest: SteadyState) -> Variables:
    return rest._variables


def steady_table(rest: SteadyState) -> Table:
    """A row for each variable, with its unit and its value."""
    rows = [[name, rest._variables.unit(name), rest[name]] for name in rest._variables.names]
    return Table(["name", "unit", "value"], rows)


def constant_values(profiles: Mapping[str, Profile]) -> dict[str, ScalarLike]:
    """The value of each input, all of which must be constant."""
    if varying := [name for name, profile in profiles.items() if not isinstance(profile, Constant)]:
        raise JaxbioError(f"A steady state needs constant inputs. Give {listed(varying)} as a number.")
    return {name: profile.value for name, profile in profiles.items() if isinstance(profile, Constant)}


@compiled
def _steady_state(model: Model, x0: ValuesLike, u: ValuesLike, integrator: Integrator | None) -> SteadyState:
    x, settled = settle(model, x0, u, integrator)
    return steady_state_at(model, x, u, settled)


def steady_state(
    model: Model,
    x0: ValuesLike | SeriesLike,
    inputs: InputsLike | None = None,
    *,
    method: str = "simulate",
    integrator: Integrator | None = None,
) -> SteadyState:
    """Find the steady state under constant `inputs`, with the equations taken at t = 0.

    `x0` is as for `simulate`, and `inputs` gives one number for each name, in the model's units.

    By default it is the one that the process reaches from `x0`. `method="newton"` finds the one near `x0`, stable or
    not. Derivatives are exact in both modes. A failure raises; inside a JAX transformation it gives NaN.
    """
    check_model(model)
    if method not in ("simulate", "newton"):
        raise unknown_name(method, ("simulate", "newton"), "method", "steady_state")
    u = constant_values(input_profiles(model, inputs, 0.0))
    stepping = as_integrator(integrator) if method == "simulate" else None
    rest = _steady_state(model, given_state(model, x0), u, stepping)
    if is_transformed() or is_traced(rest):
        flag(rest.ok)
    elif not rest.ok:
        raise SimulationError(rest.message)
    return rest
