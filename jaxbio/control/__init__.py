"""The closed loop and its controllers."""

from .controller import Controller
from .loop import closed_loop
from .noise import Noise
from .record import ClosedLoop

__all__ = ["ClosedLoop", "Controller", "Noise", "closed_loop"]
