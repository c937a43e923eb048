"""The experiments of a fit: their names, their checks against the model, and a flat table of their measured values."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from jaxtyping import Float, Int

from ..compilation.jit import is_transformed
from ..compilation.pytrees import is_traced
from ..core import equations
from ..core.errors import JaxbioError, check_names
from ..core.initial_values import completed
from ..core.model import Model, check_model
from ..core.shapes import Shapes, entry_names, shapes_of
from ..core.types import AnyArray, ScalarLike, ValuesLike
from ..data.experiment import Experiment
from ..data.tables.cells import TIME_WORDS
from ..simulation.integrator import Integrator
from ..simulation.simulate import Setup

ExperimentsLike: TypeAlias = Experiment | Iterable[Experiment] | Mapping[str, Experiment]


def named_experiments(experiments: ExperimentsLike) -> dict[str, Experiment]:
    """Check one experiment, a list or a dict, and name each. They are numbered unless all have distinct names."""
    if isinstance(experiments, Mapping):
        names, runs = [str(name) for name in experiments], list(experiments.values())
    else:
        several = (
            isinstance(experiments, Iterable) and not isinstance(experiments, str) and not hasattr(experiments, "iloc")
        )
        runs = list(cast(Iterable[Experiment], experiments if several else [experiments]))
        names = [getattr(run, "name", None) or "" for run in runs]
    if wrong := [type(run).__name__ for run in runs if not isinstance(run, Experiment)]:
        raise JaxbioError(
            f"experiments must hold jb.Experiment, not {wrong[0]}. jb.read_experiment makes one of a table."
        )
    if not runs:
        raise JaxbioError("experiments is empty. Give at least one jb.Experiment.")
    if not all(names) or len(set(names)) < len(names):
        names = [f"run {number + 1}" for number in range(len(runs))]
    return dict(zip(names, runs, strict=True))


def setup_of(
    model: Model, name: str, run: Experiment, integrator: Integrator | None, ts: Float[AnyArray, " times"] | None = None
) -> Setup:
    """The checked arguments that simulate `run` from its start to `ts`, by default its sampling times."""
    ours, theirs = (TIME_WORDS.get(str(unit).lower(), unit) for unit in (model.time_unit, run.time_unit))
    try:
        if theirs is not None and theirs != ours:
            raise JaxbioError(
                f"Its times are in {theirs} and those of the model in {ours}. Read it with time_unit={ours!r}."
            )
        times = np.append(run.t0, run.ts if ts is None else ts)
        return Setup.checked(model, run.x0, times, run.inputs, integrator, run.events)
    except JaxbioError as error:
        raise JaxbioError(f"Experiment {name!r}: {error}") from None


def _observed(model: Model, x0: ValuesLike) -> Shapes:
    given = {name: x0[name] for name in equations.state_units(model) if name in x0}
    whole = completed(model, given)
    return equations.observed_shapes(
        model, shapes_of({name: whole.get(name, 0.0) for name in equations.state_units(model)})
    )


def measurable_names(model: Model, x0s: Iterable[ValuesLike]) -> tuple[str, ...]:
    """The states and outputs of runs that start from `x0s`, with each array as its entries."""
    return tuple(dict.fromkeys(name for x0 in x0s for name in entry_names(_observed(model, x0))))


class Measurements(NamedTuple):
    """Every measured value, by run, then variable, then time. The arrays have one entry for each value."""

    names: tuple[str, ...]
    run: Int[np.ndarray, " values"]
    variable: Int[np.ndarray, " values"]
    row: Int[np.ndarray, " values"]
    values: Float[np.ndarray, " values"]
    sd: Float[np.ndarray, " values"]  # NaN where none was given

    @classmethod
    def of(cls, model: Model, experiments: Mapping[str, Experiment]) -> "Measurements":
        """Check the experiments against `model` and collect their finite values."""
        check_model(model)
        if is_transformed() or is_traced(model):
            raise JaxbioError("A model cannot be fitted inside jit, grad or vmap. Fit first, and pass the model in.")
        for name, run in experiments.items():
            known = entry_names(_observed(model, run.x0))
            check_names(run.measurements, known, "state or output", f"the measurements of experiment {name!r}")
        observed = measurable_names(model, [run.x0 for run in experiments.values()])
        runs = list(experiments.values())
        names = tuple(name for name in observed if any(name in run and np.isfinite(run[name]).any() for run in runs))
        if not names:
            raise JaxbioError("The experiments hold no measured value: every entry is missing.")
        blocks = []
        for position, run in enumerate(runs):
            for column, name in enumerate(names):
                if name in run:
                    rows = np.flatnonzero(np.isfinite(run[name]))
                    sd = run.sd[name][rows] if name in run.sd else np.full(len(rows), np.nan)
                    blocks.append((np.full(len(rows), position), np.full(len(rows), column), rows, run[name][rows], sd))
        return cls(names, *map(np.concatenate, zip(*blocks, strict=True)))

    def positions(self, times: int) -> Int[np.ndarray, " values"]:
        """Where each value is in a flattened array of shape (runs, `times`, names)."""
        return (self.run * times + self.row) * len(self.names) + self.variable

    def each_variable(
        self, statistic: Callable[[Float[np.ndarray, " some"]], ScalarLike], values: Float[np.ndarray, " values"]
    ) -> Float[np.ndarray, " names"]:
        """Apply `statistic` to the `values` of each variable."""
        return np.array([statistic(values[self.variable == column]) for column in range(len(self.names))])


def unit_notes(model: Model, experiments: Mapping[str, Experiment]) -> list[str]:
    """A sentence for each variable whose unit in the data is not spelt as in the model."""
    notes = {}
    for run in experiments.values():
        for name in run.measurements:
            theirs, ours = run.units.get(name, ""), equations.unit_of(model, name)
            if theirs and ours and theirs.lower().replace(" ", "") != ours.lower().replace(" ", ""):
                notes[name] = f"{name} is in {theirs!r} in the data and {ours!r} in the model; nothing was converted."
    return list(notes.values())
