"""The extended Kalman filter."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ...core.arrays import count
from ...core.model import Model
from ...simulation.integrator import Integrator
from .filtering import Filter
from .history import History
from .system import System


class ExtendedKalmanFilter(Filter):
    """Estimates the states of `model`, and the parameters named in `free`, from noisy measurements.

    - `sigma`: each measured state or output, with the standard deviation of its noise in its own unit.
    - `relative_sigma`: further noise, as a fraction of the reading, added in quadrature; one number or a dict.
    - `process_noise`: how far a state or free parameter strays from the model, as a standard deviation per square root
      of the unit of time. By default a parameter is constant, and in each step a state strays by 5% of what the
      largest term of its balance moves, but by 0.1 to 30% of its value.
    - `initial_sigma`: the standard deviation of the first guess of a state or free parameter, in its own unit. By
      default it is 30% of the guess, and 70% for a state that is not measured.
    - `bounds`: (low, high) for a state or free parameter. By default concentrations, amounts and volumes are not
      negative, and parameters keep their declared bounds. An estimate beyond a bound is moved onto it.
    - `max_delay`: how many steps late a sample may arrive. Each late value counts as a step too.
    - `integrator`: a `jb.Integrator` for the predictions.
    """

    model: Model
    _system: System
    max_delay: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        sigma: Mapping[str, Any],
        *,
        relative_sigma: Mapping[str, Any] | float = 0.0,
        process_noise: Mapping[str, Any] | None = None,
        initial_sigma: Mapping[str, Any] | None = None,
        free: Sequence[str] = (),
        bounds: Mapping[str, Any] | None = None,
        max_delay: int = 100,
        integrator: Integrator | None = None,
    ) -> None:
        self._system = System.checked(
            model, sigma, relative_sigma, process_noise, initial_sigma, free, bounds, integrator
        )
        self.model, self.max_delay = model, count(max_delay, "max_delay")

    def _refined(self, history: History) -> tuple[History, Any]:
        return history, jnp.asarray(True)
