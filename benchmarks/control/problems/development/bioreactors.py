"""Fed-batch bioreactors."""

from math import inf

from benchmarks import problems
from benchmarks.control.case import Case, Input, State


def lee_ramirez():
    """Lee and Ramirez (1994): an induced protein, with two feeds to which the cost is barely sensitive."""

    def rates(x, u, xp):
        states = x.V, x.X, x.S, x.P, x.inducer, x.shock, x.recovery
        return problems.lee_ramirez(states, (u.glucose, u.induction), problems.LEE_RAMIREZ_NOMINAL)

    units = {"V": "L", "X": "g/L", "S": "g/L", "P": "g/L", "inducer": "g/L", "shock": "-", "recovery": "-"}
    return Case(
        name="lee_ramirez",
        states={name: State(units[name], x) for name, x in zip(units, problems.LEE_RAMIREZ_X0, strict=True)},
        inputs={"glucose": Input("L/h", 0.0, 1.0, 0.1), "induction": Input("L/h", 0.0, 1.0, 0.1)},
        rates=rates,
        horizon=10.0,
        intervals=25,
        time_unit="h",
        stage_cost=lambda x, u: 2.5 * u.induction,
        final_cost=lambda x, end: -x.P * x.V,
        published=-5.757,
    )


def penicillin():
    """Lim, Tayeb, Modak and Bonte (1986), as posed by Banga et al. (2005): stiff, with path limits."""

    def rates(x, u, xp):
        mu, D = 0.11 * x.S / (0.006 * x.X + x.S), u.F / (500 * x.V)
        production = 0.0055 * x.S / (1e-4 + x.S * (1 + 10 * x.S))
        uptake = mu / 0.47 + production / 1.2 + 0.029 * x.S / (1e-4 + x.S)
        return [(mu - D) * x.X, production * x.X - (0.01 + D) * x.P, D * (500 - x.S) - uptake * x.X, u.F / 500]

    return Case(
        name="penicillin",
        states={"X": State("g/L", 1.5), "P": State("g/L", 0.0), "S": State("g/L", 0.0), "V": State("L", 7.0)},
        inputs={"F": Input("g/h", 0.0, 50.0, 10.0)},
        rates=rates,
        horizon=132.0,
        intervals=20,
        time_unit="h",
        final_cost=lambda x, end: -x.P * x.V,
        limits={"X": (-inf, 40.0), "S": (-inf, 25.0), "V": (-inf, 10.0)},
        published=-87.99,
    )


CASES = [lee_ramirez(), penicillin()]
