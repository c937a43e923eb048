"""Sensitivities of a run, why one is not finite, and their check by finite differences."""
