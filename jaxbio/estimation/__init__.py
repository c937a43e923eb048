"""Fitting, uncertainty, experiment design, hybrid models and observers."""

from .design import design_experiment
from .design_result import Design
from .fitting import fit
from .observers.horizon import MovingHorizonEstimator
from .observers.kalman import ExtendedKalmanFilter
from .observers.observer import Observer, StateEstimate
from .prediction import Prediction, predict
from .profiling import ProfileLikelihood, profile_likelihood
from .ranking import Identifiability, identifiability
from .resampling import Bootstrap, bootstrap
from .result import Fit, load_fit
from .training import Training, train

__all__ = [
    "Bootstrap",
    "Design",
    "ExtendedKalmanFilter",
    "Fit",
    "Identifiability",
    "MovingHorizonEstimator",
    "Observer",
    "Prediction",
    "ProfileLikelihood",
    "StateEstimate",
    "Training",
    "bootstrap",
    "design_experiment",
    "fit",
    "identifiability",
    "load_fit",
    "predict",
    "profile_likelihood",
    "train",
]
