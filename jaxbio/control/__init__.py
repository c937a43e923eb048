"""The closed loop and its controllers."""
