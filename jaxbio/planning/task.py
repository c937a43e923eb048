"""A problem bound to a model, with its functions turned into data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core import equations
from ..core.model import Model
from ..core.profiles import Constant, Profile
from ..core.tracing import Traced
from .box import Box
from .limits import Limits

Values = dict[str, Any]


class StageCost(eqx.Module):
    """The stage cost for given decisions, as an integrand of the simulator."""

    function: Traced | None
    decisions: Values

    def __call__(self, t: Any, y: Values, u: Values) -> list[Any]:
        return [jnp.zeros(()) if self.function is None else self.function(t, y, u, self.decisions)]


class Task(eqx.Module):
    """Everything that `optimize`, a controller or a campaign needs of a problem. All its numbers are leaves."""

    planned: Box
    decisions: Box
    horizon: Any  # the longest, if it is free
    limits: Limits
    final_limits: Limits
    _known: Any
    _initial: Traced | None
    _stage: Traced | None
    _final: Traced | None
    # The limited variables that jump with an input, and so are checked on both sides of each jump.
    jumping: tuple[str, ...] = eqx.field(static=True)
    _arguments: tuple[tuple[str, ...], tuple[str, ...]] = eqx.field(static=True)

    def chosen(self, scaled: Any) -> Values:
        """`p`: the decisions by name, and the horizon."""
        return {"horizon": jnp.asarray(self.horizon), **self.decisions.named(self.decisions.natural(scaled))}

    def start(self, x0: Values, p: Values) -> Values:
        built = {} if self._initial is None else self._initial(p)
        return {name: built.get(name, p.get(name, value) if name != "horizon" else value) for name, value in x0.items()}

    def known_inputs(self, model: Model, p: Values) -> dict[str, Profile]:
        """Every input that is not planned as steps."""
        constant = {name: Constant(p[name]) for name in equations.input_names(model) if name in self.decisions.names}
        return {**constant, **(self._known(p) if self.has_parametrised_feed else self._known)}

    @property
    def has_parametrised_feed(self) -> bool:
        return isinstance(self._known, Traced)

    def integrand(self, p: Values) -> StageCost:
        return StageCost(self._stage, p)

    @property
    def stage_cost(self) -> Callable[[Any, Any, Any], Any] | None:
        """The user's stage cost again, for a plant whose names may differ. It is NaN if it needs one that is absent."""

        def cost(t: Any, *given: Any) -> Any:
            y, u = (
                {name: values[name] if name in values else np.float64("nan") for name in names}
                for values, names in zip(given, self._arguments, strict=True)
            )
            return self.integrand(self.chosen(jnp.zeros(len(self.decisions))))(t, y, u)[0]

        return None if self._stage is None else cost

    def with_constants(self, values: Values) -> "Task":
        """The task with these known inputs held at new values."""
        return dataclasses.replace(self, _known=self._known | {name: Constant(value) for name, value in values.items()})

    def cost_at_end(self, y: Values, p: Values) -> jax.Array:
        return jnp.zeros(()) if self._final is None else self._final(y, p)
