"""The closed loop and its controllers."""

from .controller import Controller
from .loop import closed_loop
from .nmpc import NMPC
from .noise import Noise
from .pi import PI
from .record import ClosedLoop
from .reference import tracking_error
from .tracking import TrackingController

__all__ = ["NMPC", "PI", "ClosedLoop", "Controller", "Noise", "TrackingController", "closed_loop", "tracking_error"]
