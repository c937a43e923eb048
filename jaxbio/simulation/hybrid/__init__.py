"""Runs that mix continuous change with located switches, triggers and algebraic equations."""
