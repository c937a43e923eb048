"""Classics of optimal control."""

from math import inf, pi

from benchmarks.control.case import Case, Free, Input, State, exactly


def cart_pole():
    """Kelly (2017): swing a pole up to its unstable point with the least effort."""
    cart, pole, length, gravity = 1.0, 0.3, 0.5, 9.81

    def rates(x, u, xp):
        sin, cos = xp.sin(x.angle), xp.cos(x.angle)
        acceleration = (u.force + pole * sin * (length * x.spin**2 + gravity * cos)) / (cart + pole * sin**2)
        return [x.speed, x.spin, acceleration, -(acceleration * cos + gravity * sin) / length]

    units = {"position": "m", "angle": "rad", "speed": "m/s", "spin": "rad/s"}
    return Case(
        name="cart_pole",
        states={name: State(unit, 0.0) for name, unit in units.items()},
        inputs={"force": Input("N", -20.0, 20.0, 0.0)},
        rates=rates,
        horizon=2.0,
        intervals=40,
        time_unit="s",
        signed_states=tuple(units),
        stage_cost=lambda x, u: u.force**2,
        limits={"position": (-2.0, 2.0)},
        final_limits=exactly(position=1.0, angle=pi, speed=0.0, spin=0.0),
    )


def finite_escape():
    """Diehl, Bock, Diedam and Wieber (2006): an unstable plant that, left alone, escapes just after the horizon."""
    return Case(
        name="finite_escape",
        states={"z": State("-", 0.05)},
        inputs={"push": Input("-", -1.0, 1.0, 0.0)},
        rates=lambda x, u, xp: [(1 + x.z) * x.z + u.push],
        horizon=3.0,
        intervals=30,
        signed_states=("z",),
        stage_cost=lambda x, u: x.z**2 + u.push**2,
        limits={"z": (-1.0, 1.0)},
        final_limits=exactly(z=0.0),
    )


def fishing():
    """Sager et al. (2006), relaxed: fish a Lotka-Volterra pair to its steady state, ending on a singular arc."""

    def rates(x, u, xp):
        return [x.prey * (1 - x.predator - 0.4 * u.effort), x.predator * (x.prey - 1 - 0.2 * u.effort)]

    return Case(
        name="fishing",
        states={"prey": State("-", 0.5), "predator": State("-", 0.7)},
        inputs={"effort": Input("-", 0.0, 1.0, 0.5)},
        rates=rates,
        horizon=12.0,
        intervals=60,
        stage_cost=lambda x, u: (x.prey - 1) ** 2 + (x.predator - 1) ** 2,
        published=1.34408,
    )


def goddard_rocket():
    """Goddard (1919), as posed by Dolan and Moré (2001): the highest climb, with a singular arc and a free time."""

    def rates(x, u, xp):
        drag = 310 * x.speed**2 * xp.exp(-500 * x.height)
        return [x.speed, (u.thrust - drag) / x.mass - 1 / (1 + x.height) ** 2, -2 * u.thrust]

    return Case(
        name="goddard_rocket",
        states={"height": State("-", 0.0), "speed": State("-", 0.0), "mass": State("-", 1.0)},
        inputs={"thrust": Input("-", 0.0, 3.5, 1.75)},
        rates=rates,
        horizon=Free(0.05, 0.5, 0.1),
        intervals=50,
        signed_states=("height", "speed"),
        final_cost=lambda x, end: -x.height,
        limits={"speed": (0.0, inf), "mass": (0.6, inf)},
        final_limits=exactly(mass=0.6),
        published=-0.01283,
    )


def jacobson_lele():
    """Jacobson and Lele (1969): a linear plant under a state limit that moves with time."""
    return Case(
        name="jacobson_lele",
        states={"position": State("-", 0.0), "speed": State("-", -1.0)},
        inputs={"force": Input("-", -inf, inf, 0.0)},
        rates=lambda x, u, xp: [x.speed, u.force - x.speed],
        horizon=1.0,
        intervals=40,
        signed_states=("position", "speed"),
        outputs={"shifted": lambda t, x, u: x.speed - 8 * (t - 0.5) ** 2},
        stage_cost=lambda x, u: x.position**2 + x.speed**2 + 0.005 * u.force**2,
        limits={"shifted": (-inf, -0.5)},
        published=0.1698,
    )


def minimum_time_car():
    """Logsdon and Biegler (1989): from rest to rest in least time, by one bang of each kind."""
    return Case(
        name="minimum_time_car",
        states={"position": State("m", 0.0), "speed": State("m/s", 0.0)},
        inputs={"pedal": Input("m/s^2", -2.0, 1.0, 0.5)},
        rates=lambda x, u, xp: [x.speed, u.pedal],
        horizon=Free(5.0, 100.0, 50.0),
        intervals=30,
        time_unit="s",
        signed_states=("position", "speed"),
        final_cost=lambda x, end: end,
        final_limits=exactly(position=300.0, speed=0.0),
        published=30.0,
    )


def particle_steering():
    """Bryson and Ho (1975), as posed by Dolan and Moré (2001): reach a height and a speed in least time."""
    return Case(
        name="particle_steering",
        states={name: State("-", 0.0) for name in ("height", "vx", "vy")},
        inputs={"angle": Input("rad", -pi / 2, pi / 2, 0.0)},
        rates=lambda x, u, xp: [x.vy, 100 * xp.cos(u.angle), 100 * xp.sin(u.angle)],
        horizon=Free(0.1, 2.0, 1.0),
        intervals=40,
        signed_states=("height", "vy"),
        final_cost=lambda x, end: end,
        final_limits=exactly(height=5.0, vx=45.0, vy=0.0),
        published=0.55457,
    )


def van_der_pol():
    """The oscillator with a state limit, as posed by Vassiliadis, Sargent and Pantelides (1994)."""
    return Case(
        name="van_der_pol",
        states={"speed": State("-", 0.0), "position": State("-", 1.0)},
        inputs={"force": Input("-", -0.3, 1.0, 0.7)},
        rates=lambda x, u, xp: [(1 - x.position**2) * x.speed - x.position + u.force, x.speed],
        horizon=5.0,
        intervals=40,
        signed_states=("speed", "position"),
        stage_cost=lambda x, u: x.speed**2 + x.position**2 + u.force**2,
        limits={"speed": (-0.4, inf)},
        published=2.954,
    )


CASES = [
    cart_pole(),
    finite_escape(),
    fishing(),
    goddard_rocket(),
    jacobson_lele(),
    minimum_time_car(),
    particle_steering(),
    van_der_pol(),
]
