"""Making a Hessian positive in the directions in which the next step can move, and leaving the rest alone."""

from typing import Any

import jax
import jax.numpy as jnp

from ..core.lapack import cholesky, eigh


def convexified(hessian: jax.Array, held: Any, active_rows: jax.Array) -> jax.Array:
    """`held` marks the variables that are pressed against a bound. `active_rows` is zero in every other row.

    At a regular optimum the curvature along the free directions is unchanged, so convergence stays quadratic.
    """
    lengths = jnp.linalg.norm(active_rows, axis=1, keepdims=True)
    normals = active_rows / jnp.where(lengths > 0, lengths, 1.0)

    def walls(matrix: jax.Array, normals: jax.Array) -> jax.Array:
        return matrix + 1e4 * jnp.max(jnp.abs(matrix)) * normals.T @ normals

    def mirrored() -> jax.Array:
        # A saturating input is sharply concave at zero. Left so, the subproblem would leap to its other bound.
        decoupled = jnp.where(held[:, None] | held[None, :], jnp.diag(jnp.abs(jnp.diag(hessian))), hessian)
        values, vectors = eigh(walls(decoupled, jnp.where(held[None, :], 0.0, normals)))
        return decoupled - 2 * (vectors * jnp.minimum(values, 0.0)[None, :]) @ vectors.T

    convex = jnp.isfinite(cholesky(walls(hessian, normals))[-1, -1])
    return jax.lax.cond(convex, lambda: hessian, mirrored)
