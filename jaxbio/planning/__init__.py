"""Optimal control."""

from .optimize import optimize
from .plan import Plan
from .problem import Problem, Soft

__all__ = ["Plan", "Problem", "Soft", "optimize"]
