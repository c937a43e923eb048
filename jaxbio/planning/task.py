"""Check a problem against a model, and trace its functions so that all its numbers are pytree leaves."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compilation.jit import compiled
from ..compilation.tracing import Traced, depends_on_argument, trace
from ..core import equations, parameters
from ..core.checks.arguments import floats
from ..core.checks.user_code import Named, one_number, user_code
from ..core.errors import JaxbioError, check_names, listed
from ..core.initial_values import plain_state
from ..core.model import Model, check_model
from ..core.profiles import Constant, Profile, as_profile, check_start
from ..core.types import AnyArray, Scalar, ScalarLike, Values, ValuesLike
from .box import Box
from .limits import Limits
from .problem import Problem

# `p`: the decisions by name, with the horizon.
Decisions: TypeAlias = dict[str, Float[Array, "..."]]
# Numbers or arrays by name, which may be NumPy's.
_ByName: TypeAlias = Mapping[str, ScalarLike | Float[AnyArray, "..."]]


class StageCost(eqx.Module):
    """The stage cost for given decisions, as an integrand of the simulator."""

    function: Traced | None
    decisions: _ByName
    observed: tuple[str, ...] = eqx.field(static=True)  # what it reads of `y`, which may hold hidden states too

    def __call__(self, t: ScalarLike, y: ValuesLike, u: ValuesLike) -> list[Scalar]:
        y = {name: y[name] for name in self.observed}
        return [jnp.zeros(()) if self.function is None else self.function(t, y, u, self.decisions)]


class Task(eqx.Module):
    """A problem bound to a model, as `optimize`, a controller or a campaign needs it. All its numbers are leaves."""

    planned: Box
    decisions: Box
    horizon: Float[AnyArray, ""]  # the longest, if it is free
    limits: Limits
    final_limits: Limits
    _known: dict[str, Profile] | Traced
    _initial: Traced | None
    _stage: Traced | None
    _final: Traced | None
    # The limited variables that jump with an input, and so are checked on both sides of each jump.
    jumping: tuple[str, ...] = eqx.field(static=True)
    _arguments: tuple[tuple[str, ...], tuple[str, ...]] = eqx.field(static=True)

    def chosen(self, scaled: Float[AnyArray, " decisions"]) -> Decisions:
        """The decisions `p` by name, with the horizon, from their scaled vector."""
        return {"horizon": jnp.asarray(self.horizon), **self.decisions.named(self.decisions.unscaled(scaled))}

    def start(self, x0: ValuesLike, p: _ByName) -> Values:
        """The initial state: `x0`, with the states that the decisions set replaced."""
        built = {} if self._initial is None else self._initial(p)
        return {name: built.get(name, p.get(name, value) if name != "horizon" else value) for name, value in x0.items()}

    def known_inputs(self, model: Model, p: _ByName) -> dict[str, Profile]:
        """Every input that is not planned as steps."""
        constant = {name: Constant(p[name]) for name in equations.input_names(model) if name in self.decisions.names}
        return {**constant, **(self._known(p) if isinstance(self._known, Traced) else self._known)}

    @property
    def has_parametrised_feed(self) -> bool:
        """Whether the known inputs are a function of the decisions."""
        return isinstance(self._known, Traced)

    def with_costs(self, wrap: Callable[[Callable[..., Scalar], int], Callable[..., Scalar]]) -> "Task":
        """Replace the stage cost and the final cost by `wrap(cost, place)`, where `y` is argument number `place`."""
        costs = {"_stage": (self._stage, 1), "_final": (self._final, 0)}
        return parameters.with_values(
            self, {name: wrap(cost, place) for name, (cost, place) in costs.items() if cost is not None}
        )

    def integrand(self, p: _ByName) -> StageCost:
        return StageCost(self._stage, p, self._arguments[0])

    @property
    def stage_cost(self) -> Callable[[ScalarLike, ValuesLike, ValuesLike], Scalar] | None:
        """The stage cost for a plant, whose names may differ. It is NaN if it needs one that is absent."""

        def cost(t: ScalarLike, *given: ValuesLike) -> Scalar:
            y, u = (
                {name: values[name] if name in values else np.float64("nan") for name in names}
                for values, names in zip(given, self._arguments, strict=True)
            )
            return self.integrand(self.chosen(jnp.zeros(len(self.decisions))))(t, y, u)[0]

        return None if self._stage is None else cost

    def with_constants(self, values: ValuesLike) -> "Task":
        """The task with these known inputs held at new values."""
        known = cast(dict[str, Profile], self._known)
        return dataclasses.replace(self, _known=known | {name: Constant(value) for name, value in values.items()})

    def cost_at_end(self, y: ValuesLike, p: _ByName) -> Scalar:
        return jnp.zeros(()) if self._final is None else self._final({name: y[name] for name in self._arguments[0]}, p)


def _takes_decisions(function: Callable[..., object], usual: int, signature: str) -> bool:
    """Whether a cost takes the decisions after its `usual` number of arguments."""
    arguments = inspect.signature(function).parameters.values()
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    needed = sum(argument.kind in kinds and argument.default is argument.empty for argument in arguments)
    try:
        inspect.signature(function).bind(*[None] * (usual + (needed > usual)))
    except TypeError:
        raise JaxbioError(
            f"Write the cost as {signature}, with the decisions p as one more argument if needed."
        ) from None
    return needed > usual


def _traced_costs(problem: Problem, observed: Sequence[str], inputs: Sequence[str], p: _ByName) -> list[Traced | None]:
    y, u = (dict.fromkeys(names, np.zeros(())) for names in (observed, inputs))

    def evaluated(
        where: str, signature: str, leading: tuple[Scalar, ...], y: Values, u: Values | None, p: _ByName
    ) -> Scalar:
        function = getattr(problem, where)
        arguments = [*leading, Named({name: y[name] for name in observed}, "state or output", where)]
        arguments += [] if u is None else [Named({name: u[name] for name in inputs}, "input", where)]
        arguments += [Named(p, "decision", where)] if _takes_decisions(function, len(arguments), signature) else []
        with user_code(where):
            return one_number(function(*arguments), f"What {where} returns")

    def stage(t: Scalar, y: Values, u: Values, p: _ByName) -> Scalar:
        return evaluated("stage_cost", "stage_cost(t, y, u)", (t,), y, u, p)

    def final(y: Values, p: _ByName) -> Scalar:
        return evaluated("final_cost", "final_cost(y)", (), y, None, p)

    return [
        None if problem.stage_cost is None else trace(stage, np.zeros(()), y, u, p),
        None if problem.final_cost is None else trace(final, y, p),
    ]


def _known_inputs(model: Model, problem: Problem, p: _ByName, t0: ScalarLike) -> dict[str, Profile] | Traced:
    def profiles(given: object) -> dict[str, Profile]:
        if not isinstance(given, Mapping):
            raise JaxbioError(f"The inputs of a Problem must be a dict, or a function that returns one, not {given!r}.")
        check_names(given, equations.input_names(model), "input", "the inputs of the Problem")
        for name in equations.input_names(model):
            places = [place for place in ("bounds", "decisions") if name in getattr(problem, place)]
            places += ["inputs"] if name in given else []
            if not places:
                raise JaxbioError(
                    f"The Problem says nothing of the input {name!r}. Plan it with bounds={{{name!r}: (low, high)}}, "
                    f"or fix it with inputs={{{name!r}: value}}."
                )
            if len(places) > 1:
                raise JaxbioError(f"The Problem has the input {name!r} in {listed(places)}. Keep one of them.")
        built = {name: as_profile(value, f"inputs[{name!r}]") for name, value in given.items()}
        check_start(built, t0, "inputs")
        return built

    inputs = problem.inputs
    if not callable(inputs):
        return profiles(inputs)
    with user_code("The inputs function of the Problem"):
        return trace(lambda p: profiles(inputs(Named(p, "decision", "inputs"))), p)


def _traced_initial(model: Model, function: Callable[..., object], p: _ByName) -> Traced:
    def initial(p: _ByName) -> Values:
        states = function(Named(p, "decision", "initial"))
        if not isinstance(states, Mapping):
            raise JaxbioError(f"initial must return a dict of state to value, not {type(states).__name__}.")
        check_names(states, model.states, "state", "what initial returns")
        return {name: one_number(value, f"{name!r} in what initial returns") for name, value in states.items()}

    with user_code("initial"):
        return trace(initial, p)


@compiled
def _jumping_names(model: Model) -> tuple[str, ...]:
    """The inputs, and the outputs that depend directly on one."""
    x, u = (dict.fromkeys(names, jnp.ones(())) for names in (model.states, equations.input_names(model)))
    return tuple(sorted(depends_on_argument(lambda u: {**equations.observe(model, 1.0, x, u), **u}, u)))


def bind(model: Model, problem: Problem, t0: ScalarLike = 0.0, *, steady: bool = False) -> Task:
    """Check `problem` against `model`, for a run that starts at `t0` or for a `steady` state."""
    check_model(model)
    if not isinstance(problem, Problem):
        raise JaxbioError(f"problem must be a jb.Problem, not {type(problem).__name__}.")
    if problem.horizon is None and not steady:
        raise JaxbioError("The Problem has no horizon. Give the length of the run: jb.Problem(horizon=...).")
    if disturbing := [name for name in (*problem.bounds, *problem.decisions) if name in model.disturbances]:
        raise JaxbioError(f"{listed(disturbing)} is a disturbance, which cannot be chosen. Give its values in inputs.")
    check_names(problem.bounds, model.inputs, "input", "bounds")
    observed, inputs = equations.observed_names(model), equations.input_names(model)
    free_end = {"horizon": problem.horizon} if isinstance(problem.horizon, tuple) and not steady else {}
    decisions = Box.of(dict(sorted(problem.decisions.items())) | free_end)
    p = {"horizon": np.zeros(()), **decisions.named(np.zeros(len(decisions)))}
    known, costs = _known_inputs(model, problem, p, t0), _traced_costs(problem, observed, inputs, p)
    initial = None if problem.initial is None else _traced_initial(model, problem.initial, p)
    readers = [function for function in (known, initial, *costs) if isinstance(function, Traced)]
    for name in problem.decisions:
        if name not in (*model.states, *inputs) and not any(function.reads_last(p, name) for function in readers):
            check_names([name], [*model.states, *model.inputs], "state or input", "decisions, and no function reads it")
    limits = Limits.of(problem.limits, [*observed, *inputs], "limits")
    return Task(
        Box.of({name: problem.bounds[name] for name in model.inputs if name in problem.bounds}),
        decisions,
        floats(1.0 if steady else free_end["horizon"][1] if free_end else problem.horizon, "horizon"),
        limits,
        Limits.of(problem.final_limits, [*observed, *inputs], "final_limits"),
        known,
        initial,
        costs[0],
        costs[1],
        tuple(name for name in limits.names if name in _jumping_names(model)),
        (observed, inputs),
    )


def checked_x0(model: Model, task: Task, x0: object) -> dict[str, Float[AnyArray, ""]]:
    """Check a user's `x0`, which may leave out the states that are decisions."""
    decided = {name: 0.0 for name in model.states if name in task.decisions.names}
    return plain_state(model, {**decided, **x0} if isinstance(x0, Mapping) else x0)
