"""Sampling, Monte Carlo studies and tuning."""
