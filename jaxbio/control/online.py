"""The public names of observers, adaptive control and saved states."""

from ..estimation.observers.horizon import MovingHorizonEstimator
from ..estimation.observers.kalman import ExtendedKalmanFilter
from ..estimation.observers.observer import Estimate, Observer
from .adaptive import AdaptiveMPC
from .adaptive_discrepancy import FittedDiscrepancy
from .adaptive_estimation import EstimationOnly
from .adaptive_matching import GradientMatching
from .adaptive_state import Learned
from .observed import Observed
from .saving import load_state, save_state

__all__ = [
    "AdaptiveMPC",
    "Estimate",
    "EstimationOnly",
    "ExtendedKalmanFilter",
    "FittedDiscrepancy",
    "GradientMatching",
    "Learned",
    "MovingHorizonEstimator",
    "Observed",
    "Observer",
    "load_state",
    "save_state",
]
