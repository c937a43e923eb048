"""Sensitivities of a run to its parameters, initial states and inputs, in forward mode or by the adjoint."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...compilation.jit import compiled, is_transformed
from ...compilation.pytrees import is_traced
from ...compilation.switches.powers import STEEPEST
from ...compilation.tracing import Traced, trace
from ...core.checks.user_code import one_number, user_code
from ...core.errors import JaxbioError, as_names, check_names, unknown_name, warn
from ...core.events.schedule import EventsLike
from ...core.model import Model
from ...core.profiles import InputsLike
from ...core.result import Report, Result, Table
from ...core.shapes import entries, flattened, shapes_of, size_of, split
from ...core.types import AnyArray, ScalarLike, SeriesLike, ValuesLike, VectorLike
from ..failures import flag
from ..integrator import Integrator
from ..simulate import Setup, run_shapes
from ..trajectory import Trajectory, unlocated_in_states, variables_of
from .arguments import argument_unit, argument_values, checked_wrt, is_initial_state, with_arguments
from .singularities import singular_terms

if TYPE_CHECKING:
    import pandas

# A row of the Jacobian by the adjoint costs about as much as this many columns in forward mode: docs/performance.md.
_COLUMNS_PER_ROW = 8
# A derivative is infinite if the slope that stands in for that of a root at zero changes it by more than this part.
_INDIFFERENT = 1e-3


class Sensitivities(Result):
    """The derivatives of a run: `dy["X"]["mu_max"]` is dX/dmu_max at each time.

    It is in the unit of X per unit of the argument, with further axes for an array state, then for an array-valued
    argument. `trajectory` is the run itself and `mode` the mode that was used.
    """

    trajectory: Trajectory
    _derivatives: dict[str, dict[str, Float[AnyArray, "..."]]]
    of: tuple[str, ...] = eqx.field(static=True)
    wrt: tuple[str, ...] = eqx.field(static=True)
    mode: str = eqx.field(static=True)
    _wrt_units: tuple[str, ...] = eqx.field(static=True)
    _finite: Bool[AnyArray, "*runs"]
    _cause: str = eqx.field(static=True, default="")

    def __getitem__(self, name: str) -> dict[str, Float[AnyArray, "..."]]:
        if name not in self.of:
            raise unknown_name(name, self.of, "variable", "these sensitivities")
        return {argument: self._derivatives[name][argument] for argument in self.wrt}

    @property
    def ok(self) -> Bool[AnyArray, "*runs"]:
        """Whether the run reached its end, and every derivative is finite and takes in every switch."""
        return self._finite

    @property
    def message(self) -> str:
        """Why the run failed, or which derivatives cannot be trusted and why."""
        if np.all(self.ok) or not np.all(self.trajectory.ok):
            return self.trajectory.message
        if hidden := variables_of(self.trajectory).culprits.hidden_in_states:
            return unlocated_in_states(hidden)
        bad = [f"d {name} / d {by}" for name in self.of for by in self.wrt if not np.isfinite(self[name][by]).all()]
        named = ", ".join(bad[:3]) + (f" and {len(bad) - 3} more" if len(bad) > 3 else "")
        cause = self._cause or "Look for a root, a logarithm or a division at zero."
        return f"Some derivatives are not finite: {named}. {cause} Move a little off that point, or smooth it."

    def to_frame(self) -> "pandas.DataFrame":
        """A column for each variable and argument, or entry of one, and a row for each time. A cost has one row."""
        import pandas

        ts, by_time = np.asarray(self.trajectory.ts), self.of[0] in self.trajectory
        columns = {
            f"d {name} / d {by}": np.asarray(self[name][by]) if by_time else np.asarray(self[name][by])[None]
            for name in self.of
            for by in self.wrt
        }
        flat = {name: column.ravel() for name, column in entries(columns, ts.ndim if by_time else 1).items()}
        return pandas.DataFrame(flat, index=pandas.Index(ts.ravel(), name="t") if by_time else None)

    def _report(self) -> Report:
        rows = [[argument, *[np.abs(self[name][argument]).max() for name in self.of]] for argument in self.wrt]
        title = f"Sensitivities ({self.mode} mode): the largest size of each derivative"
        return Report(title, [Table(["with respect to", *self.of], rows), self.message])


def argument_units(result: Sensitivities) -> dict[str, str]:
    """The unit of each of `wrt`."""
    return dict(zip(result.wrt, result._wrt_units, strict=True))


@compiled
def _differentiate(
    setup: Setup, wrt: tuple[str, ...], of: tuple[str, ...], cost: Traced | None, mode: str, slope_at_zero: float
) -> Sensitivities:
    values = argument_values(setup, wrt)
    flat, shapes = flattened(values.values()), shapes_of(values)
    if mode == "auto":
        rows = (
            1 if cost is not None else size_of(tuple(pair for pair in setup.observed if pair[0] in of)) * len(setup.ts)
        )
        mode = "adjoint" if len(flat) > _COLUMNS_PER_ROW * rows else "forward"

    def evaluate(vector: Float[Array, " arguments"]) -> tuple[dict[str, Float[AnyArray, "..."]], Trajectory]:
        run = with_arguments(setup, split(vector, shapes)).run(
            forward_only=mode == "forward", slope_at_zero=slope_at_zero
        )
        return ({name: run[name] for name in of} if cost is None else {"cost": cost(run)}), run

    jacobians, run = (jax.jacfwd if mode == "forward" else jax.jacrev)(evaluate, has_aux=True)(flat)
    jacobians = jax.tree.map(lambda slopes: jnp.where(jnp.abs(slopes) < STEEPEST**0.7, slopes, jnp.nan), jacobians)
    finite = run.ok & jnp.all(jnp.array([jnp.isfinite(jacobian).all() for jacobian in jacobians.values()]))
    derivatives = {name: split(jacobian, shapes) for name, jacobian in jacobians.items()}
    units, blind = tuple(argument_unit(setup, name) for name in wrt), variables_of(run).culprits.hidden_in_states
    return Sensitivities(run, derivatives, of, wrt, mode, units, finite & (not blind))


def _rests_on_a_root(setup: Setup, result: Sensitivities) -> bool:
    """Whether a state may stay at zero under a root while an argument would move it."""
    run, variables = result.trajectory, variables_of(result.trajectory)
    if not variables.culprits.powers:
        return False
    starts = [name.removeprefix("x0.") for name in result.wrt if is_initial_state(setup, name)]
    return any((np.asarray(run[name])[int(name not in starts) :] == 0).any() for name in variables.states)


def _unless_changed(slopes: AnyArray, others: AnyArray) -> np.ndarray:
    slopes, change = np.asarray(slopes), np.abs(np.asarray(others) - np.asarray(slopes))
    return np.where(change <= _INDIFFERENT * np.abs(slopes).max(), slopes, np.nan)


def differentiated(
    setup: Setup,
    wrt: Sequence[str] | None,
    mode: str,
    of: Sequence[str] | None,
    cost: Callable[[Trajectory], ScalarLike] | None,
) -> Sensitivities:
    """`sensitivities` for a checked `setup`, without the warning for derivatives that are not `ok`."""
    check_names([mode], ("auto", "forward", "adjoint"), "mode", "sensitivities")
    wrt, traced = checked_wrt(setup, wrt), None
    if cost is None:
        observed = [name for name, _ in setup.observed]
        of = as_names(observed if of is None else of, "of")
        check_names(of, observed, "state or output", "of")
    elif of is not None:
        raise JaxbioError("Give either of or cost, not both.")
    else:
        with user_code("The cost"):
            of, traced = ("cost",), trace(lambda run: one_number(cost(run), "The cost"), run_shapes(setup))
    result = _differentiate(setup, wrt, of, traced, mode, 0.0)
    setup.announce(result.trajectory)
    if is_transformed() or is_traced(result):
        flag(result.ok)
        return result
    if result.ok and _rests_on_a_root(setup, result):
        other = _differentiate(setup, wrt, of, traced, mode, 1.0)
        derivatives = jax.tree.map(_unless_changed, result._derivatives, other._derivatives)
        if not all(np.isfinite(slopes).all() for slopes in jax.tree.leaves(derivatives)):
            result = dataclasses.replace(result, _derivatives=derivatives, _finite=np.asarray(False))
    return result if result.ok else dataclasses.replace(result, _cause=singular_terms(setup.model, result.trajectory))


def sensitivities(
    model: Model,
    x0: ValuesLike | SeriesLike,
    ts: VectorLike,
    inputs: InputsLike | None = None,
    *,
    wrt: Sequence[str] | None = None,
    mode: str = "auto",
    of: Sequence[str] | None = None,
    cost: Callable[[Trajectory], ScalarLike] | None = None,
    events: EventsLike = (),
    integrator: Integrator | None = None,
) -> Sensitivities:
    """Differentiate the run that `simulate` gives for the same arguments.

    `wrt` names parameters and constants (by default every `param`), initial states ("S" or "x0.S"), the values of an
    input ("F"), or another of its numbers ("F.times", "F.rate"). `of` names the states and outputs, by default all.
    With `cost`, a function from a `Trajectory` to a number, the result holds its gradient: `dy["cost"]["F"]`.

    `mode` is "forward", "adjoint" or "auto", which chooses by the number of rows and columns.

    A derivative that is not finite, or that misses a switch, warns and makes `ok` false.
    """
    result = differentiated(Setup.checked(model, x0, ts, inputs, integrator, events), wrt, mode, of, cost)
    if not is_transformed() and not is_traced(result) and not result.ok:
        warn(result.message)
    return result
