"""Sampling, Monte Carlo studies, global sensitivity and tuning."""

from .cluster import replicate
from .comparison import Comparison, compare
from .distributions import LogNormal, Normal, Uniform
from .monte_carlo import monte_carlo
from .sampling import sample
from .sobol import SobolIndices, sobol_indices
from .sweep import Sweep
from .tuning import Tuning, tune

__all__ = [
    "Comparison",
    "LogNormal",
    "Normal",
    "SobolIndices",
    "Sweep",
    "Tuning",
    "Uniform",
    "compare",
    "monte_carlo",
    "replicate",
    "sample",
    "sobol_indices",
    "tune",
]
