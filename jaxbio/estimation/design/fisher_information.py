"""The Fisher information of a planned experiment, as a function of what can be chosen about it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.noise import NoiseModel
from ...core.profiles import Profile, Steps
from ...core.types import AnyArray, Scalar, ScalarLike
from ...simulation.simulate import Setup
from ..unknowns import Unknowns

CRITERIA = ("D", "A", "E")
# Information that every parameter is taken to have already, so that a useless design still has a finite criterion.
# It stands for a relative error of 1000.
LEAST_INFORMATION = 1e-6
# An eigenvalue below this fraction of the trace is round-off.
ROUND_OFF = 1e-14


class Candidate(eqx.Module):
    """A family of experiments. A point in the unit cube holds each input's steps, the initial states, then the times.

    `setup.ts` is the grid on which limits are kept. The sampling times are `ts` unless they are chosen.
    """

    setup: Setup
    unknowns: Unknowns
    sizes: Float[AnyArray, " p"]  # of the parameters; information is on their relative values
    earlier: Float[AnyArray, "p p"]  # information from other experiments
    ts: Float[AnyArray, " samples"]
    spacing: ScalarLike | None  # the least time between two samples; None if the times are not chosen
    switches: Float[AnyArray, " intervals"]
    low: Float[AnyArray, " choices"]
    high: Float[AnyArray, " choices"]
    noise: NoiseModel
    limit_sizes: Float[AnyArray, " limited"]
    inputs: tuple[str, ...] = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)
    measured: tuple[str, ...] = eqx.field(static=True)
    limited: tuple[str, ...] = eqx.field(static=True)
    criterion: str = eqx.field(static=True)

    def chosen(
        self, point: Float[AnyArray, " choices"]
    ) -> tuple[dict[str, ScalarLike], dict[str, Profile], Float[AnyArray, " samples"]]:
        """The initial state, the inputs and the sampling times at `point`."""
        values, count = self.low + point * (self.high - self.low), len(self.switches)
        steps = {name: Steps(self.switches, values[i * count : (i + 1) * count]) for i, name in enumerate(self.inputs)}
        rest = values[count * len(self.inputs) :]
        x0 = {**self.setup.x0, **dict(zip(self.states, rest[: len(self.states)], strict=True))}
        ts = self.ts if self.spacing is None else rest[len(self.states) :]
        return x0, {**self.setup.inputs, **steps}, ts

    def responses(
        self, point: Float[AnyArray, " choices"]
    ) -> tuple[Float[Array, "measurements p"], Float[Array, " rows"]]:
        """The weighted sensitivities of the measurements, and the limited variables on the grid."""
        x0, inputs, ts = self.chosen(point)
        grid = self.setup.ts
        times = jnp.concatenate([grid, ts])
        order = jnp.argsort(jax.lax.stop_gradient(times), stable=True)
        on_grid, sampled = jnp.split(jnp.argsort(order), [len(grid)])

        def measured(
            values: Float[Array, " p"],
        ) -> tuple[Float[Array, "measured samples"], tuple[Float[Array, "measured samples"], Float[Array, " rows"]]]:
            model, _ = self.unknowns.applied(self.setup.model, {}, values)
            run = self.setup._replace(model=model, x0=x0, ts=times[order], inputs=inputs).run(forward_only=True)
            expected = jnp.stack([run[name][sampled] for name in self.measured])
            limited = [run[name][on_grid] / size for name, size in zip(self.limited, self.limit_sizes, strict=True)]
            return expected, (expected, jnp.concatenate([jnp.zeros(0), *limited]))

        slopes, (expected, limited) = jax.jacfwd(measured, has_aux=True)(self.unknowns.start)
        sigma = self.noise.sd(expected)
        return (slopes / sigma[:, :, None]).reshape(-1, len(self.sizes)) * self.sizes[None, :], limited

    def information(self, sensitivities: Float[AnyArray, "measurements p"]) -> Float[AnyArray, "p p"]:
        """The Fisher information of this experiment and the earlier ones together."""
        return self.earlier + sensitivities.T @ sensitivities


def log_variance(information: Float[AnyArray, "p p"], criterion: str) -> Scalar:
    """The logarithm of the geometric mean (D), the mean (A) or the largest (E) eigenvalue of the covariance."""
    size = len(information)
    root = jnp.linalg.cholesky(information + (LEAST_INFORMATION + ROUND_OFF * jnp.trace(information)) * np.eye(size))
    if criterion == "D":
        return -2 * jnp.mean(jnp.log(jnp.diag(root)))
    covariance = jax.scipy.linalg.cho_solve((root, True), jnp.eye(size))
    if criterion == "A":
        return jnp.log(jnp.trace(covariance) / size)
    # The largest eigenvalue has a kink where two meet. Their 64-norm has none, and is about 1% larger there.
    total = 0.0
    for squarings in range(7):
        total += jnp.log(jnp.trace(covariance)) / 2**squarings
        covariance = jnp.linalg.matrix_power(covariance / jnp.trace(covariance), 2)
    return jnp.asarray(total)


def cost_and_rows(point: Float[Array, " choices"], candidate: Candidate) -> tuple[Scalar, Float[Array, " rows"]]:
    """The criterion and the constraints: the limited variables and, if times are chosen, the gaps between them."""
    sensitivities, limited = candidate.responses(point)
    gaps = jnp.zeros(0) if candidate.spacing is None else jnp.diff(point[-len(candidate.ts) :])
    return log_variance(candidate.information(sensitivities), candidate.criterion), jnp.append(limited, gaps)
