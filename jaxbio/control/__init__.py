"""The closed loop and its controllers."""

from .adaptive import AdaptiveMPC
from .adaptive_discrepancy import FittedDiscrepancy
from .adaptive_estimation import EstimationOnly
from .adaptive_matching import GradientMatching
from .adaptive_state import Learned
from .controller import Controller
from .loop import closed_loop
from .nmpc import NMPC
from .noise import Noise
from .observed import Observed
from .pi import PI
from .record import ClosedLoop
from .reference import tracking_error
from .saving import load_state, save_state
from .tracking import TrackingController

__all__ = [
    "NMPC",
    "PI",
    "AdaptiveMPC",
    "ClosedLoop",
    "Controller",
    "EstimationOnly",
    "FittedDiscrepancy",
    "GradientMatching",
    "Learned",
    "Noise",
    "Observed",
    "TrackingController",
    "closed_loop",
    "load_state",
    "save_state",
    "tracking_error",
]
