"""Boluses, withdrawals and triggers."""
