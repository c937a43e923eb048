"""The scales of a fitted discrepancy, found from the run itself so that nobody has to pick them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..adaptation.discrepancy_forms import Form
from ..estimation.observers.turnover import turnover
from ..solvers.losses import loss_and_weight
from .adaptive_scheme import or_default
from .adaptive_window import Evidence, column_means

_FORECAST_POINTS = 16
_FLOORS = np.geomspace(1e-3, 1.0, 25)  # as fractions of a variable's mean size


def typical_sizes(evidence: Evidence, form: Form, course: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean size of each state and output, the root mean square of each function, and the turnover of each rate.

    They are averages in time over the window and the horizon ahead, as the nominal model sees it. The window alone
    would not do: while a product is still scarce, a huge coefficient on it looks harmless, and then ruins the plan.
    `course` stands in for lost readings.
    """
    model, window, names = evidence.model, evidence.window, evidence.names
    states = or_default(evidence.states, jnp.maximum(course, evidence.floors[None, :]))
    run, _ = evidence.ahead(model, states[window.last], evidence.planned, _FORECAST_POINTS)
    forecast = jnp.stack([run[name] for name in names], axis=1)

    def at_sample(t: Any, row: jax.Array, u: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
        x = evidence.by_state(jnp.maximum(row, evidence.floors))
        return form.functions(t, x, u) ** 2, turnover(model, t, x, u)

    squares, turnovers = jax.vmap(at_sample)(
        jnp.append(window.ts, run.ts),
        jnp.vstack([evidence.states, forecast[:, : len(model.states)]]),
        {name: jnp.append(past, run[name]) for name, past in evidence.inputs.items()},
    )
    rows, span = len(window.ts), window.ts[-1] - window.ts[0]
    sampled = (np.arange(rows) <= window.last)[:, None]
    share_ahead = jnp.where(run.ok, evidence.task.horizon / (evidence.task.horizon + span), 0.0)

    def mean(table: jax.Array) -> jax.Array:
        past = column_means(jnp.where(sampled, table[:rows], jnp.nan))
        return past + share_ahead * (column_means(table[rows:]) - past)

    # A balance that is empty in the model must still be able to explain how far its state has moved.
    moved = (jnp.max(states, axis=0) - jnp.min(states, axis=0)) / jnp.where(span > 0, span, jnp.inf)
    turnovers = jnp.maximum(mean(turnovers), moved)[np.array([names.index(name) for name in form.rates])]
    sizes = mean(jnp.abs(jnp.vstack([evidence.estimated, forecast])))
    return jnp.where(sizes > 0, sizes, 1.0), jnp.sqrt(mean(squares)), turnovers


def noise_floors(evidence: Evidence, fitted: Any, proportional: Any, sizes: Any, outlier: float) -> jax.Array:
    """For each column, the noise beyond the `proportional` part that best explains the residuals of the last fit.

    With too low a floor, the fit chases the noise of readings near zero, and invents terms to do so. Each residual
    counts less the one before it, since an error of the model changes slowly and is no noise. The result is the mean
    of the floor's logarithm, under the fit's own loss and a prior that favours a low one.
    """
    residuals, rows = fitted - evidence.measured, np.arange(len(fitted))[:, None]
    read = jnp.isfinite(residuals) & (rows < evidence.window.last)
    earlier = jnp.vstack([jnp.full_like(read[:1], -1, int), jax.lax.cummax(jnp.where(read, rows, -1))[:-1]])
    used, columns = read & (earlier >= 0), np.arange(fitted.shape[1])[None, :]
    changes = jnp.where(used, residuals - residuals[earlier, columns], 0.0)

    def surprise(floor: Any) -> jax.Array:
        sigma = proportional + floor * sizes[None, :]
        sigma = jnp.hypot(sigma, sigma[earlier, columns])
        losses, _ = loss_and_weight("soft_l1", changes / sigma, outlier)
        return jnp.sum(jnp.where(used, jnp.log(sigma) + losses / 2, 0.0), axis=0) + jnp.log(floor)

    return sizes * jnp.exp(np.log(_FLOORS) @ jax.nn.softmax(-jax.vmap(surprise)(_FLOORS), axis=0))
