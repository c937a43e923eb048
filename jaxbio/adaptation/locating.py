"""Which decisions a batch was run with, from its initial state and its inputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.compiling import compiled
from ..core.model import Model
from ..core.profiles import Exponential, Profile, Ramps, Steps, as_profile
from ..data.experiment import Experiment
from ..estimation.measurements import setup_of
from ..estimation.stack import padded_runs
from .descent import descend
from .process import Process, on_host
from .programs import Setting

_MARKS = np.linspace(0.0, 1.0, 129)


def follows(process: Process, point: np.ndarray, experiment: Experiment) -> bool:
    """Whether the experiment was run exactly as the recipe at `point` says."""
    recipe, inputs = process.recipe(point), {name: as_profile(v, name) for name, v in experiment.inputs.items()}
    kind: Any
    (ours, kind), (theirs, other) = map(jax.tree.flatten, ((recipe.x0, recipe.inputs), (experiment.x0, inputs)))
    same = bool(kind == other) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-12, atol=0) for a, b in zip(ours, theirs, strict=True)
    )
    duration = experiment.ts[-1] - experiment.t0
    return same and ("horizon" not in process.box.names or bool(np.isclose(duration, recipe.p["horizon"], rtol=1e-6)))


def _totals(x0: dict[str, Any], inputs: dict[str, Profile], times: Any) -> jax.Array:
    """A row for each state, and for each input its integral up to the `times`, which is smooth in a switching time."""
    rows = [jnp.full(len(times), x0[name]) for name in sorted(x0)]
    for _, profile in sorted(inputs.items()):
        cuts = jnp.concatenate([times, jnp.clip(profile.times, times[0], times[-1])])
        order = jnp.argsort(cuts)
        widths = jnp.diff(cuts[order])
        running = jnp.cumsum(jnp.append(0.0, widths * profile(cuts[order][:-1] + widths / 2)))
        rows.append(running[jnp.argsort(order)[: len(times)]])
    return jnp.stack(rows)


_run_totals = compiled(_totals)


@compiled
def _recipe_totals(setting: Setting, model: Model, point: Any, times: Any) -> Any:
    return jax.jacfwd(lambda point: (_totals(*setting.recipe(model, point)[:2], times),) * 2, has_aux=True)(point)


def locate(process: Process, experiment: Experiment, name: str, guess: np.ndarray) -> np.ndarray:
    """The point whose recipe is nearest to what was run, in the bounds or not. The rest stays at `guess`."""
    run = padded_runs([setup_of(process.model, experiment.name or name, experiment, None)])[0]
    low, high, guess, duration = -process.top, 2 * process.top, guess.copy(), float(process.setting.task.horizon)
    if "horizon" in process.box.names:
        duration, span = experiment.ts[-1] - experiment.t0, process.box.high[-1] - process.box.low[-1]
        low[-1] = high[-1] = guess[-1] = (duration - process.box.low[-1]) / span if span else 0.0
    target = np.asarray(_run_totals(run.x0, run.inputs, experiment.t0 + duration * _MARKS))

    def totals(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return on_host(_recipe_totals(process.setting, process.model, point, duration * _MARKS))

    sizes = np.maximum(np.abs(target).max(axis=1), np.abs(totals(guess)[0]).max(axis=(1, 2)))[:, None] + 1e-300

    def residuals(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, values = totals(point)
        slopes, pull = (slopes / sizes[:, :, None]).reshape(-1, len(point)), 1e-6 * np.eye(len(point))
        return np.append((values - target) / sizes, pull @ (point - guess)), np.vstack([slopes, pull])

    return descend(residuals, guess, low, high, tolerance=1e-12, negligible=1e-22).point


def tabulated(experiment: Experiment, end: float) -> Experiment:
    """The experiment with each input that is a function replaced by `Ramps` up to `end`, which a file can hold."""
    inputs = dict(experiment.inputs)
    for name, given in inputs.items():
        profile = as_profile(given, f"inputs[{name!r}]")
        if hasattr(profile, "value"):
            inputs[name] = float(profile.value)
        elif not isinstance(profile, Steps | Ramps | Exponential):
            jumps = np.asarray(profile.times)
            times = np.sort(np.concatenate([np.linspace(experiment.t0, end, 240), jumps - 1e-9 * end, jumps]))
            inputs[name] = Ramps(times, np.asarray(profile(times)))
    keywords = {key: getattr(experiment, key) for key in ("x0", "t0", "sd", "events", "name", "units", "time_unit")}
    return Experiment(experiment.ts, experiment.measurements, inputs=inputs, **keywords)
