"""Ready-made process models."""
