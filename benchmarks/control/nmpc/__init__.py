"""Closed loops of `jb.NMPC` against do-mpc, on a plant that SciPy integrates."""
