"""Offset-free NMPC: a filter estimates biases in the rates, and the controller predicts with them.

With as many biases as measured variables, the filter comes to rest only where the model agrees with every measurement
(Pannocchia and Rawlings, 2003).
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..core import parameters
from ..core.errors import JaxbioError, kind_of
from ..core.types import ScalarLike
from ..observers.kalman_filter import ExtendedKalmanFilter
from ..observers.observer import StateEstimate
from ..observers.rate_bias import WithBias, bias_name, biased_rates
from ..observers.settings import ArraysLike, measured_names, scalar_names
from ..simulation.integrator import Integrator
from .controller import Controller
from .nmpc.nmpc import NMPC
from .observed import Observed, finite_or


class OffsetFree(Observed):
    """An `Observed` whose NMPC has a model `WithBias`, which takes the estimated biases at every sample."""

    def __init__(self, observer: ExtendedKalmanFilter, controller: NMPC, guess: ArraysLike | None) -> None:
        super().__init__(observer, controller, guess=guess)

    def _informed(self, estimate: StateEstimate) -> Controller:
        controller = cast(NMPC, self.controller)
        zeros = cast(dict[str, np.ndarray], cast(WithBias, controller.model).biases)
        biases = finite_or({name: estimate[name] for name in zeros}, zeros)
        return controller.replace(model=parameters.with_values(controller.model, {"biases": biases}))


def offset_free(
    controller: NMPC,
    sigma: ArraysLike,
    *,
    rates: Sequence[str] | None = None,
    guess: ArraysLike | None = None,
    relative_sigma: ArraysLike | ScalarLike = 0.0,
    process_noise: ArraysLike | None = None,
    initial_sigma: ArraysLike | None = None,
    integrator: Integrator | None = None,
) -> Observed:
    """`controller` behind a Kalman filter that estimates a bias in the rates, so that a wrong model leaves no offset.

    - `controller`: an `NMPC` whose cost is least at a set point of measured variables.
    - `sigma`: each measured state or output, with the standard deviation of its noise in its own unit.
    - `rates`: the states whose rate gets a bias, one for each measured variable. By default these are the measured
      states, and for any other measurement a state that it depends on.

    The bias in the rate of "S" is estimated as "bias_S", in the unit of "S" per unit of time. `guess` is as for
    `Observed`, and the other arguments as for `ExtendedKalmanFilter`; they may name a bias.
    """
    if not isinstance(controller, NMPC):
        raise JaxbioError(
            f"offset_free takes a jb.NMPC, not {kind_of(controller)}. jb.PI and jb.TrackingController remove an "
            "offset by their own integrators."
        )
    model = controller.model
    biased = biased_rates(model, measured_names(sigma, scalar_names(model)), rates)
    biases = {bias_name(name): np.zeros(()) for name in biased}
    observer = ExtendedKalmanFilter(
        WithBias(model, None, biased),
        sigma,
        relative_sigma=relative_sigma,
        process_noise=process_noise,
        initial_sigma=initial_sigma,
        free=list(biases),
        integrator=integrator,
    )
    controller = controller.replace(model=WithBias(model, biases, biased))
    if controller.scenarios is not None:
        scenarios = {f"base.{name}": values for name, values in controller.scenarios.items()}
        controller = parameters.with_values(controller, {"scenarios": scenarios})
    return OffsetFree(observer, controller, guess)
