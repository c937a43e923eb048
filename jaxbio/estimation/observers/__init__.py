"""Estimating states and parameters while a run goes on."""
