"""Powers and roots whose derivative survives a base of zero.

d(P**n)/dP is infinite at P = 0 for n < 1, and the chain rule multiplies it by a tangent that is zero.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .dataflow import Operation

# For a base that rests at zero. Times a tangent of zero it is zero, and times any other it is plainly no real slope.
STEEPEST = 1e150
_EXPONENTS = {"sqrt": 1 / 2, "cbrt": 1 / 3}


def power(operation: Operation, arguments: list[Array], slope_at_zero: Array | float, continued: bool) -> Array:
    """The result of `operation`, with `slope_at_zero` for an infinite slope.

    If `continued`, it is zero for a negative base that has no such power, so that a held branch has a value beyond its
    switch.
    """
    base, *rest = arguments
    base, exponent = jnp.broadcast_arrays(base, rest[0] if rest else _EXPONENTS[operation.kind])
    if continued and operation.kind != "cbrt":
        base = jnp.where((base < 0) & (exponent != jnp.floor(exponent)), 0.0, base)
    at_zero = (base == 0) & (exponent > 0)
    away = jnp.where(at_zero, 1.0, base)
    near = jnp.where(at_zero, base, 0.0)
    slope = jnp.where(exponent < 1, jax.lax.stop_gradient(slope_at_zero), jnp.where(exponent == 2, near, exponent == 1))
    return jnp.where(at_zero, slope * near, away**exponent if rest else operation(away)[0])
