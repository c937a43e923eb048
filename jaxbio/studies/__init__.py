"""The published studies and the demo."""
