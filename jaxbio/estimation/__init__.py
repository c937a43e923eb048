"""Fitting, its uncertainty, experiment design and observers."""
