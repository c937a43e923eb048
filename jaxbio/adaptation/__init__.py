"""Correcting a wrong model."""
