"""An optimal control problem as plain numbers and equations, which every solver reads."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np


class State(NamedTuple):
    unit: str
    initial: float


class Input(NamedTuple):
    unit: str
    low: float
    high: float
    start: float


class Free(NamedTuple):
    """A horizon that the solver chooses."""

    low: float
    high: float
    start: float


class Solution(NamedTuple):
    """A row of inputs for each of the equal intervals of `horizon`, and what the solver says about them."""

    moves: np.ndarray
    horizon: float
    cost: float
    ok: bool
    iterations: int


@dataclass(frozen=True, kw_only=True)
class Case:
    """States `x` and inputs `u` are read by name, and `xp` is NumPy, `jax.numpy` or CasADi. Costs are minimised."""

    name: str
    states: dict[str, State]
    inputs: dict[str, Input]
    rates: Callable  # (x, u, xp, **parameters), in the order of the states
    horizon: float | Free
    intervals: int
    time_unit: str = "-"
    signed_states: tuple[str, ...] = ()
    parameters: dict[str, float] = field(default_factory=dict)
    outputs: dict[str, Callable] = field(default_factory=dict)  # (t, x, u), all dimensionless
    stage_cost: Callable | None = None  # (x, u)
    final_cost: Callable | None = None  # (x, horizon)
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    final_limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    published: float | None = None  # the optimum in the literature, mostly for inputs that vary continuously

    @property
    def free(self):
        return isinstance(self.horizon, Free)

    @property
    def x0(self):
        return {name: state.initial for name, state in self.states.items()}

    @property
    def start(self):
        """The moves and the horizon from which every solver begins."""
        moves = np.tile([float(each.start) for each in self.inputs.values()], (self.intervals, 1))
        return moves, self.horizon.start if self.free else self.horizon

    def named(self, x, u=None):
        """The states and the inputs by name, from sequences."""
        states = SimpleNamespace(**dict(zip(self.states, x, strict=True)))
        return states, None if u is None else SimpleNamespace(**dict(zip(self.inputs, u, strict=True)))

    def dynamics(self, x, u, xp):
        """The rates, followed by the stage cost."""
        x, u = self.named(x, u)
        return [*self.rates(x, u, xp, **self.parameters), self.stage_cost(x, u) if self.stage_cost else 0.0]

    def at_end(self, x, horizon):
        return self.final_cost(self.named(x)[0], horizon) if self.final_cost else 0.0

    def observed(self, t, x, u):
        """The states and outputs by name."""
        x, u = self.named(x, u)
        return vars(x) | {name: output(t, x, u) for name, output in self.outputs.items()}


def exactly(**values):
    """Limits that leave one value each."""
    return {name: (value, value) for name, value in values.items()}
