"""The closed loops."""

from dataclasses import replace
from math import inf

from ... import problems
from ..case import Case, Input, State
from .loop import Loop


def single_cell_protein():
    """Petersen and Jørgensen (2014): fill a tank, then run it continuously at the most profit."""

    def rates(x, u, xp, mu_max):
        parameters = mu_max, *problems.PROTEIN_NOMINAL[1:]
        volume, biomass, substrate = problems.protein_balances((x.V, x.CX, x.CS), (u.Fs, u.Fw, u.F), parameters)
        return [volume, (biomass - x.CX * volume) / x.V, (substrate - x.CS * volume) / x.V]

    def loss(x, u):
        growth = problems.protein_growth((x.V, x.CX, x.CS), problems.PROTEIN_NOMINAL)
        return problems.VOLUME_CHARGE * x.V - problems.PRICE * growth

    case = Case(
        name="single_cell_protein",
        states={name: State("m3" if name == "V" else "kg/m3", x) for name, x in problems.PROTEIN_X0.items()},
        inputs={name: Input("m3/h", *ends, 0.0) for name, ends in problems.PROTEIN_BOUNDS.items()},
        rates=rates,
        parameters={"mu_max": problems.PROTEIN_NOMINAL[0]},
        horizon=10 * problems.SAMPLE,
        intervals=10,
        time_unit="h",
        stage_cost=loss,
        limits={name: (0.0, limit) for name, limit in problems.PROTEIN_LIMITS.items()},
    )
    settings = {"to_c": True, "floor": 1e-6, "prices": dict.fromkeys(case.limits, 90600.0 * problems.SAMPLE)}
    return Loop(case=case, steps=problems.SAMPLES, soft=True, do_mpc=settings)


def unstable_cstr():
    """Henson and Seborg (1997): hold an exothermic tank at 350 K, where errors grow by a factor e in 0.35 min."""

    def rates(x, u, xp):
        reaction = 7.2e10 * xp.exp(-8750 / x.T) * x.C
        return [1 - x.C - reaction, 350 - x.T + 5e4 / 239 * reaction + 5e4 / 23900 * (u.coolant - x.T)]

    case = Case(
        name="unstable_cstr",
        states={"C": State("mol/L", 0.877), "T": State("K", 324.5)},
        inputs={"coolant": Input("K", 250.0, 350.0, 300.0)},
        rates=rates,
        horizon=5.0,
        intervals=20,
        time_unit="min",
        stage_cost=lambda x, u: (x.T - 350) ** 2,
        limits={"T": (-inf, 400.0)},
    )
    return Loop(case=case, steps=24, do_mpc={"to_c": True, "degree": 3})


def _polymerisation_rates(x, u, xp, heat, k0):
    mass, conversion = x.water + x.monomer + x.polymer, x.polymer / (x.monomer + x.polymer)
    activity, outside = k0 * (4 + 28 * conversion) * x.monomer, 200 / mass  # 200 kg are in the external exchanger
    in_tank = activity * xp.exp(-8500 / (8.314 * x.T)) * (1 - outside)
    in_exchanger = activity * xp.exp(-8500 / (8.314 * x.exchanger)) * outside
    wall = 65 * (17280 * x.water + 3600 * x.monomer + 360 * x.polymer) / mass
    circulated, removed = 1e5 * (x.T - x.exchanger), 3.6e6 * (x.exchanger - x.coolant)
    warming = (3 * u.F * (298.15 - x.T) - wall * (x.T - x.steel) - circulated + heat * in_tank) / (5 * mass)
    accumulation = 0.667 * u.F - in_tank - in_exchanger
    return [
        0.333 * u.F,
        accumulation,
        in_tank + in_exchanger,
        warming,
        wall * (x.T - 2 * x.steel + x.jacket) / (0.47 * 39000),
        (1.26e6 * (u.jacket_in - x.jacket) + wall * (x.steel - x.jacket)) / 21000,
        (circulated - removed + heat * in_exchanger) / 1000,
        (4.2e5 * (u.coolant_in - x.coolant) + removed) / 4200,
        u.F,
        warming + heat / (5 * mass) * (accumulation - u.F * x.monomer / mass),
    ]


def polymerisation():
    """Lucia, Andersson, Brandt, Diehl and Engell (2014): an industrial batch, stiff and held within 2 K."""
    dt = 50 / 3600
    case = Case(
        name="polymerisation",
        states={
            "water": State("kg", 1e4),
            "monomer": State("kg", 853.0),
            "polymer": State("kg", 26.5),
            **dict.fromkeys(("T", "steel", "jacket"), State("K", 363.15)),
            **dict.fromkeys(("exchanger", "coolant"), State("K", 308.15)),
            "fed": State("kg", 300.0),
            "adiabatic": State("K", 363.15 + 853 * 950 / (5 * 10879.5)),
        },
        inputs={
            "F": Input("kg/h", 0.0, 3e4, 0.0),
            "jacket_in": Input("K", 333.15, 373.15, 363.15),
            "coolant_in": Input("K", 333.15, 373.15, 333.15),
        },
        rates=_polymerisation_rates,
        parameters={"heat": 950.0, "k0": 7.0},
        horizon=20 * dt,
        intervals=20,
        time_unit="h",
        stage_cost=lambda x, u: -x.polymer / dt,
        final_cost=lambda x, end: -x.polymer,
        limits={
            "T": (361.15, 365.15),
            **dict.fromkeys(("steel", "jacket"), (298.0, 400.0)),
            **dict.fromkeys(("exchanger", "coolant"), (288.0, 400.0)),
            "fed": (0.0, 3e4),
            "adiabatic": (-inf, 382.15),
        },
    )
    return Loop(
        case=case,
        steps=60,
        move_penalty={"F": 2e-7, "jacket_in": 0.004, "coolant_in": 0.002},
        u0={name: each.start for name, each in case.inputs.items()},
        do_mpc={
            "scales": {"water": 10, "monomer": 10, "polymer": 10, "fed": 10, "F": 100},
            # Soft, as in do-mpc's own example: with a hard limit IPOPT calls a third of the steps infeasible.
            "prices": {"T": 1e4 * 365.15},
            # The active limits change from step to step, so a smaller barrier saves no iterations.
            "ipopt": {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-3},
        },
    )


def robust_polymerisation():
    """The same batch, with the heat of reaction and the rate constant each uncertain by 30%."""
    nominal, scenarios = polymerisation(), {"heat": [950.0, 1235.0, 665.0], "k0": [7.0, 9.1, 4.9]}
    settings = {"scales": nominal.do_mpc["scales"]}  # here hard limits stay feasible, and are the faster choice
    return replace(
        nominal, case=replace(nominal.case, name="robust_polymerisation"), scenarios=scenarios, do_mpc=settings
    )


LOOPS = {
    build.__name__: build() for build in (single_cell_protein, unstable_cstr, polymerisation, robust_polymerisation)
}
