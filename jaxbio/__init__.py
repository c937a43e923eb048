"""Write a model, fit it to lab data, plan the feed, control the run, and test it against uncertainty."""

import os as _os

import jax as _jax

# Before anything below makes an array.
if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from . import models
from .campaigns.campaign import Campaign, load_campaign
from .campaigns.proposal import Proposal
from .campaigns.run_campaign import CampaignRuns, run_campaign
from .campaigns.schemes.flexible_kinetics import FlexibleKinetics
from .campaigns.schemes.gradient_correction import GradientCorrection
from .campaigns.schemes.identification_for_optimization import IdentificationForOptimization
from .campaigns.schemes.modifier_adaptation import ModifierAdaptation
from .campaigns.schemes.pooled_fit import PooledFit
from .campaigns.schemes.two_step import TwoStep
from .control.adaptive.adaptive_mpc import AdaptiveMPC
from .control.adaptive.estimation_only import EstimationOnly
from .control.adaptive.fitted_discrepancy import FittedDiscrepancy
from .control.adaptive.online_gradient_matching import GradientMatching
from .control.adaptive.state import Learned
from .control.controller import Controller
from .control.loop.closed_loop import closed_loop
from .control.loop.result import ClosedLoop
from .control.nmpc.nmpc import NMPC
from .control.observed import Observed
from .control.offset_free import offset_free
from .control.state_file import load_state, save_state
from .control.tracking.linear_algebra_control import TrackingController
from .control.tracking.pi import PI
from .control.tracking.reference import tracking_error
from .core.checks import entry_points as _entry_points
from .core.compile_cache import enable_compile_cache
from .core.errors import JaxbioError, JaxbioWarning, SimulationError
from .core.events.schedule import Bolus, Withdrawal
from .core.events.triggers import When
from .core.model import Model, param
from .core.noise import Noise
from .core.profiles import Exponential, Function, Ramps, Steps
from .data.experiment import Experiment
from .data.inspection import inspect_file
from .data.reading import read_experiment, read_experiments
from .estimation.design.optimal_design import design_experiment
from .estimation.design.result import Design
from .estimation.fit.least_squares_fit import fit
from .estimation.fit.result import Fit, load_fit
from .estimation.hybrid.training import Training, train
from .estimation.uncertainty.bootstrap import Bootstrap, bootstrap
from .estimation.uncertainty.identifiability import Identifiability, identifiability
from .estimation.uncertainty.prediction import Prediction, predict
from .estimation.uncertainty.profile_likelihood import ProfileLikelihood, profile_likelihood
from .observers.kalman_filter import ExtendedKalmanFilter
from .observers.moving_horizon import MovingHorizonEstimator
from .observers.observer import Observer, StateEstimate
from .planning.optimal_steady_state import SteadyPlan, optimize_steady_state
from .planning.optimize import optimize
from .planning.plan import Plan
from .planning.problem import Problem, Soft
from .plotting import plot
from .simulation.derivatives.finite_differences import DerivativeCheck, check_derivatives
from .simulation.derivatives.sensitivities import Sensitivities, sensitivities
from .simulation.integrator import Integrator
from .simulation.simulate import simulate, step_error
from .simulation.steady_state import SteadyState, steady_state
from .simulation.trajectory import Trajectory
from .sweeps.execution.dask_cluster import replicate
from .sweeps.monte_carlo import monte_carlo
from .sweeps.sampling.distributions import LogNormal, Normal, Uniform
from .sweeps.sampling.sampler import sample
from .sweeps.sobol_indices import SobolIndices, sobol_indices
from .sweeps.sweep import Sweep
from .tuning.compare import Comparison, compare
from .tuning.tune import Tuning, tune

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
    "DerivativeCheck",
    "Design",
    "EstimationOnly",
    "Experiment",
    "Exponential",
    "ExtendedKalmanFilter",
    "Fit",
    "FittedDiscrepancy",
    "FlexibleKinetics",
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
    "When",
    "Withdrawal",
    "bootstrap",
    "check_derivatives",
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
    "offset_free",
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
