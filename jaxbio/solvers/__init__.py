"""Optimisers that know no biology."""
