"""SciPy, on Python floats, which are faster than NumPy's scalars."""

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares

from .. import problems


def sweep(draws, method, rtol=1e-6):
    intervals = np.column_stack([problems.EDGES[:-1], problems.EDGES[1:], *problems.FEEDS]).tolist()

    def rates(t, x, u, p):
        return problems.lee_ramirez(x.tolist(), u, p)

    def protein(p):
        x = problems.LEE_RAMIREZ_X0
        for start, end, *u in intervals:
            options = {"args": (u, p), "rtol": rtol, "atol": 1e-3 * rtol}
            if method == "odeint":
                x = odeint(rates, x, [start, end], tfirst=True, **options)[-1]
            else:  # without first_step, the search for one would cost more than the interval
                x = solve_ivp(rates, (start, end), x, method, first_step=end - start, **options).y[:, -1]
        return x[0] * x[3]

    return lambda: np.array([protein(p) for p in draws.tolist()])


def yeast_fit(runs, start, bounds):
    """LSODA is SciPy's fastest method here. With tolerances any looser, its finite differences miss the optimum."""

    def rates(t, x, u, p):
        return problems.yeast(x.tolist(), u, p)

    def misfit(p, name):
        (feed_on, biomass, glucose), (ts, measured) = problems.YEAST_RUNS[name], runs[name]
        x, predicted = [biomass, glucose, 0.0, 0.5], []
        for begin, end, feed in (0.0, feed_on, 0.0), (feed_on, ts[-1] + 1e-9, problems.YEAST_FEED):
            wanted = np.append(ts[(ts >= begin) & (ts < end)], end)
            y = solve_ivp(rates, (begin, end), x, "LSODA", wanted, args=([feed], p), rtol=1e-7, atol=1e-9).y
            x = y[:, -1]
            predicted.append(y[:3, :-1].T)
        return (np.concatenate(predicted) - measured)[np.isfinite(measured)]

    def residuals(p):
        return np.concatenate([misfit(p.tolist(), name) for name in runs])

    return lambda: 2 * least_squares(residuals, start, bounds=bounds, x_scale="jac", diff_step=1e-4).cost
