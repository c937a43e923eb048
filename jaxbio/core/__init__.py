"""Models, input profiles, trajectories and errors."""
