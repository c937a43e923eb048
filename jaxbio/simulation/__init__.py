"""Integration and sensitivities."""
