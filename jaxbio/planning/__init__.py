"""Optimal control."""

from .best_steady_state import SteadyPlan, optimize_steady_state
from .optimize import optimize
from .plan import Plan
from .problem import Problem, Soft

__all__ = ["Plan", "Problem", "Soft", "SteadyPlan", "optimize", "optimize_steady_state"]
