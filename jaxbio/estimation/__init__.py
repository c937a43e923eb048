"""Fitting, uncertainty, experiment design and hybrid models."""

from .fitting import fit
from .prediction import Prediction, predict
from .result import Fit, load_fit

__all__ = ["Fit", "Prediction", "fit", "load_fit", "predict"]
