"""Plans and closed loops against IPOPT and do-mpc, all scored by SciPy."""
