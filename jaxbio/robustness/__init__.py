"""Sampling, Monte Carlo studies, global sensitivity and tuning."""

from .distributions import LogNormal, Normal, Uniform
from .monte_carlo import monte_carlo
from .sampling import sample
from .sweep import Sweep

__all__ = ["LogNormal", "Normal", "Sweep", "Uniform", "monte_carlo", "sample"]
