"""The vector field on one segment of a run: a span of time between two stops that are known beforehand."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..compilation.jit import compiled
from ..compilation.kernels import as_one_kernel
from ..compilation.switches.dataflow import STATE, TIME, UNFORESEEN_TIME, as_input
from ..compilation.switches.detection import Findings
from ..compilation.switches.evaluation import Branching
from ..core import equations
from ..core.events.triggers import Trigger
from ..core.model import Model
from ..core.profiles import Piece, Profile, piece_of, value_at
from ..core.shapes import Shapes, flattened, ones_of, size_of, split
from ..core.types import Scalar, ScalarLike, Values, ValuesLike
from .holdups import states_holding

# (t, y, u) -> the values that are integrated along the run, with y and u as dicts
Integrand: TypeAlias = Callable[[Scalar, Values, Values], Sequence[Scalar]]
# One entry for each integrated value, in either of the layouts of `packed`.
Packed: TypeAlias = Float[Array, " values"] | tuple[Scalar, ...]
# Among the pieces of a model that has jumps of its own: the time, kept on this segment's side of each.
MODEL_TIME = "<time>"


def packed(values: Sequence[Array], apart: bool) -> Packed:
    """One flat array, which is fastest for one run, or scalars kept `apart`, so that a batch axis vectorises."""
    return tuple(values) if apart else flattened(values)


class Overrides(NamedTuple):
    """For each input, the trigger that has last set it, or -1. For each trigger, the time of its last firing."""

    sources: Int[Array, " inputs"]
    since: Float[Array, " triggers"]

    @classmethod
    def none(cls, inputs: int, triggers: int) -> "Overrides":
        return cls(jnp.full(inputs, -1, jnp.int32), jnp.zeros(triggers))

    def applied(
        self, model: Model, triggers: Sequence[Trigger], t: ScalarLike, u: ValuesLike, mark: bool = False
    ) -> Values:
        """The inputs `u`, with those that a trigger has set in their place."""
        acting, names = {name: jnp.asarray(value) for name, value in u.items()}, equations.input_names(model)
        for number, trigger in enumerate(triggers):
            for name, profile in trigger.inputs.items():
                active = self.sources[names.index(name)] == number
                value = jnp.asarray(value_at(profile, active * (t - self.since[number])))
                acting[name] = jnp.where(active, as_input(value) if mark else value, acting[name])
        return acting


class Terms(NamedTuple):
    """What the equations give at one point. The `rates` are per unit of time."""

    rates: list[Array]
    residuals: Float[Array, " equations"]
    conditions: Bool[Array, " triggers"]


class Field(eqx.Module):
    """The rates of the states, then the integrals, then any holdups, on a clock that runs from 0 to 1.

    The ends of the segment are parameters of this field, so derivatives with respect to them need no special case.
    `slope_at_zero` stands in for the infinite slope of a root. Calling it serves a field that `is_smooth`.
    """

    model: Model
    pieces: Mapping[str, Piece]
    integrand: Integrand | None
    triggers: tuple[Trigger, ...]
    start: Scalar
    length: Scalar
    slope_at_zero: Scalar
    states: Shapes = eqx.field(static=True)
    algebraic: Shapes = eqx.field(static=True)
    findings: Findings = eqx.field(static=True, default=Findings((), (), (), (), ()))

    def __call__(self, clock: ScalarLike, vector: Packed, args: object = None) -> Packed:
        return _rates(self, clock, vector)

    @property
    def is_smooth(self) -> bool:
        """Whether there is nothing to locate or to solve for along the way."""
        return not (self.findings.switches or self.triggers or self.algebraic)

    def time(self, clock: ScalarLike) -> Scalar:
        return self.start + clock * self.length

    def states_in(self, vector: Packed) -> Values:
        if any(shape for _, shape in self.states):
            return split(cast(Array, vector), self.states)
        return dict(zip(self.model.states, vector, strict=False))

    def terms(self, t: Scalar, same_t: Scalar, x: Values, overrides: Overrides | None, mark: bool = False) -> Terms:
        """Comparisons of `t` with a constant are among the run's stops. Those of `same_t` are not."""
        model, u = self.model, {name: jnp.asarray(piece(t)) for name, piece in self.pieces.items()}
        t = u.pop(MODEL_TIME, t)
        if mark:
            u = {name: as_input(value) for name, value in u.items()}
        if overrides is not None:
            u = overrides.applied(model, self.triggers, same_t, u, mark)
        balances = equations.balances(model, t, x, u)
        rates = list(equations.rates_from_balances(model, x, balances))
        y = equations.observe(model, same_t, x, u) if self.integrand is not None or self.triggers else {}
        if self.integrand is not None:
            rates += self.integrand(same_t, y, u)
        if equations.is_conservative(model):
            rates += balances
        conditions = flattened(trigger.condition(same_t, y) for trigger in self.triggers).astype(bool)
        return Terms(rates, flattened(equations.residuals(model, same_t, x, u).values()), conditions)

    def branching(self, overrides: Overrides | None) -> Branching[Terms]:
        """`terms` as a function of (t, t, x) whose switches can be held."""
        example = self.start, self.start, ones_of((*self.states, *self.algebraic))
        return Branching(
            functools.partial(self.terms, overrides=overrides, mark=True), example, (TIME, UNFORESEEN_TIME, STATE)
        )

    def examined(self, profiles: Mapping[str, Profile]) -> "Field":
        """With the `findings` that it has on any piece of these profiles."""
        inputs, found = len(equations.input_names(self.model)), list[Findings]()

        def look() -> None:
            pieces = {name: piece_of(profile, jnp.zeros((), int)) for name, profile in profiles.items()}
            overrides = Overrides.none(inputs, len(self.triggers)) if self.triggers else None
            found.append(dataclasses.replace(self, pieces=pieces).branching(overrides).findings)

        jax.eval_shape(look)
        return dataclasses.replace(self, findings=found[0])

    def rates(self, clock: ScalarLike, vector: Packed) -> Packed:
        t, x = self.time(clock), self.states_in(vector)
        terms = (
            self.branching(None)((t, t, x), self.slope_at_zero)[0]
            if self.findings.powers
            else self.terms(t, t, x, None)
        )
        return jax.tree.map(lambda rate: self.length * rate, packed(terms.rates, isinstance(vector, tuple)))

    def conserving(self, vector: Packed) -> Packed:
        """Project the states onto g(x) = holdups, which were integrated from their balances, so that mass is kept."""
        if not equations.is_conservative(self.model):
            return vector
        values, size = flattened(vector) if isinstance(vector, tuple) else vector, size_of(self.states)
        x = as_one_kernel(lambda: states_holding(self.model, values[-size:], values[:size], shapes=self.states))
        return (*x, *vector[size:]) if isinstance(vector, tuple) else jnp.concatenate([x, vector[size:]])

    def with_states(self, vector: Packed, x: Values) -> Packed:
        """`vector` with the states `x`, and with their holdups if it has any."""
        size, apart = size_of(self.states), isinstance(vector, tuple)
        held = list(equations.holdups(self.model, x).values()) if equations.is_conservative(self.model) else []
        integrals = vector[size : len(vector) - size * bool(held)]
        return packed([*(x[name] for name, _ in self.states), *(integrals if apart else [integrals]), *held], apart)  # type: ignore[list-item]


# As a call of its own the model is traced and differentiated once, however many stages and loops use it.
_rates = compiled(Field.rates)
