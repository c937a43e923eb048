"""The problems that judge a finished solver. Do not read them, or run them, while tuning one."""

from math import inf

from benchmarks.control.case import Case, Free, Input, State, exactly


def bryson_denham():
    """Bryson, Denham and Dreyfus (1963): turn a mass round before a wall, a state limit of second order."""
    return Case(
        name="bryson_denham",
        states={"position": State("-", 0.0), "speed": State("-", 1.0)},
        inputs={"force": Input("-", -inf, inf, 0.0)},
        rates=lambda x, u, xp: [x.speed, u.force],
        horizon=1.0,
        intervals=60,
        signed_states=("position", "speed"),
        stage_cost=lambda x, u: u.force**2 / 2,
        limits={"position": (-inf, 1 / 9)},
        final_limits=exactly(position=0.0, speed=-1.0),
        published=4.0,
    )


def catalyst_mixing():
    """Gunn and Thomas (1965): two catalysts along a tube, with a singular arc between two bangs."""

    def rates(x, u, xp):
        exchange = u.share * (x.A - 10 * x.B)
        return [-exchange, exchange - (1 - u.share) * x.B]

    return Case(
        name="catalyst_mixing",
        states={"A": State("-", 1.0), "B": State("-", 0.0)},
        inputs={"share": Input("-", 0.0, 1.0, 0.5)},
        rates=rates,
        horizon=1.0,
        intervals=50,
        final_cost=lambda x, end: x.A + x.B - 1,
        published=-0.048056,
    )


def ethanol():
    """Chen and Hwang (1990): a fed-batch with product inhibition, a singular arc and a large cost."""

    def rates(x, u, xp):
        mu, D = 0.408 / (1 + x.P / 16) * x.S / (0.22 + x.S), u.F / x.V
        production = x.S / (0.44 + x.S) / (1 + x.P / 71.5)
        return [(mu - D) * x.X, D * (150 - x.S) - 10 * mu * x.X, production * x.X - D * x.P, u.F]

    return Case(
        name="ethanol",
        states={"X": State("g/L", 1.0), "S": State("g/L", 150.0), "P": State("g/L", 0.0), "V": State("L", 10.0)},
        inputs={"F": Input("L/h", 0.0, 12.0, 3.0)},
        rates=rates,
        horizon=54.0,
        intervals=30,
        time_unit="h",
        final_cost=lambda x, end: -x.P * x.V,
        final_limits={"V": (-inf, 200.0)},
    )


def haldane_tank():
    """After Moreno (1999), with round numbers: fill and treat a tank in least time, along a singular arc."""

    def rates(x, u, xp):
        mu, D = 0.5 * x.S / (1 + x.S + x.S**2 / 10), u.F / x.V
        return [(mu - D) * x.X, D * (50 - x.S) - 2 * mu * x.X, u.F]

    return Case(
        name="haldane_tank",
        states={"X": State("g/L", 1.0), "S": State("g/L", 0.0), "V": State("L", 1.0)},
        inputs={"F": Input("L/h", 0.0, 2.0, 0.3)},
        rates=rates,
        horizon=Free(5.0, 50.0, 30.0),
        intervals=24,
        time_unit="h",
        final_cost=lambda x, end: end,
        final_limits={"S": (-inf, 0.1), "V": (10.0, 10.0)},
    )


def hang_glider():
    """Bulirsch, Nerz, Pesch and von Stryk (1993): the longest glide through a thermal."""
    forward, upward = 13.2275675, -1.28750052

    def rates(x, u, xp):
        distance = (x.reach / 100 - 2.5) ** 2
        climb = x.vy - 2.5 * (1 - distance) * xp.exp(-distance)
        pressure, drag = 0.5 * 1.13 * 14 / 100 * xp.sqrt(x.vx**2 + climb**2), 0.034 + 0.069662 * u.lift**2
        return [
            x.vx,
            x.vy,
            -pressure * (u.lift * climb + drag * x.vx),
            pressure * (u.lift * x.vx - drag * climb) - 9.80665,
        ]

    return Case(
        name="hang_glider",
        states={
            "reach": State("m", 0.0),
            "height": State("m", 1000.0),
            "vx": State("m/s", forward),
            "vy": State("m/s", upward),
        },
        inputs={"lift": Input("-", 0.0, 1.4, 0.7)},
        rates=rates,
        horizon=Free(50.0, 200.0, 100.0),
        intervals=50,
        time_unit="s",
        signed_states=("vy",),
        final_cost=lambda x, end: -x.reach,
        final_limits=exactly(height=900.0, vx=forward, vy=upward),
        published=-1248.03,
    )


def park_ramirez():
    """Park and Ramirez (1988): a secreted protein, with singular arcs and several local optima."""

    def rates(x, u, xp):
        mu, D = 21.87 * x.S / ((x.S + 0.4) * (x.S + 62.5)), u.F / x.V
        secretion, expression = 4.75 * mu / (0.12 + mu), x.S * xp.exp(-5 * x.S) / (0.1 + x.S)
        return [
            secretion * (x.total - x.secreted) - D * x.secreted,
            expression * x.X - D * x.total,
            (mu - D) * x.X,
            D * (20 - x.S) - 7.3 * mu * x.X,
            u.F,
        ]

    return Case(
        name="park_ramirez",
        states={
            "secreted": State("g/L", 0.0),
            "total": State("g/L", 0.0),
            "X": State("g/L", 1.0),
            "S": State("g/L", 5.0),
            "V": State("L", 1.0),
        },
        inputs={"F": Input("L/h", 0.0, 2.0, 0.5)},
        rates=rates,
        horizon=15.0,
        intervals=30,
        time_unit="h",
        final_cost=lambda x, end: -x.secreted * x.V,
        published=-32.69,
    )


def rayleigh():
    """Maurer and Augustin (2001): a tunnel-diode oscillator with a limit on the input and a state together."""

    def rates(x, u, xp):
        return [x.slope, x.slope * (1.4 - 0.14 * x.slope**2) - x.current + 4 * u.voltage]

    return Case(
        name="rayleigh",
        states={"current": State("-", -5.0), "slope": State("-", -5.0)},
        inputs={"voltage": Input("-", -inf, inf, 0.0)},
        rates=rates,
        horizon=4.5,
        intervals=45,
        signed_states=("current", "slope"),
        outputs={"mixed": lambda t, x, u: u.voltage + x.current / 6},
        stage_cost=lambda x, u: u.voltage**2 + x.current**2,
        limits={"mixed": (-inf, 0.0)},
        published=44.80,
    )


def safe_semibatch():
    """Ubrich et al. (1999), as posed by Srinivasan, Palanki and Bonvin (2003): least time, safe if cooling fails."""

    def rates(x, u, xp):
        reaction, D = 0.0482 * x.A * x.B, u.F / x.V
        return [-reaction - D * x.A, D * (2 - x.B) - reaction, reaction * x.V, u.F]

    return Case(
        name="safe_semibatch",
        states={
            "A": State("mol/L", 2.0),
            "B": State("mol/L", 0.63),
            "product": State("mol", 0.0),
            "V": State("L", 0.7),
        },
        inputs={"F": Input("L/h", 0.0, 0.1, 0.01)},
        rates=rates,
        horizon=Free(5.0, 50.0, 25.0),
        intervals=30,
        time_unit="h",
        final_cost=lambda x, end: end,
        limits={"B": (-inf, 0.63), "V": (-inf, 1.0)},
        final_limits={"product": (0.6, inf)},
        published=19.8,
    )


CASES = [
    bryson_denham(),
    catalyst_mixing(),
    ethanol(),
    haldane_tank(),
    hang_glider(),
    park_ramirez(),
    rayleigh(),
    safe_semibatch(),
]
