"""Recovering the states of a model in conservative form from its holdups, by Newton's method."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..compilation.small_matrices import inverse, matvec
from ..core.equations import holdup_vector
from ..core.model import Model
from ..core.shapes import Shapes
from ..core.types import BoolLike, IntLike

_MOST_NEWTON_STEPS = 30

_Vector: TypeAlias = Float[Array, " states"]
# The states, whether they have converged, and the number of steps taken.
_NewtonState: TypeAlias = tuple[_Vector, BoolLike, IntLike]


def _slopes(model: Model, x: _Vector, shapes: Shapes) -> Float[Array, "states states"]:
    return jax.jacfwd(lambda point: holdup_vector(model, point, shapes))(x)


@eqx.filter_custom_jvp
def states_holding(model: Model, held: _Vector, guess: _Vector, *, shapes: Shapes) -> _Vector:
    """The states whose holdups are `held`, from the integrated states, which are close. NaN if there are none."""
    tolerance = jnp.finfo(guess.dtype).eps ** 0.6

    def newton(state: _NewtonState) -> _NewtonState:
        x, _, done = state
        slopes, excess = _slopes(model, x, shapes), holdup_vector(model, x, shapes) - held
        close = jnp.abs(excess) <= tolerance * (jnp.abs(held) + matvec(jnp.abs(slopes), jnp.abs(x)) + tolerance**2)
        return x - matvec(inverse(slopes), excess), jnp.all(close), done + 1

    first: _NewtonState = guess, False, 0
    x, converged, _ = jax.lax.while_loop(lambda state: ~state[1] & (state[2] < _MOST_NEWTON_STEPS), newton, first)
    return jnp.where(converged, x, jnp.nan)


@states_holding.def_jvp
def _tangent(primals: tuple, tangents: tuple, *, shapes: Shapes) -> tuple[_Vector, _Vector]:
    """By the implicit function theorem."""
    model, held, guess = primals
    x = states_holding(model, held, guess, shapes=shapes)

    def excess(model: Model, held: _Vector) -> _Vector:
        return held - holdup_vector(model, x, shapes)

    if not jax.tree.leaves(tangents[:2]):
        return x, jnp.zeros_like(x)
    return x, matvec(inverse(_slopes(model, x, shapes)), eqx.filter_jvp(excess, (model, held), tangents[:2])[1])
