"""Write a model, fit it to lab data, plan the feed, control the run, and test it against uncertainty."""

# ruff: noqa: F401, F403
import os as _os

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from .core.cache import enable_compile_cache
from .core.errors import JaxbioError, JaxbioWarning, SimulationError
from .core.events import Bolus, Withdrawal
from .core.model import Model, param
from .core.profiles import Exponential, Function, Ramps, Steps
from .core.trajectory import Trajectory
from .simulation.integrator import Integrator
from .simulation.sensitivities import Sensitivities, sensitivities
from .simulation.simulate import simulate, step_error
from .simulation.steady import SteadyState, steady_state

# isort: split
from . import models
from .adaptation import *
from .control import *
from .data import *
from .estimation import *
from .planning import *
from .plotting import *
from .robustness import *

if _os.path.exists(_os.path.join(_os.path.dirname(__file__), "control", "online.py")):
    from .control.online import *
