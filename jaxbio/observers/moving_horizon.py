"""Moving-horizon estimation, by multiple shooting, with the arrival cost of an extended Kalman filter."""

from collections.abc import Mapping, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.checks.arguments import count
from ..core.errors import check_names
from ..core.model import Model
from ..core.shapes import size_of
from ..core.types import BoolLike, Bounds, FloatsLike, IntLike, ScalarLike
from ..simulation.integrator import Integrator
from ..solvers.levenberg_marquardt import least_squares
from ..solvers.losses import THRESHOLDS
from .history import History
from .kalman_filter import Filter
from .settings import ArraysLike, Settings
from .state_space import System

# A balance without noise is held by a stiff residual, whose noise is this fraction of the estimate's uncertainty.
# Where the balance is linear, as over no time or for a parameter, the search does not suffer from a stiffer one.
_SLACK, _LINEAR_SLACK = 1e-3, 1e-5
# A floor under that uncertainty, as a fraction of the variable's size, so that no residual has infinite weight.
_LEAST_UNCERTAINTY = 1e-5


class MovingHorizonEstimator(Filter):
    """A moving-horizon estimator: the most probable course of the states and `free` parameters over the last `window`
    steps, within `bounds`.

    What came before the window enters as the estimate that was made then, with a Kalman filter's covariance. The
    arguments are those of `ExtendedKalmanFilter`, and:

    - `window`: the steps that are estimated anew each time. A sample that is later still, up to `max_delay` steps, acts
      through the filter.
    - `loss`: "huber", "soft_l1" or "cauchy" discounts outliers among the measurements.
    - `max_iterations`: of the search in one step.
    """

    model: Model
    _settings: Settings
    _max_iterations: IntLike
    max_delay: int = eqx.field(static=True)
    window: int = eqx.field(static=True)
    loss: str = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        sigma: ArraysLike,
        *,
        window: int = 10,
        relative_sigma: ArraysLike | ScalarLike = 0.0,
        process_noise: Mapping[str, FloatsLike] | None = None,
        initial_sigma: Mapping[str, FloatsLike] | None = None,
        free: Sequence[str] = (),
        bounds: Mapping[str, Bounds] | None = None,
        max_delay: int = 100,
        loss: str = "linear",
        max_iterations: int = 50,
        integrator: Integrator | None = None,
    ) -> None:
        check_names([loss], THRESHOLDS, "loss", "MovingHorizonEstimator")
        self._settings = Settings.checked(
            model, sigma, relative_sigma, process_noise, initial_sigma, free, bounds, integrator
        )
        self.model, self.window, self.loss = model, count(window, "window"), loss
        self.max_delay = max(count(max_delay, "max_delay"), self.window)
        self._max_iterations = np.int32(count(max_iterations, "max_iterations"))

    def _refined(self, system: System, history: History) -> tuple[History, BoolLike]:
        model, first = self.model, -self.window - 1
        recent = history.row(slice(first, None))
        earlier, later, starts = recent.row(slice(-1)), recent.row(slice(1, None)), recent.ts[:-1]
        uncertainty = jnp.sqrt(jnp.diagonal(recent.covariances, axis1=1, axis2=2))
        size = jnp.max(jnp.abs(recent.means) + uncertainty, axis=0, keepdims=True)
        size = jnp.where(size > 0, size, 1.0)
        uncertainty = jnp.maximum(uncertainty, _LEAST_UNCERTAINTY * size)

        lengths = later.ts - starts
        nonlinear = (lengths > 0)[:, None] & (np.arange(size.size) < size_of(system.states))[None, :]
        process_sd = jnp.sqrt(jax.vmap(lambda *row: system.process_variance(model, *row))(later.means, starts, later))
        process_sd = jnp.maximum(process_sd, jnp.where(nonlinear, _SLACK, _LINEAR_SLACK) * uncertainty[1:])
        arrival = jnp.linalg.cholesky(recent.covariances[0] + jnp.diag((_LINEAR_SLACK * uncertainty[0]) ** 2))
        y = jax.vmap(system.stacked)(later.readings)
        noise = jax.vmap(system.sensor_noise)(y)

        def residuals(point: Float[Array, " variables"], _: None) -> Float[Array, " m"]:
            nodes = point.reshape(-1, size.size) * size
            predicted = jax.lax.map(lambda row: system.advance(model, *row)[0], (nodes[:-1], earlier, later))
            expected = jax.vmap(lambda *row: system.readings(model, *row))(nodes[1:], later)
            parts = (
                jnp.where(jnp.isfinite(y), (expected - jnp.nan_to_num(y)) / noise, 0.0),
                (nodes[1:] - predicted) / process_sd,
                jax.scipy.linalg.solve_triangular(arrival, nodes[0] - recent.means[0], lower=True),
            )
            return jnp.concatenate([part.ravel() for part in parts])

        low, high = (jnp.tile(end / size[0], self.window + 1) for end in (system.low, system.high))
        solution = least_squares(
            residuals,
            None,
            (recent.smoothed / size).ravel(),
            low,
            high,
            loss=self.loss,
            threshold=np.append(np.full(y.size, THRESHOLDS[self.loss]), np.full(uncertainty.size, np.inf)),
            max_iterations=self._max_iterations,
            tolerance=1e-12,
        )
        # If not even the start can be evaluated, this is the start, whose last node is the filter's estimate.
        nodes = jax.vmap(system.clipped)(cast(Array, solution.point).reshape(-1, size.size) * size)
        means, smoothed = history.means.at[-1].set(nodes[-1]), history.smoothed.at[first:].set(nodes)
        return history._replace(means=means, smoothed=smoothed), solution.ok
