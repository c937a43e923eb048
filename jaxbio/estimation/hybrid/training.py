"""Train the networks of a hybrid model, and its parameters with them, by gradient descent."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compilation.jit import compiled
from ...core import parameters
from ...core.checks.arguments import count, positive
from ...core.errors import JaxbioError, as_names, check_names, warn
from ...core.model import Model, check_model
from ...core.progress import progress_bar
from ...core.result import Report, Result, Table
from ...core.types import AnyArray, Scalar
from ...data.experiment import Experiment
from ...simulation.integrator import Integrator, as_integrator
from ..fit.least_squares_fit import explain_bad_start
from ..fit.measurement_errors import Sigma, measurement_errors
from ..fit.objective import Estimator, Objective, Targets
from ..fit.reweighting import Weighting, prior_table
from ..measurements import ExperimentsLike, Measurements, measurable_names, named_experiments, setup_of
from ..unknowns import Box, Unknowns

if TYPE_CHECKING:
    import optax

# Each failed simulation halves the factor on the step size, and each good one lets it grow back a little.
_SMALLEST_FACTOR, _REGROWTH = 1e-3, 1.05
_VALIDATE_EVERY = 10

# What is trained: the model with None for all but its weights, and the free parameters in the solver's coordinates.
_Trained: TypeAlias = tuple[Model, Float[AnyArray, " unknowns"]]


class Training(Result):
    """The result of training. `model` is the best one met. `losses` has the root mean square of residual / sigma
    before each step, with NaN where the simulation failed. `validation_losses` has the same for the runs held out, at
    every tenth step.
    """

    model: Model
    losses: Float[np.ndarray, " steps"]
    validation_losses: Float[np.ndarray, " steps"]
    best_step: int
    _free: tuple[str, ...] = eqx.field(static=True)
    _trouble: str = eqx.field(static=True)

    @property
    def loss(self) -> float:
        """The loss of `model` on the runs that it was trained on: one number, without unit."""
        return float(self.losses[self.best_step])

    @property
    def ok(self) -> bool:
        """Whether the loss fell. It need not have levelled off."""
        return not self._trouble

    @property
    def message(self) -> str:
        """How the training went."""
        failed = np.isnan(self.losses).sum()
        undone = f" {failed} steps made the simulation fail and were undone." if failed else ""
        return self._trouble or f"The loss fell from {self.losses[0]:.4g} to {self.loss:.4g}.{undone}"

    def _report(self) -> Report:
        rows: list[Sequence[object]] = [
            ["loss", self.loss],
            *map(list, parameters.values(self.model, self._free).items()),
        ]
        if np.isfinite(self.validation_losses[self.best_step]):
            rows.insert(1, ["validation loss", self.validation_losses[self.best_step]])
        title = f"Training of {type(self.model).__name__}: best at step {self.best_step} of {len(self.losses) - 1}"
        return Report(title, [Table(["name", "value"], rows), self.message])


def _weight_filter(model: Model, networks: Iterable[str] | None) -> Model:
    """True for each array of the `networks`: fields of the model that hold Equinox modules. A `jb.param` is not one."""

    def is_module(node: object) -> bool:
        return isinstance(node, eqx.Module)

    def is_weight(path: jax.tree_util.KeyPath, leaf: AnyArray) -> bool:
        declared = jax.tree_util.keystr(path).lstrip(".") in parameters.declared(model)
        return path[0].name in names and eqx.is_inexact_array(leaf) and leaf.ndim > 0 and not declared

    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    holders = [name for name, value in fields.items() if any(map(is_module, jax.tree.leaves(value, is_module)))]
    names = holders if networks is None else as_names(networks, "networks")
    check_names(names, holders, "network", "networks")
    chosen = jax.tree.map_with_path(is_weight, model)
    if not any(jax.tree.leaves(chosen)):
        raise JaxbioError(
            f"{type(model).__name__} has no network to train. Add a field such as `rate: eqx.nn.MLP`, or use jb.fit."
        )
    return chosen


class _Task(NamedTuple):
    """An objective whose model lacks its weights, with padded targets weighted for a mean square."""

    objective: Objective
    targets: Targets


def _task(
    model: Model,
    rest: Model,
    runs: Mapping[str, Experiment],
    unknowns: Unknowns,
    integrator: Integrator,
    sigma: Sigma | None,
    relative_sigma: Sigma | None,
) -> _Task:
    data = Measurements.of(model, runs)
    noise, _ = measurement_errors(
        data, measurable_names(model, [run.x0 for run in runs.values()]), sigma, relative_sigma
    )
    unknowns = dataclasses.replace(unknowns, local=np.tile(unknowns.local[0], (len(runs), 1)))
    targets = Weighting(data, noise, prior_table(None, unknowns, list(runs)), "linear").first_targets()
    estimator = Estimator(model, runs, data, unknowns, integrator)
    targets = estimator.padded(targets._replace(weights=targets.weights / np.sqrt(len(data.values))))
    return _Task(dataclasses.replace(estimator.objective, model=rest), targets)


@compiled
def _loss_and_gradient(trained: _Trained, task: _Task) -> tuple[Scalar, _Trained]:
    def loss(trained: tuple[Model, Float[Array, " unknowns"]]) -> Scalar:
        weights, point = trained
        objective = dataclasses.replace(task.objective, model=eqx.combine(weights, task.objective.model))
        # The root keeps the gradient from fading as the fit improves, which would slow an adaptive optimiser down.
        return jnp.linalg.norm(objective.residuals(point, task.targets, forward_only=False))

    value, gradient = jax.value_and_grad(loss)(trained)
    finite = jnp.isfinite(value + sum(jnp.sum(leaf) for leaf in jax.tree.leaves(gradient)))
    return jnp.where(finite, value, jnp.nan), gradient


@compiled
def _stepped(
    optimizer: "optax.GradientTransformation",
    state: "optax.OptState",
    trained: _Trained,
    gradient: _Trained,
    size: float,
    box: Box,
) -> tuple["optax.OptState", _Trained]:
    """One step of the optimiser, scaled by `size`, with the parameters projected into their bounds."""
    updates, state = optimizer.update(gradient, state, trained)
    weights, point = jax.tree.map(lambda old, update: (old + size * update).astype(old.dtype), trained, updates)
    return state, (weights, jnp.clip(point, *box))


@functools.cache
def _unit_adam() -> "optax.GradientTransformation":
    """Adam with a step size of 1. Every call gets the same object, since an optimiser is a static argument."""
    import optax

    return optax.adam(1.0, b2=0.99)


def train(
    model: Model,
    experiments: ExperimentsLike,
    free: Iterable[str] | None = None,
    sigma: Sigma | None = None,
    *,
    relative_sigma: Sigma | None = None,
    networks: Iterable[str] | None = None,
    validation: ExperimentsLike | None = None,
    steps: int = 1000,
    learning_rate: float = 0.02,
    optimizer: "optax.GradientTransformation | None" = None,
    integrator: Integrator | None = None,
    progress: bool = True,
) -> Training:
    """Train the Equinox networks inside `model` on `experiments`, with adjoint gradients through the simulation.

    `free`, `sigma` and `relative_sigma` are as in `fit`, except that relative noise follows the measured values.
    `networks` names the fields to train; by default all that hold Equinox modules. With `validation` experiments, the
    model that predicts those best is kept. The optimiser is Adam, whose `learning_rate` decays to zero over the
    `steps`, unless `optimizer` is one of Optax that needs only gradients. A step after which the simulation fails is
    undone.
    """
    check_model(model)
    runs, integrator, steps = named_experiments(experiments), as_integrator(integrator), count(steps, "steps")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise JaxbioError(f"optimizer must come from Optax, such as optax.adam(0.01), not {optimizer!r}.")
    weights, rest = eqx.partition(model, _weight_filter(model, networks))
    unknowns = Unknowns.of(model, [{}], free)
    shared = unknowns, integrator, sigma, relative_sigma
    task = _task(model, rest, runs, *shared)
    held_out = None if validation is None else _task(model, rest, named_experiments(validation), *shared)
    decay = positive(learning_rate, "learning_rate") * (1 + np.cos(np.linspace(0, np.pi, steps + 1))) / 2
    optimizer, sizes = (_unit_adam(), decay) if optimizer is None else (optimizer, np.ones(steps + 1))

    trained: _Trained = (weights, unknowns.point(unknowns.start))
    state, factor, trouble = optimizer.init(trained), 1.0, ""
    losses, checks = np.full((2, steps + 1), np.nan)
    best_score, best_step, best = np.inf, 0, trained
    with progress_bar(steps + 1, "training", show=progress) as bar:
        for step in range(steps + 1):
            losses[step], gradient = _loss_and_gradient(trained, task)
            if np.isfinite(losses[step]):
                safe, factor = (state, trained, gradient), min(1.0, _REGROWTH * factor)
                if held_out is not None and (step % _VALIDATE_EVERY == 0 or step == steps):
                    checks[step] = _loss_and_gradient(trained, held_out)[0]
                if (score := (losses if held_out is None else checks)[step]) < best_score:
                    best_score, best_step, best = score, step, trained
            elif step == 0:
                explain_bad_start(runs, [setup_of(model, name, run, integrator) for name, run in runs.items()])
            elif (factor := factor / 2) < _SMALLEST_FACTOR:
                trouble = (
                    f"Training stopped at step {step}: the simulation fails after any step. Bound the network's output."
                )
                break
            state, trained = _stepped(optimizer, *safe, factor * sizes[step], unknowns.box())
            bar.update()
    if best_step == 0 and not trouble:
        trouble = "Training improved nothing. Lower learning_rate, and check that rhs uses the network."
    weights, point = best
    result = unknowns.applied(eqx.combine(weights, rest), {}, unknowns.values(np.asarray(point)))[0]
    if trouble:
        warn(trouble)
    names = tuple(name for name, _ in unknowns.shared)
    return Training(result, losses[: step + 1], checks[: step + 1], best_step, names, trouble)
