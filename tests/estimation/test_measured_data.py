import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import jaxbio as jb
from tests.estimation.processes import vector


@pytest.mark.parametrize("start", [(1.5, 0.4, 0.5, 0.45, 0.2), (2.5, 0.25, 0.4, 0.3, 0.4)])
def test_the_yeast_fit_reaches_scipys_optimum(reference_data, start):
    runs = [
        jb.read_experiment(
            reference_data / "yeast_fedbatch" / run / "offline.csv",
            time="t",
            columns={"X": "cX", "S": "cS", "E": "cE"},
            x0={"X": biomass, "S": glucose, "E": 0.0, "V": 0.5},
            inputs={"F": jb.Steps([0.0, feed_on], [0.0, 0.0069])},
        )
        for run, feed_on, biomass, glucose in [("F5", 0.1333, 1.34437, 3), ("F7", 0.3, 1.828343, 2)]
    ]
    fit = jb.fit(jb.models.Yeast(*start), runs, sigma=1.0)
    assert fit.ok and not fit.flags
    assert_allclose(fit.sse, 75.574, rtol=1e-5)
    assert_allclose(vector(fit.params), [1.6460, 0.43460, 0.56435, 0.38473, 0.25709], rtol=3e-4)
    assert_allclose(vector(fit.stderr), [0.077, 0.0164, 0.0074, 0.0281, 0.0821], atol=5e-5)


def diauxie(X, S, A, mu_max, Yxs, Yas, qa_max):
    glucose = S / (0.1 + S)
    uptake = mu_max * glucose / Yxs
    return mu_max * glucose * X, -uptake * X, (Yas * uptake - qa_max * A / (0.1 + A) * (1 - glucose)) * X


class Diauxie(jb.Model):
    mu_max: float = jb.param(0.5, bounds=(0.05, 2), unit="1/h")
    Yxs: float = jb.param(0.15, bounds=(0.01, 1), unit="OD/mM")
    Yas: float = jb.param(0.3, bounds=(0, 2), unit="mM/mM")
    qa_max: float = jb.param(0.5, bounds=(0, 5), unit="mM/(OD h)")
    states = {"X": "OD", "S": "mM", "A": "mM"}

    def rhs(self, t, x, u):
        return dict(zip("XSA", diauxie(*x, self.mu_max, self.Yxs, self.Yas, self.qa_max), strict=True))


def test_the_ecoli_batch_fits_with_its_own_deviations(reference_data):
    run = jb.read_experiment(
        reference_data / "ecoli_batch" / "fig2_fromEnjalbert2015.csv",
        time="Time",
        columns={"X": "OD 600nm", "S": "Glucose", "A": "Acetate"},
        sd={"X": "OD SD", "S": "Glucose SD", "A": "Acetate SD"},
        x0={"X": 0.2, "S": 15.0, "A": 0.05},
    )
    fit = jb.fit(Diauxie(), run, free_x0=["X", "S"])
    print(fit)
    values = np.array([run[name] for name in "XSA"])
    sd = np.array(
        [np.where(run.sd[name] > 0, run.sd[name], np.median(run.sd[name][run.sd[name] > 0])) for name in "XSA"]
    )

    def residuals(p):
        start, options = [*p[4:], 0.05], {"rtol": 1e-10, "atol": 1e-12}
        solution = solve_ivp(lambda t, x: diauxie(*x, *p[:4]), (0, 8.5), start, "LSODA", run.ts, **options)
        return ((solution.y - values) / sd).ravel()

    expected = least_squares(residuals, [0.6, 0.18, 0.25, 0.3, 0.2, 15], x_scale="jac", diff_step=1e-6)
    assert fit.ok and not fit.flags
    assert_allclose(fit.sse, 2 * expected.cost, rtol=1e-4)
    assert_allclose(vector(fit.params), expected.x, rtol=1e-3)
    assert "5 of 21 sd of X are zero" in fit.message and "2 of 21 sd of S are zero" in fit.message
