"""Write a model, fit it to lab data, plan the feed, control the run, and test it against uncertainty."""

import os as _os

import jax as _jax

# Before anything below makes an array.
if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from . import models
from .adaptation import (
    Campaign,
    CampaignRuns,
    GradientCorrection,
    IdentificationForOptimization,
    ModifierAdaptation,
    PooledFit,
    Proposal,
    TwoStep,
    load_campaign,
    run_campaign,
)
from .control import (
    NMPC,
    PI,
    AdaptiveMPC,
    ClosedLoop,
    Controller,
    EstimationOnly,
    FittedDiscrepancy,
    GradientMatching,
    Learned,
    Noise,
    Observed,
    TrackingController,
    closed_loop,
    load_state,
    save_state,
    tracking_error,
)
from .core import entry_points as _entry_points
from .core.cache import enable_compile_cache
from .core.errors import JaxbioError, JaxbioWarning, SimulationError
from .core.events import Bolus, Withdrawal
from .core.model import Model, param
from .core.profiles import Exponential, Function, Ramps, Steps
from .core.trajectory import Trajectory
from .data import Experiment, inspect_file, read_experiment, read_experiments
from .estimation import (
    Bootstrap,
    Design,
    ExtendedKalmanFilter,
    Fit,
    Identifiability,
    MovingHorizonEstimator,
    Observer,
    Prediction,
    ProfileLikelihood,
    StateEstimate,
    Training,
    bootstrap,
    design_experiment,
    fit,
    identifiability,
    load_fit,
    predict,
    profile_likelihood,
    train,
)
from .planning import Plan, Problem, Soft, SteadyPlan, optimize, optimize_steady_state
from .plotting import plot
from .robustness import (
    Comparison,
    LogNormal,
    Normal,
    SobolIndices,
    Sweep,
    Tuning,
    Uniform,
    compare,
    monte_carlo,
    replicate,
    sample,
    sobol_indices,
    tune,
)
from .simulation.integrator import Integrator
from .simulation.sensitivities import Sensitivities, sensitivities
from .simulation.simulate import simulate, step_error
from .simulation.steady import SteadyState, steady_state

__all__ = [
    "NMPC",
    "PI",
    "AdaptiveMPC",
    "Bolus",
    "Bootstrap",
    "Campaign",
    "CampaignRuns",
    "ClosedLoop",
    "Comparison",
    "Controller",
    "Design",
    "EstimationOnly",
    "Experiment",
    "Exponential",
    "ExtendedKalmanFilter",
    "Fit",
    "FittedDiscrepancy",
    "Function",
    "GradientCorrection",
    "GradientMatching",
    "Identifiability",
    "IdentificationForOptimization",
    "Integrator",
    "JaxbioError",
    "JaxbioWarning",
    "Learned",
    "LogNormal",
    "Model",
    "ModifierAdaptation",
    "MovingHorizonEstimator",
    "Noise",
    "Normal",
    "Observed",
    "Observer",
    "Plan",
    "PooledFit",
    "Prediction",
    "Problem",
    "ProfileLikelihood",
    "Proposal",
    "Ramps",
    "Sensitivities",
    "SimulationError",
    "SobolIndices",
    "Soft",
    "StateEstimate",
    "SteadyPlan",
    "SteadyState",
    "Steps",
    "Sweep",
    "TrackingController",
    "Training",
    "Trajectory",
    "Tuning",
    "TwoStep",
    "Uniform",
    "Withdrawal",
    "bootstrap",
    "closed_loop",
    "compare",
    "design_experiment",
    "enable_compile_cache",
    "fit",
    "identifiability",
    "inspect_file",
    "load_campaign",
    "load_fit",
    "load_state",
    "models",
    "monte_carlo",
    "optimize",
    "optimize_steady_state",
    "param",
    "plot",
    "predict",
    "profile_likelihood",
    "read_experiment",
    "read_experiments",
    "replicate",
    "run_campaign",
    "sample",
    "save_state",
    "sensitivities",
    "simulate",
    "sobol_indices",
    "steady_state",
    "step_error",
    "tracking_error",
    "train",
    "tune",
]

_entry_points.guard(globals(), bases=(Model, Controller, Observer))
