"""Chemical reactors."""

from math import inf

from benchmarks.control.case import Case, Free, Input, State


def batch_temperature():
    """Ray (1981): the temperature that gives the most B in A -> B -> C."""

    def rates(x, u, xp):
        first, second = 4e3 * xp.exp(-2500 / u.T) * x.A**2, 6.2e5 * xp.exp(-5000 / u.T) * x.B
        return [-first, first - second]

    return Case(
        name="batch_temperature",
        states={"A": State("mol/L", 1.0), "B": State("mol/L", 0.0)},
        inputs={"T": Input("K", 298.0, 398.0, 348.0)},
        rates=rates,
        horizon=1.0,
        intervals=40,
        time_unit="h",
        final_cost=lambda x, end: -x.B,
        published=-0.6108,
    )


def bifunctional_catalyst():
    """Luus, Dittrich and Keil (1992): benzene from methylcyclopentane, stiff and with hundreds of local optima."""
    cubics = [
        (0.2918487e-2, -0.8045787e-2, 0.6749947e-2, -0.1416647e-2),
        (9.509977, -35.00994, 42.83329, -17.33333),
        (26.82093, -95.56079, 113.0398, -44.29997),
        (208.7241, -719.8052, 827.7466, -316.6655),
        (1.350005, -6.850027, 12.16671, -6.666689),
        (0.01921995, -0.0794532, 0.1105666, -0.05033333),
        (0.1323596, -0.4696255, 0.5539323, -0.2166664),
        (7.339981, -25.27328, 29.93329, -11.99999),
        (-0.3950534, 1.679353, -1.777829, 0.4974987),
        (-0.2504665e-4, 0.01005854, -0.01986696, 0.00983347),
    ]

    def rates(x, u, xp):
        k = [a + u.blend * (b + u.blend * (c + u.blend * d)) for a, b, c, d in cubics]
        fed, cracked, to_5 = k[0] * x.x1, k[1] * x.x2, k[2] * x.x2 - k[3] * x.x5
        to_4, to_6, to_7 = k[4] * x.x5 - k[5] * x.x4, k[7] * x.x5 - k[6] * x.x6, k[8] * x.x5 - k[9] * x.x7
        return [-fed, fed - cracked - to_5, cracked, to_4, to_5 - to_4 - to_6 - to_7, to_6, to_7]

    return Case(
        name="bifunctional_catalyst",
        states={f"x{index}": State("-", float(index == 1)) for index in range(1, 8)},
        inputs={"blend": Input("-", 0.6, 0.9, 0.75)},
        rates=rates,
        horizon=2000.0,
        intervals=20,
        time_unit="g h/mol",
        final_cost=lambda x, end: -1e3 * x.x7,
        published=-10.094,
    )


def denbigh():
    """After Denbigh (1958) and Luus (1994): two steps to a product, each beside a reaction to waste."""

    def rates(x, u, xp):
        activation = xp.exp(-3000 / u.T)
        formed, kept = 1e3 * activation * x.A, 10 * activation * x.X
        return [-formed - 1e7 * activation**2 * x.A, formed - kept - 1e-3 * x.X, kept]

    return Case(
        name="denbigh",
        states={"A": State("-", 1.0), "X": State("-", 0.0), "Y": State("-", 0.0)},
        inputs={"T": Input("K", 273.0, 415.0, 344.0)},
        rates=rates,
        horizon=1000.0,
        intervals=30,
        time_unit="s",
        final_cost=lambda x, end: -x.Y,
    )


def hicks_cstr():
    """Hicks and Ray (1971), with the weights of Flores-Tlacuahuac and Biegler (2008): a change of steady state."""

    def rates(x, u, xp):
        reaction = 300 * xp.exp(-5 / x.T) * x.C
        return [(1 - x.C) / 20 - reaction, (0.3947 - x.T) / 20 + reaction - 1.95e-4 * u.coolant * (x.T - 0.3816)]

    def stage_cost(x, u):
        return 1e6 * (x.C - 0.0944) ** 2 + 2e3 * (x.T - 0.7766) ** 2 + 1e-3 * (u.coolant - 340) ** 2

    return Case(
        name="hicks_cstr",
        states={"C": State("-", 0.1367), "T": State("-", 0.7293)},
        inputs={"coolant": Input("-", 0.0, 500.0, 390.0)},
        rates=rates,
        horizon=10.0,
        intervals=30,
        stage_cost=stage_cost,
    )


def luus_cstr():
    """Luus and Cormack (1972): an unstable tank with an unbounded input, and a second optimum at 0.2444."""

    def rates(x, u, xp):
        reaction = (x.C + 0.5) * xp.exp(25 * x.T / (x.T + 2))
        return [reaction - (2 + u.cooling) * (x.T + 0.25), 0.5 - x.C - reaction]

    return Case(
        name="luus_cstr",
        states={"T": State("-", 0.09), "C": State("-", 0.09)},
        inputs={"cooling": Input("-", -inf, inf, 1.0)},
        rates=rates,
        horizon=0.78,
        intervals=40,
        signed_states=("T", "C"),
        stage_cost=lambda x, u: x.T**2 + x.C**2 + 0.1 * u.cooling**2,
        published=0.13309,
    )


def oil_shale():
    """Wen and Yen (1977), as posed by Luus (1994): the temperature and time that give the most bitumen."""
    arrhenius = (8.86, 20300), (24.25, 37400), (23.67, 33800), (18.75, 28200), (20.70, 31000)

    def rates(x, u, xp):
        k1, k2, k3, k4, k5 = (xp.exp(factor - energy / (1.9872 * u.T)) for factor, energy in arrhenius)
        return [-(k1 + (k3 + k4 + k5) * x.bitumen) * x.kerogen, (k1 + k3 * x.bitumen) * x.kerogen - k2 * x.bitumen]

    return Case(
        name="oil_shale",
        states={"kerogen": State("-", 1.0), "bitumen": State("-", 0.0)},
        inputs={"T": Input("K", 698.15, 748.15, 723.15)},
        rates=rates,
        horizon=Free(1.0, 20.0, 10.0),
        intervals=25,
        time_unit="min",
        final_cost=lambda x, end: -x.bitumen,
        published=-0.3538,
    )


CASES = [batch_temperature(), bifunctional_catalyst(), denbigh(), hicks_cstr(), luus_cstr(), oil_shale()]
