"""A controller's closed loop and its score as a function of one random draw, for comparing and tuning."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from ..compilation.jit import is_transformed
from ..control.controller import Controller
from ..control.loop.closed_loop import run_loop
from ..control.loop.result import ClosedLoop
from ..control.loop.signal_noise import seed_data
from ..control.loop.wiring import Wiring, sample_times, wire
from ..control.tracking.reference import ReferenceTracker, tracking_error
from ..core import parameters
from ..core.checks.user_code import one_number, user_code
from ..core.errors import JaxbioError, check_names
from ..core.initial_values import given_state
from ..core.model import Model, check_model
from ..core.types import AnyArray, Scalar, ScalarLike, SeriesLike, ValuesLike
from ..simulation.failures import flag
from ..sweeps.execution.collectors import SampleCollector
from ..sweeps.execution.evaluation import Evaluator
from ..sweeps.execution.runner import Runner
from ..sweeps.execution.scheduling import Source
from ..sweeps.sampling.sampler import Draws, Sampler, Samples, Spread, Uncertainty

Part = TypeVar("Part")
MetricFunction: TypeAlias = Callable[[ClosedLoop], ScalarLike]

_MISMATCHES = ("plant", "model", "both")
_LOOP_OPTIONS = [
    name for name in inspect.signature(wire).parameters if name not in ("plant", "controller", "x0", "seed")
]
_SECOND_STREAM = 2**32  # added to the seed where the model's errors must be independent of the plant's


class Metric(NamedTuple):
    """The score of a closed loop, of which less is better."""

    function: MetricFunction
    name: str
    unit: str = ""


class Sides(eqx.Module):
    """The plant and the controller's model, so that drawn names read "plant.mu_max" and "model.mu_max"."""

    plant: Model
    model: Model | None


def _is_model(node: object) -> bool:
    return isinstance(node, Model)


def _parts(controller: Controller, kind: type[Part]) -> list[Part]:
    """The instances of `kind` in a controller, which may wrap others."""
    nodes = jax.tree.leaves(controller, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _shared(model: Model, values: Iterable[str]) -> list[str]:
    """Those of the names in `values` that are numeric fields of `model`."""
    return [name for name in values if name in parameters.numeric_names(model)]


def draws_of(draws: Draws, side: str) -> Draws:
    """The draws of the "plant" or of the "model", without that prefix."""
    return {name.partition(".")[2]: value for name, value in draws.items() if name.startswith(f"{side}.")}


@dataclasses.dataclass(frozen=True)
class Trial:
    """The checked closed loop of one controller, and the metric that scores it."""

    wiring: Wiring
    x0: ValuesLike
    ts: Float[np.ndarray, " times"]
    metric: Metric

    @property
    def sides(self) -> Sides:
        return Sides(self.wiring.plant, next(iter(_parts(self.wiring.controller, Model)), None))

    def samples(
        self, mismatch: str, n: int, spread: Spread, seed: int, free: Sequence[str] | None, sampling: str
    ) -> Samples:
        """Draw the parameters of both sides, and the keys. Of the controller, only its model's values matter."""
        plant, model = self.sides.plant, self.sides.model

        def drawn(of: Model | None, seed: int) -> Samples:
            uncertainty = Uncertainty(plant, 0.0, ()) if of is None else Uncertainty(of, spread, free)
            return Sampler(uncertainty, n, seed, sampling).between(0, n)

        of_plant, keys = drawn(None if mismatch == "model" else plant, seed)
        of_model = drawn(None if mismatch == "plant" else model, seed + _SECOND_STREAM * (mismatch == "both"))[0]
        # The side without error gets its own values as draws, so that one program serves every kind of mismatch.
        draws, names = {}, {**of_plant, **of_model}
        for side, owner, own in ("plant", plant, of_plant), ("model", model, of_model):
            if owner is None:
                continue
            for name, value in parameters.values(owner, _shared(owner, names)).items():
                draws[f"{side}.{name}"] = own.get(name, np.full((n, *np.shape(value)), value))
        return draws, keys

    def run(self, controller: Controller, draws: Draws, key: PRNGKeyArray) -> tuple[ClosedLoop, Scalar]:
        """The closed loop and its score, for one draw of the parameters and one key for the noise."""
        of_model = draws_of(draws, "model")

        def perturbed(node: object) -> object:
            if not isinstance(node, Model):
                return node
            return parameters.with_values(node, {name: of_model[name] for name in _shared(node, of_model)})

        wiring = dataclasses.replace(
            self.wiring,
            plant=parameters.with_values(self.wiring.plant, draws_of(draws, "plant")),
            controller=jax.tree.map(perturbed, controller, is_leaf=_is_model),
            seed=seed_data(key),
        )
        loop = run_loop(wiring, self.x0, self.ts)
        flag(loop.ok)
        with user_code("metric"):
            return loop, one_number(self.metric.function(loop), "What metric returns")


class _Holder:
    """A stand-in for the model on which an `Evaluator` sets its draws. They go by position, since names hold dots."""


def evaluate(
    function: Callable[[Draws, PRNGKeyArray], PyTree], source: Source, n: int, title: str, progress: bool
) -> tuple[PyTree, Bool[AnyArray, " n"]]:
    """The values and the `ok` of `function(draw, key)` on the `n` samples of `source`."""
    names = list(source(0, 1)[0])

    def by_position(start: int, stop: int) -> Samples:
        draws, keys = source(start, stop)
        return {str(index): draws[name] for index, name in enumerate(names)}, keys

    def by_name(holder: _Holder, key: PRNGKeyArray) -> PyTree:
        return function({name: getattr(holder, str(index)) for index, name in enumerate(names)}, key)

    evaluator = Evaluator(by_name, _Holder(), {name: rows.shape[1:] for name, rows in by_position(0, 1)[0].items()})
    kept = SampleCollector(evaluator, n)
    Runner(evaluator, by_position, n, None, None).fill(kept, title, progress)
    return evaluator.values(kept.outcome.arrays), kept.outcome.ok


def _metric(given: MetricFunction | None, wirings: Sequence[Wiring], cost_is_given: bool) -> Metric:
    if given is not None:
        if not callable(given):
            raise JaxbioError(f'metric must be a function such as `lambda loop: -loop["P"][-1]`, not {given!r}.')
        return Metric(given, "score")
    parts = [part for wiring in wirings for part in _parts(wiring.controller, ReferenceTracker)]  # type: ignore[type-abstract]
    followers = [part for part in parts if part.tracked]
    if followers and not cost_is_given:
        # Whatever any controller tracks counts for all. Where they disagree, the first one decides.
        owners = {name: follower for follower in reversed(followers) for name in follower.tracked}
        reference = {name: follower.reference[name] for name, follower in owners.items()}
        scales = {name: follower.scales[name] for name, follower in owners.items()}
        unit = wirings[0].plant.time_unit
        return Metric(lambda loop: tracking_error(loop, reference, scales), "total tracking error", unit)
    if wirings[0].cost is None:
        raise JaxbioError("Nothing says what a good run is. Give `metric=lambda loop: ...` or a running `cost`.")
    return Metric(lambda loop: loop.cost, "integrated cost")


def trials(
    plant: Model,
    controllers: Sequence[Controller],
    x0: ValuesLike | SeriesLike,
    duration: float,
    mismatch: str,
    metric: MetricFunction | None,
    options: Mapping[str, Any],
) -> list[Trial]:
    """The checked trial of each controller, all with one running cost and one metric."""
    if is_transformed():
        raise JaxbioError("compare and tune cannot run inside jit, grad or vmap. Use closed_loop in monte_carlo there.")
    check_names([mismatch], _MISMATCHES, "mismatch", "the arguments")
    check_names(options, _LOOP_OPTIONS, "argument", "the options of the closed loop")
    times = [sample_times(controller, options.get("t0", 0.0), duration) for controller in controllers]
    check_model(plant, "plant")
    x0 = given_state(plant, x0)
    wirings = [wire(plant, controller, x0, **options) for controller in controllers]
    if mismatch != "plant" and not any(_parts(controller, Model) for controller in controllers):
        raise JaxbioError('No controller here has a model that could be wrong. Use mismatch="plant".')
    cost = next((wiring.cost for wiring in wirings if wiring.cost is not None), None)
    wirings = [dataclasses.replace(wiring, cost=cost) for wiring in wirings]
    scoring = _metric(metric, wirings, options.get("cost") is not None)
    return [Trial(wiring, x0, ts, scoring) for wiring, ts in zip(wirings, times, strict=True)]
