"""Solving the algebraic equations of a model by a damped Newton method, with implicit derivatives.

A step is damped until it passes the natural monotonicity test (Deuflhard, 2004), which no scaling of the equations
changes. So a pH is found from a guess that is several units off.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compilation.pytrees import select
from ..compilation.small_matrices import inverse, matvec
from ..core import equations
from ..core.model import Model
from ..core.shapes import Shapes, flattened, shapes_of, split
from ..core.types import BoolScalar, IntScalar, Scalar, ScalarLike, Values, ValuesLike

_Vector: TypeAlias = Float[Array, " unknowns"]

_MOST_EVALUATIONS = 300
_DAMPING_CUT = 0.3
# One more step after a relative step of `_CONVERGED` reaches round-off.
_CONVERGED = 1e-9
# A step that round-off defeats is good enough if it is this small beside the value, or beside the guess and 1.
_STALLED, _STALLED_ABSOLUTE = 1e-7, 1e-13
# A concentration goes at most this part of the way to zero in a step, since a pole and a false root often lie beyond,
# until it is down to `_NEGLIGIBLE` of its guess.
_FRACTION_TO_ZERO, _NEGLIGIBLE = 0.99, 1e-18


class _Newton(NamedTuple):
    z: _Vector
    step: _Vector
    inverted: Float[Array, "unknowns unknowns"]
    excess: _Vector  # each residual as a fraction of the size of its terms
    damping: Scalar
    solved: BoolScalar
    evaluations: IntScalar


def _newton(residuals: Callable[[_Vector], _Vector], guess: _Vector, positive: np.ndarray) -> tuple[_Vector, Scalar]:
    def iterate(old: _Newton) -> _Newton:
        z = old.z + old.damping * old.step
        slopes, values = jax.jacfwd(lambda z: (residuals(z),) * 2, has_aux=True)(z)
        scale = jnp.abs(old.z) + jnp.abs(old.step) + jnp.finfo(z.dtype).tiny
        before, after = (jnp.max(jnp.abs(step) / scale) for step in (old.step, matvec(old.inverted, values)))
        inverted = inverse(slopes)
        step = jnp.where(jnp.all(values == 0), 0.0, -matvec(inverted, values))
        falls = positive & (z > _NEGLIGIBLE * jnp.abs(guess)) & (step < 0)
        damping = 1 / jnp.maximum(jnp.max(jnp.where(falls, -step / (_FRACTION_TO_ZERO * z), 0.0)), 1.0)
        excess = jnp.abs(values) / (jnp.abs(values) + matvec(jnp.abs(slopes), jnp.abs(z)) + jnp.finfo(z.dtype).tiny)
        solved, count = jnp.all(jnp.abs(step) <= _CONVERGED * jnp.abs(z)), old.evaluations + 1
        noise = _STALLED * jnp.abs(old.z) + _STALLED_ABSOLUTE * jnp.maximum(jnp.abs(guess), 1.0)
        damped = old._replace(
            damping=_DAMPING_CUT * old.damping, solved=jnp.all(jnp.abs(old.step) <= noise), evaluations=count
        )
        better = (after <= (1 - old.damping / 4) * before) & jnp.all(jnp.isfinite(step))
        return select(better | (count == 1), _Newton(z, step, inverted, excess, damping, solved, count), damped)

    def unfinished(state: _Newton) -> BoolScalar:
        hopeful = jnp.all(jnp.isfinite(state.step)) & (state.damping > jnp.finfo(guess.dtype).eps ** 2)
        return ~state.solved & hopeful & (state.evaluations < _MOST_EVALUATIONS)

    zero, matrix = jnp.zeros_like(guess), jnp.zeros((len(guess),) * 2)
    first = _Newton(guess, zero, matrix, zero, jnp.ones(()), jnp.asarray(False), jnp.zeros((), jnp.int32))
    last = jax.lax.while_loop(unfinished, iterate, first)
    worst = jnp.argmax(jnp.nan_to_num(last.excess, nan=2.0))
    return jnp.where(last.solved, last.z + last.step, jnp.nan), jnp.where(last.solved, -1.0, worst)


def algebraic_root(
    model: Model, shapes: Shapes, residuals: Callable[[Values], _Vector], guess: _Vector
) -> tuple[Values, IntScalar]:
    """The algebraic states at which `residuals` is zero, and -1. If none are found: NaN, and the worst equation."""
    if not shapes:
        return {}, jnp.asarray(-1, jnp.int32)
    positive = np.hstack([np.full(shape, equations.is_nonnegative(model, name)).ravel() for name, shape in shapes])
    z, unsolved = jax.lax.custom_root(
        lambda z: residuals(split(z, shapes)),
        jax.lax.stop_gradient(guess),
        lambda function, guess: _newton(function, guess, positive),
        lambda linear, right: matvec(inverse(jax.jacfwd(linear)(jnp.zeros_like(guess))), right),
        has_aux=True,
    )
    return split(z, shapes), jax.lax.stop_gradient(unsolved).astype(jnp.int32)


def consistent(model: Model, t: ScalarLike, x: ValuesLike, u: ValuesLike) -> tuple[Values, IntScalar]:
    """`x` with its algebraic states solved for, from their values in it, and -1 or the equation at fault."""
    guess = {name: x[name] for name in model.algebraic_states if name in x}

    def residuals(z: Values) -> _Vector:
        return flattened(equations.residuals(model, t, {**x, **z}, u).values())

    z, unsolved = algebraic_root(model, shapes_of(guess), residuals, flattened(guess.values()))
    return {**x, **z}, unsolved  # type: ignore[dict-item]
